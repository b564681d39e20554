"""From a task and a policy to a dataset."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_agents.datasets.behaviour import Behaviour
from iclq_agents.runs.train import task_name
from iclq_baselines import Gap, heuristic, measure_gap
from iclq_baselines.policies.global_randomness import borrowed_generators
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, require_extra
from iclq_gym.formats.files import PathLike
from iclq_gym.limits import check_limit
from iclq_gym.problem import Problem, ProblemSource, load_problem
from iclq_gym.tasks import TIME_LIMIT, find_task

FORMAT_VERSION = 1
_TRUTH_PATHS, _REFERENCE_PATHS = 2**16, 2**14


class Dataset(NamedTuple):
    """A dataset that `make_dataset` wrote.

    Attributes:
        id: What `minari.load_dataset` takes.
        folder: Where it is.
        gap: The true gap and cost of the policy that played it, noise included.

    Examples:
        >>> make_dataset("iclq/Box3-v0", episodes=2, root="datasets").folder.name
        'optimal-v0'
    """

    id: str
    folder: Path
    gap: Gap


def make_dataset(
    task: ProblemSource,
    policy: Any = "optimal",
    *,
    episodes: int = 1000,
    noise: float = 0.0,
    observation: str = "features",
    action: str = "gain",
    seed: int = 0,
    name: str | None = None,
    dataset_id: str | None = None,
    root: PathLike | None = None,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
    mapping: str = CLOSEST,
) -> Dataset:
    """Record a policy's episodes as a Minari dataset, with its true cost and the optimal cost.

    It needs the `datasets` extra.

    Args:
        task: A task id, a problem file, a dict or a Problem.
        policy: A heuristic's name, or anything that `measure_gap` takes.
        episodes: How many to record.
        noise: The deviation of normal noise on each "gain" action, which is then clipped.
        observation: The environment's option of that name.
        action: The environment's option of that name.
        seed: Seeds the episodes and the noise.
        name: The policy's name in the metadata and in the default id.
        dataset_id: By default iclq/TASK/NAME-v0.
        root: The folder of all datasets; by default Minari's own.
        overwrite: Whether to replace a dataset of that id.
        progress: Called with the number of episodes so far.
        mapping: The environment's option of that name.

    Returns:
        The dataset's id and folder, and the policy's gap.

    Raises:
        InputError: If an argument cannot be used, or the dataset exists.

    Examples:
        >>> dataset = make_dataset("iclq/Box3-v0", "greedy", episodes=5, root="datasets")
        >>> dataset.id, round(dataset.gap.gap, 4)
        ('iclq/Box3_v0/greedy-v0', 0.0066)
    """
    require_extra("minari", "datasets", "A dataset")
    from iclq_agents.datasets import minari_folder

    problem = load_problem(task)
    for key, number, least in (("episodes", episodes, 1), ("seed", seed, 0)):
        if not isinstance(number, int | np.integer) or number < least:
            raise InputError(f"{key}: expected a whole number of at least {least}, got {number!r}")
    bare = IclqEnv(problem, observation, action, mapping=mapping)
    code, _ = bare.env_options.observation_map.code.bounds()
    width = problem.controls + len(code) + problem.states - 1
    check_limit("episodes", episodes * (problem.horizon or TIME_LIMIT) * width, "stored numbers")
    name = name or (policy if isinstance(policy, str) else "custom")
    # Measuring gets a policy of its own, so that its draws do not change the recorded episodes.
    measured, recorded = (
        heuristic(policy, bare, seed) if isinstance(policy, str) else policy for _ in range(2)
    )
    behaviour = Behaviour(recorded, bare, noise, seed)
    label = f"{name}-noisy" if noise else name
    dataset_id = dataset_id or minari_folder.default_id(task_name(task), label)
    folder = minari_folder.dataset_folder(dataset_id, Path(root) if root else None, overwrite)

    measured = Behaviour(measured, bare, noise, seed) if noise else measured
    gap = measure_gap(measured, bare, seed, paths=_TRUTH_PATHS)
    facts = {"format_version": FORMAT_VERSION, "policy": name, "noise": noise}
    metadata = {
        "dataset_id": dataset_id,
        "algorithm_name": name,
        "description": f"{name} on {task_name(task)}",
        "behaviour_cost": gap.to_dict()["cost"],
        "optimal_cost": gap.optimal_cost,
        "ref_min_score": -_cost_of_acting_at_random(problem),
        "ref_max_score": -gap.optimal_cost,
        "iclq": facts | {"discount": problem.discount} | gap.to_dict(),
    }
    env = _recoverable_env(task, problem, **bare.env_options.keywords)
    seeds = np.random.SeedSequence(seed).generate_state(episodes).tolist()
    with borrowed_generators(seed):
        played = minari_folder.play_episodes(env, behaviour, seeds, progress)
        minari_folder.write_dataset(folder, env, metadata, played)
    return Dataset(dataset_id, folder, gap)


def _recoverable_env(task: ProblemSource, problem: Problem, **options: Any) -> gym.Env[Any, Any]:
    """An environment whose spec, which Minari stores, names no file."""
    if isinstance(task, str) and (registered := find_task(task)):
        return gym.make(registered.id, **options)
    return gym.make("iclq/Custom-v0", problem=problem.to_dict(), **options)


def _cost_of_acting_at_random(problem: Problem) -> float:
    """Minari's lower reference: uniform "gain" actions, for as long as an episode lasts."""
    if problem.horizon is None:
        problem = load_problem(_without_terminal_cost(problem.to_dict()) | {"horizon": TIME_LIMIT})
    env = IclqEnv(problem)
    return measure_gap(heuristic("random", env), env, paths=_REFERENCE_PATHS).cost


def _without_terminal_cost(document: dict[str, Any]) -> dict[str, Any]:
    """An infinite horizon ignores one that it was given, so an episode cut short must too."""
    if "parts" in document:
        return document | {"parts": list(map(_without_terminal_cost, document["parts"]))}
    return document | {"cost": document["cost"] | {"terminal": 0.0}}
