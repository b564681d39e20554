"""What the steps of training cost beyond the optimum, and how many of their actions were moved.

    regret = sum over the steps of discount^t (Q*(x, u) - V*(x)) / the optimal cost

Here u is the control that was applied, and t counts the steps of its episode. By the
performance-difference lemma, that sum over a whole episode has the policy's gap as its mean.
"""

import threading
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from iclq_agents.runs.curve import checkpoints
from iclq_agents.runs.record import Record, Regret, RegretPoint
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.usage import AppliedSteps
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of
from iclq_gym.problem import Problem

# Advantages are far quicker to take for many steps at once, so some 4 MB of them wait.
_MOST_WAITING, _NUMBERS_A_BATCH = 2**19, 100  # the second stands for the arrays' own overhead
_ROUNDING = 1e-6  # of x and u: an action on the boundary, in float32, is moved by less


class RegretMeter:
    """Sums the steps between one checkpoint and the next. It may go on from an `earlier` record."""

    def __init__(self, problem: Problem, budget: int, earlier: Record | None = None) -> None:
        self._problem, self._solution, self._earlier = problem, optimum(problem), earlier
        self._ends = sorted({*checkpoints(budget), *(dict(earlier.curve) if earlier else ())})
        # The regret, the steps, the episodes begun and the moved actions, by stretch.
        self._sums = np.zeros((4, len(self._ends) + 1))
        self._longest_episode = 0
        if earlier and earlier.regret:
            total, steps = earlier.regret.total, earlier.regret.steps
            moved = round((earlier.infeasible_share or 0.0) * steps)
            self._sums[:, 0] = total, steps, earlier.regret.episodes, moved
            self._longest_episode = earlier.episode_steps or 0
        self._numbers_a_step = len(AppliedSteps._fields) + 2 * problem.states + problem.controls
        self._waiting: list[AppliedSteps] = []
        self._waiting_numbers, self._lock = 0, threading.Lock()

    def add(self, steps: AppliedSteps) -> None:
        """Take note of some steps, whose arrays nothing may change afterwards."""
        with self._lock:
            self._waiting.append(steps)
            self._waiting_numbers += _NUMBERS_A_BATCH + len(steps.t) * self._numbers_a_step
            if self._waiting_numbers >= _MOST_WAITING:
                self._sum_waiting()

    def record_fields(self, curve_steps: Iterable[int]) -> dict[str, Any]:
        """The record's fields on regret, for a curve with points at these steps.

        There are none if no step was taken, or if those of the earlier run were not recorded.
        """
        with self._lock:
            self._sum_waiting()
        whole = self._point(self._ends[-1] + 1)  # past the last end, a point has all steps
        if whole is None or (self._earlier and self._earlier.regret is None):
            return {}
        return {
            "regret": whole.regret,
            "infeasible_share": whole.infeasible_share,
            "regret_curve": [point for point in map(self._point, curve_steps) if point],
            "episode_steps": self._longest_episode,
        }

    def _point(self, steps: int) -> RegretPoint | None:
        if self._earlier and steps <= self._earlier.steps:
            return next((each for each in self._earlier.regret_curve if each.steps == steps), None)
        stretches = 1 + self._ends.index(steps) if steps in self._ends else None
        total, taken, begun, moved = self._sums[:, :stretches].sum(axis=1).tolist()
        if not taken:
            return None
        horizon = self._problem.horizon
        episodes = taken / horizon if horizon else begun
        regret = Regret(total=total, per_episode=total / episodes, episodes=episodes, steps=taken)
        return RegretPoint(steps=steps, regret=regret, infeasible_share=moved / taken)

    def _sum_waiting(self) -> None:
        if not self._waiting:
            return
        steps = AppliedSteps(*map(np.concatenate, zip(*self._waiting, strict=True)))
        self._waiting, self._waiting_numbers = [], 0
        stretch = np.searchsorted(self._ends, steps.number)
        is_moved = steps.distance > _ROUNDING * (size_of(steps.x) + size_of(steps.controls))
        terms = (self._regrets(steps), None, steps.t == 0, is_moved)
        self._sums += [np.bincount(stretch, each, len(self._ends) + 1) for each in terms]
        self._longest_episode = max(self._longest_episode, int(steps.t.max(initial=-1)) + 1)

    def _regrets(self, steps: AppliedSteps) -> Floats:
        """Each step's. As for a gap, they are absolute where the optimal cost is 0."""
        advantages, value_function = np.empty(len(steps.t)), self._solution.value_function
        for t, rows in self._by_step(steps.t):
            charge = value_function.charge(
                t, steps.regime[rows], steps.x[rows], steps.controls[rows]
            )
            advantages[rows] = charge.advantage.sum(axis=1)
        weights = self._problem.discount**steps.t / (self._solution.cost or 1.0)
        return np.where(weights > 0, advantages, 0.0) * weights

    def _by_step(self, t: Ints) -> Iterator[tuple[int, Ints | slice]]:
        if self._problem.horizon is None:
            yield 0, slice(None)
            return
        order = np.argsort(t, kind="stable")
        present, firsts = np.unique(t[order], return_index=True)
        yield from zip(present.tolist(), np.split(order, firsts[1:]), strict=False)
