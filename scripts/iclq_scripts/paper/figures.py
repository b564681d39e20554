"""The paper's figures, drawn from our solutions."""

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from iclq_baselines import growth_rate, mean_variance, solve, value_iteration
from iclq_gym import Problem, load_problem
from iclq_scripts.paper.tables import PRINTED, band


def _draw_iteration(axes: Axes, problem: Problem) -> None:
    history = value_iteration(problem, 30)[1:, 0]
    axes.plot(range(1, 31), history, marker=".", label=["G, x >= 0", "G, x < 0"])
    axes.set(xlabel="iteration")


def _example1() -> Figure:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    figure.suptitle("Example 1: value iteration. The paper prints the middle band as converging.")
    for axes, (lower, upper) in zip(figure.subplots(1, 3), ((0.5, 1), (2, 3), (3, 4)), strict=True):
        rate = growth_rate(band(lower, upper)).high
        _draw_iteration(axes, band(lower, upper))
        axes.set(title=f"band [{lower}, {upper}]: growth rate {rate:.3f}")
        axes.set_yscale("linear" if rate < 1 else "log")
        axes.legend()
    return figure


def _example2() -> Figure:
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    problem = load_problem("iclq/Box3Infinite-v0")
    _draw_iteration(left, problem)
    left.hlines(PRINTED["example2"]["infinite_values"], 1, 30, ["C0", "C1"], ":", label="printed")
    left.set(title="Example 2: value iteration")
    left.legend()
    env = gym.make_vec("iclq/Box3Infinite-v0", 100)
    policy, (observations, info) = solve(problem).policy(env), env.reset(seed=0)
    states = [info["x"]]
    for _ in range(30):
        observations, _, _, _, info = env.step(policy(observations))
        states.append(info["x"])
    right.plot(states, linewidth=0.6)
    right.set(title="100 closed-loop paths", xlabel="step", ylabel="x")
    return figure


def _example3() -> Figure:
    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    axes, plan = figure.subplots(), mean_variance("iclq/Portfolio-v0", wealth=100, target=106)
    targets = np.linspace(100, 112, 25)
    axes.plot(np.sqrt(plan.frontier(targets)), targets)
    axes.plot(np.sqrt(plan.variance), plan.mean, "o")
    axes.set(
        title="Example 3: the exact frontier", xlabel="deviation of final wealth", ylabel="mean"
    )
    return figure


FIGURES = {"example1.png": _example1, "example2.png": _example2, "example3.png": _example3}
