"""What someone with money must read before the holdings."""

from iclq_baselines.portfolio.strategies import DYNAMIC
from iclq_baselines.text import percent
from iclq_scripts.portfolio.analysis import Analysis
from iclq_scripts.portfolio.targets import HIGHEST_ANNUAL_RATE, ways_to_a_modest_target

_NOTABLE_RUIN = 0.001
_FEWEST_WINDOWS = 10  # even so many fix a share only to within some 30 points


def cautions(analysis: Analysis) -> list[str]:
    found = (_ruin(analysis), _absurd_target(analysis), _few_windows(analysis))
    return [f"Warning: {caution}" for caution in found if caution]


def _ruin(analysis: Analysis) -> str | None:
    chance, record = analysis.in_sample[DYNAMIC].ruin_chance, analysis.out_of_sample.get(DYNAMIC)
    facts = []
    if record and record.ruined:
        facts.append(
            f"Walking forward, wealth fell to 0 or below in {record.ruined} of "
            f"{len(analysis.starts)} windows, as far as {record.lowest_wealth:,.2f}. The plan then "
            "went on with borrowed money, which no lender would give."
        )
    if chance >= _NOTABLE_RUIN:
        facts.append(f"Under the fitted model the chance of ruin is {percent(chance)}.")
    remedy = "A lower --target or a --penalty makes it hold less."
    return " ".join(["the plan can ruin you.", *facts, remedy]) if facts else None


def _absurd_target(analysis: Analysis) -> str | None:
    if (analysis.annual_target or 0) <= HIGHEST_ANNUAL_RATE:
        return None
    returns, market = analysis.returns, analysis.market
    return (
        f"this target, in {market.horizon} {returns.attrs['frequency']} steps, is "
        f"{percent(analysis.annual_target)} a year, which only great leverage can reach. Try "
        f"{ways_to_a_modest_target(returns, market)}."
    )


def _few_windows(analysis: Analysis) -> str | None:
    if (count := len(analysis.starts)) >= _FEWEST_WINDOWS:
        return None
    if not count:
        return "with no walk-forward windows, nothing here was tested out of sample."
    return (
        f"the history has room for {count} walk-forward window{'s' if count != 1 else ''}, too few "
        "to mean anything. A longer history, a shorter --horizon or a smaller --first-fit gives "
        "more."
    )
