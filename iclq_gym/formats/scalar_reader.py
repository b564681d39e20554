"""From the document of a problem with a scalar state to its fields."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.formats import input_hints
from iclq_gym.formats.files import check_format
from iclq_gym.formats.hidden_reader import hide_regime
from iclq_gym.formats.noise_tables import Noise, read_noise
from iclq_gym.formats.problem_fields import (
    PROBING_FORMAT,
    SCALAR_FORMAT,
    VECTOR_FORMAT,
    CommonTable,
    ProblemFields,
    StartTable,
    checked_starts,
)
from iclq_gym.formats.stage_tables import ConstraintTable, CostTable
from iclq_gym.formats.validation import Table
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.noise.law import Law
from iclq_gym.model.stage import Stage
from iclq_gym.model.systems.scalar import ScalarSystem


class _ProblemTable(CommonTable):
    cost: Any = None
    constraint: Any = None
    noise: Any = None
    start: Any = None
    stages: list[Any] | None = None

    hints: ClassVar = CommonTable.hints | {
        **dict.fromkeys(input_hints.ADDITIVE_KEYS, input_hints.NO_ADDITIVE_NOISE),
        "hidden": 'It belongs in a [noise] of the kind "regimes".',
        "mixing": "It goes with `parts`.",
        "state": "Did you mean 'states'?",
        "part": "Did you mean 'parts'?",
    }


class _StageTable(Table):
    cost: Any = None
    constraint: Any = None
    noise: Any = None


def read_scalar(document: dict[str, Any], folder: Path) -> ProblemFields:
    version = document.get("format_version", SCALAR_FORMAT)
    check_format("problem with a scalar state", version, PROBING_FORMAT)
    if version == VECTOR_FORMAT:
        raise InputError(
            f"format_version: a problem with a scalar state cannot have format version {version}, "
            "which is for one with `parts` or `states`"
        )
    top = _ProblemTable.read("", document)
    check_limit("horizon", top.horizon or 0, "steps")
    if top.stages is not None and len(top.stages) != top.horizon:
        raise InputError(
            f"stages: expected one for each step of a finite horizon; got {len(top.stages)} "
            f"for a horizon of {top.horizon or 'infinite'}"
        )
    constraint = ConstraintTable.read(
        "constraint", {} if top.constraint is None else top.constraint
    )
    start = StartTable.read("start", {} if top.start is None else top.start)
    noise = None if top.noise is None else read_noise("noise", top.noise, None, folder)
    changes = [
        _StageTable.read(f"stages[{t}]", table) for t, table in enumerate(top.stages or [{}])
    ]
    noises = _noise_by_stage(noise, changes, folder)
    regimes = _count_regimes(noises)
    size = (top.horizon or 1) * regimes * noises[0].controls
    check_limit("horizon", size, "steps x regimes x controls")
    with input_hints.noting_cost_by_regime(top.cost, regimes):
        cost = CostTable.read("cost", {} if top.cost is None else top.cost)
        stages, stage_tables = _build_stages(cost, constraint, changes, noises, regimes)

    tables = {"cost": cost.given(), "constraint": constraint.given(), "start": start.given()}
    tables["noise"] = {} if noise is None else noise.table
    whole: dict[str, Any] = {"format_version": SCALAR_FORMAT, "horizon": top.horizon or "infinite"}
    whole |= {name: value for name, value in top.given().items() if name not in tables}
    whole |= {name: table for name, table in tables.items() if table}
    if top.stages:
        whole["stages"] = stage_tables
    system = ScalarSystem(
        stages,
        cost.terminal if top.horizon else 0.0,
        _start_x(start),
        start.regime_chances(len(noises[0].laws), regimes),
    )
    whole["format_version"] = SCALAR_FORMAT
    fields = ProblemFields(top.horizon, top.discount, top.gain_limit, system, whole)
    return hide_regime(fields, noises) if any(each.is_hidden for each in noises) else fields


def _noise_by_stage(shared: Noise | None, changes: list[_StageTable], folder: Path) -> list[Noise]:
    noises: list[Noise] = []
    stored = 0
    for t, change in enumerate(changes):
        noise = shared
        if change.noise is not None:
            noise = read_noise(f"stages[{t}].noise", change.noise, None, folder)
            stored += noise.stored_numbers
        if noise is None:
            raise InputError("noise: the key is required")
        if noises and noise.controls != noises[0].controls:
            raise InputError(f"stages[{t}].noise: its number of controls differs from stage 0's")
        if change.cost is not None or change.constraint is not None:
            stored += 4 * noise.controls**2
        check_limit("stages", stored, "stored numbers")
        noises.append(noise)
    return noises


def _count_regimes(noises: list[Noise]) -> int:
    """The most regimes of any stage. A stage with a single law applies it in every regime."""
    named = [noise.laws[0].successors.shape[1] for noise in noises]
    given = [len(noise.laws) for noise in noises]
    if len(noises) == 1 and named[0] > given[0]:
        raise InputError(f"noise.next_regime: names regime {named[0] - 1}, which has no row")
    for t in range(1, len(noises)):
        if 1 < given[t] < named[t - 1]:
            raise InputError(
                f"stages[{t}].noise: has {given[t]} regimes, but the stage before it "
                f"leads to regime {named[t - 1] - 1}"
            )
    return max(named + given)


def _padded(noise: Noise, regimes: int) -> tuple[Law, ...]:
    """Laws over all regimes. Those that a stage lacks repeat its first law."""
    missing = regimes - noise.laws[0].successors.shape[1]
    laws = noise.laws
    if missing:
        wider = {id(law.successors): law.successors for law in laws}
        wider = {key: frozen(np.pad(rows, ((0, 0), (0, missing)))) for key, rows in wider.items()}
        laws = tuple(replace(law, successors=wider[id(law.successors)]) for law in laws)
    return laws + laws[:1] * (regimes - len(laws))


def _build_stages(
    cost: CostTable,
    constraint: ConstraintTable,
    changes: list[_StageTable],
    noises: list[Noise],
    regimes: int,
) -> tuple[tuple[Stage, ...], list[dict[str, Any]]]:
    controls = noises[0].controls
    shared_polytope = constraint.build("constraint", controls)
    shared_cost = None
    distinct = {id(noise): noise for noise in noises}
    laws = {key: _padded(noise, regimes) for key, noise in distinct.items()}
    stages, tables = [], []
    for t, (change, noise) in enumerate(zip(changes, noises, strict=True)):
        table = {} if change.noise is None else {"noise": noise.table}
        if change.cost is None:
            step_cost = shared_cost = shared_cost or cost.build("cost", controls)
        else:
            key = f"stages[{t}].cost"
            table["cost"] = CostTable.read(key, change.cost).given()
            if "terminal" in table["cost"]:
                raise InputError(f"{key}.terminal: belongs in the top-level cost")
            step_cost = cost.model_copy(update=table["cost"]).build(key, controls)
        polytope = shared_polytope
        if change.constraint is not None:
            own = ConstraintTable.read(f"stages[{t}].constraint", change.constraint)
            table["constraint"] = own.given()
            polytope = own.build(f"stages[{t}].constraint", controls)
        stages.append(Stage(step_cost, polytope, laws[id(noise)]))
        tables.append(table)
    return tuple(stages), tables


def _start_x(start: StartTable) -> Floats:
    x = np.array([1.0, -1.0]) if start.x is None else np.atleast_1d(start.x)
    x = x[:, 0] if x.shape[1:] == (1,) else x
    if x.ndim != 1 or x.size == 0:
        raise InputError("start.x: expected a number or a list of numbers")
    return checked_starts(x)
