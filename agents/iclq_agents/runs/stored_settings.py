"""Settings as strict JSON holds them, and whether two sets of them are the same."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic_core import PydanticSerializationError, to_jsonable_python

from iclq_gym.errors import InputError

_NOT_FINITE = "$float"  # the key of a table that stands for inf, -inf or nan
_WITHOUT_EFFECT = ("device", "tensorboard_log")  # on what is learned, but for rounding


def to_json(value: Any) -> Any:
    """The settings as JSON's types. A path becomes text, and one of torch's classes its name.

    Raises:
        InputError: If JSON cannot hold a value.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_NOT_FINITE: repr(value)}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, type) and value.__module__.startswith(("torch.nn.", "torch.optim.")):
        return value.__name__
    if value is None or isinstance(value, bool | int | float | str):
        return value
    try:
        return to_json(to_jsonable_python(value))  # dates, sets, enums, dataclasses and the like
    except PydanticSerializationError:
        raise InputError(
            f"settings: {value!r:.60} cannot be stored. Use numbers, text, lists and tables"
        ) from None


def from_json(value: Any) -> Any:
    """The settings that `to_json` wrote."""
    if isinstance(value, Mapping) and value.keys() == {_NOT_FINITE}:
        return float(value[_NOT_FINITE])
    if isinstance(value, Mapping):
        return {key: from_json(each) for key, each in value.items()}
    return [from_json(each) for each in value] if isinstance(value, list) else value


def first_difference(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """A difference that matters, as "key = stored, not given"; None if there is none."""
    for key in sorted({*stored, *given} - set(_WITHOUT_EFFECT)):
        old, new = stored.get(key), given.get(key)
        if old is not new and to_json(old) != to_json(new):
            return f"{key} = {old!r}, not {new!r}"
    return None
