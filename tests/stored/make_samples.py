"""Writes the samples of a format version. Run it with the release that they are to pin.

Usage: python make_samples.py FOLDER
"""

import json
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import SAC

from iclq_agents import train
from iclq_agents.sb3 import ScaleFreePPO, make_sb3_env
from iclq_baselines import measure_gap
from iclq_gym import list_tasks
from iclq_scripts.cli import main

BOX3 = "iclq/Box3-v0"
TINY = {"net_arch": [4], "num_envs": 8}
ON_POLICY = TINY | {"n_steps": 8, "batch_size": 32}
OFF_POLICY = TINY | {"learning_starts": 64, "batch_size": 16, "buffer_size": 512}
# An integer bound, whose gains of at most 0.1 make the "control" box as wide as the "gain" box.
NARROW = """horizon = 3
cost = { R = 1, q = 1, terminal = 1 }
constraint = { lower = 0, upper = 0.1 }
noise = { A = [0.5, -1.2], B = [1.0, 2.0] }
"""
RUNS = {  # the task, the agent, its settings, and whether Ctrl-C stops it half way
    "a2c": (BOX3, "a2c", TINY | {"normalize_observation": True}, False),
    "ars": (BOX3, "ars", {"num_envs": 4, "n_eval_episodes": 4}, False),
    "sac": (BOX3, "sac", OFF_POLICY, True),
    "tqc": (BOX3, "tqc", OFF_POLICY, False),
    "ddpg-control": ("narrow.toml", "ddpg", OFF_POLICY | {"action": "control"}, False),
    "ppo-unclipped": (BOX3, "ppo", ON_POLICY | {"max_grad_norm": np.inf}, True),
    "scale-free-ppo": (BOX3, "scale-free-ppo", ON_POLICY, False),
    "scale-free-td3": (BOX3, "scale-free-td3", OFF_POLICY, True),
    "scale-free-q": (BOX3, "scale-free-q", {"num_envs": 16}, False),
    "model-based": (BOX3, "model-based", {"num_envs": 8}, True),
    "greedy": (BOX3, "greedy", {}, False),
    "own": (BOX3, "__main__:own_agent", {"observation": "scale_free"}, False),
}
STUDY = (
    "bench --tasks narrow.toml --agents ppo model-based greedy --seeds 1 --steps 256 "
    "--set num_envs=8 --set ppo.net_arch=[4] --set ppo.batch_size=32 --out mixed-study"
)


def own_agent(training):
    return lambda seen: seen[:, :1] * np.array([0.5, -0.2, 0.1])


def iclq(line):
    with suppress(SystemExit):
        main(line.split())


def write_runs():
    def interrupt(steps, gap):
        if steps >= 200:
            signal.raise_signal(signal.SIGINT)

    for name, (task, agent, settings, stops) in RUNS.items():
        run = train(
            task, agent, steps=400, settings=settings, progress=interrupt if stops else None
        )
        run.save(f"runs/{name}")


def write_zips():
    def small():
        return {"policy_kwargs": {"net_arch": [4]}, "seed": 0}

    env = make_sb3_env(BOX3, 8, scale_free=True)
    models = {
        "scale-free-ppo": ScaleFreePPO("MlpPolicy", env, n_steps=8, gamma=1, **small()),
        "sac-control": SAC(
            "MlpPolicy", make_sb3_env("narrow.toml", 8, action="control"), **small()
        ),
    }
    gaps = {}
    for name, model in models.items():
        model.learn(128).save(f"{name}.zip")
        gaps[name] = measure_gap(model, model.get_env()).gap
    Path("zips.json").write_text(json.dumps(gaps, indent=1))


def first_steps(env, seed):
    """The spaces' bounds, and the observations and rewards of three steps with fixed actions."""
    shape = env.action_space.shape
    numbers = [env.action_space.high, env.observation_space.high, env.reset(seed=seed)[0]]
    for step in range(3):
        numbers += env.step(np.sin(step + np.arange(np.prod(shape))).reshape(shape))[:2]
    return np.concatenate([np.ravel(each) for each in numbers]).tolist()


def episodes():
    """By id and options: single envs of every task, and some vectors and other modes."""
    played = {task: first_steps(gym.make(task), 7) for task in list_tasks()}
    for task in ("iclq/Regimes1-v0", "iclq/Gaussian1-v0", "iclq/Cone1-v0"):
        for seed in (7, [1, 2]):
            played[f"{task} vector {seed}"] = first_steps(gym.make_vec(task, 2), seed)
        for mode in (("scale_free", "gain"), ("state", "control")):
            env = gym.make("iclq/Custom-v0", problem=task, observation=mode[0], action=mode[1])
            played[f"{task} {' '.join(mode)}"] = first_steps(env, 7)
    return played


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    Path("narrow.toml").write_text(NARROW)
    write_runs()
    write_zips()
    iclq(STUDY)
    iclq(f"dataset {BOX3} --noise 0.3 --episodes 3 --out {Path('datasets').resolve()}")
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in episodes().items())
    Path("episodes.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
