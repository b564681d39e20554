"""Keeps the results of different code from standing as those of one agent.

A shipped agent goes on with its stored settings in every release, so only its versions are listed.
A user's own may have changed in any way.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from iclq_agents.learners.agent import Agent
from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.record import Record
from iclq_baselines.heuristics import POLICY_NAMES

IF_ONLY_EDITED = (
    "If no edit since could change a result, pass --same-code (in Python, same_code=True)"
)


def has_changed(agent: Agent, stored_digests: Collection[str | None]) -> bool:
    """Whether a user's agent has stored results, and its code today made none of them."""
    if not (is_users(agent.name) and stored_digests):
        return False
    return agent.source_digest() not in stored_digests


def remarks_on_mixed_code(records: Iterable[Record]) -> list[str]:
    """One for each agent whose runs were not all made by the same source, with its versions."""
    versions: dict[str, Counter[str]] = defaultdict(Counter)
    for record in records:
        if record.algorithm not in POLICY_NAMES and record.status != "failed":
            source = f", source {record.source_digest}" if record.source_digest else ""
            release = record.versions.get("iclq-gym", "of an unknown release")
            versions[record.agent][f"iclq-gym {release}{source}"] += 1
    return [
        f"The runs of {agent} were made by {len(counts)} versions of its code, and are pooled: "
        + "; ".join(f"{count} by {version}" for version, count in sorted(counts.items()))
        + "."
        for agent, counts in sorted(versions.items())
        if len(counts) > 1
    ]
