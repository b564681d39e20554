"""Offline datasets in Minari's format, with their ground truth."""

import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage
from minari.namespace import NAMESPACE_METADATA_FILENAME
from minari.storage import get_dataset_path

from iclq_agents.runs.output import claim_folder
from iclq_agents.runs.train import task_name
from iclq_baselines import heuristic, measure_gap
from iclq_baselines.gap.policy_in_env import prepare
from iclq_baselines.policies.global_randomness import borrowed_generators
from iclq_gym import InputError
from iclq_gym.envs.conventions import Conventions
from iclq_gym.formats.files import write_atomically
from iclq_gym.limits import check_limit
from iclq_gym.tasks import TIME_LIMIT, find_task

FORMAT_VERSION = 1
_TRUTH_PATHS = 2**16
_DATA_FOLDER = "data"  # Minari takes any folder that holds one of this name for a dataset


class Behaviour:
    """A policy on the bare environment's observations, with normal noise on its actions."""

    def __init__(
        self, name: str, policy: Any, conventions: Conventions, noise: float, seed: int
    ) -> None:
        if not math.isfinite(noise) or (noise and conventions.action != "gain"):
            raise InputError('noise: expected a finite number, and the "gain" action')
        if (conventions.observation, conventions.action) == ("scale_free", "control"):
            raise InputError('action: "control" needs |x|, which "scale_free" does not show')
        self.name, self.policy, self.noise, self.seed = name, policy, noise, seed
        self.conventions, self.rng = conventions, np.random.default_rng([seed, 1])
        with borrowed_generators(seed):
            scored = prepare(policy, conventions)
        if scored.shortcut is None:
            raise InputError(f"policy: it needs its own environment, since {scored.why_stepped}")
        self._adapter, self._shortcut = scored.adapter, scored.shortcut

    def predict(self, observation: Any, state: Any = None) -> tuple[Any, Any]:
        """The actions for a batch of observations, and the policy's memory."""
        actions, state = self._adapter.act(self._shortcut.show(observation), state)
        actions = self._shortcut.act(actions)
        if self.conventions.action == "gain":
            actions = (actions + self.noise * self.rng.standard_normal(actions.shape)).clip(-1, 1)
        return actions.astype(np.float32), state


def default_id(task: str, behaviour: Behaviour) -> str:
    """iclq/TASK/POLICY-v0, with the characters that Minari allows."""
    parts = (Path(task_name(task)).stem, behaviour.name + ("-noisy" if behaviour.noise else ""))
    task_part, policy_part = (re.sub(r"\W+", "_", part, flags=re.ASCII) for part in parts)
    if task_part.lower() == _DATA_FOLDER:
        task_part += "_"
    return f"iclq/{task_part}/{policy_part}-v0"


def dataset_folder(dataset_id: str, root: Path | None, overwrite: bool) -> Path:
    """Claim the dataset's folder, under the root or under Minari's own.

    Raises:
        InputError: If Minari could not list a dataset of this id.
    """
    if not re.fullmatch(r"([-\w]+/)*[-\w]+-v(0|[1-9]\d*)", dataset_id, re.ASCII):
        raise InputError(f"id: expected (namespace/)name-v0, got {dataset_id!r}")
    namespace = dataset_id.rpartition("/")[0]
    if len(namespace) == 1 or _DATA_FOLDER in namespace.lower().split("/"):
        raise InputError(
            f"id: the namespace {namespace!r} would stop Minari from listing any dataset. It needs "
            f"two characters or more, and no part named {_DATA_FOLDER!r}"
        )
    root = (root or get_dataset_path()).resolve()  # Minari mishandles a relative one
    for parent in Path(dataset_id).parents[:-1]:
        if (root / parent / _DATA_FOLDER).exists():
            raise InputError(f"id: {parent.as_posix()} is a dataset, and cannot be a namespace too")
    claim_folder(root / dataset_id, [_DATA_FOLDER], overwrite)
    return root / dataset_id


def write_dataset(
    dataset_id: str,
    folder: Path,
    task: str,
    behaviour: Behaviour,
    episodes: int,
    on_episode: Callable[[], None],
) -> dict[str, Any]:
    """Returns the behaviour policy's gap, which is also stored as the metadata "iclq"."""
    conventions = behaviour.conventions
    problem = conventions.problem
    numbers = episodes * (problem.horizon or TIME_LIMIT) * (problem.controls + problem.regimes)
    check_limit("episodes", numbers, "stored numbers")
    scored = behaviour if behaviour.noise else behaviour.policy
    truth = measure_gap(scored, conventions, behaviour.seed, paths=_TRUTH_PATHS).to_dict()
    modes: dict[str, Any] = {"observation": conventions.observation, "action": conventions.action}
    registered = find_task(task)
    env = (
        gym.make(registered.id, **modes)
        if registered
        else gym.make("iclq/Custom-v0", problem=problem.to_dict(), **modes)
    )
    assert env.spec is not None
    facts = {"format_version": FORMAT_VERSION, "policy": behaviour.name, "noise": behaviour.noise}
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as staging:
        data = Path(staging) / _DATA_FOLDER
        storage = MinariStorage.new(data, env.observation_space, env.action_space, env.spec)
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": behaviour.name,
                "minari_version": minari.__version__,
                "description": f"{behaviour.name} on {task_name(task)}",
                "behaviour_cost": truth["cost"],
                "optimal_cost": truth["optimal_cost"],
                "ref_min_score": -_cost_of_acting_at_random(conventions),
                "ref_max_score": -truth["optimal_cost"],
                "iclq": facts | {"discount": problem.discount} | truth,
            }
        )
        with borrowed_generators(behaviour.seed):
            storage.update_episodes(_episodes(env, behaviour, episodes, on_episode))
        shutil.rmtree(folder / _DATA_FOLDER, ignore_errors=True)
        data.rename(folder / _DATA_FOLDER)
    for namespace in folder.parents[: dataset_id.count("/")]:
        if not (namespace / NAMESPACE_METADATA_FILENAME).exists():
            write_atomically(namespace / NAMESPACE_METADATA_FILENAME, "{}")
    return truth


def _cost_of_acting_at_random(conventions: Conventions) -> float:
    """Minari's lower reference: uniform "gain" actions, for as long as an episode lasts."""
    problem = conventions.problem
    if problem.horizon is None:
        cost = problem.to_dict()["cost"] | {"terminal": 0.0}
        problem = problem.replace(horizon=TIME_LIMIT, cost=cost)
    return measure_gap(heuristic("random", problem), problem).cost


def _episodes(
    env: gym.Env[Any, Any], behaviour: Behaviour, count: int, on_episode: Callable[[], None]
) -> Iterator[EpisodeBuffer]:
    for seed in np.random.SeedSequence(behaviour.seed).generate_state(count).tolist():
        observation, info = env.reset(seed=seed)
        observations, infos = [observation], [info]
        steps: list[tuple[Any, ...]] = []
        state, ended = None, False
        while not ended:
            actions, state = behaviour.predict(observation[None], state)
            observation, reward, terminated, truncated, info = env.step(actions[0])
            observations.append(observation)
            infos.append(info)
            steps.append((actions[0], reward, terminated, truncated))
            ended = terminated or truncated
        actions, rewards, terminations, truncations = map(list, zip(*steps, strict=True))
        by_key = {key: np.array([each[key] for each in infos]) for key in info}
        yield EpisodeBuffer(
            None, seed, None, observations, actions, rewards, terminations, truncations, by_key
        )
        on_episode()
