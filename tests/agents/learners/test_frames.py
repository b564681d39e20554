"""An agent is scored on the frames that it was trained on."""

import jax
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

import iclq_gym
from hidden_cases import HIDDEN1
from iclq_agents.jax.frame_stack import FrameStack
from iclq_agents.learners.frames import OnFrames

ON_FRAMES = OnFrames(lambda frames, deterministic: frames, 3)  # its "action" is what it sees


def test_they_are_those_of_sb3s_stack_over_two_episodes():
    env = VecFrameStack(make_vec_env(HIDDEN1, 2, seed=0), 3)
    stacked, state, done = env.reset(), None, np.ones(2, bool)
    for _ in range(16):
        seen, state = ON_FRAMES.predict(np.split(stacked, 3, axis=1)[-1], state, done)
        np.testing.assert_array_equal(seen, stacked)
        stacked, _, done, _ = env.step(np.zeros((2, 2)))


def test_they_are_those_of_the_jax_stack():
    env = FrameStack(iclq_gym.jax.make(HIDDEN1)[0], 3)
    step, (first, *keys) = jax.jit(env.step), jax.random.split(jax.random.key(0), 17)
    (stacked, inner), state, done = env.reset(first), None, True
    for key in keys:
        seen, state = ON_FRAMES.predict(np.split(stacked, 3)[-1], state, done)
        np.testing.assert_array_equal(seen, stacked)
        stacked, inner, _, done, _ = step(key, inner, np.zeros(2))
