"""Trains one agent on one problem."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from iclq_agents.learners.catalogue import AGENTS, is_users, make_learner, settings_for
from iclq_agents.learners.learner import Diverged, Tensors
from iclq_agents.learners.training import Training
from iclq_agents.runs.record import Status
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import Scorer
from iclq_baselines import heuristic
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, NanAction, NotConverged, check_choice
from iclq_gym.problem import Problem, ProblemSource, load_problem
from iclq_gym.tasks import find_task

Progress = Callable[[int, float | None], None]  # steps so far, and the latest gap


def train(
    task: ProblemSource,
    agent: str = "ppo",
    *,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    resume: Run | None = None,
    progress: Progress | None = None,
) -> Run:
    """Train an agent and measure its gap. `settings` override the agent's defaults.

    Ctrl-C and divergence do not raise: they are the run's status. A heuristic's name gives a
    run of no steps.
    """
    problem = load_problem(task)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed: expected 0 to 2**32 - 1, got {seed}")
    chosen = resolve_settings(agent, steps, settings or {}, resume)
    if resume is not None:
        _check_resumable(resume, problem, agent, seed, chosen)
    fields = {"task": task_name(task), "agent": agent, "seed": seed, "settings": chosen}
    with threadpool_limits(1):  # results must not depend on the number of cores
        if agent not in POLICY_NAMES:
            return _learn(problem, fields, resume, progress)
        scorer, env = Scorer(problem, 0), IclqEnv(problem)
        scorer.finish(0, heuristic(agent, env, seed), env)
        return Run(scorer.record("finished", steps=0, **fields), problem, {})


def resolve_settings(
    agent: str, steps: int | None, overrides: Mapping[str, Any], resume: Run | None = None
) -> dict[str, Any]:
    if not is_users(agent):
        check_choice("agent", agent, (*AGENTS, *POLICY_NAMES))
    if agent in POLICY_NAMES:
        return {}
    earlier = resume.record.settings if resume and resume.record.agent == agent else {}
    return settings_for(
        agent, {**earlier, **overrides, **({} if steps is None else {"steps": steps})}
    )


def task_name(task: ProblemSource) -> str:
    """A task's id, or a file's name without its folder."""
    if isinstance(task, Problem | Mapping):
        return "custom"
    registered = find_task(task) if isinstance(task, str) else None
    return registered.id if registered else Path(task).name


def _learn(
    problem: Problem, fields: dict[str, Any], resume: Run | None, progress: Progress | None
) -> Run:
    agent, interrupted = fields["agent"], threading.Event()

    def on_report(steps: int, policy: Any) -> None:
        scorer.offer(steps, policy, training.scored_env)
        if progress:
            progress(steps, scorer.curve[-1][1] if scorer.curve else None)
        if interrupted.is_set():
            raise KeyboardInterrupt

    training = Training(problem, fields["seed"], fields["settings"], on_report)
    scorer = Scorer(problem, training.steps, resume.record if resume else None)
    learner = make_learner(agent, training)
    if resume is not None:
        training.steps_done = resume.record.steps
        learner.restore(resume.tensors)
    status: Status = "finished"
    tensors: Tensors = {}
    message = ""
    try:
        try:
            with _noting_interrupts(interrupted, enabled=not is_users(agent)):
                if training.steps_done < training.steps:
                    learner.learn()
        except KeyboardInterrupt:
            if learner.policy is None:
                raise
            status = "interrupted"
        tensors = learner.state(resumable=status == "interrupted")
        scorer.finish(training.steps_done, learner.policy, training.scored_env)
    except NotConverged as error:
        status, message = "failed", f"its gap could not be measured: {error}"
    except (Diverged, NanAction) as error:
        status, message = "diverged", str(error)
    record = scorer.record(status, message=message, steps=training.steps_done, **fields)
    return Run(record, problem, tensors)


def _check_resumable(
    run: Run, problem: Problem, agent: str, seed: int, settings: dict[str, Any]
) -> None:
    record = run.record
    if record.broke_down or is_users(record.agent):
        reason = "is a user's own algorithm" if is_users(record.agent) else record.status
        raise InputError(f"resume: the run {reason}, so it cannot go on")
    now = {"problem": problem.fingerprint, "agent": agent, "seed": seed} | settings
    before = {"problem": record.problem, "agent": record.agent, "seed": record.seed}
    for key, value in now.items():
        if key != "steps" and value != (old := (before | record.settings).get(key)):
            raise InputError(f"resume: the run has {key} = {old!r}, not {value!r}")


@contextmanager
def _noting_interrupts(interrupted: threading.Event, enabled: bool) -> Iterator[None]:
    """The first Ctrl-C waits for the next report, when the weights are whole; a second does not."""
    if not enabled or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
