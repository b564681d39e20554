"""The stepped estimator beside exact gaps, and what the agreement check adds to a fast gap."""

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from timing import seconds

from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import measure_gap
from iclq_baselines.gap.policy_in_env import measuring

BOX3 = "iclq/Box3-v0"


def behind_a_frame_stack(task: str, seeds: int) -> None:
    """A constant action has an exact gap, which the frame stack cannot change."""
    env = wrappers.FrameStackObservation(gym.make(task), 4)

    def constant(observations: np.ndarray) -> np.ndarray:
        return np.zeros((len(observations), *env.action_space.shape))

    exact = measure_gap(constant, gym.make(task, observation="scale_free")).gap
    results = [measure_gap(constant, env, seed) for seed in range(seeds)]
    worst = max(abs(result.gap / exact - 1) for result in results)
    covered = np.mean([result.low <= exact <= result.high for result in results])
    stepped, tilted = seconds(
        lambda: measure_gap(constant, env), lambda: measure_gap(constant, task), rounds=3
    )
    print(
        f"{task} behind a frame stack, {seeds} seeds: worst error {worst:.2%}, coverage "
        f"{covered:.0%}; {stepped:.1f} s, {stepped / tilted:.0f} times as long as without."
    )


def check(policy: object, env: object) -> None:
    """All that comes before an estimate."""
    with measuring(policy, env, 0):
        pass


def agreement_check() -> None:
    """The checks before a gap, behind wrappers and without, for the same untrained network."""
    wrapped = {
        "RescaleAction and NormalizeObservation": wrappers.NormalizeObservation(
            wrappers.RescaleAction(gym.make(BOX3), np.float32(0), np.float32(1))
        ),
        "VecNormalize, 8 envs in a DummyVecEnv": VecNormalize(make_vec_env(BOX3, 8)),
        "VecNormalize, 256 native envs": VecNormalize(make_sb3_env(BOX3, 256)),
    }
    bare = gym.make(BOX3)
    bare_model = PPO("MlpPolicy", bare, n_steps=64)
    for name, env in wrapped.items():
        model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64)
        wrapped, plain = seconds(
            lambda model=model, env=env: check(model, env), lambda: check(bare_model, bare)
        )
        print(f"{name}: the check adds {1000 * (wrapped - plain):.0f} ms.")


if __name__ == "__main__":
    agreement_check()
    behind_a_frame_stack(BOX3, seeds=20)
    behind_a_frame_stack("iclq/Heavy2-v0", seeds=50)
