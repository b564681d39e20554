import numpy as np
from stable_baselines3 import A2C

from iclq_agents.sb3 import make_sb3_env
from iclq_agents.sb3.bootstrap import BatchedBootstrap, pop_truncation_values


def first_rewards(callback):
    env = make_sb3_env("iclq/Box3Infinite-v0", 4, time_limit=3)
    model = A2C("MlpPolicy", env, gamma=0.9, n_steps=7, seed=0)
    model.policy.value_net.bias.data.fill_(-50.0)
    return model.learn(28, callback).rollout_buffer.rewards


def test_the_rewards_are_those_that_sb3_would_store():
    np.testing.assert_allclose(first_rewards(BatchedBootstrap()), first_rewards(None), rtol=1e-5)


def test_only_episodes_that_were_cut_are_valued():
    env = make_sb3_env("iclq/Box3Infinite-v0", 3)
    policy, last = A2C("MlpPolicy", env).policy, env.reset()[0]
    infos = [
        {},
        {"terminal_observation": last, "TimeLimit.truncated": False},
        {"terminal_observation": last, "TimeLimit.truncated": True},
    ]
    cut, values = pop_truncation_values(policy, infos, np.array([False, True, True]))
    assert cut == [2]
    assert values == policy.predict_values(policy.obs_to_tensor(last)[0]).item()
