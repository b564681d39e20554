"""RLlib's PPO on Box3, with two remote env runners, and the gap of its mean action."""

import gymnasium as gym
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.tune import register_env

from iclq_baselines import measure_gap

task = "iclq_gym:iclq/Box3-v0"
register_env("box3", lambda config: gym.make(task))
algorithm = (
    PPOConfig()
    .environment("box3")
    .env_runners(num_env_runners=2, num_envs_per_env_runner=8)
    .training(gamma=1.0, lambda_=0.8, lr=1e-3, num_epochs=4, minibatch_size=512, vf_clip_param=1e9)
    .rl_module(model_config={"fcnet_hiddens": [32, 32]})
    .debugging(seed=0)
    .build_algo()
)
for _ in range(10):
    algorithm.train()
module = algorithm.get_module()


def policy(observations):  # the mean of the action distribution
    outputs = module.forward_inference({"obs": torch.as_tensor(observations)})
    return outputs["action_dist_inputs"][:, :3]


result = measure_gap(policy, gym.make(task))
print(result)
algorithm.stop()
