"""A user's policy, seen as a map from batches of states to the controls that the env applies."""

import inspect
from typing import Any

import numpy as np

from iclq_baselines.env_view import EnvView
from iclq_gym.arrays import SIGNS, Floats, Ints
from iclq_gym.errors import InputError, NanAction
from iclq_gym.limits import BLOW_UP

_PROBE_ROWS = 1024
_SAME = 1e-4  # float32 networks differ by less than this from one batch position to another


class Actor:
    def __init__(self, policy: Any, view: EnvView, deterministic: bool) -> None:
        self.policy, self.view, self.conventions = policy, view, view.conventions
        self.problem = view.conventions.problem
        self.memory: Any = None
        self._options: dict[str, Any] | None = None
        if hasattr(policy, "predict"):
            accepted = inspect.signature(policy.predict).parameters
            takes_all = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
            offered = {"state": None, "episode_start": None, "deterministic": deterministic}
            self._options = {k: v for k, v in offered.items() if takes_all or k in accepted}
        elif not callable(policy):
            raise InputError(f"policy: expected predict() or a function, got {policy!r:.60}")
        self.is_recurrent = False
        self._check_rows_are_independent()

    def forget(self) -> None:
        """Start new episodes."""
        self.memory = None

    def reorder(self, rows: Ints) -> None:
        """Let the memory follow paths that were resampled."""
        self.memory = _take(self.memory, rows)

    def controls(self, t: int, regime: Ints, x: Floats, size: Floats) -> Floats:
        """u / size. Past the blow-up limit a policy keeps the gain that it has there."""
        actions = self._actions(np.full(len(x), t), regime, x)
        if self.conventions.action == "gain":
            return self.conventions.to_controls(t, x / size, actions)[0]
        shrink = BLOW_UP / np.maximum(np.abs(x), BLOW_UP)
        return self.conventions.to_controls(t, x * shrink, actions)[0] / (size * shrink)[:, None]

    def gains_at(self, size: float, draws: int, t: int = 0) -> Floats:
        """The gains [regime, side, draw, n] at one |x|, with no memory."""
        regime, side, _ = np.indices((self.problem.regimes, 2, draws)).reshape(3, -1)
        self.forget()
        gains = self.controls(t, regime, SIGNS[side] * size, np.full(len(side), size))
        return gains.reshape(self.problem.regimes, 2, draws, -1)

    def table(self) -> Floats | None:
        """The policy's gains [t, regime, side, n], if that table is all there is to it."""
        conventions, problem = self.conventions, self.problem
        if self.is_recurrent or (conventions.observation, conventions.action) != (
            "scale_free",
            "gain",
        ):
            return None
        shape = (problem.steps, problem.regimes, 2)
        t, regime, side = np.indices(shape).reshape(3, -1)
        rng = np.random.default_rng(0)
        actions = np.empty((len(t), problem.controls))
        for rows in np.array_split(np.arange(len(t)), -(-len(t) // _PROBE_ROWS)):
            actions[rows] = self._actions(t[rows], regime[rows], SIGNS[side[rows]])
            again = rng.permutation(np.resize(rows, 4 * _PROBE_ROWS))
            if not _same(
                self._actions(t[again], regime[again], SIGNS[side[again]]), actions[again]
            ):
                return None
        ones = np.ones(2 * problem.regimes)
        by_step = enumerate(actions.reshape(problem.steps, len(ones), -1))
        gains = [conventions.to_controls(step, ones, rows)[0] for step, rows in by_step]
        return np.reshape(gains, (*shape, -1))

    def _actions(self, t: Ints, regime: Ints, x: Floats) -> Floats:
        actions = self._ask(self.view.show(self.conventions.observe(t, regime, x)))
        actions = np.asarray(actions.detach().cpu() if hasattr(actions, "detach") else actions)
        if actions.ndim == 1 and len(actions) == len(x):
            actions = actions[:, None]
        if actions.shape[:1] == x.shape:
            actions = self.view.act(actions)
        if actions.shape != (len(x), self.problem.controls) or actions.dtype.kind not in "fiu":
            raise InputError(
                f"policy: given a batch of {len(x)} observations it must return numbers of shape "
                f"{(len(x), self.problem.controls)}, not {actions.shape}"
            )
        if np.isnan(actions).any():
            raise NanAction("policy: it returned an action that contains NaN")
        return np.array(actions, dtype=np.float64, order="C")

    def _ask(self, observations: Any) -> Any:
        if self._options is None:
            return self.policy(observations)
        starts = np.full(len(observations), self.memory is None)
        live = {"state": self.memory, "episode_start": starts}
        options = {name: live.get(name, value) for name, value in self._options.items()}
        answer = self.policy.predict(observations, **options)
        if not isinstance(answer, tuple):
            return answer
        actions, self.memory = answer
        self.is_recurrent |= self.memory is not None
        return actions

    def _check_rows_are_independent(self) -> None:
        """Refuse memory that is not handed back as state, and rows that affect each other."""
        half = _PROBE_ROWS // 2
        regime = np.zeros(_PROBE_ROWS, dtype=np.int64)
        first = np.zeros_like(regime)
        later = first + min(1, self.problem.steps - 1)

        def act(t: Ints, left: float, right: float) -> tuple[Floats, Floats]:
            actions = self._actions(t, regime, np.repeat([left, right], half))
            return actions[:half], actions[half:]

        _, beside_others = act(first, -2.0, 1.0)
        if self.is_recurrent:
            return
        after_different_pasts = act(later, 1.0, 1.0)
        _, beside_equals = act(first, 1.0, 1.0)
        if _differ(*after_different_pasts) or _differ(beside_others, beside_equals):
            raise InputError(
                "policy: its action for an observation depends on earlier calls or on other rows "
                "of the batch. Give a recurrent policy a predict(observation, state, "
                "episode_start) that returns (actions, state), and draw any noise row by row"
            )


def _same(left: Floats, right: Floats) -> bool:
    return np.allclose(left, right, rtol=_SAME, atol=_SAME)


def _differ(left: Floats, right: Floats) -> bool:
    """Whether two samples of actions differ in their mean by more than chance can explain."""
    left, right = left.clip(-1e30, 1e30), right.clip(-1e30, 1e30)
    error = np.sqrt((left.var(axis=0) + right.var(axis=0)) / len(left))
    rounding = _SAME * (1 + np.abs(left.mean(axis=0)))
    return bool((np.abs(left.mean(axis=0) - right.mean(axis=0)) > 7 * error + rounding).any())


def _take(memory: Any, rows: Ints) -> Any:
    if memory is None:
        return None
    if isinstance(memory, dict):
        return {key: _take(part, rows) for key, part in memory.items()}
    if isinstance(memory, tuple | list):
        parts = [_take(part, rows) for part in memory]
        return type(memory)(*parts) if hasattr(memory, "_fields") else type(memory)(parts)
    shape = tuple(getattr(memory, "shape", ()))
    if len(shape) == 3 and shape[1] == len(rows):  # [layers, batch, units], as torch has it
        return memory[:, rows]
    if shape[:1] == (len(rows),):
        return memory[rows]
    if not shape and np.isscalar(memory):
        return memory
    raise InputError("policy: its state must be arrays of [batch, ...] or [layers, batch, units]")
