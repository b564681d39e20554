"""A user's agent, written as the manual of release 0.4.0 has it. Stored files need it unchanged."""

import numpy as np


def train(training):
    env = training.score_on(training.make_env(observation="scale_free"))
    env.reset(seed=training.seed)
    while training.steps_left:
        _, _, terminated, truncated, _ = env.step(np.zeros(env.action_space.shape))
        if terminated or truncated:
            env.reset()
    shape = (*env.observation_space.shape, *env.action_space.shape)
    weights = np.random.default_rng(training.seed).standard_normal(shape)
    tensors = {"weights": training.settings.get("scale", 0.1) * weights}
    training.save(tensors)
    return load(tensors, training)


def load(tensors, training):
    return lambda batch: np.tanh(batch @ tensors["weights"])
