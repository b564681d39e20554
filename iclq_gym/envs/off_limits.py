"""Lets an environment refuse to be asked anything while a policy is measured on copies of it.

A policy or a wrapper that reaches the original, as through a global variable, would see a state
that stands still, and its gap would be wrong. Nothing is written to the environment, and other
threads may go on using it.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from iclq_gym.envs.simulator import Simulator
from iclq_gym.errors import InputError

_OFF_LIMITS: ContextVar[frozenset[Simulator]] = ContextVar("off_limits", default=frozenset())


class EnvOffLimits(InputError):
    """The environment that is being measured was asked for its state, or to change it."""

    def __str__(self) -> str:
        return (
            f"env: the policy or a wrapper reads {self.args[0]}, but only copies of the "
            "environment that was passed are stepped. Move that part into a wrapper that reads "
            "self.unwrapped, and let the policy use its observation alone. Read what never "
            "changes, such as the rows of H, before you measure"
        )


@contextmanager
def off_limits(simulators: Iterable[Simulator]) -> Iterator[None]:
    """Within this, and in this thread, the environments that hold these simulators refuse."""
    token = _OFF_LIMITS.set(_OFF_LIMITS.get().union(simulators))
    try:
        yield
    finally:
        _OFF_LIMITS.reset(token)


class HoldsSimulator:
    """An environment whose every step, reset and question goes through its `simulator`."""

    @property
    def simulator(self) -> Simulator:
        """The running episodes."""
        simulator = self.__dict__["simulator"]
        if simulator in _OFF_LIMITS.get():
            raise EnvOffLimits("the state of the environment")
        return simulator

    @simulator.setter
    def simulator(self, simulator: Simulator) -> None:
        self.__dict__["simulator"] = simulator

    def __getstate__(self) -> dict[str, Any]:
        """A copy, as one made to look ahead, asks for the state too."""
        return self.__dict__ | {"simulator": self.simulator}
