"""Finds and freezes the running statistics in a copy, which tilted episodes would distort."""

import numbers
from collections.abc import Iterator
from functools import partial
from typing import Any

STATISTICS = ("mean", "var", "count")  # what every library's RunningMeanStd holds


class _FrozenCount(float):
    """Marks statistics as frozen. A wrapper that clears them overwrites the mark."""


def running_statistics(layers: list[Any]) -> Iterator[Any]:
    """Whatever in these layers looks like a RunningMeanStd, the layers themselves included."""
    for layer in layers:
        held = [layer, *vars(layer).values()]
        held += [each for table in held if isinstance(table, dict) for each in table.values()]
        yield from filter(_is_running_statistics, held)


def freeze(statistics: Any) -> None:
    """Stop their updates. If they are cleared, they are an episode's memory, and update again."""
    if "update" in vars(statistics) or not hasattr(statistics, "update"):
        return
    if isinstance(statistics.count, numbers.Real):
        statistics.count = _FrozenCount(statistics.count)
    statistics.update = partial(_update_if_cleared, statistics)


def _is_running_statistics(value: Any) -> bool:
    attributes = getattr(value, "__dict__", None)  # a proxy may answer with anything
    return isinstance(attributes, dict) and set(STATISTICS) <= set(attributes)


def _update_if_cleared(statistics: Any, *args: Any, **kwargs: Any) -> None:
    count = statistics.count
    if isinstance(count, numbers.Real) and not isinstance(count, _FrozenCount):
        type(statistics).update(statistics, *args, **kwargs)
