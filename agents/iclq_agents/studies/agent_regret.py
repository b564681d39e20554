"""What training cost one agent, over its tasks and seeds."""

import math
from collections.abc import Sequence

import numpy as np

from iclq_agents.runs.curve import checkpoints
from iclq_agents.runs.record import Record
from iclq_agents.studies.results import is_heuristic
from iclq_agents.studies.statistics import Estimate, estimate, uncapped_score

Cells = Sequence[Sequence[Record]]  # an agent's runs, in a list for each task


def has_regret(runs: Sequence[Record]) -> bool:
    """Whether they are a learner's, and each either recorded its regret or broke down."""
    is_known = all(run.regret is not None or run.broke_down for run in runs)
    return is_known and not is_heuristic(runs[0].algorithm)


def regret_per_episode(run: Record) -> float:
    """Of a run for which `has_regret` holds. Infinite if it broke down."""
    return math.inf if run.broke_down or run.regret is None else run.regret.per_episode


def regret_score(cells: Cells) -> Estimate | None:
    """The geometric mean of the tasks' median regrets for each episode, if all are known."""
    if not all(map(has_regret, cells)):
        return None
    sample = [np.array([regret_per_episode(run) for run in runs]) for runs in cells]
    return estimate(uncapped_score, sample)


def infeasible_share(cells: Cells) -> float | None:
    """The mean over tasks and seeds, if it is known. A run that broke down may lack one."""
    if not all(map(has_regret, cells)):
        return None
    shares = [[s for run in runs if (s := run.infeasible_share) is not None] for runs in cells]
    means = [np.mean(each) for each in shares if each]
    return float(np.mean(means)) if means else None


def regret_curve(cells: Cells) -> list[tuple[int, Estimate]]:
    """At each checkpoint, the geometric mean of the tasks' median total regrets, if known."""
    if not all(map(has_regret, cells)):
        return []
    curve = []
    for steps in checkpoints(cells[0][0].settings.get("steps", 0)):
        sample = [np.array([_total_at(run, steps) for run in runs]) for runs in cells]
        curve.append((steps, estimate(uncapped_score, sample)))
    return curve


def _total_at(run: Record, steps: int) -> float:
    """Its regret so far. That stays as it is once a run has stopped, unless the run broke down."""
    is_last = steps >= run.settings.get("steps", 0)
    if run.regret is None or (run.broke_down and (is_last or steps > run.steps)):
        return math.inf
    if is_last or not run.regret_curve:
        return run.regret.total
    # A run that was extended lacks the early checkpoints of its new budget.
    known = {0: 0.0} | {point.steps: point.regret.total for point in run.regret_curve}
    return known[steps] if steps in known else float(np.interp(steps, [*known], [*known.values()]))
