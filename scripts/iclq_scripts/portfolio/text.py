"""The tables and sentences that the terminal and the page share."""

import numpy as np

from iclq_baselines.text import print_table
from iclq_scripts.portfolio.analysis import Analysis, Outcome

IN_SAMPLE = "In sample: final wealth under the fitted model, exact"


def out_of_sample_title(analysis: Analysis) -> str:
    return (
        f"Out of sample: final wealth over {len(analysis.windows)} walk-forward horizons, "
        "each fitted on its past only"
    )


def plan_sentence(analysis: Analysis) -> str:
    plan, market = analysis.plan, analysis.market
    regime = f" Today's regime is {analysis.regime} (0 has the lowest trailing {market.rule})."
    return (
        f"From {plan.wealth:,.2f} to a mean of {plan.target:,.2f} in {market.horizon} "
        f"{analysis.returns.attrs['frequency']} steps, {'with' if market.shorting else 'without'} "
        f"shorting. Leverage today: {analysis.leverage:.2f} times wealth; the model borrows freely "
        "at the riskless rate, and holds more after losses."
    ) + regime * (market.rule != "none")


def holdings_table(analysis: Analysis) -> list[list[str]]:
    wealth, holdings = analysis.plan.wealth, analysis.holdings
    order = np.argsort(-np.abs(holdings), kind="stable")
    held = [(analysis.returns.columns[j], holdings[j]) for j in order if holdings[j]]
    cash = wealth - holdings.sum()
    held.append(("(riskless: lent)" if cash >= 0 else "(riskless: borrowed)", cash))
    rows = [[name, f"{amount:,.2f}", f"{amount / wealth:.1%}"] for name, amount in held]
    return [["hold today", "amount", "share of wealth"], *rows]


def outcome_table(outcomes: dict[str, Outcome]) -> list[list[str]]:
    width = 3 if next(iter(outcomes.values())).worst is None else 5
    rows = [["strategy", "mean", "deviation", "worst", "reached the target"]]
    for name, (*money, reached) in outcomes.items():
        shown = ["-" if amount is None else f"{amount:,.2f}" for amount in money]
        rows.append([name, *shown, f"{reached or 0:.0%}"])
    return [row[:width] for row in rows]


def show_analysis(analysis: Analysis) -> None:
    sections = {
        plan_sentence(analysis): holdings_table(analysis),
        IN_SAMPLE: outcome_table(analysis.in_sample),
    }
    if analysis.windows:
        sections[out_of_sample_title(analysis)] = outcome_table(analysis.out_of_sample)
    for title, (header, *rows) in sections.items():
        print(f"\n{title}")
        print_table(header, rows)
    for note in analysis.notes:
        print(f"\n{note}")
