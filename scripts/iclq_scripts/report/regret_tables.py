"""The tables of what training cost. With no regret recorded, each is its header alone."""

from collections.abc import Sequence

from iclq_agents.studies.agent_regret import has_regret, infeasible_share, regret_per_episode
from iclq_agents.studies.statistics import task_median
from iclq_agents.studies.summary import Summary
from iclq_scripts.report.cells import (
    NOT_RECORDED,
    Cell,
    gap_cell,
    heading,
    own_first,
    regret_cells,
)


def regret_table(summary: Summary) -> list[list[str]]:
    """The ranked learners, by their regret scores. Those that have none come last."""
    standings = [each for each in summary.ranking if each.agent in summary.learners]
    known = sorted(
        (each for each in standings if each.regret_score),
        key=lambda each: (-each.tasks, each.regret_score and each.regret_score.value),
    )
    others = [each for each in standings if known and not each.regret_score]
    rows = [[each.agent, *regret_cells(summary, each)] for each in known + others]
    return [["agent", "regret score", "infeasible steps"], *rows]


def short_regret_table(summary: Summary) -> list[list[str]]:
    """For a terminal: the agents that have a regret score."""
    return [row for row in regret_table(summary) if row[1] != NOT_RECORDED]


def regret_by_task(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    """The median regret for each episode, of the learners that recorded any."""
    agents = _with_regret(summary, agents)
    rows = [[task, *(_regret(summary, task, each) for each in agents)] for task in summary.tasks]
    return [["task", *(heading(summary, agent) for agent in agents)], *(rows if agents else [])]


def infeasible_by_task(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    """The mean share of infeasible steps, likewise."""
    agents = _with_regret(summary, agents)
    rows = [[task, *(_share(summary, task, each) for each in agents)] for task in summary.tasks]
    return [["task", *(heading(summary, agent) for agent in agents)], *(rows if agents else [])]


def _with_regret(summary: Summary, agents: Sequence[str] | None) -> list[str]:
    chosen = own_first(summary, agents)
    return [agent for agent in chosen if any(run.regret for run in summary.runs_of(agent))]


def _regret(summary: Summary, task: str, agent: str) -> Cell:
    if (runs := summary.cells.get((task, agent))) is None:
        return gap_cell(None)
    if not has_regret(runs):
        return Cell(NOT_RECORDED, None)
    return gap_cell(task_median([regret_per_episode(run) for run in runs]))


def _share(summary: Summary, task: str, agent: str) -> Cell:
    if (runs := summary.cells.get((task, agent))) is None:
        return gap_cell(None)
    share = infeasible_share([runs])
    return Cell(NOT_RECORDED, None) if share is None else gap_cell(share)
