"""Carries out a study."""

from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from iclq_agents.runs.record import Record
from iclq_agents.studies.folder import StudyFolder
from iclq_agents.studies.local_engine import run_locally
from iclq_agents.studies.plan import Agents, StudyPlan, Tasks, named_problems, plan_study
from iclq_agents.studies.ray_engine import run_on_ray
from iclq_agents.studies.results import load_results
from iclq_agents.studies.summary import Summary
from iclq_gym.errors import InputError, warn_user
from iclq_gym.formats.files import PathLike

Progress = Callable[[int, int, Record], None]  # runs done, runs to do in all, and the latest
_IF_STORED = (
    "Its earlier runs here fix its settings, so for others use another folder, or a label, as in "
    "--agents LABEL=AGENT"
)


class Study(NamedTuple):
    """What `run_study` returns: every run in its folder, those of earlier calls too.

    Attributes:
        folder: Where the runs are. `iclq report` makes tables and a page of them.
        records: Each run's record, with its `task`, `agent`, `seed`, `gap` and `curve`.
        ranking: Each agent's statistics, best first, with the fields of `iclq bench --json`.

    Examples:
        >>> study = run_study("iclq/Box3-v0", "greedy", "study", seeds=2, workers=1)
        >>> [(record.seed, round(record.gap, 4)) for record in study.records]
        [(0, 0.0066), (1, 0.0066)]
    """

    folder: Path
    records: list[Record]
    ranking: list[dict[str, Any]]


def run_study(
    tasks: Tasks | None = None,
    agents: Agents | None = None,
    out: PathLike | None = None,
    *,
    protocol: str | None = None,
    seeds: int | None = None,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    ray: str | None = None,
    retry_failed: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    diagnose: bool = False,
    first_seed: int | None = None,
    same_code: bool = False,
) -> Study:
    """Train every agent on every task with several seeds, in parallel, and rank the agents.

    Each run is stored as it finishes. Called again on the same folder, it makes only the runs that
    are missing, with the settings that the study already has.

    Args:
        tasks: Task ids, problem files, or groups as `list_tasks` takes them; or problems by name.
        agents: Agents, heuristics, "heuristics" or "all"; and your own functions, themselves or as
            "module:callable". "LABEL=AGENT", or a dict by label, makes variants of one agent.
        out: The study's folder.
        protocol: "core-100k", "core-1m", "adapt-1m" or "offline-100k". It fixes the tasks,
            seeds and steps.
        seeds: How many seeds each agent has on each task; 5 by default.
        steps: The budget of each run; by default each agent's own.
        settings: Overrides for every agent, and under an agent's name or label for that one.
        workers: How many runs go at a time; by default one for each core.
        ray: The address of a Ray cluster to run on.
        retry_failed: Whether to make again the runs that failed.
        overwrite: Whether to write into a folder that holds a single run.
        progress: Called after each run with the number done, the number to do, and its record.
        diagnose: Whether the runs that are made record diagnoses, as in `train`.
        first_seed: The first of the seeds, which follow one another; 0 by default.
        same_code: States that no edit to your own agents since their stored runs could change a
            result. Otherwise such an edit is refused.

    Returns:
        The runs' records and the ranking.

    Raises:
        InputError: If an argument cannot be used, or does not fit the study in the folder.
        NoFiniteSolution: If on some task no policy has a finite cost.

    Examples:
        >>> study = run_study("iclq/Box3-v0", ["nearest-zero", "greedy"], "study", seeds=1)
        >>> [score["agent"] for score in study.ranking]
        ['greedy', 'nearest-zero']
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers: expected at least 1, got {workers}")
    if out is None:
        raise InputError("out: the study needs a folder")
    folder = StudyFolder(Path(out))
    names, problems = (None, None) if tasks is None else named_problems(tasks)
    flags: dict[str, Any] = {"protocol": protocol, "tasks": names, "agents": agents, "steps": steps}
    flags |= {"seeds": seeds, "first_seed": first_seed, "diagnose": diagnose}
    plan = plan_study(None, flags, dict(settings or {}), folder.stored(), problems)
    with folder.writing(plan, overwrite, same_code):
        make_missing_runs(plan, folder, workers, ray, retry_failed, progress)
        results = load_results([folder.path])
    summary = Summary(results)
    for agent, reason in summary.unranked.items():
        warn_user(f"{agent} is not ranked: {reason}")
    return Study(folder.path, results.records, [each.to_dict() for each in summary.ranking])


def make_missing_runs(
    plan: StudyPlan,
    folder: StudyFolder,
    workers: int | None,
    ray: str | None,
    retry_failed: bool,
    progress: Progress | None,
) -> None:
    """Run and store the plan's jobs that the folder lacks. The caller holds its lock."""
    jobs = folder.missing(plan, retry_failed)
    warned_of = set()
    finished = run_on_ray(jobs, ray, workers) if ray else run_locally(jobs, workers)
    with closing(finished):  # that ends the workers, if a run is refused
        for done, (job, run) in enumerate(finished, 1):
            record, where = run.record, folder.store(job, run)
            if record.was_refused:
                note = "" if folder.forget(record.agent) else f". {_IF_STORED}"
                kept = f". What it saved is kept in {where}" if run.tensors else ""
                raise InputError(f"{record.agent}: {record.message}{note}{kept}")
            if record.remarks and record.agent not in warned_of:  # its other runs will be alike
                warned_of.add(record.agent)
                warn_user(f"{'. '.join(record.remarks)} (on {job.task}, seed {job.seed})")
            if progress:
                progress(done, len(jobs), record)
