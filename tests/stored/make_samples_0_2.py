"""Writes the samples of what release 0.2.0 added. Run it with that release.

Usage: python make_samples_0_2.py FOLDER
"""

import itertools
import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
from stable_baselines3 import PPO

import iclq_gym
from iclq_agents import train
from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import measure_gap, solve
from iclq_gym import ScaleFree, list_tasks, load_problem
from iclq_scripts.cli import main

TINY = {"net_arch": [4], "num_envs": 8}
ON_POLICY = TINY | {"n_steps": 8, "batch_size": 32}
OFF_POLICY = TINY | {"learning_starts": 64, "batch_size": 16, "buffer_size": 512}
COMPILED = TINY | {"n_steps": 8}
RUNS = {  # the task, the agent, its settings, and whether Ctrl-C stops it half way
    "parts": ("Parts1", "scale-free-ppo", ON_POLICY, True),
    "matrices": ("Matrix2", "ppo", ON_POLICY, False),
    "radial": ("Slanted1", "trpo", ON_POLICY | {"mapping": "radial"}, False),
    "scheduled-noise": ("Box3", "ppo", ON_POLICY | {"log_std_final": -2.0}, True),
    "crossq": ("Box3", "crossq", OFF_POLICY, True),
    "jax": ("Slanted1", "jax-ppo", COMPILED, True),
    "jax-matrices": ("Matrix1", "jax-scale-free-ppo", COMPILED, False),
    "own-parts": ("Parts1", "__main__:half_of_optimal", {"task": "Parts1"}, False),
    "own-matrices": ("Matrix2", "__main__:half_of_optimal", {"task": "Matrix2"}, False),
}
PROBLEM_FILES = {"parts.toml": "HeavyParts1", "matrices.json": "ShakenPendulum"}
STUDY = (
    "bench --tasks Matrix1 --agents ppo greedy --seeds 1 --first-seed 3 --steps 256 "
    "--set num_envs=8 --set ppo.net_arch=[4] --set ppo.batch_size=32 --out study"
)
SEARCH = "tune --tasks Box3 --agent model-based --steps 500 --workers 1 --out search --trials"
MAPPINGS = ("alpha", "radial", "gauge")
MAPPED_TASKS = ("Box3", "Portfolio", "Slanted1", "Cone2", "Seasons1", "Parts2", "Matrix2")
JAX_CASES = (
    ("Box3Markov", {}),
    ("Gaussian1", {"mapping": "radial"}),
    ("Slanted1", {"mapping": "alpha", "observation": "scale_free"}),
    ("Edge1", {"mapping": "gauge", "time_limit": 5}),
    ("HeavyParts1", {"scale_free": True}),
    ("Parts2", {"mapping": "gauge"}),
    ("Matrix2", {}),
    ("ShakenPendulum", {}),
)
STEPS = 14  # past the end of most episodes


def half_of_optimal(training):
    training.make_env(observation="state", action="control")
    gains = solve(training.settings["task"]).gains
    return [each / 2 for each in gains] if isinstance(gains, tuple) else gains / 2


def iclq(line):
    with suppress(SystemExit):
        main(line.split())


def write_runs():
    def interrupt(steps, gap):
        if steps >= 200:
            signal.raise_signal(signal.SIGINT)

    for name, (task, agent, settings, stops) in RUNS.items():
        progress = interrupt if stops else None
        train(task, agent, steps=400, settings=settings, progress=progress).save(f"runs/{name}")
    train("Box3", "ppo", steps=64, settings=ON_POLICY, diagnose=True).save("runs/diagnosed")


def write_zip():
    env = make_sb3_env("Slanted1", 8, mapping="gauge")
    model = PPO("MlpPolicy", env, n_steps=8, gamma=1, policy_kwargs={"net_arch": [4]}, seed=0)
    model.learn(128).save("gauge.zip")
    Path("zips.json").write_text(json.dumps({"gauge": measure_gap(model, env).gap}))


def action_at(step, shape):
    """Some entries lie outside [-1, 1]."""
    return 1.2 * np.sin(step + np.arange(np.prod(shape))).reshape(shape)


def blend(values):
    """One number that changes with any of these, so that wide tasks take no more room."""
    values = np.ravel(values).astype(float)
    return float(values @ (1 + np.cos(np.arange(len(values))) / 2))


def play(env, seed):
    """The spaces' bounds, and all that each step returns. An episode that ends starts anew."""
    numbers = [env.action_space.high, env.observation_space.high, env.reset(seed=seed)[0]]
    for step in range(STEPS):
        *outcome, info = env.step(action_at(step, env.action_space.shape))
        numbers += [*outcome, info["infeasibility"]]
        if isinstance(env, gym.Env) and any(outcome[2:]):
            numbers.append(env.reset()[0])
    return [blend(each) for each in numbers]


def episodes():
    """By id and options: every vector task, and every mapping on each kind of polytope."""
    played = {}
    for task in list_tasks("vector"):
        played[task] = play(gym.make(task), 7)
        played[f"{task} vector"] = play(gym.make_vec(task, 3), 7)
        played[f"{task} control"] = play(gym.make(task, observation="state", action="control"), 7)
        played[f"{task} ScaleFree"] = play(ScaleFree(gym.make(task, observation="state")), 7)
    for name, mapping in itertools.product(MAPPED_TASKS, MAPPINGS):
        task = f"iclq/{name}-v0"
        played[f"{task} {mapping}"] = play(gym.make(task, mapping=mapping), 7)
        played[f"{task} {mapping} vector"] = play(gym.make_vec(task, 2, mapping=mapping), [1, 2])
    return played


def play_in_jax(task, options):
    env, params = iclq_gym.jax.make(task, **options)
    first, *keys = jax.random.split(jax.random.key(7), STEPS + 1)
    observation, state = jax.jit(env.reset)(first, params)
    numbers, step = [observation], jax.jit(env.step)
    for t, key in enumerate(keys):
        action = action_at(t, (env.num_actions,))
        observation, state, reward, done, info = step(key, state, action, params)
        numbers += [observation, reward, done]
        numbers += [info[name] for name in ("final_obs", "discount", "infeasibility")]
    return [blend(each) for each in numbers]


def write_episodes(name, played):
    lines = (
        f"{json.dumps(key)}: {json.dumps([float(f'{each:.9g}') for each in numbers])}"
        for key, numbers in played.items()
    )
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_episodes("episodes.json", episodes())
    write_episodes("jax_episodes.json", {case[0]: play_in_jax(*case) for case in JAX_CASES})
    for name, task in PROBLEM_FILES.items():
        load_problem(task).save(name)
    write_runs()
    write_zip()
    iclq(STUDY)
    iclq(f"{SEARCH} 2")
    iclq(f"dataset Parts1 --noise 0.3 --episodes 3 --out {Path('datasets').resolve()}")
