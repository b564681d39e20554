"""A report's main figures as PDF, sized for one column of a paper."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath
from matplotlib.ticker import EngFormatter, FuncFormatter, NullFormatter, PercentFormatter

from iclq_agents.runs.record import Division
from iclq_agents.studies.statistics import Estimate, profile
from iclq_agents.studies.summary import Standing
from iclq_scripts.display.colours import BEST_HEURISTIC, Look
from iclq_scripts.display.plots import label_as_gaps, legible, own_style, to_bytes
from iclq_scripts.display.spelling import lines_of
from iclq_scripts.report.charts import PROFILE_LIMITS
from iclq_scripts.report.selection import Selection

_COLUMN = 3.25  # inches, as in the templates of ICML and IEEE
_HEIGHT, _ROW = 2.0, 0.2  # inches of a chart, and of a line in a list or a legend
_LEAST_DRAWN, _MOST_DRAWN = 1e-5, 1e3  # other gaps lie along the edge
_LONG_LABELS = 10.0  # from this gap on, fewer fit beside the names
_MARGIN = 1.3  # a factor, on a logarithmic axis
_NAME_WIDTH = 13.0  # ems in a line
_STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "text.parse_math": False,  # users' names stay text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "axes.axisbelow": True,
}


def figure_files(selection: Selection) -> dict[str, bytes]:
    """The content of each file, by its name."""
    with own_style(_STYLE):
        return {name: to_bytes(draw(selection), "pdf", _STYLE) for name, draw in FIGURES.items()}


def _scores(selection: Selection) -> Figure:
    """Each agent's headline figure within its interval, the best of a division at its top."""
    summary = selection.summary
    figure, axes = _new_figure(_HEIGHT)
    divisions = summary.by_division(selection.featured)
    estimates = [summary.headline(each) for standings in divisions.values() for each in standings]
    best = summary.headline_to_beat
    ends = _drawn([best, *(end for each in estimates for end in each if end is not None)])
    # Before anything is drawn, since Matplotlib cannot scale an axis to a single value.
    axes.set(xscale="log", xlim=(ends.min() / _MARGIN, ends.max() * _MARGIN))
    depth = _draw_divisions(axes, selection, divisions)
    figure.set_figheight(0.8 + _ROW * max(depth, 1))
    _mark_line_to_beat(axes.axvline, best, summary.name_to_beat)
    axes.set(xlabel=f"{summary.headline_name} (lower is better)", ylim=(max(depth, 1), 0))
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    label_as_gaps(axes.xaxis, most_labels=4 if ends.max() < _LONG_LABELS else 2)
    figure.legend(loc="outside upper right", frameon=False)
    return figure


def _draw_divisions(
    axes: Axes, selection: Selection, divisions: dict[Division, list[Standing]]
) -> float:
    """A row for each division and each agent. Returns their height, in rows of one line."""
    names: dict[float, str] = {}  # by their places
    headings, depth = [], 0.0
    for division, standings in divisions.items():
        headings.append(len(names))
        names[depth + 0.5] = f"{division.capitalize()} agents"
        depth += 1
        for each in standings:
            name, colour = _wrapped(each.agent), selection.looks[each.agent].colour
            height = 1 + 0.7 * name.count("\n")
            names[depth + height / 2] = name
            _draw_estimate(axes, depth + height / 2, selection.summary.headline(each), colour)
            depth += height
    axes.set_yticks(list(names), list(names.values()))
    for row in headings:
        axes.get_yticklabels()[row].set_fontweight("bold")
    return depth


def _draw_estimate(axes: Axes, y: float, estimate: Estimate, colour: str) -> None:
    value, *ends = estimate
    if ends[0] is not None:
        axes.plot(
            _drawn(ends), [y, y], color=colour, linewidth=6, alpha=0.45, solid_capstyle="butt"
        )
    axes.plot(_drawn(value), y, "|", color=colour, markersize=10, markeredgewidth=2)


def _curves(selection: Selection) -> Figure:
    """The score at each checkpoint, within its interval."""
    summary = selection.summary
    figure, axes = _against_steps("score")
    ranked = _ranked(selection, summary.learners)
    curves = {each: curve for each in ranked if (curve := summary.score_curve(each))}
    best = summary.score_to_beat
    ends = [end for curve in curves.values() for _, at in curve for end in at if end is not None]
    axes.set_ylim(min([best, *ends]) / _MARGIN, max([best, *ends]) * _MARGIN)
    for agent, curve in curves.items():
        _draw_curve(axes, selection.looks[agent], agent, curve, _MOST_DRAWN)
    if summary.is_offline:
        axes.set_axis_off()
        figure.text(0.5, 0.5, "An offline agent has no learning curve.", ha="center")
    else:
        _mark_line_to_beat(axes.axhline, best, summary.name_to_beat)
    label_as_gaps(axes.yaxis)
    return _with_legend(figure, axes)


