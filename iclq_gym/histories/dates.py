"""Dates in the forms that vendors use. The order of day and month is never guessed."""

import datetime as dt
import re
import unicodedata
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

from iclq_gym.errors import InputError
from iclq_gym.histories.options import option

DATE_NAME = re.compile(
    r"date|^(time(stamp)?|datum|fecha|data|day|month|year|period|yyyymm(dd)?|)$", re.I
)
_PIECES = ("year", "quarter", "month", "week", "day", "hour", "minute", "time")
_SHORT_PIECES = {"yr": "year", "yyyy": "year", "qtr": "quarter", "mon": "month", "dd": "day"}
# No two of them have one name for different months, as Croatian and Polish would.
_LANGUAGES = "bg ca cs da de el es et fi fr hu id is it lt lv ms nb nl pl pt ro ru sk sl sv tr uk"
_MONTH_NAMES = (  # as vendors shorten them, which is not always as a language's rules do
    "jan ene gen, feb fev, mar mrz mrt, apr avr abr, may mai mag mei, jun juin giu, jul juil lug, "
    "aug aou ago, sep set, oct okt ott out, nov, dec dez dic"
)
_MONTHS = {name: k for k, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
_TIME = re.compile(
    r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(am|pm)? ?(?:z|[a-z]{3,4}|[+-]\d\d:?\d\d)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_EXCEL_EPOCH, _UNIX_EPOCH = dt.datetime(1899, 12, 30), dt.datetime(1970, 1, 1)


class Stamp(NamedTuple):
    """The dates that a cell may mean, by the order of its parts; "" if the order is no question."""

    readings: dict[str, dt.datetime]
    is_plain_number: bool  # such as 2020 or 43467, which could as well be a price

    def in_order(self, order: str) -> dt.datetime:
        """Its date in that order, or else in one that it allows."""
        return self.readings.get(order) or min(self.readings.values())


@lru_cache(maxsize=2**16)
def parse_date(cell: str) -> Stamp | None:
    if not 4 <= len(cell) <= 45:
        return None
    text = re.sub(r"[年月]", "-", cell).lower()
    if re.search(r"\d\d", text):
        text = re.sub(r"[^\W\d_]{3,}", lambda word: _english_month(word[0]), text)
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode())
    offset = dt.timedelta()
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        offset = dt.timedelta(hours=hour, minutes=int(time[2]), seconds=int(time[3] or 0))
        text = text[: time.start()]
    readings = {}
    for order, parts in _candidates(text.strip(" '-")).items():
        try:
            date = parts if isinstance(parts, dt.datetime) else dt.datetime(*parts)
        except (ValueError, OverflowError):
            continue
        if 1700 <= date.year <= 2200:
            readings[order] = date + offset
    return Stamp(readings, text.replace(".", "", 1).isdigit()) if readings else None


def piece_named(name: str) -> str | None:
    """The piece of a date that a column of this name would hold."""
    name = name.strip("<> ").lower()
    return name if name in _PIECES else _SHORT_PIECES.get(name)


def with_time(date: str, time: str) -> str:
    """One cell from two. The time may have colons, or be written as HHMM or HHMMSS."""
    if time.isdecimal():
        time = ":".join(re.findall("..", time.zfill(4 if len(time) < 5 else 6)))
    return f"{date.removesuffix(' 00:00:00')} {time}"


def _english_month(word: str) -> str:
    """The word itself, unless it is a month in another language."""
    month = word not in _MONTHS and _months_in_all_languages().get(_without_accents(word))
    return _MONTH_NAMES.split(",")[month - 1].split()[0] if month else word


@cache
def _months_in_all_languages() -> dict[str, int]:
    from babel.dates import get_month_names

    return {
        _without_accents(name.lower().split()[-1].split("\u2019")[-1]): month
        for language in _LANGUAGES.split()
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for month, name in get_month_names(width, context, language).items()
    }


def _without_accents(word: str) -> str:
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", word)))


def _candidates(text: str) -> dict[str, tuple[int, int, int] | dt.datetime]:
    if text.isdigit():
        return _from_digits(text)
    if quarter := re.fullmatch(r"(\d{4})[-: ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return {"": (int(quarter[1] or quarter[4]), 3 * int(quarter[2] or quarter[3]), 1)}
    if month := re.fullmatch(r"(\d{4})(?:[-/.](?=\d\d)|-?m)(\d\d?)|(\d\d?)[-/](\d{4})", text):
        return {"": (int(month[1] or month[4]), int(month[2] or month[3]), 1)}
    if numeric := re.fullmatch(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?", text):
        a, b, c = int(numeric[1]), int(numeric[3]), int(numeric[4])
        if len(numeric[1]) == 4:
            return {"": (a, b, c)}
        orders = {"dmy": (_year(c), b, a), "mdy": (_year(c), a, b), "ymd": (_year(a), b, c)}
        return {k: v for k, v in orders.items() if k != "ymd" or len(numeric[4]) < 4}
    words = re.findall(r"[a-z]{3,}", text)
    numbers = [int(digits) for digits in re.findall(r"\d+", text)]
    named = len(words) == 1 and (_MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3]))
    if not named or len(words[0]) > 10 or not 1 <= len(numbers) <= 2:
        return {}
    day, year = [1, *numbers][-2:]
    return {"": (day, named, year) if day > 31 else (_year(year), named, day)}


def _from_digits(text: str) -> dict[str, tuple[int, int, int] | dt.datetime]:
    if len(text) in (4, 6, 8):
        return {"": (int(text[:4]), int(text[4:6] or 1), int(text[6:] or 1))}
    if len(text) == 5:
        return {"": _EXCEL_EPOCH + dt.timedelta(days=int(text))}
    if len(text) in (9, 10, 12, 13):
        return {"": _UNIX_EPOCH + dt.timedelta(seconds=int(text) / (1000 if len(text) > 11 else 1))}
    return {}


def _year(year: int) -> int:
    """Two digits mean the latest such year that is not in the future."""
    if year >= 100:
        return year
    return 2000 + year if 2000 + year <= dt.date.today().year + 1 else 1900 + year


def resolve_dates(cells: list[str], order: str | None) -> tuple[list[dt.datetime], str | None]:
    """A column's dates, and the order of their parts where there was a choice."""
    stamps = [stamp.readings for cell in cells if (stamp := parse_date(cell))]
    open_ones = [readings for readings in stamps if "" not in readings]
    if not open_ones:
        return [readings[""] for readings in stamps], None
    possible = [
        o for o in ([order] if order else ["dmy", "mdy", "ymd"]) if all(o in r for r in open_ones)
    ]
    columns = {o: [readings.get("") or readings[o] for readings in stamps] for o in possible}
    if not order and len(possible) > 1:
        possible = _regular_orders(columns)
    example = next(cell for cell, readings in zip(cells, stamps, strict=True) if "" not in readings)
    if not possible:
        raise InputError(
            f"dates such as {example!r} do not all fit {order or 'one order of day and month'}"
        )
    if any(columns[other] != columns[possible[0]] for other in possible):
        raise InputError(
            f"dates such as {example!r} may have the day or the month first; "
            f"set {option('date_order', ' or '.join(possible))}"
        )
    return columns[possible[0]], possible[0]


def _regular_orders(columns: dict[str, list[dt.datetime]]) -> list[str]:
    """The one order in which the dates are evenly spaced, if the others jump by nearly a year.

    01/02/2020 ... 01/12/2020, 01/01/2021 is monthly, and not the first twelve days of Januaries.
    """

    def unevenness(dates: list[dt.datetime]) -> float:
        gaps = sorted((b - a).days for a, b in pairwise(sorted(set(dates))))
        return gaps[-1] / max(gaps[len(gaps) // 2], 1) if gaps else 1.0

    scores = {order: unevenness(dates) for order, dates in columns.items()}
    even = [order for order, score in scores.items() if score < 20]
    return even if even and min(scores.values()) < 8 else list(columns)
