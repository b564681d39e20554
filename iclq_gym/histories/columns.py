"""Which cells of a table hold which asset's values."""

from collections import defaultdict
from typing import NamedTuple

from iclq_gym.errors import InputError, suggestion
from iclq_gym.formats.numerals import is_number
from iclq_gym.histories.blocks import Block
from iclq_gym.histories.cells import is_missing
from iclq_gym.histories.dates import parse_date
from iclq_gym.histories.fields import VALUE_FIELDS, field_of, is_volume, split_name
from iclq_gym.histories.options import ReadOptions, listed, option


class Layout(NamedTuple):
    value_columns: dict[str, int]  # by asset; in a long table, its one column of values
    asset_column: int | None  # of a long table
    field: str | None  # what the names say that the values are
    has_fields: bool  # whether names settled which columns are assets
    names: list[str]
    notes: list[str]


def column_of(block: Block, column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for _, cells in block.rows]


def find_layout(block: Block, options: ReadOptions, file_name: str) -> Layout:
    levels = _header_levels(block)
    names = [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    numeric, textual = _sort_columns(block, names, options)
    asset_column = _asset_column(block, names, numeric, textual, options)
    numeric = [k for k in numeric if k != asset_column]
    if not numeric:
        raise InputError(f"no column holds numbers; the columns are {listed(names)}")
    if asset_column is not None:
        chosen, field = _pick_field({k: names[k] for k in numeric}, options.column)
        note = f"A long table: assets by {names[asset_column]!r}, values from {names[chosen]!r}."
        return Layout({names[chosen]: chosen}, asset_column, field, True, names, [note])
    _check_one_calendar(block, names, numeric, textual)
    labels = {column_of(block, k)[0] for k in textual if field_of(names[k]) == "name"}
    groups = _by_asset(levels, numeric, options, min(labels, default=file_name))
    if groups:
        picks = {asset: _pick_field(group, options.column) for asset, group in groups.items()}
        used = dict.fromkeys(groups[asset][k] for asset, (k, _) in picks.items())
        note = f"Each asset's values come from its column {listed(list(used))}."
        fields = {field == "return" for _, field in picks.values()}
        if len(fields) > 1:
            raise InputError(f"some columns are prices and some returns; set {option('column')}")
        field = next(iter(picks.values()))[1]
        return Layout({a: k for a, (k, _) in picks.items()}, None, field, True, names, [note])
    assets = [k for k in numeric if not is_volume(names[k])]
    left_out = [names[k] for k in (*numeric, *textual) if k not in assets]
    by_name = {names[k]: k for k in assets}
    if len(by_name) < len(assets) or not assets:
        raise InputError(
            f"expected one named column for each asset; the columns are {listed(names)}"
        )
    notes = [f"Not assets, so left out: {listed(left_out)}."] if left_out else []
    return Layout(by_name, None, None, False, names, notes)


def _header_levels(block: Block) -> list[list[str]]:
    header = block.header
    if not header:
        raise InputError(f"line {block.rows[0][0]}: no row of column names stands above the data")
    width = max(len(cells) for cells in header)
    for line, cells in block.rows:
        if any(cells[width:]):
            raise InputError(
                f"line {line}: more cells than the header's {width}; a decimal or thousands comma "
                "needs quotes around the number, or another separator"
            )
    levels = [cells + [""] * (width - len(cells)) for cells in header]
    upper = [name for k, name in enumerate(levels[0]) if k != block.date_column]
    if all(upper) and len({*upper}) == len(upper) and not any(map(field_of, levels[-1])):
        return levels[:1]  # any second row holds units
    for k in range(2, width * (len(levels) - 1)):  # merged cells leave blanks in the upper row
        levels[0][k] = levels[0][k] or levels[0][k - 1]
    return levels


def _sort_columns(
    block: Block, names: list[str], options: ReadOptions
) -> tuple[list[int], list[int]]:
    numeric, textual = [], []
    for k, name in enumerate(names):
        filled = [cell for cell in column_of(block, k) if not is_missing(cell, options)]
        sample = filled[:: max(1, len(filled) // 100)]
        if k == block.date_column or not (filled or name):
            continue
        is_counter = len(filled) > 2 and filled[:50] in (
            [str(i + j) for j in range(len(filled[:50]))] for i in (0, 1)
        )
        is_dates = all((stamp := parse_date(cell)) and not stamp.is_plain_number for cell in sample)
        if (
            is_counter
            or not name
            or (filled and is_dates)
            or 2 * sum(map(is_number, sample)) < len(sample)
        ):
            textual.append(k)
        else:
            numeric.append(k)
    return numeric, textual


def _check_one_calendar(
    block: Block, names: list[str], numeric: list[int], textual: list[int]
) -> None:
    """Some vendors put a column of dates before each asset. Its rows need not line up."""
    dates = column_of(block, block.date_column)
    for k in textual:
        own = column_of(block, k)
        is_between = numeric[0] < k < numeric[-1] and "time" not in names[k].lower()
        if is_between and parse_date(own[0]) and own != dates:
            raise InputError(
                f"column {k + 1} holds other dates than column {block.date_column + 1}; "
                "put all assets on one column of dates"
            )


def _asset_column(
    block: Block, names: list[str], numeric: list[int], textual: list[int], options: ReadOptions
) -> int | None:
    if options.asset_column is not None:
        return _named(options.asset_column, dict(enumerate(names)), "asset_column")
    dates = column_of(block, block.date_column)
    if options.layout == "wide":
        return None
    named = [k for k in (*textual, *numeric) if field_of(names[k]) == "name"]
    is_repeating = len(set(dates)) <= 0.8 * len(dates) or options.layout == "long"
    for k in (*named, *(textual if is_repeating else ())):
        if 1 < len(set(column_of(block, k))) < len(dates) or options.layout == "long":
            return k
    if options.layout == "long":
        raise InputError(f"no column names the assets; set {option('asset_column')}")
    return None


def _by_asset(
    levels: list[list[str]], numeric: list[int], options: ReadOptions, single: str
) -> dict[str, dict[int, str]]:
    """Each asset's columns with their fields' names, or nothing if each column is an asset."""
    if len(levels) == 2:
        known = [sum(field_of(level[k]) is not None for k in numeric) for level in levels]
        if options.column and not any(known):
            known = [options.column.casefold() in map(str.casefold, level) for level in levels]
        fields, assets = levels if known[0] >= known[1] else levels[::-1]
        pairs = {k: (assets[k], fields[k]) for k in numeric}
    else:
        names = {k: levels[0][k] for k in numeric}
        known_fields = [field for name in names.values() if (field := field_of(name))]
        split = {k: split_name(name) for k, name in names.items()}
        is_one_ticker = len(known_fields) == len(names) or (
            sum(field != "no asset" for field in known_fields) > 1
            and any(field in VALUE_FIELDS for field in known_fields)  # LOW and OPEN are tickers too
            and 2 * len(known_fields) > len(names)
        )
        if all(split.values()) and not is_one_ticker:
            pairs = {k: pair for k, pair in split.items() if pair}
        elif is_one_ticker or options.column:
            pairs = {k: (single, name) for k, name in names.items()}
        else:
            return {}
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for k, (asset, field) in pairs.items():
        groups[asset][k] = field
    return groups


def _pick_field(columns: dict[int, str], wanted: str | None) -> tuple[int, str | None]:
    if wanted is not None:
        chosen = _named(wanted, columns, "column")
        if is_volume(columns[chosen]):
            raise InputError(f"column: {columns[chosen]!r} is a volume, not a price or a return")
        return chosen, field_of(columns[chosen])
    for field in VALUE_FIELDS:
        for k, name in columns.items():
            if field_of(name) == field:
                return k, field
    unknown = [k for k, name in columns.items() if field_of(name) is None]
    if len(unknown) == 1:
        return unknown[0], None
    raise InputError(
        f"cannot tell which of the columns {listed(list(columns.values()))} holds the price or "
        f"the return; name it with {option('column')}"
    )


def _named(wanted: str, columns: dict[int, str], key: str) -> int:
    for k, name in columns.items():
        if name.casefold() == wanted.strip().casefold():
            return k
    raise InputError(
        f"{key}: there is no column {wanted!r}. {suggestion(wanted, columns.values())}"
    )
