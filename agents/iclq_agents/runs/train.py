"""Trains one agent on one problem."""

import signal
import threading
import warnings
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
from iclq_agents.learners.user_code import reporting_faults_of
from iclq_agents.runs.agreement import agrees
from iclq_agents.runs.job import Job
from iclq_agents.runs.record import Record, Status
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import CURVE_PATHS, Scorer
from iclq_agents.runs.stored_settings import first_difference
from iclq_baselines import heuristic
from iclq_baselines.gap.grid.policy import require_scalar_state
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_baselines.text import percent
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, NanAction, NotConverged, warn_user
from iclq_gym.model.arrays import without_numpy
from iclq_gym.problem import Problem, ProblemSource, load_problem
from iclq_gym.tasks import find_task

Progress = Callable[[int, float | None], None]  # steps so far, and the latest gap
SLACK_FOR_A_ROLLOUT = 0.05  # of the budget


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
        if chosen.label == chosen.name:
            job = replace(job, agent=chosen._replace(label=resume.record.agent))
    run = run_job(job, resume, progress)
    if remark := remark_on_budget(run.record):
        warn_user(remark)
    return replace(run, code=chosen.user_code())


def run_job(job: Job, resume: Run | None = None, progress: Progress | None = None) -> Run:
    """`train`, for a job whose settings are already resolved."""
    with threadpool_limits(1):  # results must not depend on the number of cores
        if job.agent.name not in POLICY_NAMES:
            return _learn(job, resume, progress)
        diagnoser = Diagnoser() if job.diagnose else None
        scorer, env = Scorer(job.problem, 0, diagnoser=diagnoser), IclqEnv(job.problem)
        scorer.finish(0, heuristic(job.agent.name, env, job.seed), env)
        record = scorer.record(job, "finished", steps=0, steps_counted=True, told_constraint=True)
        return Run(record, job.problem, {})


def remark_on_budget(record: Record) -> str | None:
    """A warning if the run took too many steps. A shipped agent may just finish its rollout."""
    budget = record.settings.get("steps", 0)
    slack = 0 if is_users(record.algorithm) else SLACK_FOR_A_ROLLOUT * budget
    if record.steps <= budget + slack:
        return None
    remark = f"{record.agent} took {record.steps:,} steps, over its budget of {budget:,}"
    if record.protocol:
        remark += f", so it is not ranked under {record.protocol}"
    return remark + (". Look at training.steps_left before each step" if not slack else "")


def settings_of_run(
    agent: str, steps: int | None, settings: Mapping[str, Any] | None, resume: Run | None
) -> dict[str, Any]:
    """The whole settings that `train` gives a run, from those of its arguments."""
    overrides = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    stored = resume.record.settings if resume and resume.record.algorithm == agent else None
    return resolve_settings(agent, overrides, stored)


def resolve_settings(
    agent: str, overrides: Mapping[str, Any], stored: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """As `settings_for`, but a heuristic is known too, and has no settings."""
    return {} if agent in POLICY_NAMES else settings_for(agent, overrides, stored)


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
    except (Diverged, NanAction) as error:
        status, message = "diverged", str(error)
    finally:
        learner.close_log()
    record = scorer.record(
        job,
        status,
        training.steps_taken,
        message=message,
        source_digest=source_digest,
        steps_counted=training.steps_counted,
        told_constraint=training.usage.told_constraint,
        saved_by_agent=training.saved is not None,
    )
    run = Run(record, job.problem, tensors)
    if record.saved_by_agent and not record.broke_down:
        _warn_if_load_differs(replace(run, code=job.agent.user_code()))
    return run


def _warn_if_load_differs(run: Run) -> None:
    """Better now than when a reader verifies the study."""
    try:
        with warnings.catch_warnings(action="ignore"), reporting_faults_of("the loaded policy"):
            loaded = run.measure(seed=1, paths=CURVE_PATHS)
    except (InputError, NotConverged) as error:
        warn_user(f"the run is stored, but cannot be verified: {error}")
        return
    if not agrees(run.record.result, loaded):
        warn_user(
            f"{run.record.agent}: the policy that it returned has a gap of "
            f"{percent(run.record.gap)}, and that from `load` {percent(loaded.gap)}. Save all that "
            "the policy needs, normalisers too, and end with `return load(tensors, training)`"
        )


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
