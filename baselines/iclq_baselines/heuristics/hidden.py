"""The heuristics of hidden regimes that remember nothing, as gains [t, 1, side, n].

Each follows the scalar rule on one law that pools the regimes by how often each occurs.
"""

from collections.abc import Callable
from functools import partial

from iclq_baselines.heuristics import scalar
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem


def _blindly(rule: Callable[[Problem], Floats], problem: Problem) -> Floats:
    return rule(scalar.pooled_problem(problem.with_regime_shown()))


HEURISTICS = {name: partial(_blindly, rule) for name, rule in scalar.HEURISTICS.items()}
