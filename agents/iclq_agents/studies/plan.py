"""From flags and a study file to the list of runs to make."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from iclq_agents.learners.catalogue import AGENTS, check_settings
from iclq_agents.runs.train import resolve_settings, task_name
from iclq_baselines.heuristics import POLICY_NAMES, TABLE_NAMES, is_defined
from iclq_baselines.solver.solve import optimum
from iclq_gym import InputError, Problem, list_tasks, load_problem
from iclq_gym.errors import check_choice
from iclq_gym.formats.files import check_format, read_document
from iclq_gym.formats.validation import Integer, Table, fold_keys
from iclq_gym.tasks import find_task, task_groups

FORMAT_VERSION = 1
_MOST_RUNS = 100_000
_AGENT_GROUPS = {"heuristics": [*TABLE_NAMES, "random"], "all": [*AGENTS, *TABLE_NAMES, "random"]}
_Names = Annotated[
    list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v), Field(min_length=1)
]


class _StudyTable(Table):
    format_version: int = FORMAT_VERSION
    tasks: _Names
    agents: _Names
    seeds: Annotated[Integer, Field(ge=1, le=_MOST_RUNS)] = 5
    steps: Annotated[Integer, Field(ge=1)] | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    task: str
    problem: Problem
    agent: str
    seed: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Study:
    problems: dict[str, Problem]
    settings: dict[str, dict[str, Any]]  # by agent
    seeds: int

    def jobs(self) -> list[Job]:
        """Seed by seed, so that a study that is cut short still covers every task and agent."""
        cells = [
            (task, problem, agent)
            for task, problem in self.problems.items()
            for agent in self.settings
            if is_defined(agent, problem)
        ]
        return [
            Job(*cell, seed, self.settings[cell[2]]) for seed in range(self.seeds) for cell in cells
        ]


def plan_study(file: Path | None, flags: dict[str, Any], overrides: dict[str, Any]) -> Study:
    """Everything that can be checked is checked here, before any run starts."""
    document = {} if file is None else fold_keys("", read_document(file))
    check_format(file, document.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
    table = _StudyTable.read("", document | {k: v for k, v in flags.items() if v is not None})
    problems = _problems(table.tasks, file.parent if file and not flags.get("tasks") else Path())
    names = [part.strip() for entry in table.agents for part in entry.split(",") if part.strip()]
    names = [name if ":" in name else name.lower() for name in names]
    agents = list(dict.fromkeys(each for name in names for each in _AGENT_GROUPS.get(name, [name])))
    if not 0 < (runs := len(problems) * len(agents) * table.seeds) <= _MOST_RUNS:
        raise InputError(f"seeds: a study has 1 to {_MOST_RUNS:,} runs, not {runs:,}")
    own = _overrides_by_agent(agents, table.settings, overrides)
    settings = {
        agent: resolve_settings(
            agent, None, own[agent] if table.steps is None else {"steps": table.steps} | own[agent]
        )
        for agent in agents
    }
    for agent in agents:
        if own[agent] and agent not in POLICY_NAMES:
            check_settings(agent, settings[agent], next(iter(problems.values())))
    for problem in problems.values():
        optimum(problem)
    return Study(problems, settings, table.seeds)


def _problems(entries: list[str], folder: Path) -> dict[str, Problem]:
    problems: dict[str, Problem] = {}
    for entry in entries:
        parts = [entry] if Path(entry).suffix and (folder / entry).is_file() else entry.split(",")
        for part in filter(None, map(str.strip, parts)):
            for source in list_tasks(part.lower()) if part.lower() in task_groups() else [part]:
                is_file = find_task(source) is None and (folder / source).is_file()
                problem, name = (
                    load_problem(folder / source if is_file else source),
                    task_name(source),
                )
                if problems.setdefault(name, problem) != problem:
                    raise InputError(f"tasks: two different problems are named {name}; rename one")
    return problems


def _overrides_by_agent(
    agents: list[str], from_file: dict[str, Any], from_flags: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """A plain key is for every agent; AGENT.key, or a table [settings.AGENT], for one."""
    pairs = []
    for key, value in (*from_file.items(), *from_flags.items()):
        is_table = isinstance(value, dict)
        pairs += [(f"{key}.{k}", v) for k, v in value.items()] if is_table else [(key, value)]
    own: dict[str, dict[str, Any]] = {agent: {} for agent in agents}
    for path, value in sorted(pairs, key=lambda pair: "." in pair[0]):
        agent, _, key = path.rpartition(".")
        if agent:
            check_choice("settings", agent, agents)
        for each in [agent] if agent else agents:
            own[each][key] = value
    return own
