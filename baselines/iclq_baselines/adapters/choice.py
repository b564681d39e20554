"""Chooses how a policy is called, by its type.

    A Policy                      As it says.
    One of our own policies       As it declares.
    An object with predict()      By the protocol of Stable-Baselines3.
    A module of torch or Flax     On a copy in eval mode.
    Any other function            In the first of the forms in `call_forms.py` that works.

Answer a new odd policy with `Policy`, and not with another guess.
"""

import inspect
from collections.abc import Sequence
from typing import Any

from iclq_baselines.adapters import sb3
from iclq_baselines.adapters.modules import InTraining, copy_in_eval_mode, module_behind
from iclq_baselines.adapters.user_function import UserFunction
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.policy import HOW_TO_DECLARE, Policy
from iclq_baselines.policies.random_policy import RandomPolicy
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError


def adapt(policy: Any, deterministic: bool, env_layers: Sequence[Any]) -> Policy | UserFunction:
    """A `Policy`, or a function for which it remains to find whether it takes batches or tensors.

    Args:
        policy: Anything that `measure_gap` takes, but an array.
        deterministic: False lets it sample its actions.
        env_layers: Those of its environment, which a copy of a module must not take along.

    Raises:
        InputError: If it is no policy, or has a state that nothing could pass back to it.
    """
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, GainPolicy | RandomPolicy):
        return policy.declared()
    if isinstance(policy, type):
        raise InputError(f"policy: {policy.__name__} is a class, not a model. {HOW_TO_DECLARE}")
    if sb3.is_model_or_policy(policy):
        predict, is_sb3s_own = sb3.predict_of(policy), sb3.has_own_predict(policy)
        return UserFunction(predict, deterministic, is_predict=True, is_sb3s_own=is_sb3s_own)
    if has_ancestor(policy, "torch", "ScriptMethod") and policy.owner.getattr("training"):
        raise InTraining("script")  # its method does not lead to a module that could be copied
    if module_behind(policy) is not None:
        policy = copy_in_eval_mode(policy, env_layers)
    if hasattr(policy, "predict"):
        return UserFunction(policy.predict, deterministic, is_predict=True)
    if callable(policy):
        return UserFunction(policy, deterministic)
    raise InputError(
        "policy: expected predict() or a function, got an object of the type "
        f"{type(policy).__name__}. {HOW_TO_DECLARE}"
    )


def owner_of(policy: Any) -> Any:
    """The model behind its bound `predict`, or the table behind a `Policy`; or else the policy."""
    if isinstance(policy, Policy):
        return GainPolicy.behind(policy) or policy
    is_bound_predict = inspect.ismethod(policy) and policy.__name__ == "predict"
    return policy.__self__ if is_bound_predict else policy
