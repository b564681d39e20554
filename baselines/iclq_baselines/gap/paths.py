"""The particles of an estimate: a controller steers them, and a proposal draws their outcomes.

Three words are defined here.

- The *size* of a state is hypot(|x|, defensive scale). That scale is positive only where a control
  can cost something at x = 0, and then keeps paths near 0 in play (defensive importance sampling).
- A path's *weight* is its importance weight, times the discount so far, times its squared size.
  Costs grow as x^2, so they are worked out at a size of 1, and multiplied by the weight.
- Its *twist* is about its cost to come for each unit of weight. Resampling follows their product.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap.proposals.proposal import Controls, Proposal, Sampling
from iclq_baselines.policies.batches import groups_of
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.value_functions.value_function import Charge
from iclq_baselines.wrapped_envs.controllers import Controller
from iclq_baselines.wrapped_envs.episodes import Episodes
from iclq_gym.kernels import clip, kernel, row_size
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import as_rows, scaled, size_of

_SIZE_RANGE = 1e100  # |x| is kept within this factor of 1, far past what any observation shows
_LARGEST_SHOWN = BLOW_UP * (1 - 1e-12)  # so that rounding does not end the episode
_OUTWARD_POWER = 3  # strongly prefers the largest |y|, and y^6 still cannot overflow
# A learner is often at its worst where it seldom was. Unless some paths go there, that cost is
# missed, and the interval does not show it.
_RARE_PATHS = 8  # how many go to each cell that can be reached, however rare it is,
_RARE_SHARE = 0.1  # as long as that takes no more than this share of them


class Start(NamedTuple):
    """Paths at t = 0."""

    regime: Ints
    x: Floats
    defensive_scale: float = 0.0


class PathVisits(NamedTuple):
    """The states at which paths were given a control, and those controls, at a size of 1."""

    path: Ints
    t: Ints
    factor: Floats  # on the path's weight, from the policy's latest action up to the visit
    regime: Ints
    x: Floats
    u: Floats

    @classmethod
    def join(cls, visits: list["PathVisits"]) -> "PathVisits":
        """Several as one."""
        if len(visits) == 1:
            return visits[0]
        return cls._make(map(np.concatenate, zip(*visits, strict=True)))

    def controls(self, rows: Any = slice(None)) -> Controls:
        """Those of some visits."""
        return Controls(self.regime[rows], self.x[rows], self.u[rows])


class ActionResult(NamedTuple):
    """What followed from one action of the policy, which wrappers may repeat or hold back."""

    visits: PathVisits
    factor: Floats  # [paths], on their weights


class Paths(Episodes):
    """Past the blow-up limit `x` shows that limit, so a policy keeps the gain that it has there.

    Args:
        proposal: Draws the outcomes.
        controller: The policy. The paths must be a multiple of its width.
        start: Where they are at t = 0.
        rng: Draws all chance.
        guide: The values that the tilt follows; by default the optimal ones.

    Attributes:
        norm: Each path's true |x|.
        unit_x: Its true x, divided by its size.
    """

    def __init__(
        self,
        proposal: Proposal,
        controller: Controller,
        start: Start,
        rng: np.random.Generator,
        guide: Any = None,
    ) -> None:
        self.solution, self.width = proposal.solution, controller.width
        super().__init__(self.solution.problem, start.regime, start.x)
        self.norm, self.defensive_scale = size_of(start.x), start.defensive_scale
        self.size = np.hypot(self.norm, start.defensive_scale).clip(1 / _SIZE_RANGE)
        self.unit_x, self._path = scaled(self.x, 1 / self.size), np.arange(len(self.t))
        self.twist, self._factor = np.ones((2, len(self.t)))
        self._shown_size = self.size[:, None].copy()  # no start lies past the limit
        self._x_rows, self._unit_rows = as_rows(self.x), as_rows(self.unit_x)  # views
        self._proposal, self._controller, self._rng = proposal, controller, rng
        self._tilt = proposal.tilt_toward(self.solution.values if guide is None else guide)
        self._even_tilt = proposal.even_tilt()
        self._sampling, self._visits = Sampling(self._even_tilt, 1), [self._no_visits()]
        controller.begin(self, rng)  # a wrapper may already step while it resets

    @property
    def steps(self) -> int:
        """How many every path has taken."""
        return int(self.t.min())

    def step_plain(self) -> ActionResult:
        """Let the policy act, with outcomes drawn from the law itself."""
        return self._step(Sampling(self._even_tilt, 0), 0.0)

    def step_tilted(self, next_defensive_scale: float) -> ActionResult:
        """The same, with outcomes in proportion to probability times the guide's next value."""
        cells = math.prod(self.solution.value_function.cells)
        least_share = min(_RARE_PATHS / len(self.t), _RARE_SHARE / cells)
        return self._step(Sampling(self._tilt, 1, least_share), next_defensive_scale)

    def step_outward(self) -> None:
        """The same, with possible outcomes that make |x| as large as they can."""
        self._step(Sampling(self._even_tilt, _OUTWARD_POWER), 0.0)

    def charge(self, visits: PathVisits) -> Charge:
        """The cost and the advantages of each visit, for each unit of its path's earlier weight."""
        steps, function = visits.t * bool(self.problem.horizon), self.solution.value_function
        if (steps == steps[:1]).all():
            cost, advantage, cell = function.charge(steps.max(initial=0), *visits.controls())
        else:
            groups = groups_of(steps)
            each = [function.charge(steps[rows[0]], *visits.controls(rows)) for rows in groups]
            order = np.argsort(np.concatenate(groups))
            cost, advantage, cell = (
                np.concatenate(column)[order] for column in zip(*each, strict=True)
            )
        factor = visits.factor
        return Charge(times_or_zero(factor, cost), times_or_zero(factor[:, None], advantage), cell)

    def costs(self, visits: PathVisits) -> Floats:
        """What each path paid in these visits, in the same unit."""
        return np.bincount(visits.path, self.charge(visits).cost, len(self.t)).astype(np.float64)

    def reorder(self, rows: Ints) -> None:
        """Replace the paths by those at these rows, memory and all."""
        sizes = (self.norm, self.size, self._shown_size)
        for array in (self.t, self.regime, self.x, self.unit_x, self.twist, *sizes):
            array[:] = array[rows]
        self._controller.reorder(rows)

    def advance(self, rows: slice, controls: Floats) -> None:
        at: Any = rows
        if np.count_nonzero(is_finished := self.t[rows] == self.problem.horizon):
            at, controls = self._path[rows][~is_finished], controls[~is_finished]
        path, t = self._path[at], self.t[at].copy()
        now = Controls(
            self.regime[at].copy(), self.unit_x[at].copy(), controls / self._shown_size[at]
        )
        self._visits.append(PathVisits(path, t, self._factor[at].copy(), *now))
        f = self.defensive_scale / self.size[at]
        regime, y, factor, twist = self._proposal.draw(t, now, f, self._sampling, self._rng)
        self.regime[at] = regime.reshape(now.regime.shape)
        _move(
            path,
            y,
            factor,
            twist,
            self.problem.discount,
            self.defensive_scale,
            self.t,
            self.twist,
            self._factor,
            self._x_rows,
            self._unit_rows,
            self.norm,
            self.size,
            self._shown_size,
        )

    def _step(self, sampling: Sampling, next_defensive_scale: float) -> ActionResult:
        self._sampling, self.defensive_scale = sampling, next_defensive_scale
        self._controller.act()
        visits = PathVisits.join(self._visits or [self._no_visits()])
        result = ActionResult(visits, self._factor.copy())
        self._visits, self._factor[:] = [], 1.0
        return result

    def _no_visits(self) -> PathVisits:
        no_controls = np.empty((0, self.problem.controls))
        return PathVisits(
            self.t[:0], self.t[:0], self.size[:0], self.regime[:0], self.x[:0], no_controls
        )


