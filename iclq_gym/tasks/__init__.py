"""The registered tasks: frozen problem files, listed in index.toml."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym

from iclq_gym.errors import InputError, suggestion

_FOLDER = Path(__file__).parent
CORE, ADAPT = HELD_OUT = ("core", "adapt")  # the families of the protocols' tasks
_LATER_FAMILIES = (*HELD_OUT, "hidden", "probing")  # released suites keep their members
TIME_LIMIT = 100  # steps after which an episode with an infinite horizon is truncated


@dataclass(frozen=True)
class Task:
    """An entry of index.toml."""

    id: str
    family: str
    level: int = 1
    quick: bool = False
    practice: bool = False  # whether a core task has its dials
    adapt_practice: bool = False  # whether an adapt task has
    vector: bool = False  # whether its state is one
    horizon: int | None = None  # repeats the file's, so that registering need not read that
    seed: int | None = None  # with the dials, what generate_problem was given
    dials: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The id without its namespace."""
        return self.id.removeprefix("iclq/")

    @property
    def groups(self) -> list[str]:
        """Its family and its suites."""
        is_open = self.family not in _LATER_FAMILIES
        suites = {
            "quick": self.quick,
            "practice": self.practice,
            "adapt-practice": self.adapt_practice,
            "full": is_open and not self.vector,
            "vector": is_open and self.vector,
            "everything": True,
        }
        return [self.family, *(suite for suite, has_it in suites.items() if has_it)]

    @property
    def file(self) -> Path:
        """Its problem file."""
        return _FOLDER / "data" / f"{self.name}.json"


TASKS = {
    id: Task(id, **entry)
    for id, entry in tomllib.loads((_FOLDER / "index.toml").read_text("utf-8")).items()
}


def list_tasks(group: str = "full") -> list[str]:
    """List the registered tasks.

    Args:
        group: A family such as "heavy", or a suite. "core" and "adapt" have the protocols' tasks,
            and "practice" and "adapt-practice" others like them. Outside those two, "hidden" and
            "probing", "full" has the tasks with a scalar state, "quick" a few of those, and
            "vector" the others. "everything" has all.

    Returns:
        Their ids, which `gym.make` and `load_problem` take.

    Raises:
        InputError: If there is no such group.

    Examples:
        >>> list_tasks("heavy")
        ['iclq/Heavy1-v0', 'iclq/Heavy2-v0', 'iclq/Heavy3-v0']
    """
    if group not in task_groups():
        raise InputError(f"{group!r} is no suite or family. {suggestion(group, task_groups())}")
    return [task.id for task in TASKS.values() if group in task.groups]


def task_groups() -> list[str]:
    """The suites and the families."""
    families = dict.fromkeys(task.family for task in TASKS.values())
    return ["quick", "practice", "adapt-practice", "full", "vector", "everything", *families]


def is_full_id(name: str) -> bool:
    """Whether the name is a task's id with its version; the prefixes may be left out."""
    return _with_namespace(name) in TASKS


def find_task(name: str) -> Task | None:
    """The task of an id. A name such as "Box3" means its latest version, unless a file has it."""
    if is_full_id(name):
        return TASKS[_with_namespace(name)]
    wanted = _with_namespace(name).casefold()
    found = [
        task
        for id, task in TASKS.items()
        if wanted in (id.casefold(), id.rpartition("-v")[0].casefold())
    ]
    return found[-1] if found and not Path(name).is_file() else None


def _with_namespace(name: str) -> str:
    return "iclq/" + name.removeprefix("iclq_gym:").removeprefix("iclq/")


def task_file(name: str) -> Path:
    """The problem file that an id or a path stands for."""
    if task := find_task(name):
        return task.file
    path = Path(name)
    if name.startswith("iclq/") or not (path.suffix or len(path.parts) > 1):
        try:
            exists = path.is_file()
        except OSError:
            exists = False
        if not exists:
            hint = suggestion("iclq/" + name.removeprefix("iclq/"), TASKS)
            raise InputError(f"task: {name!r} is neither a task nor a file. {hint}")
    return path


def declared_episode_steps(horizon: int | None, time_limit: int | None) -> int | None:
    """A spec's max_episode_steps, which some wrappers and libraries cannot do without.

    It lies one past a finite horizon: at the horizon itself it would truncate as well as terminate.
    """
    return horizon + 1 if horizon else time_limit


def check_id_allows(env_id: str, horizon: int | None) -> None:
    """Raise InputError if the id's registered limit on steps would cut episodes short."""
    task = find_task(env_id)
    if task and task.horizon and (horizon is None or task.horizon < horizon):
        raise InputError(
            f"problem: {task.id} truncates episodes after {task.horizon + 1} steps. For a longer "
            "problem, make iclq/Custom-v0"
        )


def register_tasks() -> None:
    """Register every id with Gymnasium. No problem file is read."""
    entry_points = {
        "entry_point": "iclq_gym.envs.single:IclqEnv",
        "vector_entry_point": "iclq_gym.envs.vector:IclqVectorEnv",
    }
    gym.register("iclq/Custom-v0", **entry_points)  # type: ignore[arg-type]
    for task in TASKS.values():
        # An infinite horizon gets Gymnasium's own time limit, which max_episode_steps can raise.
        gym.register(
            task.id,
            kwargs={"problem": task.id} | ({} if task.horizon else {"time_limit": None}),
            max_episode_steps=declared_episode_steps(task.horizon, TIME_LIMIT),
            **entry_points,  # type: ignore[arg-type]
        )
