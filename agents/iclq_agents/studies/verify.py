"""Scores stored runs again, so that a reader need not take their gaps on trust."""

import math
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

from iclq_agents.learners.agent import split_label
from iclq_agents.learners.catalogue import is_users
from iclq_agents.learners.user_code import UserCode, reporting_faults_of
from iclq_agents.runs.agreement import agrees
from iclq_agents.runs.folder import load_record
from iclq_agents.runs.record import Record
from iclq_agents.runs.run import Run, load_run
from iclq_agents.studies.protocol import Protocol, why_unranked
from iclq_agents.studies.statistics import LEAST_COUNTED
from iclq_baselines import Gap
from iclq_baselines.text import percent
from iclq_gym import InputError, NotConverged, load_problem
from iclq_gym.errors import suggestion, warn_user
from iclq_gym.tasks import TASKS

Finding = Literal["confirmed", "differs", "no policy", "not scored"]
_NOTABLE = 0.1  # of a gap: a reader is shown such a difference even if the intervals explain it


class Verdict(NamedTuple):
    """What came of scoring one run again."""

    folder: Path
    outcome: Finding
    recorded: float | None = None
    measured: float | None = None
    reason: str = ""


def verify_runs(
    folders: Sequence[Path], agents: Sequence[str], seed: int | None = None
) -> Iterator[Verdict]:
    """Each run's verdict, in order.

    Args:
        folders: The runs' folders.
        agents: Users' code that may be imported: module:callable for the runs of that agent, or
            NAME=module:callable for those of an agent that was called otherwise.
        seed: Seeds the draws; by default they are new each time.

    Raises:
        InputError: If such code cannot be imported, or is for none of the runs.
    """
    records = [record for folder in folders if (record := _readable_record(folder))]
    codes, seen = _codes_by_label(agents, records, len(records) == len(folders)), set()
    _warn_of_breaches(records)
    # Runs are recorded with the seed 0, whose draws must not come again.
    first_seed = 1 + (secrets.randbits(32) if seed is None else seed)
    for number, folder in enumerate(folders):
        try:
            run = load_run(folder)
            if (key := (run.record.task, run.record.agent, run.record.seed)) in seen:
                raise InputError("another folder has the same task, agent and seed")
            seen.add(key)
            run = replace(run, code=codes.get(run.record.agent))
            yield _verdict(folder, run, first_seed + number, len(folders))
        except (InputError, NotConverged) as error:
            yield Verdict(folder, "not scored", reason=str(error).removeprefix(f"{folder}: "))


def _verdict(folder: Path, run: Run, seed: int, comparisons: int) -> Verdict:
    record = run.record
    if record.task in TASKS and run.problem != load_problem(record.task):
        return Verdict(folder, "differs", record.gap, reason=f"its problem is not {record.task}")
    if record.broke_down:
        reason = f"it {record.status}, and is counted as an infinite gap"
        return Verdict(folder, "no policy", record.gap, reason=reason)
    if is_users(record.algorithm) and not (record.saved_by_agent or run.tensors):
        return Verdict(folder, "no policy", record.gap, reason="it did not call training.save")
    with reporting_faults_of(record.agent):
        gap: Gap = run.measure(seed=seed)
    both = f"{percent(record.gap)} on record, {percent(gap.gap)} now"
    if not agrees(record.result, gap, comparisons):
        return Verdict(folder, "differs", record.gap, gap.gap, both)
    is_near = math.isclose(record.gap, gap.gap, rel_tol=_NOTABLE, abs_tol=LEAST_COUNTED)
    reason = "" if is_near else f"only within wide intervals: {both}"
    return Verdict(folder, "confirmed", record.gap, gap.gap, reason)


def _warn_of_breaches(records: list[Record]) -> None:
    """True gaps do not make a score, if runs are missing or broke a rule."""
    by_agent = defaultdict(list)
    for record in records:
        by_agent[record.agent, record.protocol].append(record)
    for (agent, name), runs in by_agent.items():
        protocol = Protocol.named(name) if name and len(records) > 1 else None
        if reason := why_unranked(runs, protocol):
            warn_user(f"{agent} has no score{f' under {name}' if name else ''}: {reason}")


def _readable_record(folder: Path) -> Record | None:
    try:
        return load_record(folder)
    except InputError:
        return None  # its verdict will say why


def _codes_by_label(
    entries: Sequence[str], records: Sequence[Record], are_all_read: bool
) -> dict[str, UserCode]:
    own = [record for record in records if is_users(record.algorithm)]
    codes: dict[str, UserCode] = {}
    for entry in entries:
        called, name = split_label(entry)
        runs = [each for each in own if (called or name) in (each.agent, each.algorithm)]
        if not runs and are_all_read:  # or else it may be meant for a damaged one
            known = suggestion(name, {each.algorithm for each in own}) if own else "None needs it."
            raise InputError(
                f"--agent: no run is of {called or name}. {known} For code that had another name "
                "then, pass NAME=module:callable"
            )
        code = UserCode.named(name)
        if any(run.source_digest not in (None, code.digest) for run in runs):
            warn_user(f"{name}: its source is not the one that the runs were trained with")
        codes |= {run.agent: code for run in runs}
    return codes
