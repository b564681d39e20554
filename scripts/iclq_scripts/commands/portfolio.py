from pathlib import Path
from typing import Annotated

import typer

from iclq_scripts.commands.options import Json, Overwrite

Text = str | None


def command(
    file: Annotated[Path, typer.Argument(help="A CSV file or a workbook of prices or returns.")],
    horizon: Annotated[int, typer.Option(min=1, help="How many periods to plan for.")] = 12,
    target: Annotated[
        Text,
        typer.Option(help="The mean gain over the whole horizon; by default 8%, if that suits it."),
    ] = None,
    wealth: Annotated[float, typer.Option(help="The money at the start.")] = 100.0,
    period: Annotated[
        Text, typer.Option(help="Rebalance each week, month, quarter or year; by default each row.")
    ] = None,
    riskless: Annotated[
        str,
        typer.Option(
            help="The rate for each period, such as 0.2%; or one for each step, with commas."
        ),
    ] = "0%",
    penalty: Annotated[float, typer.Option(help="The weight on squared holdings.")] = 0.0,
    shorting: Annotated[bool, typer.Option("--shorting", help="Allow short positions.")] = False,
    regimes: Annotated[
        str, typer.Option(help="none, or by trailing return or volatility.")
    ] = "none",
    regime_count: Annotated[int, typer.Option(help="How many regimes.")] = 2,
    window: Annotated[int, typer.Option(help="The periods that the trailing figure covers.")] = 6,
    first_fit: Annotated[
        int | None,
        typer.Option(
            min=3, help="The fewest periods to fit on when walking forward; by default half."
        ),
    ] = None,
    assets: Annotated[Text, typer.Option(help="The assets to use, with commas between.")] = None,
    kind: Annotated[Text, typer.Option(help="prices, returns, log-returns or ratios.")] = None,
    units: Annotated[Text, typer.Option(help="Of returns: fraction or percent.")] = None,
    layout: Annotated[Text, typer.Option(help="wide or long.")] = None,
    column: Annotated[Text, typer.Option(help="The column of prices, such as Close.")] = None,
    header_row: Annotated[
        Text, typer.Option(help="The line with the names, from 1; two with a comma; or 0 for none.")
    ] = None,
    first_row: Annotated[int | None, typer.Option(help="The line at which the data start.")] = None,
    last_row: Annotated[int | None, typer.Option(help="The line at which they end.")] = None,
    transpose: Annotated[
        bool, typer.Option("--transpose", help="The dates run across the top.")
    ] = False,
    date_column: Annotated[
        Text, typer.Option(help="The column of dates; several, with commas; or none.")
    ] = None,
    date_format: Annotated[Text, typer.Option(help="As for strptime, such as %d%m%y.")] = None,
    asset_column: Annotated[Text, typer.Option(help="A long table's column of names.")] = None,
    date_order: Annotated[Text, typer.Option(help="dmy, mdy or ymd.")] = None,
    table: Annotated[int | None, typer.Option(help="Which table of the file, from 1.")] = None,
    sheet: Annotated[Text, typer.Option(help="Which sheet of a workbook.")] = None,
    separator: Annotated[Text, typer.Option(help="The character between cells.")] = None,
    decimal: Annotated[Text, typer.Option(help="The decimal mark.")] = None,
    encoding: Annotated[Text, typer.Option(help="Such as cp1251.")] = None,
    na_values: Annotated[
        Text, typer.Option(help="More marks of a missing value, with commas.")
    ] = None,
    missing: Annotated[str, typer.Option(help="Periods with a gap: drop or error.")] = "drop",
    duplicates: Annotated[
        str, typer.Option(help="Repeated dates: error, first or last.")
    ] = "error",
    jumps: Annotated[
        str, typer.Option(help="Jumps of a price that may be splits: error, keep or drop.")
    ] = "error",
    out: Annotated[
        Path | None,
        typer.Option(help="The page, or a folder for it; by default FILE-portfolio.html here."),
    ] = None,
    save_task: Annotated[Path | None, typer.Option(help="Also write a problem file.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Plan a mean-variance portfolio from a history of prices, and test it walking forward."""
    given = dict(locals())

    from iclq_agents.runs.output import claim_folder
    from iclq_baselines.portfolio.market import Market
    from iclq_gym.atomic import write_atomically
    from iclq_gym.errors import check_choice
    from iclq_gym.histories.options import ReadOptions
    from iclq_gym.histories.reader import read_quietly
    from iclq_scripts.display.console import print_note, progress_bar, show_json
    from iclq_scripts.portfolio.analysis import analyse
    from iclq_scripts.portfolio.document import to_document
    from iclq_scripts.portfolio.page import portfolio_page
    from iclq_scripts.portfolio.rates import parse_rate
    from iclq_scripts.portfolio.saved_market import as_task
    from iclq_scripts.portfolio.targets import default_gain
    from iclq_scripts.portfolio.text import show_analysis

    check_choice("missing", missing, ("drop", "error"))
    options = {name: given[name] for name in ReadOptions.model_fields}
    options |= {name: given[name].split(",") for name in ("assets", "na_values") if given[name]}
    if header_row is not None:
        options["header_row"] = [
            int(n) if n.strip().isdecimal() else n for n in header_row.split(",")
        ]
    rates = tuple(parse_rate("riskless", rate) for rate in riskless.split(","))
    market = Market(horizon, rates, penalty, shorting, regimes, regime_count, window)
    gain = None if target is None else parse_rate("target", target)
    returns = read_quietly(file, ReadOptions.read("", options))
    for note in returns.attrs["notes"]:
        (print_note if as_json else print)(note)
    gain = default_gain(returns, market) if gain is None else gain
    page = out or Path(f"{file.stem}-portfolio.html")
    page = page if page.suffix.lower() in (".html", ".htm") else page / "portfolio.html"
    for path in filter(None, (page, save_task)):
        claim_folder(path.parent, [path.name], overwrite and path.resolve() != file.resolve())

    with progress_bar() as bar:
        line = bar.add_task("walking forward", total=None)
        analysis = analyse(
            returns,
            market,
            wealth,
            wealth * (1 + gain),
            first_fit,
            lambda done, total: bar.update(line, completed=done, total=total),
        )
    write_atomically(page, portfolio_page(file.name, analysis))
    if save_task:
        as_task(analysis.plan, list(returns.columns)).save(save_task)
    if as_json:
        show_json(to_document(analysis) | {"page": str(page)})
    else:
        show_analysis(analysis)
        print(f"\nPage: {page}" + (f"\nProblem file: {save_task}" if save_task else ""))
