"""What a run did and what came of it: the content of run.json."""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer

from iclq_agents.runs.stored_settings import from_json, to_json
from iclq_baselines import Gap

FORMAT_VERSION = 1
Status = Literal["finished", "interrupted", "diverged", "failed"]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True)


class Result(_Model):
    """The fields of measure_gap. An infinite number is stored as null."""

    gap: float | None
    low: float | None
    high: float | None
    cost: float | None
    optimal_cost: float
    excess: float | None
    relative: bool
    method: str
    growth_rate: float | None

    @classmethod
    def of(cls, gap: Gap) -> "Result":
        """The stored form of a gap."""
        return cls(**gap.to_dict())


class Record(_Model):
    """Everything about a run but its problem and its weights."""

    format_version: int = FORMAT_VERSION
    task: str
    problem: str  # its fingerprint
    agent: str
    seed: int
    settings: Annotated[
        dict[str, Any], BeforeValidator(from_json), PlainSerializer(to_json, when_used="json")
    ]
    versions: dict[str, str]
    status: Status
    message: str = ""
    steps: int  # taken so far
    seconds: float
    gap_seconds: float  # the part of that spent on measuring gaps
    result: Result
    curve: list[tuple[int, float | None]]  # steps, gap
    first_gains: list[list[float]] | None  # [side, n] at |x| = 1, at the start
    excess_by_step: list[float] | None
    excess_by_regime: list[float] | None
    excess_by_side: list[float] | None
    checksums: dict[str, str] = {}  # of the run's other files, by name

    @property
    def gap(self) -> float:
        """The final gap, which is infinite if the run broke down."""
        return math.inf if self.result.gap is None else self.result.gap

    @property
    def broke_down(self) -> bool:
        """Whether it diverged or failed, and so has no policy."""
        return self.status in ("diverged", "failed")
