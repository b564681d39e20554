"""Whom a report shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from iclq_agents.studies.results import REFERENCE_MARK, Results
from iclq_agents.studies.summary import Summary
from iclq_gym.errors import InputError, suggestion
from iclq_scripts.display.colours import Look, looks_of

_MOST_OWN, _RIVALS = 5, 3  # lines in a chart; rivals come beside the user's own agents
_MOST_FEATURED = 8  # where all may as well be shown


@dataclass(frozen=True)
class Selection:
    """A report's agents.

    Attributes:
        asked_for: The runs that were asked for, which results.csv and `--json` hold.
        summary: Of those, and under a protocol of its reference runs too.
        featured: The few agents in figures, LaTeX's columns and comparisons of each with each.
        looks: How each agent is drawn.
    """

    asked_for: Results
    summary: Summary
    featured: list[str]
    looks: dict[str, Look]

    @classmethod
    def of(
        cls, results: Results, with_reference: bool = False, names: Sequence[str] = ()
    ) -> "Selection":
        """Of a user's runs; with `names`, of those agents alone.

        Raises:
            InputError: If there are no runs of such an agent.
        """
        shown = results.with_reference() if with_reference or results.protocol else results
        asked_for = shown if with_reference else results
        looks = looks_of(shown.agents)  # whoever is left out below
        if names:
            _check_known(names, shown, has_reference=shown is not results)
            shown, asked_for = shown.only(names), asked_for.only(names)
            asked_for = asked_for if asked_for.records else shown  # only reference runs were named
        summary = Summary(shown)
        return cls(asked_for, summary, summary.agents if names else _featured(summary), looks)


def _check_known(names: Sequence[str], results: Results, has_reference: bool) -> None:
    known = {*results.agents, *(agent.removesuffix(REFERENCE_MARK) for agent in results.agents)}
    for name in names:
        if name not in known:
            hint = "" if has_reference else " For a shipped agent's, add --reference."
            raise InputError(
                f"--agents: there are no runs of {name!r}. {suggestion(name, sorted(known))}{hint}"
            )


def _featured(summary: Summary) -> list[str]:
    learners = summary.learners or summary.agents
    own = summary.own_agents[:_MOST_OWN]
    rivals = [agent for agent in learners if agent not in summary.own_agents]
    if len(learners) <= _MOST_FEATURED:
        return summary.own_agents + rivals
    count = _RIVALS if own else _MOST_OWN
    # The best of each division comes first, so that a general agent meets one of its kind.
    leaders = [standings[0].agent for standings in summary.by_division(rivals).values()]
    chosen = list(dict.fromkeys(leaders + rivals))[:count]
    return own + [agent for agent in rivals if agent in chosen]
