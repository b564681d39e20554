"""The gradients that an on-policy model would take from its next batches."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Sequence

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from iclq_baselines.adapters.sb3 import fresh_gsde_noise
from iclq_baselines.diagnosis.gradient import flat_gradient
from iclq_baselines.policies.batches import round_up
from iclq_baselines.solver.excess import BREAKDOWN_STEPS
from iclq_baselines.wrapped_envs.users_files import in_a_copy
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

# Environments that start together stay in step, so batches differ by their place in an episode.
_LEAST_STEPS = 128  # of each environment, over all batches; whole episodes are taken beyond that
_MOST_BATCHES = 64


def batch_gradients(
    model: OnPolicyAlgorithm, wrapped: WrappedEnv, parameters: Sequence[torch.nn.Parameter]
) -> Iterator[Floats]:
    """The policy gradient of each of several rollouts, as the model's own code collects them.

    A rollout has the model's own advantages, and counts whole. No bonus for entropy is added.
    """
    env = _copy_to_train_on(wrapped, model.n_envs)
    with in_a_copy():
        twin = _twin_on(model, env)
    callback = twin._init_callback(None)
    steps = round_up(_LEAST_STEPS, wrapped.episode_steps or BREAKDOWN_STEPS)
    for _ in range(min(math.ceil(steps / model.n_steps), _MOST_BATCHES)):
        # Collecting draws new gSDE noise, and the model is to go on with the noise that it had.
        with fresh_gsde_noise(model, 1), in_a_copy():
            twin.collect_rollouts(env, callback, twin.rollout_buffer, model.n_steps)
        [batch] = twin.rollout_buffer.get(batch_size=None)
        advantages = batch.advantages
        if model.normalize_advantage and len(advantages) > 1:  # type: ignore[attr-defined]
            advantages = advantages - advantages.mean()  # their scale turns no gradient
        with torch.enable_grad():
            _, log_density, _ = model.policy.evaluate_actions(batch.observations, batch.actions)
            gradient = flat_gradient((advantages * log_density).mean(), parameters)
        yield gradient


def _copy_to_train_on(wrapped: WrappedEnv, width: int) -> VecEnv:
    if isinstance(wrapped.env, VecEnv):
        if wrapped.env.num_envs != width:
            raise InputError(
                f"the model's batches come from {width} environments, and the one given has "
                f"{wrapped.env.num_envs}"
            )
        return wrapped.copy_with_time_limits()
    if not isinstance(wrapped.env, gym.Env):
        raise InputError("a model collects its batches from a VecEnv or a single environment")
    return DummyVecEnv([wrapped.copy_with_time_limits] * width)


def _twin_on(model: OnPolicyAlgorithm, env: VecEnv) -> OnPolicyAlgorithm:
    """A model with the same networks, and its own of all that collecting a rollout changes."""
    twin = copy.copy(model)
    twin.env, twin.rollout_buffer = env, copy.copy(model.rollout_buffer)  # its reset() allocates
    twin.ep_info_buffer, twin.ep_success_buffer = deque(maxlen=1), deque(maxlen=1)
    env.seed(np.random.randint(2**31))
    twin._last_obs = env.reset()  # type: ignore[assignment]
    twin._last_episode_starts = np.ones(env.num_envs, dtype=np.bool_)
    return twin
