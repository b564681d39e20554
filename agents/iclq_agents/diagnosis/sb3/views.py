"""The critics, the noise and the data of SB3's models, as a diagnosis needs them."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from iclq_agents.diagnosis.learner_view import LearnerView
from iclq_agents.diagnosis.sb3.own_batches import batch_gradients
from iclq_agents.diagnosis.sb3.replay_sample import sample_of_replay
from iclq_baselines.adapters.normal_actions import why_not_normal
from iclq_baselines.adapters.sb3 import is_sbx_policy
from iclq_baselines.policies.batches import Batch, to_numpy
from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.layers import has_ancestor, has_workers, layers_of
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats


def view_of_model(model: BaseAlgorithm) -> LearnerView:
    """The view of any SB3 model."""
    if isinstance(model, OnPolicyAlgorithm):
        return _OnPolicy(model)
    if isinstance(model, DQN):
        return _Dqn(model)
    if isinstance(model, OffPolicyAlgorithm):
        has_torch_critic = isinstance(getattr(model.policy, "critic", None), torch.nn.Module)
        return _ActorCritic(model) if has_torch_critic else _OffPolicy(model)
    return _Model(model)


class _Model(LearnerView):
    is_learner = True

    def __init__(self, model: BaseAlgorithm) -> None:
        self._model, self.discount = model, getattr(model, "gamma", None)

    def choose_env(self, given: Any) -> Any:
        """A Gymnasium environment lacks the model's VecNormalize, so the model's own goes first."""
        own = self._model.get_env()
        if own is not None and has_workers(vector := layers_of(own)[-1]) and vector.closed:
            own = None
        if own is None or isinstance(given, VecEnv):
            return super().choose_env(given)
        if given is not None and not _lies_within(WrappedEnv.of(given), WrappedEnv(own)):
            raise InputError(
                "env: the model has an environment of its own, with another problem, options or "
                "wrappers. To examine it on this one, pass a VecEnv with all that it was trained on"
            )
        return own

    def critic(self) -> Callable[..., Any]:
        if is_sbx_policy(self._model.policy):
            raise InputError("SBX keeps it in JAX. Pass it to score_critic as a function")
        return self._values()

    def _values(self) -> Callable[..., Any]:
        kind = type(self._model.policy).__name__
        raise InputError(f"{kind} has no `critic`. Pass its own to score_critic as a function")

    def _check_rewards(self, wrapped: WrappedEnv, uses_discounts: bool) -> None:
        normalisers = (layer for layer in wrapped.layers if isinstance(layer, VecNormalize))
        if any(not (each.training or each.norm_reward) for each in normalisers):
            raise InputError(
                "its VecNormalize is set for evaluation, which hides whether the model learned "
                "normalised rewards. Set norm_reward=True if it did, and training=True if not"
            )
        if wrapped.has_scale_free and not uses_discounts:
            raise InputError(
                "behind ScaleFree the model ignores info['discount'], so its critic estimates no "
                "cost of this problem. Use ScaleFreePPO or ScaleFreeReplayBuffer"
            )
        if uses_discounts and not wrapped.has_scale_free:
            raise InputError("it was trained behind ScaleFree; pass an environment with that")


class _OnPolicy(_Model):
    """PPO, A2C and their kin: a critic of states, of the policy as it samples."""

    _model: OnPolicyAlgorithm
    samples_actions = True
    has_critic = has_policy_gradient = True

    def check_units(self, wrapped: WrappedEnv) -> None:
        self._check_rewards(wrapped, _is_ours(self._model, "ScaleFreePPO"))
        # An on-policy model has this attribute only from a VecNormalize, and its zip keeps it.
        was_normalised = self._model._last_original_obs is not None
        if was_normalised and not any(isinstance(each, VecNormalize) for each in wrapped.layers):
            raise InputError(
                "the model was trained behind a VecNormalize, which set the units of its rewards. "
                "Pass the environment with it, as VecNormalize.load restores it"
            )

    def parameters(self) -> list[torch.nn.Parameter]:
        return [each for each in self._model.policy.parameters() if each.requires_grad]

    def batch_gradients(self, wrapped: WrappedEnv) -> Iterator[Floats]:
        self.check_units(wrapped)
        return batch_gradients(self._model, wrapped, self.parameters())

    def _values(self) -> Callable[..., Any]:
        return self._state_values

    def _state_values(self, observations: Batch) -> Floats:
        policy = self._model.policy
        policy.set_training_mode(False)
        values = to_numpy(policy.predict_values(policy.obs_to_tensor(observations)[0]))
        if _is_ours(self._model, "LogPPO"):
            return self._model._values_of(values)  # type: ignore[attr-defined]
        return values


class _OffPolicy(_Model):
    """Any learner with a replay buffer."""

    has_critic = True

    def __init__(self, model: OffPolicyAlgorithm) -> None:
        super().__init__(model)
        # A copy, since noise may have a state. A vector env's is made from that of one row.
        self._noise = copy.deepcopy(getattr(model.action_noise, "base_noise", model.action_noise))
        self._uses_discounts = _is_ours(model.replay_buffer, "ScaleFreeReplayBuffer")
        if self._uses_discounts:  # they take the place of the model's gamma
            self.discount = model.replay_buffer.gamma  # type: ignore[union-attr]
        if model.get_env() is None:
            self.notes = (
                "A loaded model does not say whether its rewards were normalised. They are taken "
                "to be those of the environment that was passed.",
            )

    def check_units(self, wrapped: WrappedEnv) -> None:
        self._check_rewards(wrapped, self._uses_discounts)

    def add_noise(self, actions: Batch) -> Batch:
        if self._noise is None:
            return actions
        policy, noise = self._model.policy, np.array([self._noise() for _ in actions])
        return policy.unscale_action(np.clip(policy.scale_action(actions) + noise, -1, 1))

    def replayed_sizes(self, wrapped: WrappedEnv) -> Floats | None:
        observations = sample_of_replay(self._model)
        observation_map = wrapped.env_options.observation_map
        # The buffer holds observations as they were before a VecNormalize.
        are_raw = all(
            isinstance(layer, VecNormalize) or role_of(layer) is Role.ACTION
            for layer in wrapped.wrappers
        )
        if observations is None or not (are_raw and observation_map.shows_size):
            return None
        return np.abs(observation_map.decode(observations).x)


class _ActorCritic(_OffPolicy):
    """SAC, TQC, TD3, DDPG and their kin. The critic that is scored is the one the actor follows."""

    _model: Any  # no class of SB3 declares the critic and the entropy weight that they share

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.samples_actions = hasattr(model, "ent_coef")
        if self.samples_actions:
            is_learned = model.log_ent_coef is not None
            weight = model.log_ent_coef.detach().exp() if is_learned else model.ent_coef_tensor
            self.entropy_weight = float(weight)

    def check_units(self, wrapped: WrappedEnv) -> None:
        super().check_units(wrapped)
        if self.entropy_weight and (reason := why_not_normal(self._model)):
            raise InputError(f"its entropy bonus needs the law of its actions, and {reason}")

    def _values(self) -> Callable[..., Any]:
        return self._action_values

    def _action_values(self, observations: Batch, actions: Floats) -> torch.Tensor:
        policy = self._model.policy
        policy.set_training_mode(False)
        scaled = torch.as_tensor(policy.scale_action(actions), dtype=torch.float32)
        values = policy.critic(policy.obs_to_tensor(observations)[0], scaled.to(policy.device))
        if isinstance(values, torch.Tensor):  # TQC's quantiles, as [batch, networks, quantiles]
            return values.mean(dim=(1, 2))
        return torch.cat(values, dim=1).amin(dim=1) if self.samples_actions else values[0]


class _Dqn(_OffPolicy):
    _model: DQN

    def _values(self) -> Callable[..., Any]:
        return self._action_values

    def _action_values(self, observations: Batch, actions: Batch) -> Floats:
        policy = self._model.policy
        policy.set_training_mode(False)
        values = to_numpy(policy.q_net(policy.obs_to_tensor(observations)[0]))
        return values[np.arange(len(values)), actions]


def _is_ours(value: object, class_name: str) -> bool:
    """By name, since `iclq_agents.sb3` builds on the diagnosis and cannot be imported here."""
    return has_ancestor(value, "iclq_agents.sb3", class_name)


def _lies_within(given: WrappedEnv, own: WrappedEnv) -> bool:
    """Whether the given environment is the model's own, or that without some wrappers."""
    has_no_others = {*map(type, given.wrappers)} <= {*map(type, own.wrappers)}
    return has_no_others and given.env_options in (own.env_options, own.shown_options)
