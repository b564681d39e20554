"""Carries out a job: lets its learner learn, measures it, and writes up the run."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from iclq_agents.diagnosis.diagnoser import Diagnoser
from iclq_agents.learners.broken_rule import BrokenRule
from iclq_agents.learners.catalogue import is_users
from iclq_agents.learners.learner import Diverged, Learner, Tensors, noticing_divergence
from iclq_agents.learners.training import Training
from iclq_agents.runs.agreement import doubt_about_load
from iclq_agents.runs.budget import is_over_budget, remark_on_budget
from iclq_agents.runs.heuristic_run import heuristic_and_env
from iclq_agents.runs.job import Job
from iclq_agents.runs.record import Status
from iclq_agents.runs.regret import RegretMeter
from iclq_agents.runs.run import Run, restore
from iclq_agents.runs.scorer import Scorer
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_baselines.solver.watch import as_agent, as_run
from iclq_gym.errors import InputError, NanAction, NotConverged, warn_user

Progress = Callable[[int, float | None], None]  # steps so far, and the latest gap


class RunFailed(InputError):
    """A fault ended a run. Its `run` has the status "failed", and whatever the agent had saved."""

    run: Run


def run_job(job: Job, resume: Run | None = None, progress: Progress | None = None) -> Run:
    """`train`, for a job whose settings are already resolved."""
    with threadpool_limits(1), as_run():  # results must not depend on the number of cores
        if resume is None:
            job.check_gain_limit()
        if job.agent.name not in POLICY_NAMES:
            return _learn(job, resume, progress)
        diagnoser = Diagnoser() if job.diagnose else None
        scorer = Scorer(job.problem, 0, diagnoser=diagnoser)
        scorer.finish(0, *heuristic_and_env(job.agent.name, job.problem, job.seed))
        record = scorer.record(job, "finished", steps=0, steps_counted=True, told_constraint=True)
        return Run(record, job.problem, {})


def _learn(job: Job, resume: Run | None, progress: Progress | None) -> Run:
    interrupted = threading.Event()

    def on_report(steps: int, policy: Any) -> None:
        with as_run():
            scorer.offer(steps, policy, training.scored_env)
            if progress:
                progress(steps, scorer.curve.latest_gap)
        if interrupted.is_set():
            raise KeyboardInterrupt

    learner = job.start_learner(on_report)
    training = learner.training
    training.env_maker.checks_gain_limit = resume is None
    resumed_at = [*resume.record.resumed_at, resume.record.steps] if resume else []
    earlier = resume.record if resume and _take_up(learner, resume) else None
    diagnoser = (
        Diagnoser(earlier.diagnoses if earlier else (), learner.log) if job.diagnose else None
    )
    is_shipped = not is_users(job.agent.name)
    scorer = Scorer(job.problem, training.steps, earlier, diagnoser, keeps_pace=is_shipped)
    meter = RegretMeter(job.problem, training.steps, earlier)
    training.usage.recorder = meter.add
    tensors: Tensors = {}
    message, fault = "", None
    try:
        with noticing_divergence():
            if learner.policy is not None:  # a checkpoint may come before the first report
                scorer.offer(training.steps_taken, learner.policy, training.scored_env)
            # Ours may solve a fitted model that happens to equal the problem.
            with nullcontext() if is_shipped else as_agent(job.problem, training.usage):
                status = _learn_until_stopped(learner, interrupted, is_shipped)
            tensors = learner.state(resumable=status == "interrupted")
            last = (training.steps_taken, learner.policy, training.scored_env)
            scorer.finish(*last, status, training.named_wrappers)
    except NotConverged as error:
        status, message = "failed", f"its gap could not be measured: {error}"
    except Diverged as error:
        status, message = "diverged", str(error)
    except NanAction:
        status, message = "diverged", "an action contained NaN"
    except (InputError, OSError, MemoryError) as error:
        if not isinstance(error, InputError) and training.saved is None:
            raise  # there is nothing to keep
        status, message, fault = "failed", str(error) or type(error).__name__, error
    finally:
        learner.close_log()
    curve_steps = [point.steps for point in scorer.curve.points]
    measured = meter.record_fields(curve_steps) if training.steps_counted else {}
    record = scorer.record(
        job,
        status,
        training.steps_taken,
        message=message,
        was_refused=isinstance(fault, BrokenRule),
        resumed_at=resumed_at,
        curve_lag=earlier.curve_lag if earlier else 0.0,
        saved_by_agent=training.saved is not None,
        **_conditions_of(training) | measured,
    )
    run = Run(record, job.problem, tensors or training.saved or {})
    if fault is not None:
        failure = RunFailed(message)
        failure.run = run
        raise failure from fault
    remarks = list(_remarks_on(replace(run, code=job.agent.user_code())))
    return replace(run, record=record.model_copy(update={"remarks": remarks}))


def _conditions_of(training: Training) -> dict[str, Any]:
    """The record's fields on what the agent had and did."""
    usage = training.usage
    return {
        "steps_counted": training.steps_counted,
        "offline": training.is_offline,
        "options_used": sorted(training.env_maker.options_used),
        "episode_steps": training.named_episode_steps,
        "told_constraint": usage.told_constraint or (None if usage.has_left_process else False),
        "partial_episodes": usage.partial_episodes,
        "told_regime": usage.told_regime,
        "consulted_optimum": usage.consulted_optimum,
        "chose_starts": usage.chose_starts,
    }


def _take_up(learner: Learner, run: Run) -> bool:
    """Let the learner go on from the run. False if it has to start anew instead."""
    training = learner.training
    if training.steps > run.record.steps and not learner.can_go_on_from(run.tensors):
        warn_user(
            "resume: a finished run keeps no transitions, so it is trained anew with the larger "
            "budget"
        )
        return False
    training.steps_done = training.usage.steps = run.record.steps
    training.usage.partial_episodes = run.record.partial_episodes
    restore(learner, run.tensors)
    return True


def _remarks_on(run: Run) -> Iterator[str]:
    record = run.record
    if is_over_budget(record):
        yield remark_on_budget(record)
    if record.consulted_optimum:
        yield (
            f"{record.agent} measured its own gap, or consulted the optimum otherwise, so it is "
            "not ranked. For a learning curve, call training.report"
        )
    if record.chose_starts:
        yield f"{record.agent} chose where episodes start, so it is not ranked"
    if _ended_no_episode(run):
        yield (
            f"no episode ended, so {record.agent} never saw the last steps or the terminal cost. "
            f"Give it fewer num_envs than {record.settings['num_envs']}, or more steps"
        )
    if record.saved_by_agent and not record.broke_down and (doubt := doubt_about_load(run)):
        yield doubt
    if record.status == "finished" and run.code and run.code.load and not run.tensors:
        yield f"{record.agent} has a `load`, but never called training.save, so no policy is stored"


def _ended_no_episode(run: Run) -> bool:
    """Whether a shipped agent finished with fewer steps than the horizon in each environment."""
    record, horizon = run.record, run.problem.horizon
    if horizon is None or is_users(record.algorithm) or record.status != "finished":
        return False
    return not record.offline and bool(record.steps < record.settings.get("num_envs", 0) * horizon)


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
