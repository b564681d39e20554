"""Which cells of a table hold which asset's values, as far as the columns' names tell."""

import re
from collections import defaultdict
from typing import NamedTuple

from iclq_gym.errors import InputError, suggestion
from iclq_gym.formats.numerals import is_number
from iclq_gym.histories.blocks import RowBlock, is_clock, is_counter
from iclq_gym.histories.cells import is_missing
from iclq_gym.histories.dates import parse_date, piece_named
from iclq_gym.histories.fields import (
    VALUE_FIELDS,
    bare,
    field_of,
    is_volume,
    preference,
    split_name,
)
from iclq_gym.histories.options import (
    BY_NUMBERS,
    ReadOptions,
    TableNotFound,
    listed,
    not_assets,
    option,
)

_MONTH = re.compile(
    r"m(0[1-9]|1[0-2])|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.I
)


class Layout(NamedTuple):
    value_columns: dict[str, int]  # by asset; in a long table, its one column of values
    names: list[str]
    note: str
    is_settled: bool = True  # whether names told which columns are assets
    field: str | None = None  # what the names say that the values are
    row_assets: list[str] | None = None  # of a long table


def find_layout(block: RowBlock, options: ReadOptions, file_name: str) -> Layout:
    levels = _header_levels(block, options)
    names = [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    numeric, textual = _sort_columns(block, names, options)
    asset_column = _asset_column(block, names, numeric, textual, options)
    columns = {k: names[k] for k in numeric if k != asset_column}
    if not columns:
        raise TableNotFound(
            f"no column holds numbers; the columns are {listed(names)}. If those are not its "
            f"cells, set {option('separator')}; for marks of a gap, {option('na_values')}"
        )
    if asset_column is not None:
        k = _pick_field(columns, options)
        note = f"A long table: assets by {names[asset_column]!r}, values from {names[k]!r}."
        naming = [j for j in textual if field_of(names[j]) == "name" or "nam" in names[j].lower()]
        assets = _row_assets(block, asset_column, naming, options)
        _check_are_no_months(assets, options)
        return Layout({names[k]: k}, names, note, True, field_of(names[k]), assets)
    _check_are_no_months([*columns.values()], options)
    wanted = [name.strip().casefold() for name in options.assets or ()]
    chosen = [k for k in numeric if names[k].casefold() in wanted]
    spanned = sorted([*chosen, block.date_column or 0]) if chosen else numeric
    _check_one_calendar(block, names, spanned, textual)
    labels = {block.column(k)[0] for k in textual if field_of(names[k]) == "name"}
    if groups := _by_asset(levels, numeric, options, min(labels, default=file_name)):
        picks = {asset: _pick_field(group, options) for asset, group in groups.items()}
        used = [*dict.fromkeys(groups[asset][k] for asset, k in picks.items())]
        if len({field_of(name) == "return" for name in used}) > 1:
            raise InputError(f"some columns are prices and some returns; set {option('column')}")
        note = f"Each asset's values come from its column {listed(used)}."
        return Layout(picks, names, note, field=field_of(used[0]))
    assets = [name for name in columns.values() if not is_volume(name)]
    wanted = wanted or [name.casefold() for name in assets]
    if twice := [name for name in assets if assets.count(name) > 1 and name.casefold() in wanted]:
        raise _repeated(twice[0])
    left_out = [names[k] for k in (*numeric, *textual) if names[k] not in assets]
    note = f"Not assets, so left out: {listed(left_out)}." if left_out else ""
    if len(levels) == 2 and not (options.assets or block.header_count):
        note = f"Two rows name the columns, and each column is read as an asset. {note}".strip()
    return Layout({name: k for k, name in columns.items() if name in assets}, names, note, False)


def _repeated(name: str) -> TableNotFound:
    return TableNotFound(
        f"the name {name!r} is repeated. If two rows name the columns together, give both as "
        f"{option('header_row')}. Or choose others with {option('assets')}; {BY_NUMBERS}"
    )


def _header_levels(block: RowBlock, options: ReadOptions) -> list[list[str]]:
    """Without a header, the columns are named by their numbers."""
    header = block.header or [[str(k + 1) for k in range(len(block.rows[0][1]))]]
    width = max(len(cells) for cells in header)
    for line, cells in block.rows:
        if any(cells[width:]):
            raise TableNotFound(
                f"line {line}: more cells than the header's {width}. A decimal or thousands comma "
                f"needs quotes, or another {option('separator')}. If the header is another "
                f"line, or only lacks a name for the first column, give its line as "
                f"{option('header_row')}; {BY_NUMBERS}"
            )
    levels = [cells + [""] * (width - len(cells)) for cells in header]
    upper, lower = (
        [name for k, name in enumerate(level) if k != block.date_column]
        for level in (levels[0], levels[-1])
    )
    is_enough = all(upper) and len({*upper}) == len(upper) and not any(map(field_of, lower))
    if is_enough and not block.header_count:
        asked_for = {options.column, *(options.assets or ())}
        is_lower_meant = asked_for & {*lower} and not asked_for & {*upper}
        return levels[-1:] if is_lower_meant else levels[:1]  # or else any second row holds units
    first = 1 if block.header_count else 2  # a guessed upper row may start with a label
    for k in range(first, width * (len(levels) - 1)):  # merged cells leave blanks in the upper row
        levels[0][k] = levels[0][k] or (
            levels[0][k - 1] if levels[1][k] or any(block.column(k)) else ""
        )
    return levels


def _sort_columns(
    block: RowBlock, names: list[str], options: ReadOptions
) -> tuple[list[int], list[int]]:
    numeric: list[int] = []
    textual: list[int] = []
    for k, name in enumerate(names):
        filled = [cell for cell in block.column(k) if not is_missing(cell, options)]
        sample = filled[:: max(1, len(filled) // 100)]
        if k == block.date_column or not (filled or name):
            continue
        counts_from_start = is_counter(filled[:50]) and filled[0] in ("0", "1")
        counts_rows = counts_from_start or (k == 0 and is_clock(block.column(k)))
        is_dates = all((stamp := parse_date(cell)) and not stamp.is_plain_number for cell in sample)
        is_dates |= bool(piece_named(name)) and all(
            c.removesuffix(".0").isdecimal() for c in sample
        )
        is_text = (filled and is_dates) or _is_text(sample, filled)
        (textual if counts_rows or is_text or not name else numeric).append(k)
    return numeric, textual


def _is_text(sample: list[str], filled: list[str]) -> bool:
    """A series that starts late is mostly one word too: the mark of a missing value."""
    if 2 * sum(map(is_number, sample)) >= len(sample):
        return False
    distinct = {*filled}
    return 2 * sum(map(is_number, distinct)) <= len(distinct)


def _check_are_no_months(names: list[str], options: ReadOptions) -> None:
    if not options.assets and sum(bool(_MONTH.fullmatch(name)) for name in {*names}) >= 12:
        raise TableNotFound(
            "its months would be read as assets. If they stand in one column, name it after the "
            f"year's with {option('date_column')}. If each has a column, stack those in pandas, "
            "and pass the DataFrame"
        )


def _check_one_calendar(
    block: RowBlock, names: list[str], used: list[int], textual: list[int]
) -> None:
    """Some vendors put a column of dates before each asset. Its rows need not line up."""
    for k in textual:
        own, is_between = block.column(k), used[0] < k < used[-1]
        is_other = parse_date(own[0]) and own != block.column(block.date_column)
        if is_between and is_other and "time" not in names[k].lower():
            raise TableNotFound(
                f"column {k + 1} holds other dates. Read the assets of one column of dates at a "
                f"time, with {option('date_column')} and {option('assets')}; {BY_NUMBERS}"
            )


def _asset_column(
    block: RowBlock, names: list[str], numeric: list[int], textual: list[int], options: ReadOptions
) -> int | None:
    if options.asset_column is not None:
        return _named(options.asset_column, dict(enumerate(names)), "asset_column")
    if options.layout == "wide" or block.date_column is None:
        return None
    dates = block.dates
    named = [k for k in (*numeric, *textual) if field_of(names[k]) == "name"]  # tickers change
    is_repeating = len(set(dates)) <= 0.8 * len(dates) or options.layout == "long"
    for k in (*named, *(textual if is_repeating else ())):
        if 1 < len(set(block.column(k))) < len(dates) or options.layout == "long":
            return k
    if options.layout == "long":
        raise InputError(f"no column names the assets; set {option('asset_column')}")
    return None


def _row_assets(block: RowBlock, column: int, naming: list[int], options: ReadOptions) -> list[str]:
    """Numbered assets go by their latest names, unless the user goes by their numbers."""
    codes = block.column(column)
    if not (options.asset_column or {*codes} & {*(options.assets or ())}) and is_number(codes[0]):
        for k in naming:
            latest = {code: name for code, name in zip(codes, block.column(k), strict=True) if name}
            names = {name for name in latest.values() if name[0].isalpha()}
            if len(names) == len({*codes}):
                return [latest[code] for code in codes]
    return codes


def _by_asset(
    levels: list[list[str]], numeric: list[int], options: ReadOptions, single: str
) -> dict[str, dict[int, str]]:
    """Each asset's columns with their fields' names, or nothing if each column is an asset."""
    names = {k: levels[0][k] for k in numeric}
    split = {k: pair for k, name in names.items() if (pair := split_name(name))}
    if len(levels) == 1 and options.assets and {*options.assets} <= {*names.values()}:
        return {}
    if len(levels) == 2:
        known = [sum(field_of(level[k]) is not None for k in numeric) for level in levels]
        if options.column and not any(known):
            known = [options.column.casefold() in map(str.casefold, level) for level in levels]
        if not (any(known) or options.column):
            return {}  # groups above names
        fields, assets = levels if known[0] >= known[1] else levels[::-1]
        split = {k: (assets[k], fields[k]) for k in numeric}
    elif _is_one_ticker([*names.values()]) or (options.column and len(split) < len(names)):
        split = {k: (single, name) for k, name in names.items()}
    elif len(split) < len(names):
        if not options.assets:
            _check_no_fields([*names.values()])
        return {}
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for k, (asset, field) in split.items():
        groups[asset][k] = field
    return groups


def _is_one_ticker(names: list[str]) -> bool:
    """LOW, OPEN and NAV are tickers too, so one or two known names prove little."""
    known = [field for name in names if (field := field_of(name))]
    has_value = any(field in VALUE_FIELDS for field in known)
    is_mostly_known = len(known) - known.count("no asset") > 1 and 2 * len(known) > len(names)
    has_whole_bar = "close" in known and known.count("other price") >= 3
    return len(known) == len(names) or has_whole_bar or (has_value and is_mostly_known)


def _check_no_fields(names: list[str]) -> None:
    """Refuse a price among other names, as in "Price, Beta" or "Oak Price, Oak Beta"."""
    for name in names:
        if field_of(name):
            is_ticker = name.isupper() and len(name) < 5
            field, fellows = "" if is_ticker else name, names
        else:
            ticker, field = split_name(name) or (name, "")
            fellows = [each for each in names if each.startswith(ticker)]
        is_price = field_of(field) in VALUE_FIELDS and bare(field) != "value"  # a style of stocks
        if is_price and sum(not is_volume(each) for each in fellows) > 1:
            raise not_assets(names)


def _pick_field(columns: dict[int, str], options: ReadOptions) -> int:
    if options.column is not None:
        chosen = _named(options.column, columns, "column")
        if [*columns.values()].count(columns[chosen]) > 1:
            raise _repeated(columns[chosen])
        if is_volume(columns[chosen]):
            raise InputError(f"column: {columns[chosen]!r} is a volume, not a price or a return")
        return chosen
    fields = {k: field_of(name) for k, name in columns.items()}
    known = [k for k in columns if fields[k] in VALUE_FIELDS]
    if options.kind not in (None, "prices"):
        known = [k for k in known if fields[k] == "return"] or known
    best = min((preference(columns[k]) for k in known), default=None)
    found = [k for k in known if preference(columns[k]) == best]
    if len(found := found or [k for k in columns if fields[k] is None]) == 1:
        return found[0]
    raise InputError(
        f"cannot tell which of the columns {listed(list(columns.values()))} holds the price or "
        f"the return; name it with {option('column')}, or list several with {option('assets')}"
    )


def _named(wanted: str, columns: dict[int, str], key: str) -> int:
    for k, name in columns.items():
        if name.casefold() == wanted.strip().casefold():
            return k
    raise InputError(
        f"{key}: there is no column {wanted!r}. {suggestion(wanted, columns.values())}"
    )
