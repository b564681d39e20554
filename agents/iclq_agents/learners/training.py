"""All that a learner is given: environments, a budget, and a way to report its progress."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from iclq_agents.learners.broken_rule import BrokenRule
from iclq_agents.learners.env_maker import EnvMaker, Told, check_env_options
from iclq_agents.learners.named_env import as_scored, listed_wrappers
from iclq_agents.learners.read_settings import ReadSettings
from iclq_agents.offline.fixed_data import OFFLINE_PROTOCOL
from iclq_baselines.policies.batches import to_numpy
from iclq_gym.envs.run_noise import RunNoise
from iclq_gym.envs.usage import Usage
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem

_Env = TypeVar("_Env")
_PATIENCE = 20  # times that `steps_left` may give the same answer before a loop seems endless
_NO_STEPS = "an agent learns from training.dataset() alone, and may not step an environment"
_LARGEST_ITEM = 8  # bytes of a number that a run can store


class Training:
    """All that a learner is given. Your own algorithm is `def train(training) -> policy`.

    Name the environment that the policy acts in with `score_on`, before your first `report` and
    before you return. Its environments never repeat their noise: a seed gives its usual episodes
    once, and after that new ones.

    Args:
        problem: The problem, which the learner does not get to see.
        seed: The run's seed.
        settings: The run's settings, with at least `steps`, `observation` and `action`. The
            environments also follow `mapping`, `time_limit` and `infeasibility_penalty`.
        on_report: Gets the steps so far and the policy, at each `report`.
        protocol: The name of the protocol that the run is under, if any.

    Attributes:
        steps: The budget of environment steps.
        seed: As given.
        settings: As given. A run is refused if your agent leaves one of them unread.
        protocol: As given. Under one, a run with a step over its budget is not ranked.
        discount: The problem's discount.
        horizon: The problem's horizon, or None if it is infinite.

    Examples:
        >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
        >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
        >>> training.steps, training.horizon
        (100, 5)
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        settings: dict[str, Any],
        on_report: Callable[[int, Any], None] = lambda steps, policy: None,
        protocol: str | None = None,
    ) -> None:
        self.seed, self.settings, self.protocol = seed, ReadSettings(settings), protocol
        self.steps: int = self.settings["steps"]
        self.discount, self.horizon = problem.discount, problem.horizon
        self.steps_done = 0  # as it was last reported
        self.usage = Usage(RunNoise(seed))
        if protocol == OFFLINE_PROTOCOL:
            self.usage.refusal = BrokenRule(f"under {protocol}, {_NO_STEPS}")
        self.env_maker = EnvMaker(problem, self.settings, self.usage)
        check_env_options(problem, settings)
        self._taken_when_asked = self._questions_without_progress = 0
        self.saved: dict[str, NDArray[Any]] | None = None
        self.last_policy: Any = None
        self._problem, self._on_report = problem, on_report
        self.scored_env: Any = None
        self.named_wrappers: list[str] = []  # of all that were named, the last one's first
        self.named_episode_steps: int | None = None  # the most that the last one allows

    @property
    def is_offline(self) -> bool:
        """Whether the run's steps are those of a dataset, and it may take none itself."""
        return self.usage.refusal is not None

    @property
    def steps_taken(self) -> int:
        """The steps in this run's environments so far, or those last reported if that is more."""
        return self.usage.steps if self.is_offline else max(self.usage.steps, self.steps_done)

    @property
    def steps_left(self) -> int:
        """What is left of the budget. A `step` of a vector env takes one for each environment.

        In JAX and in other processes it falls only by the steps that you `report`.
        """
        self._questions_without_progress += 1
        if self.steps_taken != self._taken_when_asked:
            self._taken_when_asked, self._questions_without_progress = self.steps_taken, 0
        if self._questions_without_progress == _PATIENCE and not self.steps_counted:
            warn_user(
                "steps_left does not fall. It counts only environments from training.make_env or "
                "make_vec, in this process. Count any other steps yourself, as in JAX, and pass "
                "that number to training.report"
            )
        return max(self.steps - self.steps_taken, 0)

    @property
    def steps_counted(self) -> bool:
        """Whether `steps_taken` is a count; in JAX or in other processes it is only declared."""
        is_all = self.usage.is_whole and self.usage.steps >= max(self.steps_done, 1)
        return is_all or self.is_offline

    def make_env(
        self, *, told_constraint: bool = False, told_regime: bool = False, **options: Any
    ) -> gym.Env[Any, Any]:
        """Make an environment of the problem.

        Args:
            told_constraint: Whether its `info` has "control" and "infeasibility". The run is then
                labelled as told the constraint.
            told_regime: Whether it has a "regime" that is hidden. That labels the run too.
            **options: The environment's options, which override the run's settings, and those of
                any environment that has been named with `score_on`.

        Returns:
            The environment.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> training.make_env(observation="scale_free").observation_space.shape
            (3,)
        """
        return self.env_maker.single(Told(told_constraint, told_regime), options)

    def make_vec(
        self,
        num_envs: int,
        *,
        told_constraint: bool = False,
        told_regime: bool = False,
        **options: Any,
    ) -> gym.vector.VectorEnv:
        """Make a native vector environment of the problem.

        Args:
            num_envs: How many environments step together.
            told_constraint: As for `make_env`.
            told_regime: As for `make_env`.
            **options: As for `make_env`; also `autoreset_mode`, and those of `gym.make_vec`.

        Returns:
            The vector environment.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> training.make_vec(64).action_space.shape
            (64, 3)
        """
        return self.env_maker.vector(num_envs, Told(told_constraint, told_regime), options)

    def make_jax(
        self, told_constraint: bool = False, *, told_regime: bool = False, **options: Any
    ) -> tuple[Any, Any]:
        """Make a JAX environment of the problem. Its steps are not counted, so `report` them.

        Args:
            told_constraint: Whether its `info` has "infeasibility", and you may call its
                `applied_gain` and `gain_boxes`. The run is then labelled as told the constraint.
            told_regime: Whether you may read a hidden regime from its state. That labels it too.
            **options: Those of `iclq_gym.jax.make`, which override the run's settings.

        Returns:
            The environment, and its default parameters.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> env, params = training.make_jax()
            >>> env.action_space(params).shape
            (3,)
        """
        if self.is_offline:
            raise BrokenRule(f"make_jax: offline, {_NO_STEPS}. For `score_on`, use make_env")
        self.usage.lose_count()
        return self.env_maker.jax(Told(told_constraint, told_regime), options)

    def dataset(self, *, told_constraint: bool = False, **options: Any) -> dict[str, NDArray[Any]]:
        """Get the whole budget as recorded steps. The run is then offline, and may take no step.

        They were played by the task's best heuristic, with normal noise of deviation 0.1 on its
        "gain" actions, truncated to [-1, 1]. The same task and seed give the same episodes.

        Args:
            told_constraint: Whether there are also the "controls" that were applied. The run is
                then labelled as told the constraint.
            **options: The `observation`, which by default is as for `make_env`.

        Returns:
            "observations", "actions", "rewards", "next_observations", "terminations",
            "truncations" and "log_probs", each with a row for each step, episode after episode.

        Raises:
            InputError: If the run has taken steps, or is under a protocol for those who do.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> training.dataset()["actions"].shape, training.steps_left
            ((100, 3), 0)
        """
        if not self.is_offline and (self.protocol or self.usage.steps or not self.usage.is_whole):
            raise BrokenRule(
                "dataset: it is for a run that takes no steps and has no JAX environment, under "
                f"{OFFLINE_PROTOCOL} or under no protocol"
            )
        data = self.env_maker.dataset(self.seed, self.steps, Told(told_constraint), options)
        self.usage.steps = self.steps
        self.usage.refusal = self.usage.refusal or BrokenRule(f"offline, {_NO_STEPS}")
        return data

    def score_on(self, env: _Env) -> _Env:
        """Name the environment whose observations and actions the policy uses.

        Environments that you make afterwards have its observation, action and mapping.

        Args:
            env: One from `make_env`, `make_vec` or `make_jax`, inside all your wrappers.

        Returns:
            That same environment.

        Raises:
            InputError: If it is no environment of the run's problem.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> env = training.score_on(gym.wrappers.FrameStackObservation(training.make_env(), 2))
            >>> env.observation_space.shape
            (2, 4)
        """
        if env is not self.scored_env:
            wrapped = as_scored(env, self._problem)
            self.scored_env, names = wrapped.env, listed_wrappers(wrapped)
            self.named_wrappers = names + [
                each for each in self.named_wrappers if each not in names
            ]
            self.named_episode_steps = wrapped.episode_steps
            self.env_maker.follow(wrapped.env_options, wrapped.shown_options)
        return env

    def report(self, steps: int, policy: Any) -> None:
        """Offer the current policy. Call it often: a gap is measured only before a checkpoint.

        Args:
            steps: The environment steps taken so far. Offline, it is ignored.
            policy: Anything that `measure_gap` takes.

        Raises:
            InputError: If no environment has been named with `score_on`.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> env = training.score_on(training.make_env())
            >>> training.report(50, lambda observation: [0, 0, 0])
            >>> training.steps_done
            50
        """
        require_named_env(self)
        self.steps_done, self.last_policy = int(steps), policy
        self._on_report(self.steps_taken, policy)

    def save(self, tensors: Mapping[str, Any]) -> None:
        """Store arrays with the run, from which your `load(tensors, training)` rebuilds the policy.

        Args:
            tensors: Arrays of NumPy, torch or JAX by name, as a `state_dict()` has them. They are
                copied now, in place of any earlier ones, and `load` gets them as NumPy's.

        Raises:
            InputError: If they are not arrays of numbers by name.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> training.save({"weights": np.zeros((4, 3)), "scale": 2.0})
        """
        if not isinstance(tensors, Mapping):
            raise InputError(f"save: expected a dict of arrays, got {tensors!r:.60}")
        self.saved = {name: _storable(name, value) for name, value in tensors.items()}

    def polytopes(self) -> list[tuple[Floats, Floats]]:
        """Tell the constraint H u <= d |x|, for learners that are meant to know it.

        Returns:
            (H [rows, n], d [rows]) for each step, or a single pair if it never changes.

        Raises:
            InputError: If the state is a vector, whose polytope turns with it.

        Examples:
            >>> settings = {"steps": 100, "observation": "features", "action": "gain"}
            >>> training = Training(load_problem("iclq/Box3-v0"), 0, settings)
            >>> [H.shape for H, d in training.polytopes()]
            [(6, 3)]
        """
        if not self._problem.system.is_scalar:
            raise InputError(
                "polytopes: with a vector state the constraint depends on the direction of x; "
                "ask env.unwrapped.polytope() at each step"
            )
        self.usage.told_constraint = True
        polytopes = self._problem.system.blocks[0].polytopes
        return [
            (each.H, each.d) for each in (polytopes if len({*polytopes}) > 1 else polytopes[:1])
        ]

    def __getstate__(self) -> dict[str, Any]:
        """In another process it only makes environments."""
        return vars(self) | {"_on_report": _ignore_report, "last_policy": None, "scored_env": None}


def require_named_env(training: Training) -> None:
    """Raise BrokenRule unless the agent has said which environment its policy acts in."""
    if training.scored_env is None:
        raise BrokenRule(
            "the agent has not named the environment that its policy acts in. After you make and "
            "wrap that environment, add the line: training.score_on(env)"
        )


def _ignore_report(steps: int, policy: Any) -> None:
    pass


def _storable(name: Any, value: Any) -> NDArray[Any]:
    if not isinstance(name, str) or name == "__metadata__":  # safetensors keeps that for itself
        raise InputError(f"save: expected text as each array's name, got {name!r:.60}")
    with suppress(TypeError, ValueError):
        array = np.array(to_numpy(value))
        if array.dtype.kind in "biuf" and array.itemsize <= _LARGEST_ITEM:
            return array
    raise InputError(
        f"save: {name} is no array of real numbers, but {value!r:.60}. Give each array of a nested "
        'dict or list a name of its own, such as "actor.0.weight"'
    )
