"""Settings as strict JSON holds them, and whether two sets of them are the same."""

import math
from collections.abc import Mapping
from typing import Any

_NOT_FINITE = {"Infinity": math.inf, "-Infinity": -math.inf}
_WITHOUT_EFFECT = ("device", "tensorboard_log")  # on what is learned, but for rounding


def to_json(value: Any) -> Any:
    """The settings, with each infinite number as text."""
    if isinstance(value, Mapping):
        return {key: to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(each) for each in value]
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(value, Mapping):
        return {key: from_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [from_json(each) for each in value]
    return _NOT_FINITE.get(value, value) if isinstance(value, str) else value


def first_difference(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """A difference that matters, as "key = stored, not given"; None if there is none."""
    for key in sorted({*stored, *given} - set(_WITHOUT_EFFECT)):
        old, new = stored.get(key), given.get(key)
        # Release 0.1 stored an infinite number as null.
        is_infinite = key in stored and key in given and {repr(old), repr(new)} == {"None", "inf"}
        if old != new and not is_infinite:
            return f"{key} = {old!r}, not {new!r}"
    return None
