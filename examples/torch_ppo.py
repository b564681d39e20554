"""PPO in plain torch, behind the wrappers that CleanRL uses for continuous actions.

Run it as: iclq train Box3 --agent examples.torch_ppo:train --steps 30000 --out runs/torch
"""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from torch import nn

ENVS, STEPS = 16, 60
CLIP, LAMBDA, LEARNING_RATE = 0.2, 0.5, 0.01


def make_envs(training, count):
    """They share one normaliser of observations, whose statistics are part of the policy."""
    envs = gym.vector.SyncVectorEnv([lambda: make_env(training)] * count, autoreset_mode="SameStep")
    statistics = envs.get_attr("obs_rms")[0]
    envs.set_attr("obs_rms", statistics)
    return training.score_on(envs), statistics


def make_env(training):
    env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(training.make_env()))
    env = wrappers.NormalizeObservation(wrappers.ClipAction(env))
    env = wrappers.TransformObservation(env, lambda seen: np.clip(seen, -10, 10), None)
    # CleanRL also discounts by 0.99 and clips rewards at 10. Both would change the problem.
    return wrappers.NormalizeReward(env, gamma=training.discount)


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, outputs))


class Agent(nn.Module):
    def __init__(self, envs):
        super().__init__()
        inputs, controls = envs.single_observation_space.shape[0], envs.single_action_space.shape[0]
        self.actor_mean, self.critic = network(inputs, controls), network(inputs, 1)
        self.log_std = nn.Parameter(torch.full((controls,), -0.7))

    def forward(self, observations):
        normal = torch.distributions.Normal(self.actor_mean(observations), self.log_std.exp())
        return torch.distributions.Independent(normal, 1)


@torch.no_grad()
def collect(agent, envs, observations, discount):
    """A rollout as one flat batch, and the observations that follow it."""
    steps = []
    for _ in range(STEPS):
        seen = torch.as_tensor(observations)
        distribution = agent(seen)
        actions = distribution.sample()
        observations, rewards, terminated, truncated, _ = envs.step(actions.numpy())
        goes_on = discount * ~(terminated | truncated)
        outcome = (torch.as_tensor(each, dtype=torch.float32) for each in (rewards, goes_on))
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


def train(training):
    torch.set_num_threads(1)  # networks this small are slower on more
    torch.manual_seed(training.seed)
    envs, statistics = make_envs(training, ENVS)
    agent, updates = Agent(envs), training.steps // (ENVS * STEPS)
    optimizer = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, updates)
    observations, _ = envs.reset(seed=training.seed)
    for _ in range(updates):
        batch, observations = collect(agent, envs, observations, training.discount)
        update(agent, optimizer, batch)
        schedule.step()
        training.report(training.steps_taken, agent)
    tensors = agent.state_dict() | vars(statistics)
    training.save(tensors)
    return load(tensors, training)


def load(tensors, training):
    """The agent that `train` saved, behind the normaliser that it learned with."""
    envs, statistics = make_envs(training, 1)
    vars(statistics).update({name: tensors[name] for name in vars(statistics)})
    agent = Agent(envs)
    agent.load_state_dict({name: torch.as_tensor(tensors[name]) for name in agent.state_dict()})
    return agent
