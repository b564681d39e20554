"""The states and controls at which a user asks for values: checked, broadcast and flattened."""

from typing import Any, NamedTuple

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, Ints, probabilities
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.problem import Problem


class Queries(NamedTuple):
    """A batch, and the shape that its answers take."""

    shape: tuple[int, ...]
    t: Ints
    regime: Ints
    x: Floats
    u: Floats | None

    @classmethod
    def of(
        cls, problem: Problem, t: Any, regime: Any, x: Any, u: Any = None, belief: Any = None
    ) -> "Queries":
        """With an infinite horizon, every step is step 0.

        Raises:
            InputError: If an argument is out of range, or they do not broadcast.
        """
        system = problem.system
        steps = _steps(problem, t, has_control=u is not None)
        if system.hides_regime:
            regimes = _hidden_rows(problem, steps, regime, belief)
            regime_shape = regimes.shape[-1:]
        elif belief is None:
            regimes = _regimes(problem, 0 if regime is None else regime)
            regime_shape = system.regime_shape
        else:
            raise InputError("belief: this problem's regime is seen, so pass `regime`")
        # Each argument, with the axes that one entry of it has.
        given = {
            "t": (steps, ()),
            "regime": (regimes, regime_shape),
            "x": (
                _finite("x", system.complete(_numbers("x", x)), system.state_shape),
                system.state_shape,
            ),
        }
        if u is not None:
            given["u"] = (_finite("u", _numbers("u", u), (system.controls,)), (system.controls,))
        shapes = {key: array.shape[: array.ndim - len(own)] for key, (array, own) in given.items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(f"the batches have shapes that do not broadcast: {shapes}") from None
        flat: dict[str, Any] = {
            key: np.broadcast_to(array, (*shape, *own)).reshape(-1, *own)
            for key, (array, own) in given.items()
        }
        return cls(shape, flat["t"], flat["regime"], flat["x"], flat.get("u"))


def _numbers(key: str, given: Any) -> Floats:
    try:
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected numbers, got {given!r:.60}") from None


def _finite(key: str, array: Floats, own: tuple[int, ...]) -> Floats:
    if (own and array.shape[-1:] != own) or not np.isfinite(array).all():
        of_shape = f" of shape [..., {own[0]}]" if own else ""
        raise InputError(f"{key}: expected finite numbers{of_shape}")
    return array


def _steps(problem: Problem, t: Any, has_control: bool) -> Ints:
    steps = _numbers("t", t)
    if problem.horizon is None:
        return np.zeros(steps.shape, dtype=np.int64)
    if has_control and (steps == problem.horizon).any():
        raise InputError(f"t: no control is applied at the horizon, {problem.horizon}")
    return _below("t", steps, np.array(problem.horizon + 1))


def _regimes(problem: Problem, regime: Any) -> Ints:
    """One number serves for all parts."""
    own, regimes = problem.system.regime_shape, _numbers("regime", regime)
    if own and regimes.shape[-1:] not in ((), own):
        raise InputError(f"regime: expected the shape [..., {own[0]}], with one for each part")
    counts = np.reshape(problem.system.regime_counts, own)
    return _below("regime", regimes + np.zeros(own), counts)


def _hidden_rows(problem: Problem, steps: Ints, regime: Any, belief: Any) -> Any:
    """A regime stands for the belief that is certain of it."""
    system: BeliefSystem[Any] = BeliefSystem.of(problem.system)
    if regime is None and belief is not None:
        given = _finite("belief", _numbers("belief", belief), system.regime_counts)
        beliefs = probabilities("belief", given)
    elif regime is not None and belief is None:
        beliefs = np.eye(problem.regimes)[_regimes(problem, regime)]
    elif regime is None and not steps.any():
        beliefs = system.start_regimes
    else:
        raise InputError("belief: the regime is hidden, so give either this or a known `regime`")
    rows = system.with_evidence(np.zeros(beliefs.shape[:-1]))
    rows[..., system.belief_columns] = beliefs
    return rows


def _below(key: str, numbers: Floats, counts: Ints) -> Ints:
    if not ((numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < counts)).all():
        each = ", one for each part" if counts.ndim else ""
        raise InputError(f"{key}: expected whole numbers from 0 to {counts - 1}{each}")
    return np.asarray(numbers).astype(np.int64)
