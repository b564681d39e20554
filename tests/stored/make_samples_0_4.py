"""Writes the samples of what release 0.4.0 added. Run it with that release.

Usage: python make_samples_0_4.py FOLDER
"""

import json
import os
import runpy
import signal
import sys
from pathlib import Path

import gymnasium as gym

from iclq_agents import train
from iclq_agents.sb3 import LogPPO, make_sb3_env
from iclq_baselines import measure_gap, solve
from iclq_gym import ScaleFree, list_tasks, load_problem

EARLIER = runpy.run_path(str(Path(__file__).with_name("make_samples_0_2.py")))
iclq, play, play_in_jax = (EARLIER[name] for name in ("iclq", "play", "play_in_jax"))

OFFLINE = {"net_arch": [4], "batch_size": 16, "gradient_steps": 1}
RUNS = {  # the task, the agent, its settings, and whether Ctrl-C stops it half way
    "log-ppo": ("Box3Infinite", "log-ppo", EARLIER["ON_POLICY"], True),
    "probing": ("Probing1", "scale-free-ppo", EARLIER["ON_POLICY"] | {"frames": 2}, False),
    "bc": ("Slanted1", "bc", OFFLINE, False),
    "td3-bc": ("Matrix1", "td3-bc", OFFLINE, False),
    "model-based": ("Gaussian1", "model-based", {"offline": True}, False),
}
PROBLEM_FILES = {"probing.toml": "Probing2", "probing.json": "Probing3"}
OWN_AGENT = "agent_of_0_4:train"
SEARCH = (
    f"tune --tasks Box3 --agent {OWN_AGENT} --search scale=[0.1,0.2,0.3] --steps 50 --workers 1 "
    "--out search --trials"
)
DATASET = "dataset Probing1 --noise 0.3 --episodes 3 --out"
OBSERVATIONS = ("scale_free", "state", "belief", "scale_free_belief", "state_belief")
JAX_CASES = (
    ("Probing1", {}),
    ("Probing2", {"scale_free": True}),
    ("Probing4", {"observation": "belief"}),
)


def episodes():
    """By id and options: every task that is new, and every observation of a probing task."""
    played = {}
    for task in (*list_tasks("adapt"), *list_tasks("probing")):
        played[task] = play(gym.make(task), 7)
        played[f"{task} vector"] = play(gym.make_vec(task, 3), 7)
    for task in list_tasks("probing"):
        played[f"{task} ScaleFree"] = play(ScaleFree(gym.make(task, observation="state")), 7)
        for observation in OBSERVATIONS:
            played[f"{task} {observation}"] = play(gym.make(task, observation=observation), 7)
    return played


def write_runs():
    def interrupt(steps, gap):
        if steps >= 200:
            signal.raise_signal(signal.SIGINT)

    for name, (task, agent, settings, stops) in RUNS.items():
        progress = interrupt if stops else None
        train(task, agent, steps=400, settings=settings, progress=progress).save(f"runs/{name}")
    train("Slanted1", OWN_AGENT, steps=100).save("runs/own")


def write_zip():
    env = make_sb3_env("Slanted1", 8)
    model = LogPPO("MlpPolicy", env, n_steps=8, gamma=1, policy_kwargs={"net_arch": [4]}, seed=0)
    model.learn(128).save("log-ppo.zip")
    Path("zips.json").write_text(json.dumps({"log-ppo": measure_gap(model, env).gap}))


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    EARLIER["write_episodes"]("episodes.json", episodes())
    in_jax = {case[0]: play_in_jax(*case) for case in JAX_CASES}
    EARLIER["write_episodes"]("jax_episodes.json", in_jax)
    for name, task in PROBLEM_FILES.items():
        load_problem(task).save(name)
    bounds = {task: solve(task).cost_bounds for task in list_tasks("probing")}
    Path("cost_bounds.json").write_text(json.dumps(bounds))
    write_runs()
    write_zip()
    iclq(f"{SEARCH} 2")
    iclq(f"{DATASET} {Path('datasets').resolve()}")
    iclq(f"{DATASET} probing.npz")
