"""Trains one agent on one problem."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from iclq_agents.learners.agent import Agent, AgentSource
from iclq_agents.learners.catalogue import settings_for
from iclq_agents.runs.job import Job
from iclq_agents.runs.learning import Progress, RunFailed, run_job
from iclq_agents.runs.output import rescue
from iclq_agents.runs.resuming import job_to_go_on
from iclq_agents.runs.run import Run
from iclq_baselines.gap.grid.policy import require_scalar_state
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import without_numpy
from iclq_gym.problem import Problem, ProblemSource, load_problem
from iclq_gym.tasks import find_task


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
        InputError: If an argument cannot be used, or does not fit the run to resume; or if your
            agent has a fault. What it had saved is then kept in a folder that the message names.
        NoFiniteSolution: If no policy has a finite cost.

    Examples:
        >>> run = train("iclq/Gaussian1-v0", "model-based", steps=5000, settings={"rounds": 3})
        >>> run.record.status, run.record.gap < 0.01
        ('finished', True)
    """
    overrides = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    job = job_of(task, agent, seed, overrides, resume, diagnose)
    try:
        return train_job(job, resume, progress)
    except RunFailed as failure:
        if failure.run.tensors:  # uncaught, the error would take them with it
            failure.args = (f"{failure}. {rescue(failure.run.save)}",)
        raise


def job_of(
    task: ProblemSource,
    agent: AgentSource,
    seed: int,
    overrides: Mapping[str, Any],
    resume: Run | None,
    diagnose: bool,
) -> Job:
    """The job that `train` makes of its arguments, checked."""
    problem, seed = load_problem(task), without_numpy(seed)
    if not 0 <= seed < 2**32:
        raise InputError(f"seed: expected 0 to 2**32 - 1, got {seed}")
    chosen = Agent.of(agent)
    stored = resume.record.settings if resume and resume.record.algorithm == chosen.name else None
    settings = resolve_settings(chosen.name, overrides, stored)
    diagnose = diagnose or bool(resume and resume.record.diagnoses)
    if diagnose:
        require_scalar_state(problem)
    digest = chosen.source_digest()
    job = Job(task_name(task), problem, chosen, seed, settings, diagnose, source_digest=digest)
    return job if resume is None else job_to_go_on(job, resume)


def train_job(job: Job, resume: Run | None, progress: Progress | None) -> Run:
    """Carry out a job in this process, and tell the user of its remarks."""
    run = run_job(job, resume, progress)
    for remark in run.record.remarks:
        warn_user(remark)
    return replace(run, code=job.agent.user_code())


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
