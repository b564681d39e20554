"""The orthogonal maps x = Q z and u = M v, behind which blocks can be hidden."""

from functools import partial
from typing import NamedTuple

import numpy as np

from iclq_gym.kernels import Calls, kernel, row_size, run
from iclq_gym.model.arrays import Floats

ROTATION_ROUNDING = 1e-13  # of a vector's size: what undoing a rotation can leave of a 0


class Rotation(NamedTuple):
    """One such map, for batches of rows. A matrix of None stands for no rotation."""

    matrix: Floats | None = None  # [shown, hidden]; a hidden entry that is padding has zeros
    clears_rounding: bool = False  # so that a part at rest does not seem to move

    def hidden(self, shown: Floats) -> Floats:
        """The hidden rows for these shown ones."""
        hidden, calls = self.hide(shown)
        run(calls)
        return hidden

    def shown(self, hidden: Floats) -> Floats:
        """The inverse."""
        return hidden if self.matrix is None else hidden @ self.matrix.T

    def hide(self, shown: Floats) -> tuple[Floats, Calls]:
        """An array for the hidden rows, and the calls that fill it from the shown ones."""
        if self.matrix is None:
            return shown, []
        hidden = np.zeros((len(shown), self.matrix.shape[1]))
        calls: Calls = [partial(np.matmul, shown, self.matrix, hidden)]
        return hidden, calls + [partial(clear_rounding, hidden)] * self.clears_rounding

    def show(self, hidden: Floats, shown: Floats) -> Calls:
        """The calls that write back what `hide` gave."""
        return [] if self.matrix is None else [partial(np.matmul, hidden, self.matrix.T, shown)]


@kernel(allocates=False)
def clear_rounding(rows: Floats) -> None:
    """Set to 0 the entries that are negligible beside their row."""
    for i in range(len(rows)):
        least, has_any = ROTATION_ROUNDING * row_size(rows, i), False
        for j in range(rows.shape[1]):
            has_any |= not abs(rows[i, j]) > least
        for j in range(rows.shape[1] if has_any else 0):  # writing a short row stalls the next
            rows[i, j] = rows[i, j] if abs(rows[i, j]) > least else 0.0
