"""The dials of the generator, and their limits."""

from typing import Annotated, Literal

from pydantic import Field

from iclq_gym.errors import InputError
from iclq_gym.formats.validation import Integer, Number, Table
from iclq_gym.limits import check_limit

_Count = Annotated[Integer, Field(ge=1)]
_NOT_FOR_MATRICES = {"parts", "constraint", "faces", "seasons"}
_NOT_FOR_HIDDEN = {"parts", "states", "seasons", "growth"}
ONLY_FOR_HIDDEN = {"persistence", "contrast", "outcomes_seen"}


class Dials(Table):
    controls: _Count = 3
    horizon: _Count | Literal["infinite"] = 10
    constraint: Literal["box", "slanted", "cone"] = "box"
    faces: Annotated[Integer, Field(ge=0)] = 0
    noise: Literal["scenarios", "gaussian"] = "scenarios"
    scenarios: Annotated[Integer, Field(ge=2)] = 16
    regimes: _Count = 1
    drift: Number = 0.9
    deviation: Annotated[Number, Field(ge=0)] = 0.4
    penalty: Annotated[Number, Field(gt=0)] = 1.0
    seasons: Annotated[Number, Field(ge=0)] = 0.0
    growth: Annotated[Number, Field(gt=0)] | None = None
    parts: _Count | None = None
    states: _Count | None = None
    hidden: bool = False
    outcomes_seen: bool = True
    persistence: Annotated[Number, Field(ge=0, le=1)] = 0.95
    contrast: Annotated[Number, Field(ge=0, le=10)] = 1.0

    def check(self) -> None:
        """Raise InputError for dials that do not go together, or would make too large a problem."""
        if self.seasons and (self.horizon == "infinite" or self.growth):
            raise InputError("seasons: needs a finite horizon, and does not go with growth")
        if self.states and (extra := _NOT_FOR_MATRICES & self.given().keys()):
            raise InputError(f"{min(extra)}: it does not go with `states`, which makes matrices")
        self._check_hidden()
        parts, states = self.parts or 1, self.states or 1
        check_limit("parts", parts, "parts")
        check_limit("states", states, "states")
        check_limit("controls", parts * self.controls, "controls")
        check_limit("regimes", self.regimes, "regimes")
        check_limit("faces", self.faces, "constraint rows")
        laws = parts * self.regimes * (int(self.horizon) if self.seasons else 1)
        numbers = self.scenarios * states * (states - 1 + self.controls)
        check_limit("scenarios", laws * numbers, "stored numbers")

    def _check_hidden(self) -> None:
        given = self.given().keys()
        if not self.hidden and (extra := ONLY_FOR_HIDDEN & given):
            raise InputError(f"{min(extra)}: it goes with hidden=true")
        if self.hidden and ((extra := _NOT_FOR_HIDDEN & given) or self.noise != "scenarios"):
            raise InputError(f"{min(extra or {'noise'})}: it does not go with hidden=true")
        if not self.outcomes_seen and "scenarios" in given:
            raise InputError(
                "scenarios: it does not go with outcomes_seen=false, whose laws are normal"
            )
        if not self.outcomes_seen and (
            self.regimes != 2 or self.controls > 2 or self.constraint == "cone"
        ):
            raise InputError(
                "outcomes_seen: false needs two regimes, one or two controls, and no cone"
            )
        if self.hidden and self.regimes not in (2, 3):
            raise InputError("regimes: hidden=true needs 2 or 3")
        if self.hidden and self.regimes > 1 + self.controls:
            raise InputError("controls: three hidden regimes need two, to have a direction each")
