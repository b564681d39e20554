"""Settings that note which of them are read, so that a mistyped one is not recorded as applied."""

import copy
from collections.abc import ItemsView, Iterator, Mapping, ValuesView
from typing import Any


class ReadSettings(dict[str, Any]):
    """A dict whose `read` has the keys that were looked up. Copies and unions share that set."""

    def __init__(self, settings: Mapping[str, Any], read: set[str] | None = None) -> None:
        super().__init__(settings)
        self.read = set() if read is None else read

    def __getitem__(self, key: str) -> Any:
        self.read.add(key)
        return super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        self.read.add(str(key))
        return super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.read.add(key)
        return super().get(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self.read.add(key)
        return super().pop(key, *default)

    def setdefault(self, key: str, default: Any = None) -> Any:
        self.read.add(key)
        return super().setdefault(key, default)

    def items(self) -> ItemsView[str, Any]:  # type: ignore[override]
        return ItemsView(self)

    def values(self) -> ValuesView[Any]:  # type: ignore[override]
        return ValuesView(self)

    def __iter__(self) -> Iterator[str]:
        """Without a method of its own here, `**settings` would pass by `__getitem__`."""
        return super().__iter__()

    def copy(self) -> "ReadSettings":
        return ReadSettings(self._plain(), self.read)

    def __or__(self, other: Any) -> "ReadSettings":  # type: ignore[override]
        return ReadSettings(self._plain() | other, self.read)

    def __ror__(self, other: Any) -> "ReadSettings":  # type: ignore[override]
        return ReadSettings(other | self._plain(), self.read)

    def __reduce__(self) -> tuple[Any, ...]:
        """What another process or a copied wrapper reads is not seen."""
        return dict, (self._plain(),)

    def __deepcopy__(self, memo: Any) -> "ReadSettings":
        return ReadSettings(copy.deepcopy(self._plain(), memo), self.read)

    def _plain(self) -> dict[str, Any]:
        """A plain dict, whose making counts as reading nothing."""
        return dict(super().items())
