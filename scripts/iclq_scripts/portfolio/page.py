"""The portfolio page and its figures."""

import base64
import warnings
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iclq_baselines.portfolio.strategies import EQUAL, STRATEGIES
from iclq_scripts.display.pages import render_page
from iclq_scripts.display.plots import own_style, to_bytes
from iclq_scripts.portfolio import text
from iclq_scripts.portfolio.analysis import Analysis
from iclq_scripts.portfolio.cautions import cautions

_MOST_LINES = 6
_PATHS = 20_000
_SHOWN_QUANTILES = (0.005, 0.995)  # of the final wealth
_MARGIN = 1e-3  # of the starting wealth, so that a certain outcome still has a width


def portfolio_page(name: str, analysis: Analysis) -> str:
    drawings = {
        "Efficient frontiers (in sample)": _frontiers,
        "Holdings against wealth, at the first step": _holdings,
        f"Final wealth (in sample, {_PATHS:,} simulated paths)": _distribution,
    }
    if analysis.starts:
        drawings["Final wealth in each window (out of sample)"] = _walk
    doubts = [note for note in analysis.returns.attrs["notes"] if note.startswith("Warning: ")]
    return render_page(
        "portfolio.html",
        name=name,
        analysis=analysis,
        text=text,
        warnings=[*doubts, *cautions(analysis), *analysis.notes],
        figures={title: _image(draw, analysis) for title, draw in drawings.items()},
    )


def _image(draw: Callable[[Axes, Analysis], None], analysis: Analysis) -> str:
    """As SVG with real text, so that the browser finds fonts for assets' names."""
    with own_style({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(5.2, 3.6), layout="constrained")
        axes = figure.subplots()
        draw(axes, analysis)
        axes.legend(fontsize=8)
        return base64.b64encode(to_bytes(figure, "svg")).decode()


def _frontiers(axes: Axes, analysis: Analysis) -> None:
    plan, equal = analysis.plan, analysis.in_sample[EQUAL]
    riskless = plan.growth[0] * plan.wealth
    targets = np.linspace(riskless, max(2 * plan.target - riskless, equal.mean), 20)
    for name, each in (("Dynamic plan", plan), ("Buy-and-hold Markowitz", analysis.static)):
        if each is not None:
            axes.plot(np.sqrt(each.frontier(targets)), targets, label=name)
    axes.plot(np.sqrt(plan.variance), plan.mean, "o", color="C0", label="This target")
    axes.plot(equal.deviation or 0.0, equal.mean, "s", color="C2", label=EQUAL)
    axes.set(xlabel="deviation of final wealth", ylabel="mean final wealth")


def _holdings(axes: Axes, analysis: Analysis) -> None:
    plan = analysis.plan
    threshold = plan.thresholds[0]
    wealth = threshold + (threshold - plan.wealth) * np.array([-2, 0, 0.7])
    holdings = plan.holdings(wealth, 0, analysis.regime)
    for j in np.argsort(-np.abs(holdings[0]))[:_MOST_LINES]:
        if holdings[:, j].any():
            label = "".join(c for c in analysis.returns.columns[j][:30] if c.isprintable())
            axes.plot(wealth, holdings[:, j], label=f" {label}")
    axes.plot(wealth, holdings.sum(axis=1), color="black", label="all risky assets")
    axes.axvspan(threshold, wealth[-1], color="red", alpha=0.08, label="held in order to lose")
    axes.axvline(plan.wealth, color="0.5", linestyle=":", label="wealth today")
    axes.set(xlabel="wealth", ylabel="money held")


def _distribution(axes: Axes, analysis: Analysis) -> None:
    plan = analysis.plan
    wealth = plan.sample_final_wealth(_PATHS)
    low, high = np.quantile(wealth, _SHOWN_QUANTILES) + np.array([-1, 1]) * _MARGIN * plan.wealth
    shares = np.full(_PATHS, 1 / _PATHS)
    axes.hist(
        wealth.clip(low, high),
        60,
        range=(low, high),
        weights=shares,
        label=f"worst path: {wealth.min():,.2f}",
    )
    axes.axvline(plan.target, color="black", linestyle=":", label="target")
    axes.set(xlabel="final wealth (the end bars hold the tails)", ylabel="share of paths")


def _walk(axes: Axes, analysis: Analysis) -> None:
    assert analysis.played is not None
    dates, (final, _, lowest, _) = analysis.returns.index[analysis.starts], analysis.played
    axes.plot(dates, final, marker="o", markersize=3, linewidth=0.8, label=STRATEGIES)
    if (is_ruined := lowest[:, 0] <= 0).any():
        label = "the plan's lowest wealth, where ruined"
        axes.plot(dates[is_ruined], lowest[is_ruined, 0], "X", color="red", label=label)
    axes.axhline(analysis.plan.target, color="black", linestyle=":", label="target")
    axes.tick_params("x", labelrotation=30)
    axes.set(xlabel="first period of the window", ylabel="final wealth")
