"""Writes the samples of what release 0.3.0 added. Run it with that release.

Usage: python make_samples_0_3.py FOLDER
"""

import json
import os
import runpy
import signal
import sys
from pathlib import Path

import gymnasium as gym
from sb3_contrib import RecurrentPPO

from iclq_agents import train
from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import measure_gap, solve
from iclq_gym import ScaleFree, list_tasks, load_problem

EARLIER = runpy.run_path(str(Path(__file__).with_name("make_samples_0_2.py")))
iclq, play, play_in_jax = (EARLIER[name] for name in ("iclq", "play", "play_in_jax"))

REPLAY = {"num_envs": 8, "batch_size": 16, "buffer_size": 512, "gradient_steps": 1}
RECURRENT = EARLIER["ON_POLICY"] | {"policy_kwargs": {"lstm_hidden_size": 4}}
RUNS = {  # the task, the agent, its settings, and whether Ctrl-C stops it half way
    "recurrent": ("Hidden1", "recurrent-ppo", RECURRENT, True),
    "frames": ("Hidden1", "scale-free-ppo", EARLIER["ON_POLICY"] | {"frames": 2}, False),
    "belief": ("Hidden1", "ppo", EARLIER["ON_POLICY"] | {"observation": "belief"}, False),
    "homogeneous-dpg": ("Slanted1", "homogeneous-dpg", REPLAY | {"critic_units": 4}, True),
    "jax-sac": ("Box3", "jax-sac", REPLAY | {"net_arch": [4]}, True),
    "model-based": ("Matrix1", "model-based", {"num_envs": 8}, True),
}
OWN_AGENT = "agent_of_0_3:train"
OWN_RUNS = {"own": ("Slanted1", {}), "own-frames": ("Hidden1", {"frames": 2})}
PROBLEM_FILES = {"hidden.toml": "Hidden1", "hidden.json": "Hidden4"}
STUDY = "bench --protocol core-100k --agents rule=greedy --workers 1 --out study"
HIDDEN_OBSERVATIONS = ("scale_free", "state", "belief", "scale_free_belief", "state_belief")
JAX_CASES = (
    ("Hidden1", {}),
    ("Hidden2", {"scale_free": True}),
    ("Hidden4", {"observation": "belief"}),
)


def episodes():
    """By id and options: every task that is new, and every observation of a hidden regime."""
    played = {}
    for task in (*list_tasks("core"), *list_tasks("hidden")):
        played[task] = play(gym.make(task), 7)
        played[f"{task} vector"] = play(gym.make_vec(task, 3), 7)
    for task in list_tasks("hidden"):
        played[f"{task} ScaleFree"] = play(ScaleFree(gym.make(task, observation="state")), 7)
        for observation in HIDDEN_OBSERVATIONS:
            played[f"{task} {observation}"] = play(gym.make(task, observation=observation), 7)
    return played


def write_runs():
    def interrupt(steps, gap):
        if steps >= 200:
            signal.raise_signal(signal.SIGINT)

    for name, (task, agent, settings, stops) in RUNS.items():
        progress = interrupt if stops else None
        train(task, agent, steps=400, settings=settings, progress=progress).save(f"runs/{name}")
    for name, (task, settings) in OWN_RUNS.items():
        train(task, OWN_AGENT, steps=100, settings=settings).save(f"runs/{name}")


def write_study():
    """Its report is made anew by any release, so that is not kept."""
    iclq(STUDY)
    for path in Path("study").iterdir():
        if path.is_file() and path.name != "study.json":
            path.unlink()


def write_zip():
    env = make_sb3_env("Hidden1", 8)
    sizes = {"net_arch": [4], "lstm_hidden_size": 4}
    model = RecurrentPPO("MlpLstmPolicy", env, n_steps=8, gamma=1, policy_kwargs=sizes, seed=0)
    model.learn(128).save("recurrent.zip")
    Path("zips.json").write_text(json.dumps({"recurrent": measure_gap(model, env).to_dict()}))


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    EARLIER["write_episodes"]("episodes.json", episodes())
    in_jax = {case[0]: play_in_jax(*case) for case in JAX_CASES}
    EARLIER["write_episodes"]("jax_episodes.json", in_jax)
    for name, task in PROBLEM_FILES.items():
        load_problem(task).save(name)
    bounds = {task: solve(task).cost_bounds for task in list_tasks("hidden")}
    Path("cost_bounds.json").write_text(json.dumps(bounds))
    write_runs()
    write_study()
    write_zip()
    iclq(f"dataset Hidden1 --noise 0.3 --episodes 3 --out {Path('datasets').resolve()}")
