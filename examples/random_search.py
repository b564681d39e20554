"""An algorithm of your own: iclq train iclq/Box3-v0 --agent random_search:train --out runs/mine"""

import numpy as np


def train(training):
    """Search for one action on each side of x, by the mean cost of whole episodes."""
    env = training.make_vec(1000, observation="scale_free", autoreset_mode="Disabled")
    rng = np.random.default_rng(training.seed)
    env.reset(seed=training.seed)
    mean, steps = np.zeros((2, *env.single_action_space.shape)), 0

    def policy(observations):
        return mean[(observations[:, 0] < 0).astype(int)]

    while steps < training.steps:
        noise = rng.standard_normal((env.num_envs, *mean.shape))
        candidates, costs = mean + 0.3 * noise, np.zeros(env.num_envs)
        observations, _ = env.reset()
        for t in range(training.horizon or 30):
            sides = (observations[:, 0] < 0).astype(int)
            observations, rewards, terminated, truncated, _ = env.step(
                candidates[np.arange(len(sides)), sides]
            )
            costs -= training.discount**t * rewards
            steps += env.num_envs
            if (terminated | truncated).any():
                break
        scores = (costs - costs.mean()) / costs.std()
        mean = np.clip(mean - np.tensordot(scores, noise, 1) / env.num_envs, -1, 1)
        training.report(steps, policy)
    return policy
