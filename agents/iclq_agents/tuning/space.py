"""The settings that are searched, each with its range or its choices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iclq_agents.runs.stored_settings import to_json
from iclq_gym.errors import InputError
from iclq_gym.formats.validation import Table, join_keys
from iclq_gym.limits import LARGEST_NUMBER
from iclq_gym.model.arrays import without_numpy

_EDGE = 0.05  # of a range's width
_FORMS = 'a list of choices as in ["relu", "tanh"], or a range as in { low = 0.1, high = 2.0 }'


class _Range(Table):
    """It has whole numbers if both ends are."""

    low: int | float
    high: int | float
    log: bool = False

    def holds(self, value: Any) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high

    def has_at_edge(self, value: Any) -> bool:
        if not self.holds(value):
            return False
        scale = math.log if self.log else float
        margin = _EDGE * (scale(self.high) - scale(self.low))
        return any(abs(scale(value) - scale(end)) < margin for end in (self.low, self.high) if end)


@dataclass(frozen=True)
class SearchSpace:
    """Optuna sees a choice as its index, so that a choice may be a list or a table."""

    entries: dict[str, _Range | list[Any]]

    @classmethod
    def read(cls, table: Any, defaults: Mapping[str, Any]) -> "SearchSpace":
        """From a table of settings, each with a list of choices or a range.

        A range has numbers of the same type as its setting's default, if there is one.
        """
        if not isinstance(table, Mapping) or not table:
            raise InputError(f"search: expected some settings, each with {_FORMS}")
        return cls(
            {
                key: _read_entry(join_keys("search", key), without_numpy(entry), defaults.get(key))
                for key, entry in table.items()
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """The table that `read` takes."""
        entries = self.entries.items()
        return {key: each if isinstance(each, list) else each.model_dump() for key, each in entries}

    def distributions(self) -> dict[str, Any]:
        """Optuna's, by setting."""
        from optuna import distributions

        def of(entry: _Range | list[Any]) -> Any:
            if isinstance(entry, list):
                return distributions.CategoricalDistribution(range(len(entry)))
            if isinstance(entry.low, int) and isinstance(entry.high, int):
                return distributions.IntDistribution(entry.low, entry.high, log=entry.log)
            return distributions.FloatDistribution(entry.low, entry.high, log=entry.log)

        return {key: of(entry) for key, entry in self.entries.items()}

    def settings_of(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that Optuna's parameters stand for, to three digits."""

        def of(entry: _Range | list[Any], value: Any) -> Any:
            if isinstance(entry, list):
                return entry[value]
            rounded = value if isinstance(value, int) else float(f"{value:.3g}")
            return type(value)(min(max(rounded, entry.low), entry.high))

        return {key: of(entry, parameters[key]) for key, entry in self.entries.items()}

    def parameters_of(self, settings: Mapping[str, Any]) -> dict[str, Any] | None:
        """The inverse; None for settings that lie outside the space."""
        parameters: dict[str, Any] = {}
        for key, entry in self.entries.items():
            value = settings.get(key)
            if isinstance(entry, list) and value in entry:
                parameters[key] = entry.index(value)
            elif isinstance(entry, _Range) and entry.holds(value):
                parameters[key] = value
            else:
                return None
        return parameters

    def settings_at_an_edge(self, settings: Mapping[str, Any]) -> list[str]:
        """Those whose value lies close to an end of their range, other than 0."""
        ranges = {key: each for key, each in self.entries.items() if isinstance(each, _Range)}
        return [key for key in ranges if ranges[key].has_at_edge(settings.get(key))]

    def extremes(self) -> list[dict[str, Any]]:
        """Each choice and each end of a range, as a setting by itself."""
        return [
            {key: value}
            for key, entry in self.entries.items()
            for value in (entry if isinstance(entry, list) else (entry.low, entry.high))
        ]


def _read_entry(key: str, entry: Any, default: Any) -> _Range | list[Any]:
    if isinstance(entry, list | tuple) and entry:
        return list(to_json(entry))
    if not isinstance(entry, Mapping):
        raise InputError(f"{key}: expected {_FORMS}; got {entry!r:.60}")
    if any(isinstance(entry.get(end), str) for end in ("low", "high")):
        raise InputError(f"{key}: expected numbers as its ends; give words as a list of choices")
    span = _Range.read(key, entry)
    if not -LARGEST_NUMBER <= span.low <= span.high <= LARGEST_NUMBER:
        raise InputError(f"{key}: expected low <= high, both within {LARGEST_NUMBER:g} of 0")
    if span.log and span.low <= 0:
        raise InputError(f"{key}: expected ends above 0, since it has `log`")
    kind = type(default)
    if kind not in (int, float):
        return span
    if (kind(span.low), kind(span.high)) != (span.low, span.high):
        raise InputError(f"{key}: expected whole numbers as its ends")
    return _Range(low=kind(span.low), high=kind(span.high), log=span.log)
