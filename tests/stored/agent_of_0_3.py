"""Users' agents, written as the manual of release 0.3.0 has it. Stored runs need them unchanged."""

import gymnasium as gym
import numpy as np


def train(training):
    """Its `load` is scored on the environment that it makes, or with `frames` on one it names."""
    env = _make_env(training)
    env.reset(seed=training.seed)
    while training.steps_left:
        _, _, terminated, truncated, _ = env.step(np.zeros(env.action_space.shape))
        if terminated or truncated:
            env.reset()
    rng = np.random.default_rng(training.seed)
    shape = (np.prod(env.observation_space.shape), *env.action_space.shape)
    tensors = {"weights": 0.1 * rng.standard_normal(shape)}
    training.save(tensors)
    return load(tensors, training)


def load(tensors, training):
    _make_env(training)
    return lambda batch: np.tanh(batch.reshape(len(batch), -1) @ tensors["weights"])


def _make_env(training):
    env = training.make_env(observation="scale_free", mapping="gauge")
    if frames := training.settings.get("frames"):
        return training.score_on(gym.wrappers.FrameStackObservation(env, frames))
    return env
