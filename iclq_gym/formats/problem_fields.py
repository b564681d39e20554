"""What the readers of all kinds of problem share: the common keys, and their result."""

from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from iclq_gym.errors import InputError
from iclq_gym.formats import input_hints
from iclq_gym.formats.validation import Array, Integer, Number, Table
from iclq_gym.limits import LARGEST_START, check_limit
from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.systems.system import System, size_of

SCALAR_FORMAT = 1
VECTOR_FORMAT = 2  # so that a release that knows only scalars asks for an upgrade
HIDDEN_FORMAT = 3  # likewise
PROBING_FORMAT = 4  # for the key `outcomes_seen`


class ProblemFields(NamedTuple):
    """A problem, checked."""

    horizon: int | None
    discount: float
    gain_limit: float
    system: System
    document: dict[str, Any]  # it makes the problem again, and names no other file
    parts: tuple[Any, ...] = ()  # the ProblemFields of each, if it has parts


def _infinite_as_none(value: Any) -> Any:
    if isinstance(value, str | float) and str(value).strip().lower() in ("infinite", "inf"):
        return None
    if value is None or isinstance(value, str):
        raise ValueError(f'expected a whole number or "infinite", got {value!r:.60}')
    return value


class CommonTable(Table):
    """The top-level keys of every problem."""

    format_version: int = SCALAR_FORMAT
    about: str | None = None
    horizon: Annotated[Annotated[Integer, Field(ge=1)] | None, BeforeValidator(_infinite_as_none)]
    discount: Annotated[Number, Field(gt=0, le=1)] = 1.0
    gain_limit: Annotated[Number, Field(gt=0, le=1e30)] = 10.0

    hints: ClassVar = input_hints.TOP_LEVEL_HINTS | dict.fromkeys(
        input_hints.FIXED_BOUND_KEYS, input_hints.FIXED_BOUND
    )

    def header(self, format_version: int) -> dict[str, Any]:
        """These keys, as the problem's document has them."""
        given = {k: v for k, v in self.given().items() if k in CommonTable.model_fields}
        header = {"format_version": format_version, "horizon": self.horizon or "infinite"}
        return header | given | {"format_version": format_version}


class StartTable(Table):
    x: Array | None = None
    regime: Annotated[Integer, Field(ge=0)] | None = None

    hints: ClassVar = input_hints.START_HINTS

    def regime_chances(self, first: int, regimes: int) -> Floats:
        """The probability of starting in each regime, of which the first few are possible."""
        chances = np.zeros(regimes)
        if self.regime is None:
            chances[:first] = 1 / first
        elif self.regime < first:
            chances[self.regime] = 1
        else:
            raise InputError(f"start.regime: expected 0 to {first - 1}, got {self.regime}")
        return frozen(chances)


def checked_starts(x: Floats) -> Floats:
    """The starting states, if their sizes are within the limits."""
    sizes = size_of(x)[x.reshape(len(x), -1).any(axis=1)]
    if ((sizes > LARGEST_START) | (sizes < 1 / LARGEST_START)).any():
        limits = f"{1 / LARGEST_START:g} and {LARGEST_START:g}"
        raise InputError(f"start.x: |x| must be 0, or between {limits}")
    return frozen(x)


def read_horizon(value: Any) -> int | None:
    """A horizon as a document gives it, checked; None if it is infinite."""
    horizon = CommonTable.read("", {"horizon": value}).horizon
    check_limit("horizon", horizon or 0, "steps")
    return horizon
