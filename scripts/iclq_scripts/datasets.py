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
from minari.storage import get_dataset_path

from iclq_agents.trainer import task_name
from iclq_baselines import measure_gap
from iclq_baselines.env_view import EnvView
from iclq_baselines.gain_policy import GainPolicy
from iclq_baselines.gap.training_view import view_for
from iclq_gym import InputError
from iclq_gym.envs.conventions import Conventions
from iclq_gym.limits import check_limit
from iclq_gym.tasks import TIME_LIMIT, find_task
from iclq_scripts.output import claim_folder

FORMAT_VERSION = 1
_TRUTH_PATHS = 2**16


class Behaviour:
    """A policy on the bare environment's observations, with normal noise on its actions."""

    def __init__(
        self, name: str, policy: Any, conventions: Conventions, noise: float, seed: int
    ) -> None:
        if not math.isfinite(noise) or (noise and conventions.action != "gain"):
            raise InputError('noise: expected a finite number, and the "gain" action')
        if (conventions.observation, conventions.action) == ("scale_free", "control"):
            raise InputError('action: "control" needs |x|, which "scale_free" does not show')
        if isinstance(policy, np.ndarray):
            policy = GainPolicy.for_view(policy, EnvView(conventions))
        self.name, self.policy, self.noise, self.seed = name, policy, noise, seed
        self.view, self.rng = (
            view_for(policy, EnvView(conventions)),
            np.random.default_rng([seed, 1]),
        )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None
    ) -> tuple[Any, Any]:
        shown = self.view.show(observation)
        if hasattr(self.policy, "predict"):
            actions, state = self.policy.predict(shown, state, episode_start, deterministic=True)
        else:
            actions = self.policy(shown)
        actions = np.reshape(actions, (len(observation), -1))
        if self.view.conventions.action == "gain":
            actions = (actions + self.noise * self.rng.standard_normal(actions.shape)).clip(-1, 1)
        return actions.astype(np.float32), state


def default_id(task: str, behaviour: Behaviour) -> str:
    parts = (Path(task_name(task)).stem, behaviour.name + "-noisy" * bool(behaviour.noise))
    return "iclq/{}/{}-v0".format(*(re.sub(r"\W+", "_", part, flags=re.ASCII) for part in parts))


def dataset_folder(dataset_id: str, root: Path | None, overwrite: bool) -> Path:
    if not re.fullmatch(r"([-\w]+/)*[-\w]+-v\d+", dataset_id, re.ASCII):
        raise InputError(f"id: expected (namespace/)name-v0, got {dataset_id!r}")
    folder = (root or get_dataset_path()) / dataset_id
    claim_folder(folder, ["data"], overwrite)
    return folder


def write_dataset(
    dataset_id: str,
    folder: Path,
    task: str,
    behaviour: Behaviour,
    episodes: int,
    on_episode: Callable[[], None],
) -> dict[str, Any]:
    """Returns the behaviour policy's gap, which is also stored as the metadata "iclq"."""
    conventions = behaviour.view.conventions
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
        data = Path(staging) / "data"
        storage = MinariStorage.new(data, env.observation_space, env.action_space, env.spec)
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": behaviour.name,
                "minari_version": minari.__version__,
                "description": f"{behaviour.name} on {task_name(task)}",
                "behaviour_cost": truth["cost"],
                "optimal_cost": truth["optimal_cost"],
                "iclq": facts | {"discount": problem.discount} | truth,
            }
        )
        storage.update_episodes(_episodes(env, behaviour, episodes, on_episode))
        shutil.rmtree(folder / "data", ignore_errors=True)
        data.rename(folder / "data")
    return truth


def _episodes(
    env: gym.Env[Any, Any], behaviour: Behaviour, count: int, on_episode: Callable[[], None]
) -> Iterator[EpisodeBuffer]:
    for seed in np.random.SeedSequence(behaviour.seed).generate_state(count).tolist():
        observation, info = env.reset(seed=seed)
        observations, infos = [observation], [info]
        steps: list[tuple[Any, ...]] = []
        state, ended = None, False
        while not ended:
            actions, state = behaviour.predict(observation[None], state, np.array([not steps]))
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
