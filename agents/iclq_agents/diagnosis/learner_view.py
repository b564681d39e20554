"""What a diagnosis needs of a learner beside its policy."""

from collections.abc import Callable, Iterator
from typing import Any

from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats


class LearnerView:
    """That of a bare policy. A library's learners override what more they have."""

    has_critic = False
    discount: float | None = None  # the critic's
    entropy_weight = 0.0  # of the bonus in the critic's target, in the wrappers' rewards
    samples_actions = False  # whether its critic is of the policy as it samples
    is_learner = False  # whether it explores by sampling and `add_noise`, and learns from that
    has_policy_gradient = False
    notes: tuple[str, ...] = ()

    def choose_env(self, given: Any) -> Any:
        """The environment to examine it on, from the one that the user gave, or None."""
        if given is None:
            raise InputError("env: the policy has no environment of its own, so pass one")
        return given

    def critic(self) -> Callable[..., Any]:
        """Its critic, in the wrappers' rewards, as score_critic takes it.

        Raises:
            InputError: If it has one that cannot be reached.
        """
        raise NotImplementedError

    def check_units(self, wrapped: WrappedEnv) -> None:
        """Raise InputError if the critic is known to have learned other rewards than these."""

    def add_noise(self, actions: Batch) -> Batch:
        """The actions with the noise that training adds, beside any that the policy samples."""
        return actions

    def replayed_sizes(self, wrapped: WrappedEnv) -> Floats | None:
        """The |x| of a sample of its replay buffer; None if it has none that shows them."""
        return None

    def parameters(self) -> list[Any]:
        """The tensors that a policy gradient changes."""
        return []

    def batch_gradients(self, wrapped: WrappedEnv) -> Iterator[Floats]:
        """The gradient of the return in `parameters`, as each of several new batches gives it."""
        return iter(())