def _regrets(selection: Selection) -> Figure:
    """The total regret at each checkpoint, within its interval. Infinity lies along the top."""
    summary = selection.summary
    figure, axes = _against_steps("total regret / optimal cost")
    curves = {each: curve for each in _ranked(selection) if (curve := summary.regret_curve(each))}
    ends = [end for curve in curves.values() for _, at in curve for end in at if end is not None]
    finite = [end for end in ends if math.isfinite(end)] or [1.0]
    top = max(*finite, 10 * min(finite)) * (_MARGIN if math.inf in ends else 1)
    axes.set_ylim(min(finite) / _MARGIN, top * _MARGIN)
    for agent, curve in curves.items():
        name = f"{agent} (infinite)" if math.isinf(curve[-1][1].value) else agent
        _draw_curve(axes, selection.looks[agent], name, curve, top)
    axes.yaxis.set_major_formatter(FuncFormatter(_plain_number))
    axes.yaxis.set_minor_formatter(NullFormatter())
    if not curves:
        axes.set_axis_off()
        figure.text(0.5, 0.5, "No agent here has a recorded regret.", ha="center")
    return _with_legend(figure, axes)


def _profiles(selection: Selection) -> Figure:
    """The share of runs within each gap."""
    figure, axes = _new_figure(_HEIGHT)
    for agent in _ranked(selection):
        shares = profile(selection.summary.sample(agent), PROFILE_LIMITS)
        _draw_line(axes, selection.looks[agent], agent, PROFILE_LIMITS, shares)
    axes.set(xscale="log", xlim=PROFILE_LIMITS[[0, -1]], xlabel="gap", ylabel="runs within it")
    axes.set_ylim(-0.04, 1.04)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label_as_gaps(axes.xaxis, most_labels=4)
    return _with_legend(figure, axes)


FIGURES = {
    "scores.pdf": _scores,
    "curves.pdf": _curves,
    "regret.pdf": _regrets,
    "profiles.pdf": _profiles,
}


def _ranked(selection: Selection, among: list[str] | None = None) -> list[str]:
    agents = [agent for agent in selection.featured if among is None or agent in among]
    return [agent for agent in agents if agent not in selection.summary.unranked]


def _against_steps(name: str) -> tuple[Figure, Axes]:
    figure, axes = _new_figure(_HEIGHT)
    axes.set(xscale="log", yscale="log", xlabel="environment steps", ylabel=name)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    return figure, axes


def _plain_number(value: float, _: object) -> str:
    return EngFormatter(sep="")(value) if 1 <= value < 1e9 else f"{value:g}"


def _new_figure(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_COLUMN, height), layout="constrained")
    return figure, figure.subplots()


def _draw_curve(
    axes: Axes, look: Look, name: str, curve: list[tuple[int, Estimate]], most: float
) -> None:
    """A line within its interval. What lies above `most` is drawn there."""
    steps, estimates = zip(*curve, strict=True)
    values, lows, highs = (_drawn(each, most) for each in zip(*estimates, strict=True))
    _draw_line(axes, look, name, steps, values)
    if estimates[0].low is not None:
        axes.fill_between(steps, lows, highs, color=look.colour, alpha=0.15, linewidth=0)


def _draw_line(axes: Axes, look: Look, name: str, x: object, y: object) -> None:
    colour, dashes = look
    points, label = (np.array(x), np.array(y)), _wrapped(name)
    axes.plot(*points, color=colour, linestyle=(0, dashes), linewidth=1.3, label=label)


def _mark_line_to_beat(draw_line: Callable[..., object], gap: float, name: str) -> None:
    draw_line(_drawn(gap), color=BEST_HEURISTIC, linestyle=":", linewidth=1, label=name)


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    """Below the chart, which keeps its height."""
    if lines := axes.get_lines():
        names = [str(line.get_label()) for line in lines]
        heights = [name.count("\n") + 1 for name in names]
        half = math.ceil(len(names) / 2)
        rows = max(sum(heights[:half]), sum(heights[half:]))  # of the longer column
        figure.set_figheight(_HEIGHT + _ROW * (0.5 + 0.75 * rows))
        options = {"frameon": False, "columnspacing": 0.8, "handletextpad": 0.4}
        figure.legend(lines, names, loc="outside lower center", ncols=2, **options)
    return figure


def _wrapped(agent: str) -> str:
    """Never cut short, since two names may differ only at their ends."""
    return "\n".join(lines_of(legible(agent), _NAME_WIDTH, _width_of))


def _width_of(text: str) -> float:
    font = FontProperties(size=100)
    return TextToPath().get_text_width_height_descent(text, font, ismath=False)[0] / 100


def _drawn(values: object, most: float = _MOST_DRAWN) -> np.ndarray:
    return np.clip(np.array(values, dtype=float), _LEAST_DRAWN, most)
