"""What a policy does at each belief over hidden regimes, beside what the optimum does there."""

from typing import Any

import numpy as np

from iclq_baselines.gap.paths import Paths, PathVisits, Start
from iclq_baselines.gap.proposals.hidden import HiddenProposal
from iclq_baselines.policies.batches import groups_of, round_up
from iclq_baselines.policies.tables import HiddenTable
from iclq_baselines.solver.solution import Solution
from iclq_baselines.wrapped_envs.controllers import Controller
from iclq_gym.model.systems.hidden import HiddenSystem

_EPISODES = 512
_BINS = 12
_LEAST_VISITS = 16  # a bin with fewer is left out


def control_by_belief(solution: Solution, controller: Controller) -> dict[str, Any]:
    """Mean gains over plain episodes, in bins of the belief in regime 0.

    A policy's gain is no function of the belief, unless it remembers all that matters. So both its
    own and the optimal one are averaged over the same visits, on the side of x that it visits most.

    Returns:
        The "side", and for each bin its mean "belief", and the "learned" and "optimal" gains [n].
    """
    problem, rng = solution.problem, np.random.default_rng(0)
    start = Start(*problem.system.draw_starts(round_up(_EPISODES, controller.width), rng))
    paths, each_action = Paths(HiddenProposal(solution), controller, start, rng), []
    while not paths.is_finished.all():
        each_action.append(paths.step_plain().visits)
    visits = PathVisits.join(each_action)
    side = int((visits.x < 0).sum() > (visits.x > 0).sum())
    counted = visits.x < 0 if side else visits.x > 0
    t, (rows, x, learned) = visits.t[counted], visits.controls(counted)
    table, optimal = HiddenTable(problem, solution.gains), np.empty(learned.shape)
    for at in groups_of(t):
        optimal[at] = table.relative_controls(t[at[0]], rows[at], x[at])
    belief = rows[:, HiddenSystem.of(problem.system).belief_columns.start]
    bins = groups_of(np.minimum(belief * _BINS, _BINS - 1).astype(np.int64))
    columns = {"belief": belief, "learned": learned, "optimal": optimal}
    return {"side": side} | {
        name: [column[at].mean(axis=0).tolist() for at in bins if len(at) >= _LEAST_VISITS]
        for name, column in columns.items()
    }
