"""The picture of a diagnosis."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator, FuncFormatter, MaxNLocator

from iclq_agents.diagnosis.metrics import Metrics, name_of_range
from iclq_agents.diagnosis.text import gap_text, ranges_shown

_PANEL_SIZE = (4.0, 3.3)  # inches
_CHARACTERS_PER_PANEL = 48  # of the title
_BAR_WIDTH = 0.4
_TITLE_HEIGHT = 0.5  # inches
_MOST_IN_A_ROW = 3
_MOST_TICKS = 10  # of a logarithmic axis
_LOGARITHMIC_FROM = 3.0  # an axis that reaches beyond this is logarithmic,
_LINEAR_UP_TO = 1.0  # but for its part up to here

Numbers = Sequence[float | None]


def plot_diagnosis(
    diagnosis: Metrics, name: str = "The policy", earlier: Mapping[int, Metrics] | None = None
) -> Figure:
    """The excess beside the data, the critic's faults, and any diagnoses along training."""
    panels: list[Callable[[Axes], None]] = [partial(_draw_shares, diagnosis)]
    if diagnosis.critic_error is not None:
        panels += [partial(_draw_critic_by_size, diagnosis), partial(_draw_by_step, diagnosis)]
    if earlier and len(earlier) > 1:
        panels.append(partial(_draw_along_training, earlier))
    rows, columns = (2, 2) if len(panels) > _MOST_IN_A_ROW else (1, len(panels))
    width, height = _PANEL_SIZE
    figure = Figure(
        figsize=(width * max(columns, 2), height * rows + _TITLE_HEIGHT), layout="constrained"
    )
    finding = textwrap.fill(diagnosis.finding, _CHARACTERS_PER_PANEL * max(columns, 2))
    title = f"{name}: gap {gap_text(diagnosis)}\n{finding}"
    figure.suptitle(title, parse_math=False, fontsize=10)
    for draw, axes in zip(panels, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        draw(axes)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.legend(fontsize=7, framealpha=0.6)
    return figure


def _draw_shares(diagnosis: Metrics, axes: Axes) -> None:
    shares = {"training data": diagnosis.data_by_size, "excess cost": diagnosis.excess_by_size}
    _draw_bars(diagnosis, shares, ("0.6", "C3"), axes)
    axes.set_title("where the data lay and the excess arises", fontsize=10)


def _draw_critic_by_size(diagnosis: Metrics, axes: Axes) -> None:
    faults = {"bias": diagnosis.critic_bias_by_size, "error": diagnosis.critic_error_by_size}
    _draw_bars(diagnosis, faults, ("C0", "C1"), axes)
    axes.set_title("the critic by |x|", fontsize=10)


def _draw_bars(
    diagnosis: Metrics, named: Mapping[str, Numbers | None], colours: Sequence[str], axes: Axes
) -> None:
    shown = np.array(ranges_shown(diagnosis))
    offsets = (-_BAR_WIDTH / 2, _BAR_WIDTH / 2)
    for (name, numbers), offset, colour in zip(named.items(), offsets, colours, strict=True):
        if numbers is not None:
            heights = np.array(numbers, dtype=np.float64)[shown]
            axes.bar(shown + offset, heights, _BAR_WIDTH, color=colour, label=name)
    names = [name_of_range(diagnosis.size_edges, k).replace(" ", "\n", 1) for k in shown]
    axes.set_xticks(shown, names, fontsize=7)
    axes.set_xlabel("|x|")
    _show_shares(axes)


def _draw_by_step(diagnosis: Metrics, axes: Axes) -> None:
    faults = {"bias": diagnosis.critic_bias_by_step, "error": diagnosis.critic_error_by_step}
    for name, numbers in faults.items():
        axes.plot(np.array(numbers, dtype=np.float64), marker=".", label=name)
    axes.set_xlabel("step of the episode")
    axes.set_title("the critic by step", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _show_shares(axes)


def _draw_along_training(by_steps: Mapping[int, Metrics], axes: Axes) -> None:
    colours = {"gap": "black", "critic_bias": "C0", "critic_error": "C1"}
    colours |= {"slope_cosine": "C2", "gradient_cosine": "C2", "outside_polytope": "C4"}
    for field, colour in colours.items():
        numbers = np.array([getattr(point, field) for point in by_steps.values()], dtype=np.float64)
        if np.isfinite(numbers).any():
            steps, label = list(by_steps), field.replace("_", " ")
            axes.plot(steps, numbers, marker=".", color=colour, label=label)
    axes.set_xlabel("steps of training")
    axes.set_title("along training", fontsize=10)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    _show_shares(axes)


def _show_shares(axes: Axes) -> None:
    if np.abs(axes.get_ylim()).max() > _LOGARITHMIC_FROM:
        axes.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
        axes.use_sticky_edges = False  # beside a huge bar, they would cut off a negative one
        axes.autoscale(axis="y")
        ticks = np.asarray(axes.get_yticks())
        every = -(-len(ticks) // _MOST_TICKS)
        axes.yaxis.set_major_locator(
            FixedLocator(ticks[np.abs(ticks).argmin() % every :: every].tolist())
        )
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:z,.6g}%"))
