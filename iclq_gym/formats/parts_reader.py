"""From a document with `parts` to its fields."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from iclq_gym.errors import InputError
from iclq_gym.formats.files import read_document
from iclq_gym.formats.problem_fields import VECTOR_FORMAT, CommonTable, ProblemFields, read_horizon
from iclq_gym.formats.scalar_reader import read_scalar
from iclq_gym.formats.validation import Array, Integer, Number, Table, fold_keys
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, frozen, shaped
from iclq_gym.model.rotations import ROTATION_ROUNDING
from iclq_gym.model.systems.parts import PartsSystem

_OWN_KEYS = ("cost", "constraint", "noise", "stages", "start")
_ROUNDED = 1e-4  # how far from orthogonal a matrix may be, since people type 0.7071
_EXACT = ROTATION_ROUNDING / 10  # one that is nearer is used as it is, and leaks into no part


class _PartsTable(CommonTable):
    parts: Annotated[list[Any], Field(min_length=1)]
    mixing: Any = None

    hints: ClassVar = CommonTable.hints | {
        **dict.fromkeys(_OWN_KEYS, "In a problem with `parts`, each part has its own."),
        "states": "Each part has one state, so leave it out.",
    }


class _PartTable(Table):
    task: str | Path | None = None
    copies: Annotated[Integer, Field(ge=1)] = 1
    horizon: Any = None
    discount: Number | None = None
    cost: Any = None
    constraint: Any = None
    noise: Any = None
    stages: Any = None
    start: Any = None

    hints: ClassVar = CommonTable.hints | {
        **dict.fromkeys(("parts", "states"), "A part must be a scalar problem."),
        **dict.fromkeys(("gain_limit", "mixing"), "It belongs at the top level."),
        "file": "Give a problem file's path as `task`.",
    }


class _MixingTable(Table):
    state: Array | None = None
    control: Array | None = None
    seed: Annotated[Integer, Field(ge=0)] | None = None

    hints: ClassVar = {"Q": "Give it as `state`.", "M": "Give it as `control`."}


def read_parts(
    document: dict[str, Any], folder: Path, find_file: Callable[[str], Path]
) -> ProblemFields:
    """Parts that name a task or a file are written out, so that the problem names none."""
    listed = _PartsTable.read("", {"horizon": 1} | document).parts
    check_limit("parts", len(listed), "parts")
    tables = [_PartTable.read(f"parts[{k}]", table) for k, table in enumerate(listed)]
    check_limit("parts", sum(table.copies for table in tables), "parts")
    sources = [_source(f"parts[{k}]", each, folder, find_file) for k, each in enumerate(tables)]
    top = _PartsTable.read("", _taken_from_tasks([each for each in sources if each]) | document)
    check_limit("horizon", top.horizon or 0, "steps")

    parts: list[ProblemFields] = []
    written = []
    for k, (table, source) in enumerate(zip(tables, sources, strict=True)):
        part = _read_part(f"parts[{k}]", table, source, top, folder)
        parts += [part] * table.copies
        own = {key: part.document[key] for key in _OWN_KEYS if key in part.document}
        written.append(own | ({"copies": table.copies} if table.copies > 1 else {}))
    systems: tuple[Any, ...] = tuple(part.system for part in parts)
    _check_sizes(systems, top.horizon or 1)
    Q, M = _read_mixing(top.mixing, len(systems), sum(each.controls for each in systems))
    whole = top.header(VECTOR_FORMAT) | {"parts": written}
    if top.mixing:
        whole["mixing"] = {"state": Q, "control": M}
    system = PartsSystem(systems, Q, M)
    return ProblemFields(top.horizon, top.discount, top.gain_limit, system, whole, tuple(parts))


def _source(
    key: str, table: _PartTable, folder: Path, find_file: Callable[[str], Path]
) -> ProblemFields | None:
    """The problem that a part names, if it names one."""
    if table.task is None:
        return None
    try:
        beside = folder / table.task
        is_path = isinstance(table.task, Path) or bool(beside.suffix) or beside.is_file()
        path = beside if is_path else find_file(str(table.task))
        document = fold_keys("", read_document(path))
        if {"parts", "states"} & document.keys():
            raise InputError(f"{table.task} has a vector state, and a part must be scalar")
        return read_scalar(document, path.parent)
    except InputError as error:
        raise InputError(f"{key}.task: {str(error).removeprefix('task: ')}") from None


def _taken_from_tasks(sources: list[ProblemFields]) -> dict[str, Any]:
    """What the top level need not state where parts name tasks."""
    if not sources:
        return {}
    first = sources[0]
    taken: dict[str, Any] = {"horizon": first.horizon or "infinite", "discount": first.discount}
    return taken | {"gain_limit": max(source.gain_limit for source in sources)}


def _read_part(
    key: str, table: _PartTable, source: ProblemFields | None, top: _PartsTable, folder: Path
) -> ProblemFields:
    shared = {"horizon": top.horizon or "infinite", "discount": top.discount}
    stated = {name: value for name, value in table.given().items() if name in shared}
    if "horizon" in stated:
        stated["horizon"] = read_horizon(stated["horizon"]) or "infinite"
    of_task = (
        {"horizon": source.horizon or "infinite", "discount": source.discount} if source else {}
    )
    for name, value in (of_task | stated).items():
        if value != shared[name]:
            owner = "it" if name in stated else table.task
            is_fixed = name in stated or (
                name == "horizon" and source and "stages" in source.document
            )
            remedy = "" if is_fixed else f", or add `{name} = {shared[name]!r}` to this part"
            raise InputError(
                f"{key}: {owner} has the {name} {value}, but all parts share the problem's, which "
                f"is {shared[name]}. Set that to {value}{remedy}"
            )
    own = {
        name: each
        for name, each in (source.document if source else {}).items()
        if name in _OWN_KEYS
    }
    own |= {name: each for name, each in table.given().items() if name in _OWN_KEYS}
    try:
        part = read_scalar(own | shared | {"gain_limit": top.gain_limit}, folder)
    except InputError as error:
        raise InputError(f"{key}.{error}") from None
    if part.system.hides_regime:
        raise InputError(
            f"{key}: a part's regime cannot be hidden. Parts are independent, so solve it as a "
            "problem by itself, or leave out `hidden`"
        )
    return part


def _check_sizes(systems: tuple[Any, ...], steps: int) -> None:
    """Compiled code pads every part to the largest, so that is the size that counts."""
    check_limit("parts", sum(each.controls for each in systems), "controls")
    widest = max(each.controls for each in systems)
    regimes = max(len(each.start_regimes) for each in systems)
    check_limit("horizon", len(systems) * steps * regimes * widest, "steps x regimes x controls")
    distinct = dict.fromkeys(systems)
    laws = [{law for stage in each.stages for law in stage.laws} for each in distinct]
    scenarios = max(sum(len(law.mixture().centres) for law in own) for own in laws)
    check_limit("parts", len(distinct) * scenarios * (1 + widest), "stored numbers")


def _read_mixing(table: Any, states: int, controls: int) -> tuple[Floats, Floats]:
    mixing = _MixingTable.read("mixing", {} if table is None else table)
    if mixing.seed is None:
        Q = _orthogonal("mixing.state", mixing.state, states, "parts by parts")
        return Q, _orthogonal("mixing.control", mixing.control, controls, "all parts' controls")
    if mixing.state is not None or mixing.control is not None:
        raise InputError("mixing: give a seed or the matrices, not both")
    rng = np.random.default_rng(mixing.seed)
    return _random_rotation(states, rng), _random_rotation(controls, rng)


def _orthogonal(key: str, matrix: Floats | None, size: int, meaning: str) -> Floats:
    """The matrix, with the rounding of its entries removed, since the optimum rests on that."""
    if matrix is None:
        return frozen(np.eye(size))
    shaped(key, matrix, (size, size), meaning)
    error = np.abs(matrix.T @ matrix - np.eye(size)).max()
    if error > _ROUNDED:
        raise InputError(
            f"{key}: the matrix is not orthogonal: its product with its transpose is {error:.2g} "
            "from the identity. Only a rotation or reflection keeps the optimum exact. Use the Q "
            "of its QR factorisation, or give mixing a `seed`"
        )
    if error <= _EXACT:
        return matrix
    left, _, right = np.linalg.svd(matrix)
    return frozen(left @ right)


def _random_rotation(size: int, rng: np.random.Generator) -> Floats:
    """Uniform over the orthogonal matrices: the signs undo the bias of the factorisation."""
    Q, triangle = np.linalg.qr(rng.standard_normal((size, size)))
    return frozen(Q * np.sign(triangle.diagonal()))
