"""Users' names where a medium lacks some of their characters, or room for them."""

import itertools
import re
import unicodedata
from collections.abc import Callable

Width = Callable[[str], float]
_BREAKS = (r"(?<= )", r"(?<=[-_:/])", r"")


def spelled_out(text: str, can_show: Callable[[str], bool]) -> str:
    """With code points, as in [U+6A21 578B], for what cannot be shown. So names stay distinct."""
    runs = itertools.groupby(unicodedata.normalize("NFC", text), can_show)
    return "".join(
        "".join(run) if is_shown else f"[U+{' '.join(f'{ord(each):04X}' for each in run)}]"
        for is_shown, run in runs
    )


def lines_of(text: str, most: float, width_of: Width) -> list[str]:
    """Broken after spaces, failing that after punctuation, and failing that anywhere."""
    lines = [""]
    for piece in _pieces(text, most, width_of, _BREAKS):
        if lines[-1] and width_of((lines[-1] + piece).rstrip()) > most:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _pieces(text: str, most: float, width_of: Width, breaks: tuple[str, ...]) -> list[str]:
    if not breaks or width_of(text.rstrip()) <= most:
        return [text]
    parts = filter(None, re.split(breaks[0], text))
    return [piece for part in parts for piece in _pieces(part, most, width_of, breaks[1:])]
