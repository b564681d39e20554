"""When a run has taken more steps than it should."""

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.record import Record

SLACK_FOR_A_ROLLOUT = 0.05  # of the budget: outside a protocol, a shipped agent finishes its last


def is_over_budget(record: Record) -> bool:
    """By any step for a user's own agent, and by more than that slack for a shipped one."""
    slack = 0 if is_users(record.algorithm) else SLACK_FOR_A_ROLLOUT
    return record.steps > (1 + slack) * record.settings.get("steps", 0)


def remark_on_budget(record: Record) -> str:
    """The warning for a run that is over it."""
    budget = record.settings["steps"]
    remark = f"{record.agent} took {record.steps:,} steps, over its budget of {budget:,}"
    if record.protocol:
        remark += f", so it is not ranked under {record.protocol}"
    advice = ". Look at training.steps_left before each step"
    return remark + (advice if is_users(record.algorithm) else "")
