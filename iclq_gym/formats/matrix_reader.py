"""From a document with `states` to its fields."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from iclq_gym.errors import InputError
from iclq_gym.formats import input_hints
from iclq_gym.formats.noise_tables import read_noise
from iclq_gym.formats.problem_fields import (
    VECTOR_FORMAT,
    CommonTable,
    ProblemFields,
    StartTable,
    checked_starts,
)
from iclq_gym.formats.validation import Array, Integer, Table
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, frozen, semidefinite, shaped, square, square_root
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem

_NO_CONSTRAINT = (
    "With a constraint, no exact optimum is known for matrices. Leave it out, or state the "
    "problem as `parts`: scalar problems with constraints, mixed by rotations."
)


class _MatricesTable(CommonTable):
    states: Annotated[Integer, Field(ge=1)]
    cost: Any
    noise: Any
    start: Any = None

    hints: ClassVar = CommonTable.hints | {
        **dict.fromkeys(input_hints.FIXED_BOUND_KEYS, _NO_CONSTRAINT),
        "stages": "Matrices do not vary with time, except by regimes; `parts` may.",
        "mixing": "It goes with `parts`.",
        "additive": "It belongs in [noise].",
    }


class _CostTable(Table):
    R: Array
    S: Array | None = None
    q: Array
    terminal: Array | None = None

    hints: ClassVar = input_hints.COST_HINTS

    def step_cost(self, states: int, controls: int) -> Floats:
        """[[q, S'], [S, R]]."""
        R = square("cost.R", self.R, controls, "controls by controls")
        q = square("cost.q", self.q, states, "states by states")
        S = np.zeros((controls, states))
        if self.S is not None and (self.S.ndim or self.S):
            S = shaped("cost.S", np.atleast_2d(self.S), S.shape, "controls by states")
        for name, matrix in (("R", R), ("q", q)):
            square_root(f"cost.{name}", matrix)
        form = np.block([[q, S.T], [S, R]])
        return semidefinite("cost", (form + form.T) / 2, "the step cost [[q, S'], [S, R]]")

    def terminal_cost(self, states: int) -> Floats:
        given = np.zeros(()) if self.terminal is None else self.terminal
        terminal = square("cost.terminal", given, states, "states by states")
        return semidefinite("cost.terminal", terminal)


def read_matrices(document: dict[str, Any]) -> ProblemFields:
    if document.get("constraint"):
        raise InputError(f"constraint: {_NO_CONSTRAINT}")
    top = _MatricesTable.read("", {k: v for k, v in document.items() if k != "constraint"})
    states = top.states
    check_limit("states", states, "states")
    check_limit("horizon", top.horizon or 0, "steps")
    noise = read_noise("noise", top.noise, states, Path())
    start = StartTable.read("start", {} if top.start is None else top.start)
    regimes, controls = len(noise.matrix_laws), noise.controls
    check_limit(
        "horizon", (top.horizon or 1) * regimes * (states + controls) ** 2, "stored numbers"
    )
    if top.horizon is None:
        check_limit("states", regimes * states**2, "regimes x states^2 of an infinite horizon")
    # An environment holds each term of additive noise as a whole matrix.
    added = sum(loadings.shape[1] for loadings in noise.additive if loadings is not None)
    check_limit("noise.additive", added * states * (states + controls), "stored numbers")
    with input_hints.noting_cost_by_regime(top.cost, regimes):
        cost = _CostTable.read("cost", top.cost)
        step_cost, terminal = cost.step_cost(states, controls), cost.terminal_cost(states)
    system = MatrixSystem(
        frozen(step_cost),
        frozen(terminal * bool(top.horizon)),
        noise.matrix_laws,
        _start_x(start, states),
        start.regime_chances(regimes, regimes),
    )
    if any(loadings is not None for loadings in noise.additive):
        system = _with_constant(system, noise.additive)
    whole = top.header(VECTOR_FORMAT) | {"states": states, "cost": cost.given()}
    whole |= {"noise": noise.table} | ({"start": start.given()} if start.given() else {})
    return ProblemFields(top.horizon, top.discount, top.gain_limit, system, whole)


def _start_x(start: StartTable, states: int) -> Floats:
    if start.x is None:
        return frozen(np.vstack([np.eye(states), -np.eye(states)]) + 0.0)
    x = start.x.reshape(-1, 1) if states == 1 and start.x.ndim < 2 else np.atleast_2d(start.x)
    return checked_starts(
        shaped("start.x", x, (max(len(x), 1), states), "a list of states, each a row")
    )


def _with_constant(system: MatrixSystem, additive: tuple[Floats | None, ...]) -> MatrixSystem:
    """Additive noise is multiplicative noise on one more state, which stays at 1."""
    last = system.states

    def widened(matrices: Floats) -> Floats:
        return np.insert(np.insert(matrices, last, 0.0, axis=-1), last, 0.0, axis=-2)

    def law_with_constant(law: MatrixLaw, loadings: Floats | None) -> MatrixLaw:
        centres = widened(law.centres)
        centres[:, last, last] = 1.0
        additive = None
        if loadings is not None and loadings.size:
            additive = np.insert(loadings.T, last, 0.0, axis=1)
        return replace(law, centres=centres, spread=widened(law.spread), additive=additive)

    return MatrixSystem(
        frozen(widened(system.cost)),
        frozen(widened(system.terminal)),
        tuple(map(law_with_constant, system.laws, additive)),
        frozen(np.insert(system.start_x, last, 1.0, axis=1)),
        system.start_regimes,
        has_constant=True,
    )
