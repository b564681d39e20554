"""An agent's colour and line, which are the same in every chart, file and report."""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from iclq_agents.learners.catalogue import AGENTS
from iclq_agents.studies.results import REFERENCE_MARK, is_reference
from iclq_baselines.heuristics import POLICY_NAMES

BEST_HEURISTIC = "#45505f"
# Cool colours for the shipped agents, and warm ones for the user's.
_OF_MAIN_AGENTS = {
    "ppo": "#0072b2",
    "trpo": "#56b4e9",
    "sac": "#009e73",
    "jax-sac": "#005a32",
    "td3": "#96a100",
    "scale-free-ppo": "#7b4fb5",
    "homogeneous-dpg": "#1a1a5e",
    "model-based": "#8c564b",
    "log-ppo": "#00a5b8",
}
_OF_OTHER_AGENTS = (
    *("#5f9ea0", "#66a61e", "#4a6fe3", "#b3a2e8", "#2f6f73"),
    *("#7fcdbb", "#54278f", "#6b6e2a", "#9e9ac8", "#3b8ea5", "#01665e"),
)
_OF_USERS = ("#d55e00", "#e69f00", "#d6277b", "#b2182b", "#cc79a7", "#ff7f6e")
_OF_HEURISTICS = "#6b7683"
_DASHED = (4, 2)
_HEURISTICS_DASHES = (
    *((1, 1), (8, 2), (6, 2, 1, 2), (1, 3), (3, 3), (6, 2, 1, 2, 1, 2), (12, 2)),
    *((2, 5), (5, 5), (10, 5)),
    *((2, 1), (8, 2, 2, 2), (1, 2, 1, 5)),
)


class Look(NamedTuple):
    """How an agent's line is drawn. Reference runs have their agent's colour, and dashes."""

    colour: str
    dashes: tuple[int, ...] = ()  # the lengths of dashes and gaps, in widths of the line


def looks_of(agents: Iterable[str]) -> dict[str, Look]:
    """A user's agent gets its colour by its name, unless another of these has that already.

    Once the colours have run out, dashes tell apart those that share one.
    """
    others = [name for name in AGENTS if name not in _OF_MAIN_AGENTS]
    colours = _OF_MAIN_AGENTS | dict(zip(others, itertools.cycle(_OF_OTHER_AGENTS)))
    looks, free = {}, list(_OF_USERS)
    for agent in sorted(agents):
        name = agent.removesuffix(REFERENCE_MARK)
        if name in POLICY_NAMES:
            looks[agent] = Look(_OF_HEURISTICS, _HEURISTICS_DASHES[POLICY_NAMES.index(name)])
            continue
        if name not in colours:
            place = zlib.crc32(name.encode()) % len(_OF_USERS)
            colours[name] = next(c for c in _OF_USERS[place:] + _OF_USERS[:place] if c in free)
            free = [colour for colour in free if colour != colours[name]] or list(_OF_USERS)
        choices = (Look(colours[name], dashes) for dashes in _dashes_for(agent))
        looks[agent] = next(look for look in choices if look not in looks.values())
    return looks


def _dashes_for(agent: str) -> Iterator[tuple[int, ...]]:
    """The usual ones, then dots, and then a dash with ever more dots."""
    yield _DASHED if is_reference(agent) else ()
    yield (1, 1)
    yield from ((6, 1, *(1, 1) * dots) for dots in itertools.count(1))
