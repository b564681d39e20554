"""A diagnosis as tables and sentences."""

from collections.abc import Callable
from typing import NamedTuple

from iclq_agents.diagnosis.result import Diagnosis, name_of_range
from iclq_scripts.display.console import number, percent, show_table

_LEAST_SHOWN = 0.005  # a range of |x| with less of both the excess and the data is left out


def share_text(share: float) -> str:
    """A share that is known to about a tenth of a percent."""
    return percent(share) if share >= 1e4 or share <= -1e4 else f"{share:z,.{int(abs(share) < 1)}%}"


class Figure(NamedTuple):
    """One number of a diagnosis, and how it is shown."""

    field: str
    label: str
    format: Callable[[float], str]

    def text(self, value: float | None) -> str:
        """The number, or a dash where it does not apply."""
        return "-" if value is None else self.format(value)


_BIAS = Figure("critic_bias", "critic bias", share_text)
_ERROR = Figure("critic_error", "critic error", share_text)
FIGURES = (
    _BIAS,
    _ERROR,
    Figure("slope_cosine", "slope cosine", "{:z.2f}".format),
    Figure("gradient_cosine", "gradient cosine", "{:z.2f}".format),
    Figure("outside_polytope", "outside the polytope", share_text),
    Figure("outside_in_training", "outside, in training", share_text),
)


def gap_text(diagnosis: Diagnosis) -> str:
    """The gap, or the excess cost where the optimal cost is 0."""
    return (percent if diagnosis.relative else number)(diagnosis.gap)


def show_diagnosis(diagnosis: Diagnosis) -> None:
    """The figures that apply, the same by |x|, the finding and the notes."""
    values = ((figure, getattr(diagnosis, figure.field)) for figure in FIGURES)
    rows = [[figure.label, figure.text(value)] for figure, value in values if value is not None]
    show_table(["figure", "value"], [["gap", gap_text(diagnosis)], *rows])
    print()
    header, *ranges = _by_size(diagnosis)
    show_table(header, ranges)
    print(f"\n{diagnosis.finding}")
    for note in diagnosis.notes:
        print(f"Note: {note}")


def _by_size(diagnosis: Diagnosis) -> list[list[str]]:
    candidates = {
        "excess cost": diagnosis.excess_by_size,
        f"data ({diagnosis.data_source})": diagnosis.data_by_size,
        _BIAS.label: diagnosis.critic_bias_by_size,
        _ERROR.label: diagnosis.critic_error_by_size,
    }
    columns = {name: column for name, column in candidates.items() if column is not None}
    rows = [["|x|", *columns]]
    for k in ranges_shown(diagnosis):
        cells = (
            "-" if (each := column[k]) is None else share_text(each) for column in columns.values()
        )
        rows.append([name_of_range(diagnosis.size_edges, k), *cells])
    return rows


def ranges_shown(diagnosis: Diagnosis) -> range:
    """The ranges of |x| from the first to the last that has some of the excess or of the data."""
    data, excess = diagnosis.data_by_size, diagnosis.excess_by_size or diagnosis.data_by_size
    shown = [
        k for k, shares in enumerate(zip(data, excess, strict=True)) if max(shares) >= _LEAST_SHOWN
    ]
    return range(shown[0], shown[-1] + 1)
