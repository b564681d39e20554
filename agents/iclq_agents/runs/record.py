"""What a run did and what came of it: the content of run.json."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer

from iclq_agents.diagnosis.result import DiagnosisPoint
from iclq_agents.learners.named_env import listed_wrappers, needed_wrappers
from iclq_agents.runs.stored_settings import from_json, to_json
from iclq_baselines import Gap
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv

FORMAT_VERSION = 2
Status = Literal["finished", "interrupted", "diverged", "failed"]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True)


class Result(_Model):
    """The fields of measure_gap. An infinite number is stored as null."""

    model_config = ConfigDict(frozen=True, extra="forbid")  # so that no field of Gap is dropped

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


class Environment(_Model):
    """What a policy was scored on.

    Attributes:
        wrappers: Their names, from the outermost in. Those of any environment that the agent had
            named earlier follow.
        needed_wrappers: Those that may change what the policy sees or does, but for ScaleFree.
        has_scale_free: Whether the observation comes from that wrapper, and not from an option.
    """

    observation: str
    action: str
    mapping: str
    wrappers: list[str]
    needed_wrappers: list[str]
    has_scale_free: bool

    @classmethod
    def of(cls, wrapped: WrappedEnv, named_wrappers: Sequence[str] = ()) -> "Environment":
        """With any wrappers of the environments that were named before."""
        return cls(
            **wrapped.shown_options.keywords,
            wrappers=list(named_wrappers) or listed_wrappers(wrapped),
            needed_wrappers=needed_wrappers(wrapped),
            has_scale_free=wrapped.has_scale_free,
        )


class CurvePoint(NamedTuple):
    """The gap after at most so many steps; None if it was infinite, or there was no policy yet."""

    steps: int
    gap: float | None


class ControlByBelief(BaseModel):
    """Mean gains on one side of x. Each list has an entry for each bin of the belief."""

    side: int
    belief: list[float]
    learned: list[list[float]]
    optimal: list[list[float]]


class Record(_Model):
    """Everything about a run but its problem and its weights.

    Attributes:
        task: The task's id, or its file's name.
        problem: The problem's fingerprint.
        agent: The agent's name, or the label that it was given.
        algorithm: Its name in any case.
        source_digest: Of its code, where that is known.
        seed: The run's seed.
        settings: All the agent's settings.
        protocol: The one that the run was under, if any.
        environment: The observation, action, mapping and wrappers that it was scored with.
        told_constraint: Whether it asked for the polytope; None if that is not known.
        versions: Of Python and the libraries.
        status: "finished", "interrupted", "diverged" or "failed".
        message: Why it diverged or failed.
        was_refused: Whether it failed by a fault that the agent's other runs would have too.
        remarks: Notes on its budget, or on the policy that it saved.
        resumed_at: The steps of each earlier run that it went on from.
        steps: The environment steps taken so far.
        steps_counted: False if they could not be counted, and are as the agent declared them.
        saved_by_agent: Whether the run's arrays are those that a user's agent gave to `save`.
        seconds: The time that it took.
        gap_seconds: The part of that spent on measuring gaps and on diagnoses.
        result: The fields of the final gap.
        curve: The gaps along the way.
        curve_lag: The share of its steps by which a point may be late, and count for a checkpoint.
        first_gains: The policy's gains [side, n] at the start, at |x| = 1; None for a vector state.
        control_by_belief: For hidden regimes, its mean gains in bins of the belief in regime 0.
        excess_by_step: The final excess cost by step.
        excess_by_regime: By regime.
        excess_by_side: By side; None for matrices.
        excess_by_part: By part, if the problem has parts.
        diagnoses: Those along the way, if they were asked for.
        checksums: Of the run's other files, by name.
    """

    format_version: int = FORMAT_VERSION
    task: str
    problem: str
    agent: str
    algorithm: str
    source_digest: str | None = None
    seed: int
    settings: Annotated[
        dict[str, Any], BeforeValidator(from_json), PlainSerializer(to_json, when_used="json")
    ]
    protocol: str | None = None
    environment: Environment | None = None
    told_constraint: bool | None = None
    versions: dict[str, str]
    status: Status
    message: str = ""
    was_refused: bool = False
    remarks: list[str] = []
    resumed_at: list[int] = []
    steps: int
    steps_counted: bool = False
    saved_by_agent: bool = False
    seconds: float
    gap_seconds: float
    result: Result
    curve: list[CurvePoint]
    curve_lag: float = 0.0
    first_gains: list[list[float]] | None
    control_by_belief: ControlByBelief | None = None
    excess_by_step: list[float] | None
    excess_by_regime: list[float] | None
    excess_by_side: list[float] | None
    excess_by_part: list[float] | None = None
    diagnoses: list[DiagnosisPoint] = []
    checksums: dict[str, str] = {}

    @property
    def gap(self) -> float:
        """The final gap, which is infinite if the run broke down."""
        return math.inf if self.result.gap is None else self.result.gap

    @property
    def final_diagnosis(self) -> DiagnosisPoint | None:
        """That of the stored policy, if one was made."""
        is_final = self.diagnoses and self.diagnoses[-1].steps == self.steps and not self.broke_down
        return self.diagnoses[-1] if is_final else None

    @property
    def broke_down(self) -> bool:
        """Whether it diverged or failed, and so has no policy."""
        return self.status in ("diverged", "failed")
