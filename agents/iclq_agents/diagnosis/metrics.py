"""The numbers of a diagnosis, from which its finding, its tables and its plot are made."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class Metrics(BaseModel):
    """`Diagnosis` says what each means."""

    model_config = ConfigDict(frozen=True)

    finding: str = ""
    notes: list[str] = []
    gap: float | None
    relative: bool
    critic_bias: float | None = None
    critic_error: float | None = None
    slope_cosine: float | None = None
    gradient_cosine: float | None = None
    outside_polytope: float | None = None
    outside_in_training: float | None = None
    values_error: float | None = None
    critic_bias_by_step: list[float | None] | None = None
    critic_error_by_step: list[float | None] | None = None
    size_edges: list[float]
    critic_bias_by_size: list[float | None] | None = None
    critic_error_by_size: list[float | None] | None = None
    excess_by_size: list[float] | None = None
    data_by_size: list[float]
    data_source: Literal["replay buffer", "exploration", "own episodes"]


def name_of_range(edges: list[float], first: int, last: int | None = None) -> str:
    """The |x| of one range, or of all from the first to the last, in words."""
    last = first if last is None else last
    if first == 0:
        return f"below {edges[last]:g}" if last < len(edges) else "of any size"
    if last == len(edges):
        return f"above {edges[first - 1]:g}"
    return f"{edges[first - 1]:g} to {edges[last]:g}"
