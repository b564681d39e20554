"""An agent's colour, which is the same in every chart, file and report."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

from iclq_agents.studies.results import REFERENCE_MARK, is_heuristic, is_reference

_OF_MAIN_AGENTS = {
    "ppo": "#0072b2",
    "trpo": "#56b4e9",
    "sac": "#009e73",
    "td3": "#96a100",
    "scale-free-ppo": "#7b4fb5",
    "model-based": "#8c564b",
}
_OF_OTHERS = (
    "#d55e00",
    "#e69f00",
    "#d6277b",
    "#b2182b",
    "#cc79a7",
    "#1b7837",
    "#253494",
    "#ff7f6e",
)
_OF_HEURISTICS = "#6b7683"
BEST_HEURISTIC = "#45505f"


class Look(NamedTuple):
    """How an agent's line is drawn. Reference runs have their agent's colour, and a dashed line."""

    colour: str
    is_dashed: bool


def looks_of(agents: Iterable[str], first: Iterable[str] = ()) -> dict[str, Look]:
    """A colour follows from the name, unless another of these agents has it already.

    Args:
        agents: All that may be drawn together.
        first: Those among them that get to choose first.
    """
    agents, colours = sorted(agents), dict(_OF_MAIN_AGENTS)
    free: list[str] = []
    for name in (agent.removesuffix(REFERENCE_MARK) for agent in (*sorted(first), *agents)):
        if is_heuristic(name):
            colours[name] = _OF_HEURISTICS
        elif name not in colours:
            free = free or list(_OF_OTHERS)
            place = zlib.crc32(name.encode()) % len(_OF_OTHERS)
            wanted = _OF_OTHERS[place:] + _OF_OTHERS[:place]
            colours[name] = next(colour for colour in wanted if colour in free)
            free.remove(colours[name])
    return {
        agent: Look(colours[agent.removesuffix(REFERENCE_MARK)], is_reference(agent))
        for agent in agents
    }
