"""Trains one agent on one problem."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from iclq_agents.diagnosis.diagnoser import Diagnoser
from iclq_agents.learners.catalogue import AGENTS, is_users, settings_for, start_learner
from iclq_agents.learners.learner import Diverged, Learner, Tensors, noticing_divergence
from iclq_agents.runs.job import Job
from iclq_agents.runs.record import Status
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import Scorer
from iclq_agents.runs.stored_settings import first_difference
from iclq_baselines import heuristic
from iclq_baselines.gap.grid.policy import require_scalar_state
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, NanAction, NotConverged, check_choice
from iclq_gym.model.arrays import without_numpy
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
    diagnose: bool = False,
) -> Run:
    """Train an agent, and measure its gap along the way and at the end.

    Ctrl-C and divergence do not raise: they are the run's status.

    Args:
        task: A task id, a problem file, a dict or a Problem.
        agent: An agent's name, or your own as "module:callable". A heuristic's name gives a run of
            no steps.
        steps: The budget of environment steps; by default the agent's own.
        seed: Seeds the learner and its environments.
        settings: Overrides of the agent's defaults.
        resume: A run to go on with. Its settings take the place of the defaults.
        progress: Called with the steps so far and the latest gap, which is None if there is none
            yet or it is infinite.
        diagnose: Whether to add a diagnosis to each point of the curve, in `record.diagnoses`. A
            resumed run that has some goes on with them.

    Returns:
        The run. It is in memory until you `save` it.

    Raises:
        InputError: If an argument cannot be used, or does not fit the run to resume.
        NoFiniteSolution: If no policy has a finite cost.

    Examples:
        >>> run = train("iclq/Gaussian1-v0", "model-based", steps=5000, settings={"rounds": 3})
        >>> run.record.status, run.record.gap < 0.01
        ('finished', True)
    """
    problem, seed = load_problem(task), without_numpy(seed)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed: expected 0 to 2**32 - 1, got {seed}")
    whole_settings = settings_of_run(agent, steps, settings, resume)
    diagnose = diagnose or bool(resume and resume.record.diagnoses)
    if diagnose:
        require_scalar_state(problem)
    job = Job(task_name(task), problem, agent, seed, whole_settings, diagnose)
    if resume is not None:
        _check_resumable(resume, job)
    return run_job(job, resume, progress)


def run_job(job: Job, resume: Run | None = None, progress: Progress | None = None) -> Run:
    """`train`, for a job whose settings are already resolved."""
    with threadpool_limits(1):  # results must not depend on the number of cores
        if job.agent not in POLICY_NAMES:
            return _learn(job, resume, progress)
        diagnoser = Diagnoser() if job.diagnose else None
        scorer, env = Scorer(job.problem, 0, diagnoser=diagnoser), IclqEnv(job.problem)
        scorer.finish(0, heuristic(job.agent, env, job.seed), env)
        return Run(scorer.record(job, "finished", steps=0), job.problem, {})


def settings_of_run(
    agent: str, steps: int | None, settings: Mapping[str, Any] | None, resume: Run | None
) -> dict[str, Any]:
    """The whole settings that `train` gives a run, from those of its arguments."""
    overrides = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    stored = resume.record.settings if resume and resume.record.agent == agent else None
    return resolve_settings(agent, overrides, stored)


def resolve_settings(
    agent: str, overrides: Mapping[str, Any], stored: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """As `settings_for`, but a heuristic is known too, and has no settings."""
    if not is_users(agent):
        check_choice("agent", agent, (*AGENTS, *POLICY_NAMES))
    return {} if agent in POLICY_NAMES else settings_for(agent, overrides, stored)


def task_name(task: ProblemSource) -> str:
    """A task's id, or a file's name without its folder."""
    if isinstance(task, Problem | Mapping):
        return "custom"
    registered = find_task(task) if isinstance(task, str) else None
    return registered.id if registered else Path(task).name


def _learn(job: Job, resume: Run | None, progress: Progress | None) -> Run:
    problem, agent, interrupted = job.problem, job.agent, threading.Event()

    def on_report(steps: int, policy: Any) -> None:
        scorer.offer(steps, policy, training.scored_env)
        if progress:
            progress(steps, scorer.curve[-1].gap if scorer.curve else None)
        if interrupted.is_set():
            raise KeyboardInterrupt

    learner = start_learner(agent, problem, job.seed, job.settings, on_report)
    training = learner.training
    earlier, diagnoser = resume.record if resume else None, None
    if job.diagnose:
        diagnoser = Diagnoser(earlier.diagnoses if earlier else (), learner.log)
    scorer = Scorer(problem, training.steps, earlier, diagnoser)
    if resume is not None:
        training.steps_done = resume.record.steps
        learner.restore(resume.tensors)
    tensors: Tensors = {}
    message = ""
    try:
        with noticing_divergence():
            status = _learn_until_stopped(learner, interrupted, is_users(agent))
            tensors = learner.state(resumable=status == "interrupted")
            scorer.finish(training.steps_done, learner.policy, training.scored_env)
    except NotConverged as error:
        status, message = "failed", f"its gap could not be measured: {error}"
    except (Diverged, NanAction) as error:
        status, message = "diverged", str(error)
    finally:
        learner.close_log()
    record = scorer.record(job, status, training.steps_done, message)
    return Run(record, problem, tensors)


def _learn_until_stopped(learner: Learner, interrupted: threading.Event, is_own: bool) -> Status:
    """Up to the budget, or to Ctrl-C if there is a policy by then."""
    try:
        with _noting_interrupts(interrupted, enabled=not is_own):
            if learner.training.steps_done < learner.training.steps:
                learner.learn()
    except KeyboardInterrupt:
        if learner.policy is None:
            raise
        return "interrupted"
    return "finished"


def _check_resumable(run: Run, job: Job) -> None:
    record = run.record
    if record.broke_down or is_users(record.agent):
        reason = "is a user's own algorithm" if is_users(record.agent) else record.status
        raise InputError(f"resume: the run {reason}, so it cannot go on")
    if run.problem != job.problem:
        raise InputError(f"resume: the run is on another problem, {record.task}")
    before = record.settings | {"seed": record.seed, "steps": None}
    now = job.settings | {"seed": job.seed, "steps": None}
    if record.agent != job.agent:
        raise InputError(f"resume: the run has agent = {record.agent!r}, not {job.agent!r}")
    if difference := first_difference(before, now):
        raise InputError(f"resume: the run has {difference}")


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
