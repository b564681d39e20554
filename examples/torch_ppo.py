"""PPO in plain torch, behind the wrappers that CleanRL uses for continuous actions.

Run it as: python examples/torch_ppo.py
"""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from torch import nn

from iclq_baselines import measure_gap

TASK = "iclq/Box3-v0"
ENVS, STEPS, UPDATES = 16, 60, 30
CLIP, LAMBDA, LEARNING_RATE = 0.2, 0.5, 0.01


def make_env():
    """Each environment has running statistics of its own."""
    env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(gym.make(TASK)))
    env = wrappers.NormalizeObservation(wrappers.ClipAction(env))
    env = wrappers.TransformObservation(env, lambda seen: np.clip(seen, -10, 10), None)
    # CleanRL also discounts by 0.99 and clips rewards at 10. Both would change the problem.
    return wrappers.NormalizeReward(env, gamma=1.0)


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, outputs))


class Agent(nn.Module):
    def __init__(self, inputs, controls):
        super().__init__()
        self.actor_mean, self.critic = network(inputs, controls), network(inputs, 1)
        self.log_std = nn.Parameter(torch.full((controls,), -0.7))

    def forward(self, observations):
        normal = torch.distributions.Normal(self.actor_mean(observations), self.log_std.exp())
        return torch.distributions.Independent(normal, 1)


@torch.no_grad()
def collect(agent, envs, observations):
    """A rollout as one flat batch, and the observations that follow it."""
    steps = []
    for _ in range(STEPS):
        seen = torch.as_tensor(observations)
        distribution = agent(seen)
        actions = distribution.sample()
        observations, rewards, terminated, _, _ = envs.step(actions.numpy())
        outcome = (torch.as_tensor(each, dtype=torch.float32) for each in (rewards, ~terminated))
        steps.append((seen, actions, distribution.log_prob(actions), *outcome))
    seen, actions, log_probs, rewards, goes_on = map(torch.stack, zip(*steps, strict=True))
    values = agent.critic(torch.cat([seen, torch.as_tensor(observations)[None]])).squeeze(-1)
    advantages = torch.zeros_like(values)
    for t in reversed(range(STEPS)):
        later = values[t + 1] + LAMBDA * advantages[t + 1]
        advantages[t] = rewards[t] + goes_on[t] * later - values[t]
    batch = (seen, actions, log_probs, advantages[:-1], (advantages + values)[:-1])
    return [each.flatten(0, 1) for each in batch], observations


def update(agent, optimizer, batch):
    for rows in (chunk for _ in range(3) for chunk in torch.randperm(len(batch[0])).chunk(4)):
        seen, actions, log_probs, advantages, returns = (each[rows] for each in batch)
        advantages = (advantages - advantages.mean()) / advantages.std()
        ratios = (agent(seen).log_prob(actions) - log_probs).exp()
        gains = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
        loss = (agent.critic(seen).squeeze(-1) - returns).square().mean() - gains.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def train(seed=0):
    torch.manual_seed(seed)
    envs = gym.vector.SyncVectorEnv([make_env] * ENVS, autoreset_mode="SameStep")
    agent = Agent(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    optimizer = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, UPDATES)
    observations, _ = envs.reset(seed=seed)
    for _ in range(UPDATES):
        batch, observations = collect(agent, envs, observations)
        update(agent, optimizer, batch)
        schedule.step()
    return agent, envs


if __name__ == "__main__":
    torch.set_num_threads(1)  # networks this small are slower on more
    agent, envs = train()
    print(f"The mean action's gap is {measure_gap(agent.actor_mean, envs).gap:.2%}.")
    print(f"With exploration it is {measure_gap(agent, envs, deterministic=False).gap:.2%}.")
