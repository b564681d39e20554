"""The tables and sentences that the terminal and the page share."""

import math
from typing import NamedTuple

from iclq_baselines.portfolio.strategies import DYNAMIC, SURPLUS
from iclq_baselines.text import percent, print_table
from iclq_scripts.portfolio.analysis import Analysis, FinalWealth
from iclq_scripts.portfolio.cautions import cautions
from iclq_scripts.portfolio.money import Rows, holdings_rows, money, print_paragraph

_RULE_OF_THREE = 3  # what never came up in n draws has a chance below 3 / n, at 95%


class Section(NamedTuple):
    id: str
    title: str
    rows: Rows
    remark: str


def plan_sentence(analysis: Analysis) -> str:
    plan, market = analysis.plan, analysis.market
    sentences = [
        f"From {plan.wealth:,.2f} to a mean of {plan.target:,.2f} in {market.horizon} "
        f"{analysis.returns.attrs['frequency']} steps, {'with' if market.shorting else 'without'} "
        "shorting.",
        f"The target is {percent(analysis.annual_target)} a year, and the riskless rate "
        f"{percent(analysis.annual_riskless)} a year."
        if analysis.years
        else "Without dates there are no annual rates, so check that the target is sensible.",
        f"Leverage today: {analysis.leverage(plan):.2f} times wealth; the model borrows freely at "
        "the riskless rate, and holds more after losses.",
    ]
    if market.rule != "none":
        sentences.append(
            f"Today's regime is {analysis.regime} (0 has the lowest trailing {market.rule})."
        )
    return " ".join(sentences)


def sections(analysis: Analysis) -> list[Section]:
    found = [_today(analysis), _in_sample(analysis)]
    return [*found, _out_of_sample(analysis), _ruin(analysis)] if analysis.starts else found


def show_analysis(analysis: Analysis) -> None:
    for paragraph in (*cautions(analysis), *analysis.notes, plan_sentence(analysis)):
        print_paragraph(paragraph)
    for _, title, (header, *rows), remark in sections(analysis):
        print_paragraph(title)
        print_table(header, rows)
        print_paragraph(remark)


def _today(analysis: Analysis) -> Section:
    plan, other = analysis.plan, analysis.surplus_plan
    by_holder = {DYNAMIC: analysis.holdings(plan), SURPLUS: analysis.holdings(other)}
    return Section(
        "holdings",
        "Holdings, as amounts and as shares of wealth",
        holdings_rows(analysis.returns.columns, plan.wealth, by_holder),
        "Variance counts gains as risk too. So above its threshold, which is "
        f"{money(plan.thresholds[0])} today, the dynamic plan buys assets in order to lose money, "
        "if any is expected to fall. The second plan does not: above "
        f"{money(other.thresholds[0])} it takes the surplus out and stops. What it leaves in has a "
        f"mean of {money(other.target)} and a deviation of "
        f"{money(math.sqrt(other.variance_without_surplus))}, and the surplus adds "
        f"{money(other.surplus)} on average. The figures below count both.",
    )


def _in_sample(analysis: Analysis) -> Section:
    unseen = f"under {100 * _RULE_OF_THREE / analysis.ruin_paths:.1g}%"
    rows = [
        [name, money(mean), money(deviation), percent(float(f"{chance:.2g}")) if chance else unseen]
        for name, (mean, deviation, chance) in analysis.in_sample.items()
    ]
    return Section(
        "in-sample",
        "In sample: final wealth under the fitted model",
        [["strategy", "mean", "deviation", "chance of ruin"], *rows],
        "These assume that the future repeats the fitted periods, so they flatter. Means and "
        "deviations are exact. Ruin is a wealth of 0 or less at any step, and its chance is from "
        f"{analysis.ruin_paths:,} simulated paths.",
    )


def _out_of_sample(analysis: Analysis) -> Section:
    def row(name: str, outcome: FinalWealth) -> list[str]:
        return [name, *map(money, outcome[:3]), f"{outcome.reached_target:.0%}"]

    rows = [["strategy", "mean", "deviation", "worst", "reached the target"]]
    for name, record in analysis.out_of_sample.items():
        rows.append(row(name, record.outcome))
        if record.ruined or name == DYNAMIC:
            rows.append(row(f"{name}, stopped at ruin", record.stopped_at_ruin))
    return Section(
        "out-of-sample",
        f"Out of sample: final wealth in {len(analysis.starts)} walk-forward windows, each fitted "
        "on its past only",
        rows,
        "An investor who is stopped at ruin keeps the debt, and no window with ruin counts as "
        "having reached the target. No strategy pays trading costs, and equal weights ignore the "
        "target. A plan whose past shows no gain holds the riskless asset.",
    )


def _ruin(analysis: Analysis) -> Section:
    rows = [
        [
            name,
            f"{record.ruined} of {len(analysis.starts)}",
            money(record.lowest_wealth),
            f"{record.peak_leverage:,.2f}",
        ]
        for name, record in analysis.out_of_sample.items()
    ]
    return Section(
        "ruin",
        "Out of sample: on the way",
        [["strategy", "ruined", "lowest wealth", "peak leverage"], *rows],
        "Leverage is the sum of all positions over wealth, while that is above 0.",
    )
