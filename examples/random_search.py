"""An algorithm of your own: iclq train iclq/Box3-v0 --agent random_search:train --out runs/mine"""

import numpy as np

ENVS = 1000


def train(training):
    """Search for one action on each side of a scalar x, by the mean cost of whole episodes."""
    env = training.make_vec(ENVS, observation="scale_free", autoreset_mode="Disabled")
    training.score_on(env)
    rng, length = np.random.default_rng(training.seed), training.horizon or 30
    env.reset(seed=training.seed)
    mean = np.zeros((2, *env.single_action_space.shape))
    while training.steps_left >= ENVS * length:
        noise = rng.standard_normal((ENVS, *mean.shape))
        candidates, costs = mean + 0.3 * noise, np.zeros(ENVS)
        observations, _ = env.reset()
        for t in range(length):
            actions = candidates[np.arange(ENVS), sides_of(observations)]
            observations, rewards, terminated, truncated, _ = env.step(actions)
            costs -= training.discount**t * rewards
            if (terminated | truncated).any():
                break
        scores = (costs - costs.mean()) / costs.std()
        mean = np.clip(mean - np.tensordot(scores, noise, 1) / ENVS, -1, 1)
        training.report(training.steps_taken, policy_of(mean))
    tensors = {"mean": mean}
    training.save(tensors)
    return load(tensors, training)


def load(tensors, training):
    """The policy that `train` saved. It needs no wrappers, so it names no environment."""
    return policy_of(tensors["mean"])


def policy_of(mean):
    return lambda observations: mean[sides_of(observations)]


def sides_of(observations):
    return (observations[:, 0] < 0).astype(int)
