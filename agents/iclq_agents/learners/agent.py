"""An agent as a user names it: by its name, as LABEL=NAME, or as their own function."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from iclq_agents.learners.catalogue import AGENTS, digest_of_shipped, is_users
from iclq_agents.learners.user_code import UserCode, is_importable, name_of
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.errors import InputError, check_choice

AgentSource = str | Callable[..., Any]
_LABEL = re.compile(r"\w[-+\w ]*")  # "." and ":" have their meanings in a setting's key


class Agent(NamedTuple):
    """What is trained, and what its runs are called.

    Attributes:
        name: A shipped agent, a heuristic, or module:callable.
        label: Its name in runs and reports, which by default is that.
        code: A user's functions, where a worker could not import them by that name.
    """

    name: str
    label: str
    code: UserCode | None = None

    @classmethod
    def of(cls, source: "AgentSource | Agent", label: str | None = None) -> "Agent":
        """Check the name, and import it if it is a user's own.

        Raises:
            InputError: If there is no such agent, or the label cannot be used.
        """
        if isinstance(source, Agent):
            return source
        if callable(source):
            name, code = name_of(source), None if is_importable(source) else UserCode.of(source)
        elif isinstance(source, str):
            own_label, name = split_label(source)
            label, code = label or own_label, _checked_code(name)
        else:
            raise InputError(f"agent: expected a name or a function, got {source!r:.60}")
        if label not in (None, name):
            _check_label(str(label))
        return cls(name, label or name, code)

    def user_code(self) -> UserCode | None:
        """Its functions, if it is a user's own."""
        return (self.code or UserCode.named(self.name)) if is_users(self.name) else None

    def source_digest(self) -> str | None:
        """Of the code that would train it now; None for a heuristic."""
        if code := self.user_code():
            return code.digest
        return None if self.name in POLICY_NAMES else digest_of_shipped(self.name)


def split_label(entry: str) -> tuple[str | None, str]:
    """The two sides of LABEL=NAME. The label is None if there is only a name."""
    label, equals, name = entry.rpartition("=")
    return label.strip() if equals else None, name.strip()


def _checked_code(name: str) -> UserCode | None:
    if not is_users(name):
        hint = "Name your own as module:callable, such as mine:train for the file mine.py"
        check_choice("agent", name, (*AGENTS, *POLICY_NAMES), hint)
        return None
    code = UserCode.named(name)
    return code if name.startswith("__main__:") else None


def _check_label(label: str) -> None:
    # Accents, and the vowels of many scripts, are marks on a letter, which \w does not match.
    marks = {ord(each): None for each in label[1:] if unicodedata.category(each).startswith("M")}
    if not _LABEL.fullmatch(label[:1] + label[1:].translate(marks)):
        raise InputError(f"agent: a label has letters, digits, spaces, _, + and -, not {label!r}")
    if label.lower() in (*AGENTS, *POLICY_NAMES):
        raise InputError(f"agent: the label {label!r} is the name of another agent")
