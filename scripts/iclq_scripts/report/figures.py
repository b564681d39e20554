"""A report's main figures as PDF, sized for one column of a paper."""

import textwrap
from collections.abc import Callable

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from iclq_agents.studies.statistics import profile
from iclq_scripts.display.colours import BEST_HEURISTIC
from iclq_scripts.display.plots import label_as_gaps, to_bytes
from iclq_scripts.report.charts import PROFILE_LIMITS
from iclq_scripts.report.selection import Selection

_COLUMN = 3.25  # inches, as in the templates of ICML and IEEE
_HEIGHT, _ROW = 2.0, 0.2  # inches of a chart, and of a line in a list or a legend
_DRAWN_GAPS = (1e-5, 1e3)  # others lie along the edge
_NAME_WIDTH = 26  # characters in a line
_STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's usual Type 3
    "text.parse_math": False,  # users' names stay text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "axes.axisbelow": True,
}


def figure_files(selection: Selection) -> dict[str, bytes]:
    """The content of each file, by its name."""
    with rc_context(_STYLE):  # type: ignore[arg-type]
        return {name: to_bytes(draw(selection), "pdf") for name, draw in FIGURES.items()}


def _scores(selection: Selection) -> Figure:
    """Each agent's headline figure within its interval, the best at the top."""
    summary = selection.summary
    standings = [each for each in summary.ranking if each.agent in selection.featured]
    names = [_wrapped(each.agent) for each in standings]
    lines = max((name.count("\n") + 1 for name in names), default=1)
    figure, axes = _new_figure(0.8 + _ROW * (1 + lines) / 2 * len(names))
    for row, standing in enumerate(standings):
        value, *ends = summary.headline(standing)
        colour = selection.looks[standing.agent].colour
        if ends[0] is not None:
            axes.plot(
                _drawn(ends),
                [row, row],
                color=colour,
                linewidth=6,
                alpha=0.45,
                solid_capstyle="butt",
            )
        axes.plot(_drawn(value), row, "|", color=colour, markersize=10, markeredgewidth=2)
    _mark_best_heuristic(axes.axvline, summary.headline_of_best_heuristics)
    axes.set(xscale="log", xlabel=f"{summary.headline_name} (lower is better)")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.grid(visible=False, axis="y")
    label_as_gaps(axes.xaxis, most_labels=4)
    figure.legend(loc="outside upper right", frameon=False)
    return figure


def _curves(selection: Selection) -> Figure:
    """The score at each checkpoint, within its interval."""
    summary = selection.summary
    agents = [agent for agent in _ranked(selection) if agent in summary.learners]
    figure, axes = _new_figure(_HEIGHT)
    for agent in agents:
        steps, estimates = zip(*summary.score_curve(agent), strict=True)
        values, lows, highs = zip(*estimates, strict=True)
        _draw_line(axes, selection, agent, steps, _drawn(values))
        if lows[0] is not None:
            colour = selection.looks[agent].colour
            axes.fill_between(
                steps, _drawn(lows), _drawn(highs), color=colour, alpha=0.15, linewidth=0
            )
    _mark_best_heuristic(axes.axhline, summary.score_of_best_heuristics)
    axes.set(xscale="log", yscale="log", xlabel="environment steps", ylabel="score")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    label_as_gaps(axes.yaxis)
    return _with_legend(figure, axes)


def _profiles(selection: Selection) -> Figure:
    """The share of runs within each gap."""
    figure, axes = _new_figure(_HEIGHT)
    for agent in _ranked(selection):
        shares = profile(selection.summary.sample(agent), PROFILE_LIMITS)
        _draw_line(axes, selection, agent, PROFILE_LIMITS, shares)
    axes.set(xscale="log", xlim=PROFILE_LIMITS[[0, -1]], xlabel="gap", ylabel="runs within it")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label_as_gaps(axes.xaxis, most_labels=4)
    return _with_legend(figure, axes)


FIGURES = {"scores.pdf": _scores, "curves.pdf": _curves, "profiles.pdf": _profiles}


def _ranked(selection: Selection) -> list[str]:
    return [agent for agent in selection.featured if agent not in selection.summary.unranked]


def _new_figure(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_COLUMN, height), layout="constrained")
    return figure, figure.subplots()


def _draw_line(axes: Axes, selection: Selection, agent: str, x: object, y: object) -> None:
    colour, dashes = selection.looks[agent]
    points, label = (np.array(x), np.array(y)), _wrapped(agent)
    axes.plot(*points, color=colour, linestyle=(0, dashes), linewidth=1.3, label=label)


def _mark_best_heuristic(draw_line: Callable[..., object], gap: float) -> None:
    draw_line(_drawn(gap), color=BEST_HEURISTIC, linestyle=":", linewidth=1, label="best heuristic")


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    """Below the chart, which keeps its height."""
    if lines := axes.get_lines():
        names = [str(line.get_label()) for line in lines]
        rows = sum(name.count("\n") + 1 for name in names) / 2
        figure.set_figheight(_HEIGHT + _ROW * (0.5 + 0.75 * rows))
        options = {"frameon": False, "columnspacing": 0.8, "handletextpad": 0.4}
        figure.legend(lines, names, loc="outside lower center", ncols=2, **options)
    return figure


def _wrapped(agent: str) -> str:
    return textwrap.fill(agent, _NAME_WIDTH, max_lines=3, placeholder="...")


def _drawn(gaps: object) -> np.ndarray:
    return np.clip(np.array(gaps, dtype=float), *_DRAWN_GAPS)
