"""What a policy does at each belief over hidden regimes, beside what the optimum does there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from iclq_baselines.gap.paths import Paths, PathVisits, Start
from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.batches import groups_of, round_up
from iclq_baselines.policies.tables import table_for
from iclq_baselines.solver.solution import Solution
from iclq_baselines.wrapped_envs.controllers import Controller
from iclq_gym.model.systems.belief import BeliefSystem

_EPISODES = 512
_BINS = 12
_LEAST_VISITS = 16  # a bin with fewer is left out


def control_by_belief(
    solution: Solution, rivals: Mapping[str, Any], controller: Controller
) -> dict[str, Any]:
    """Mean gains over plain episodes, in bins of the belief in regime 0.

    A policy's gain is no function of the belief, unless it remembers all that matters. So both its
    own and the optimal one are averaged over the same visits, on the side of x that it visits most.

    Returns:
        The "side", and for each bin its mean "belief", and the gains [n] that are "learned",
        "optimal", and those of each of the `rivals`, which are tables by name.
    """
    problem, rng = solution.problem, np.random.default_rng(0)
    start = Start(*problem.system.draw_starts(round_up(_EPISODES, controller.width), rng))
    proposal = resolve(kind_of(problem).proposal)(solution)
    paths, each_action = Paths(proposal, controller, start, rng), []
    while not paths.is_finished.all():
        each_action.append(paths.step_plain().visits)
    visits = PathVisits.join(each_action)
    side = int((visits.x < 0).sum() > (visits.x > 0).sum())
    counted = visits.x < 0 if side else visits.x > 0
    t, (rows, x, learned) = visits.t[counted], visits.controls(counted)
    belief = rows[:, BeliefSystem.of(problem.system).belief_columns.start]
    bins = groups_of(np.minimum(belief * _BINS, _BINS - 1).astype(np.int64))
    columns = {"belief": belief, "learned": learned}
    for name, gains in {"optimal": solution.gains, **rivals}.items():
        table, columns[name] = table_for(problem)(problem, gains), np.empty(learned.shape)
        for at in groups_of(t):
            columns[name][at] = table.relative_controls(t[at[0]], rows[at], x[at])
    return {"side": side} | {
        name: [column[at].mean(axis=0).tolist() for at in bins if len(at) >= _LEAST_VISITS]
        for name, column in columns.items()
    }
