"""Trains one agent on one problem."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from iclq_agents.diagnosis.diagnoser import Diagnoser
from iclq_agents.learners.agent import Agent, AgentSource
from iclq_agents.learners.catalogue import is_users, settings_for
from iclq_agents.learners.learner import Diverged, Learner, Tensors, noticing_divergence
from iclq_agents.learners.unnamed_env import remark_on_options, remark_on_wrappers
from iclq_agents.runs.agreement import doubt_about_load
from iclq_agents.runs.budget import is_over_budget, remark_on_budget
from iclq_agents.runs.heuristic_run import heuristic_and_env
from iclq_agents.runs.job import Job
from iclq_agents.runs.record import Record, Status
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import Scorer
from iclq_agents.runs.stored_settings import first_difference
from iclq_baselines.gap.grid.policy import require_scalar_state
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.errors import InputError, NanAction, NotConverged, warn_user
from iclq_gym.model.arrays import without_numpy
from iclq_gym.problem import Problem, ProblemSource, load_problem
from iclq_gym.tasks import find_task

Progress = Callable[[int, float | None], None]  # steps so far, and the latest gap


def train(
    task: ProblemSource,
    agent: AgentSource = "ppo",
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
        agent: An agent's name, or your own function, itself or as "module:callable".
            "LABEL=AGENT" gives the run another name. A heuristic gives a run of no steps.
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
    chosen = Agent.of(agent)
    whole_settings = settings_of_run(chosen.name, steps, settings, resume)
    diagnose = diagnose or bool(resume and resume.record.diagnoses)
    if diagnose:
        require_scalar_state(problem)
    job = Job(task_name(task), problem, chosen, seed, whole_settings, diagnose)
    if resume is not None:
        _check_resumable(resume, job)
        job = _with_budget_for_steps_taken(job, resume.record)
        if chosen.label == chosen.name:
            job = replace(job, agent=chosen._replace(label=resume.record.agent))
    run = run_job(job, resume, progress)
    for remark in run.record.remarks:
        warn_user(remark)
    return replace(run, code=chosen.user_code())


def run_job(job: Job, resume: Run | None = None, progress: Progress | None = None) -> Run:
    """`train`, for a job whose settings are already resolved."""
    with threadpool_limits(1):  # results must not depend on the number of cores
        if resume is None:
            job.check_gain_limit()
        if job.agent.name not in POLICY_NAMES:
            return _learn(job, resume, progress)
        diagnoser = Diagnoser() if job.diagnose else None
        scorer = Scorer(job.problem, 0, diagnoser=diagnoser)
        scorer.finish(0, *heuristic_and_env(job.agent.name, job.problem, job.seed))
        record = scorer.record(job, "finished", steps=0, steps_counted=True, told_constraint=True)
        return Run(record, job.problem, {})


def settings_of_run(
    agent: str, steps: int | None, settings: Mapping[str, Any] | None, resume: Run | None
) -> dict[str, Any]:
    """The whole settings that `train` gives a run, from those of its arguments."""
    overrides = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    stored = resume.record.settings if resume and resume.record.algorithm == agent else None
    return resolve_settings(agent, overrides, stored)


def resolve_settings(
    agent: str,
    overrides: Mapping[str, Any],
    stored: Mapping[str, Any] | None = None,
    protocol: str | None = None,
) -> dict[str, Any]:
    """As `settings_for`, but a heuristic is known too, and has no settings."""
    return {} if agent in POLICY_NAMES else settings_for(agent, overrides, stored, protocol)


def task_name(task: ProblemSource) -> str:
    """A task's id, or a file's name without its folder."""
    if isinstance(task, Problem | Mapping):
        return "custom"
    registered = find_task(task) if isinstance(task, str) else None
    return registered.id if registered else Path(task).name


def _learn(job: Job, resume: Run | None, progress: Progress | None) -> Run:
    interrupted, source_digest = threading.Event(), job.agent.source_digest()

    def on_report(steps: int, policy: Any) -> None:
        scorer.offer(steps, policy, training.scored_env)
        if progress:
            progress(steps, scorer.curve.latest_gap)
        if interrupted.is_set():
            raise KeyboardInterrupt

    learner = job.start_learner(on_report)
    training = learner.training
    training.checks_gain_limit = resume is None
    earlier, diagnoser = resume.record if resume else None, None
    if job.diagnose:
        diagnoser = Diagnoser(earlier.diagnoses if earlier else (), learner.log)
    scorer = Scorer(job.problem, training.steps, earlier, diagnoser)
    if resume is not None:
        training.steps_done = training.usage.steps = resume.record.steps
        learner.restore(resume.tensors)
    tensors: Tensors = {}
    message = ""
    try:
        with noticing_divergence():
            if learner.policy is not None:  # a checkpoint may come before the first report
                scorer.offer(training.steps_taken, learner.policy, training.scored_env)
            status = _learn_until_stopped(learner, interrupted, not is_users(job.agent.name))
            tensors = learner.state(resumable=status == "interrupted")
            scorer.finish(training.steps_taken, learner.policy, training.scored_env, status)
    except NotConverged as error:
        status, message = "failed", f"its gap could not be measured: {error}"
    except Diverged as error:
        status, message = "diverged", str(error)
    except NanAction:
        status, message = "diverged", "an action contained NaN"
    finally:
        learner.close_log()
    usage = training.usage
    record = scorer.record(
        job,
        status,
        training.steps_taken,
        message=message,
        source_digest=source_digest,
        steps_counted=training.steps_counted,
        told_constraint=usage.told_constraint or (None if usage.has_left_process else False),
        saved_by_agent=training.saved is not None,
    )
    run = Run(record, job.problem, tensors, job.agent.user_code())
    remarks = list(_remarks_on(run, learner))
    return Run(record.model_copy(update={"remarks": remarks}), job.problem, tensors)


def _remarks_on(run: Run, learner: Learner) -> Iterator[str]:
    record = run.record
    if is_over_budget(record):
        yield remark_on_budget(record)
    if _ended_no_episode(run):
        yield (
            f"no episode ended, so {record.agent} never saw the last steps or the terminal cost. "
            f"Give it fewer num_envs than {record.settings['num_envs']}, or more steps"
        )
    if env := record.environment:
        if left_out := learner.unnamed_wrappers - {*env.wrappers}:
            yield f"{record.agent}: {remark_on_wrappers(left_out)}"
        trained_with = learner.unnamed_env_options
        scored_with = (env.observation, env.action, env.mapping)
        if trained_with and scored_with not in trained_with:
            yield f"{record.agent}: {remark_on_options(trained_with, scored_with)}"
    if record.saved_by_agent and not record.broke_down and (doubt := doubt_about_load(run)):
        yield doubt


def _ended_no_episode(run: Run) -> bool:
    """Whether a shipped agent finished with fewer steps than the horizon in each environment."""
    record, horizon = run.record, run.problem.horizon
    if horizon is None or is_users(record.algorithm) or record.status != "finished":
        return False
    return bool(record.steps < record.settings.get("num_envs", 0) * horizon)


def _learn_until_stopped(
    learner: Learner, interrupted: threading.Event, is_shipped: bool
) -> Status:
    """Up to the budget, or to Ctrl-C if there is a policy by then."""
    try:
        with _noting_interrupts(interrupted, enabled=is_shipped):
            if learner.training.steps_done < learner.training.steps:
                learner.learn()
    except KeyboardInterrupt:
        if learner.policy is None:
            raise
        return "interrupted"
    return "finished"


def check_can_go_on(record: Record) -> None:
    """Raise InputError if the run cannot be resumed, whatever the arguments."""
    if record.broke_down or is_users(record.algorithm):
        reason = "is a user's own algorithm" if is_users(record.algorithm) else record.status
        raise InputError(f"resume: the run {reason}, so it cannot go on")


def _check_resumable(run: Run, job: Job) -> None:
    record = run.record
    check_can_go_on(record)
    if run.problem != job.problem:
        raise InputError(f"resume: the run is on another problem, {record.task}")
    before = record.settings | {"seed": record.seed, "steps": None}
    now = job.settings | {"seed": job.seed, "steps": None}
    if record.algorithm != job.agent.name:
        raise InputError(
            f"resume: the run has agent = {record.algorithm!r}, not {job.agent.name!r}"
        )
    if difference := first_difference(before, now):
        raise InputError(f"resume: the run has {difference}")


def _with_budget_for_steps_taken(job: Job, record: Record) -> Job:
    """A smaller one would be stored, and the run would then seem to have gone over it."""
    least = min(record.steps, record.settings.get("steps", 0))
    if job.settings.get("steps", 0) >= least:
        return job
    warn_user(
        f"resume: steps is the new total, and the run has already taken {record.steps:,}, so "
        "nothing is trained"
    )
    return replace(job, settings=job.settings | {"steps": least})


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
