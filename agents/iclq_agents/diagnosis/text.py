"""A diagnosis as tables and sentences."""

from collections.abc import Callable
from typing import NamedTuple

from iclq_agents.diagnosis.metrics import Metrics, name_of_range
from iclq_baselines.text import MOST_IN_FULL, number, percent, table_text

_LEAST_SHOWN = 0.005  # a range of |x| with less of both the excess and the data is left out


def share_text(share: float) -> str:
    """A share that is known to about a tenth of a percent."""
    if abs(share) >= MOST_IN_FULL:
        return percent(share)
    return f"{share:z.1%}" if abs(share) < 1 else f"{share:,.0%}"


class Metric(NamedTuple):
    """One number of a diagnosis, and how it is shown."""

    field: str
    label: str
    format: Callable[[float], str]

    def text(self, value: float | None) -> str:
        """The number, or a dash where it does not apply."""
        return "-" if value is None else self.format(value)


_BIAS = Metric("critic_bias", "critic bias", share_text)
_ERROR = Metric("critic_error", "critic error", share_text)
METRICS = (
    _BIAS,
    _ERROR,
    Metric("slope_cosine", "slope cosine", "{:z.2f}".format),
    Metric("gradient_cosine", "gradient cosine", "{:z.2f}".format),
    Metric("outside_polytope", "outside the polytope", share_text),
    Metric("outside_in_training", "outside, in training", share_text),
)


def gap_text(diagnosis: Metrics) -> str:
    """The gap, or the excess cost where the optimal cost is 0."""
    return (percent if diagnosis.relative else number)(diagnosis.gap)


def diagnosis_text(diagnosis: Metrics) -> str:
    """The metrics that apply, the same by |x|, the finding and the notes."""
    values = ((metric, getattr(diagnosis, metric.field)) for metric in METRICS)
    rows = [[metric.label, metric.text(value)] for metric, value in values if value is not None]
    header, *ranges = _by_size(diagnosis)
    blocks = [
        table_text(["metric", "value"], [["gap", gap_text(diagnosis)], *rows]),
        table_text(header, ranges),
        diagnosis.finding,
        *(f"Note: {note}" for note in diagnosis.notes),
    ]
    return "\n".join(blocks)


def metrics_to_log(diagnosis: Metrics) -> dict[str, float]:
    """The gap and the metrics that apply, under the names that a logger gives them."""
    fields = ("gap", *(metric.field for metric in METRICS))
    values = {f"diagnosis/{field}": getattr(diagnosis, field) for field in fields}
    return {name: value for name, value in values.items() if value is not None}


def _by_size(diagnosis: Metrics) -> list[list[str]]:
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


def ranges_shown(diagnosis: Metrics) -> range:
    """The ranges of |x| from the first to the last that has some of the excess or of the data."""
    data, excess = diagnosis.data_by_size, diagnosis.excess_by_size or diagnosis.data_by_size
    shown = [
        k for k, shares in enumerate(zip(data, excess, strict=True)) if max(shares) >= _LEAST_SHOWN
    ]
    return range(shown[0], shown[-1] + 1)