@kernel(allocates=False)
def _move(
    paths: Ints,
    y: Floats,
    drawn_factor: Floats,
    drawn_twist: Floats,
    discount: float,
    defensive_scale: float,
    t: Ints,
    twist: Floats,
    factor: Floats,
    shown_x: Floats,
    unit_x: Floats,
    norm: Floats,
    size: Floats,
    shown_size: Floats,
) -> None:
    """Take these paths to their next states, which are y times their present sizes."""
    for i in range(len(paths)):
        path, length = paths[i], row_size(y, i)
        t[path], twist[path] = t[path] + 1, drawn_twist[i]
        factor[path] *= discount * drawn_factor[i]
        norm[path] = clip(length * size[path], 1 / _SIZE_RANGE, _SIZE_RANGE) * (length > 0)
        size[path] = max(math.sqrt(norm[path] ** 2 + defensive_scale**2), 1 / _SIZE_RANGE)
        shown_size[path, 0] = size[path] * (_LARGEST_SHOWN / max(norm[path], _LARGEST_SHOWN))
        for j in range(y.shape[1]):
            direction = y[i, j] / length if length > 0 else 0.0
            unit_x[path, j] = direction * (norm[path] / size[path])
            shown_x[path, j] = direction * min(norm[path], _LARGEST_SHOWN)
