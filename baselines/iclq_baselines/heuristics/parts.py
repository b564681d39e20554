"""The heuristics of parts: each part follows the scalar rule by itself."""

from collections.abc import Callable
from functools import partial

from iclq_baselines.heuristics import scalar
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem


def _part_by_part(rule: Callable[[Problem], Floats], problem: Problem) -> tuple[Floats, ...]:
    gains = {part: rule(part) for part in dict.fromkeys(problem.parts)}
    return tuple(gains[part] for part in problem.parts)


HEURISTICS = {name: partial(_part_by_part, rule) for name, rule in scalar.HEURISTICS.items()}
