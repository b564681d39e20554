"""Text as pdflatex sets it with no package: its source and its width."""

import unicodedata

from iclq_scripts.display.spelling import spelled_out

_GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "mu"),
    *("nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega", "Gamma"),
    *("Delta", "Theta", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
)
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l"}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "="} | {
    "\u0306": "u",
    "\u0307": ".",
    "\u0308": '"',
    "\u030a": "r",
    "\u030b": "H",
    "\u030c": "v",
    "\u0327": "c",
}
_SOURCES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or \\ takes them as its options
    **{letter: f"{{\\{name}}}" for letter, name in (_LETTERS | {"Ł": "L"}).items()},
    **{
        unicodedata.lookup(f"greek {'small' if name.islower() else 'capital'} letter {name}"): (
            f"$\\{name}$"
        )
        for name in _GREEK
    },
    "λ": r"$\lambda$",  # Unicode spells it otherwise
    "Λ": r"$\Lambda$",
    "\N{EN DASH}": "--",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_OF_WIDTH = {  # in ems of Computer Modern, which is wider than Times; rounded up
    0.28: "il.,:;!'`[]|",
    0.34: " -fj",
    0.40: "()Irst_",
    0.45: "cez",
    0.50: "0123456789ago/*\N{EN DASH}",
    0.56: "bdhknpquvxyJS",
    0.79: "ABCDEFGHKLNOPQRTUVXYZw+=",
    0.84: "m%",
}
_WIDTHS = {character: width for width, each in _OF_WIDTH.items() for character in each}
_WIDEST = 1.03  # that of W


def printable(text: str) -> str:
    """With code points for all but ASCII, the accented Latin letters, and the Greek ones."""
    return spelled_out(text, lambda character: _source(character) is not None)


def source_of(text: str) -> str:
    """Of printable text. Hyphens do not join into a dash."""
    return "".join(
        "-{}" if text[k : k + 2] == "--" else _source(character) or ""
        for k, character in enumerate(text)
    )


def width_of(text: str) -> float:
    """In ems, and never too little."""
    return sum(_WIDTHS.get(unicodedata.normalize("NFD", each)[0], _WIDEST) for each in text)


def _source(character: str) -> str | None:
    if character in _SOURCES or " " <= character <= "~":
        return _SOURCES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return None
