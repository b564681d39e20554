"""Draws the manual's pictures into docs/pictures.

Usage: python scripts/manual/pictures.py [NAME...]   By default it draws all, in about a minute.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from playwright.sync_api import sync_playwright
from scipy.spatial import ConvexHull, HalfspaceIntersection

from iclq_agents import run_study, train
from iclq_agents.studies.results import load_results
from iclq_baselines import heuristic, measure_gap, solve
from iclq_baselines.policies.belief_grid import BeliefGrid
from iclq_gym import Problem, load_problem
from iclq_gym.atomic import write_atomically
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.mappings import MAPPING_NAMES
from iclq_scripts.display.plots import plot_runs_diagnosis, to_bytes
from iclq_scripts.report.build import write_report
from iclq_scripts.report.selection import Selection

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "docs" / "pictures"
FEASIBLE, INFEASIBLE, OPTIMAL = "#dbe9f6", "C3", "#c0392b"
TWO_CONTROLS = Problem.from_arrays(
    horizon=5,
    A=[0.6, 1.3],
    B=[[1.0, 0.3], [0.5, 0.9]],
    R=1.5,
    q=1.0,
    terminal=1.0,
    lower=-0.15,
    upper=0.6,
    H=[[1.0, 1.0]],
    d=[0.7],
)


def corners_of(problem: Problem) -> np.ndarray:
    """The corners of a polygon of gains that has 0 inside it, counterclockwise."""
    polytope = problem.stage(0).polytope
    faces = np.column_stack([polytope.H, -polytope.d])
    corners = HalfspaceIntersection(faces, np.zeros(2)).intersections
    return corners[ConvexHull(corners).vertices]


def polytope() -> bytes:
    """The feasible set as it scales with |x|, and the kinked optimal policy in it."""
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    plane, line = figure.subplots(1, 2, width_ratios=[1, 1.35])
    positive, negative = solve(TWO_CONTROLS).gains[0, 0]
    corners = corners_of(TWO_CONTROLS)
    bottom_right = corners[np.argmax(corners[:, 0] - corners[:, 1])]
    for size in (3, 2, 1):
        plane.fill(*(size * corners).T, facecolor=FEASIBLE, edgecolor="C0", alpha=0.6)
        plane.annotate(f"|x| = {size}", size * bottom_right + [-0.03, 0.04], ha="right", size=8)
    for gain, style, label in ((negative, "o-", "x < 0"), (positive, "s--", "x > 0")):
        plane.plot(*np.outer(gain, range(4)), style, color=OPTIMAL, label=f"optimal, {label}")
    plane.set(xlabel="control $u_1$", ylabel="control $u_2$", aspect="equal")
    plane.set_title("Allowed controls scale with |x|")
    plane.legend(fontsize=8)

    x = np.array([-3.0, 0.0, 3.0])
    low, high = corners[:, 0].min() * abs(x), corners[:, 0].max() * abs(x)
    line.fill_between(x, low, high, color=FEASIBLE, label="allowed")
    line.plot(x, [3 * negative[0], 0, 3 * positive[0]], color=OPTIMAL, lw=2.5, label="optimal")
    line.set(xlabel="state x", ylabel="control $u_1$", title="The optimal policy has a kink at 0")
    line.legend(fontsize=8, loc="upper center")
    return to_bytes(figure)


def plain_average() -> bytes:
    """Estimates of one policy's cost under heavy tails, beside the exact figure."""
    task, episodes, repeats, paths = "iclq/Heavy2-v0", 100_000, 40, 4096
    action_shape = gym.make(task).action_space.shape

    def policy(observations: np.ndarray) -> np.ndarray:
        return np.zeros((len(observations), *action_shape))

    exact = measure_gap(policy, gym.make(task, observation="scale_free")).cost
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    running, repeated = figure.subplots(1, 2, sharey=True, width_ratios=[1.6, 1])
    env, counts = gym.make_vec(task, episodes), np.arange(1, episodes + 1)
    for seed in range(5):
        actions = policy(env.reset(seed=seed)[0])
        costs = -sum(env.step(actions)[1] for _ in range(load_problem(task).steps))
        running.loglog(counts, costs.cumsum() / counts / exact, lw=1)
    running.set(xlabel="episodes", ylabel="estimate / true cost", xlim=(10, episodes))
    running.set(title="Plain averages, for five seeds", ylim=(2e-3, 10))
    for place, method in enumerate(("plain", "tilted")):
        costs = [
            measure_gap(policy, task, seed, method=method, paths=paths).cost
            for seed in range(repeats)
        ]
        repeated.plot(place + np.linspace(-0.25, 0.25, repeats), np.divide(costs, exact), ".")
    repeated.set_xticks([0, 1], ["plain", "tilted"])
    repeated.set_title(f"{repeats} estimates of {paths:,} episodes")
    for axes in (running, repeated):
        axes.axhline(1, color="black", ls=":", lw=1)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return to_bytes(figure)


def mappings() -> bytes:
    """Where each mapping takes a grid of actions."""
    problem = TWO_CONTROLS.replace(constraint={"lower": -1, "upper": 1, "H": [[1, 1]], "d": [0]})
    actions = np.stack(np.meshgrid(*[np.linspace(-1, 1, 15)] * 2), axis=-1).reshape(-1, 2)
    figure = Figure(figsize=(10, 2.4), layout="constrained")
    panels = {"the agent's actions": actions} | {
        name: EnvOptions(problem, mapping=name).action_map.to_controls(
            0, np.ones(len(actions)), actions
        )[0]
        for name in MAPPING_NAMES
    }
    is_outside = actions.sum(axis=1) > 1e-9
    for axes, (title, points) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        axes.fill([-1, 1, -1], [-1, -1, 1], color=FEASIBLE)
        axes.scatter(*points.T, s=7, c=np.where(is_outside, INFEASIBLE, "C0"))
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return to_bytes(figure)


def probing() -> bytes:
    """Why the best policy probes: the cost of each first gain, and the best gain by belief."""
    solution = solve("iclq/Probing4-v0")
    problem, gains = solution.problem, np.linspace(-1.2, 1.2, 241)[:, None]
    shown = solve(problem.with_regime_shown())
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    costs, by_belief = figure.subplots(1, 2)
    revealed = np.mean([shown.q_value(1, gains, regime=regime) for regime in (0, 1)], axis=0)
    for curve, colour, label in (
        (solution.q_value(1, gains), OPTIMAL, "the agent must find out"),
        (revealed, "C0", "the regime is revealed after this step"),
    ):
        costs.plot(gains, curve, color=colour, label=label)
        costs.plot(gains[curve.argmin()], curve.min(), "o", color=colour)
    costs.set(xlabel="first gain", ylabel="cost of the episode", title="At an even belief")
    costs.set_ylim(bottom=0)
    for name, colour in (("optimal", OPTIMAL), ("cautious", "C0")):
        table = heuristic(name, problem).gains[0, :, 0, 0]
        beliefs = BeliefGrid.of_size(problem, len(table)).beliefs[:, 0]
        by_belief.plot(beliefs, table, ".", markersize=3, color=colour, label=name)
    by_belief.axhline(0, color="0.8", linewidth=1, zorder=0)
    by_belief.set(xlabel="belief in regime 0", ylabel="first gain", title="At each belief")
    for axes in (costs, by_belief):
        axes.legend(fontsize=8)
    return to_bytes(figure)


def diagnosis() -> bytes:
    """The example of docs/diagnosis.md."""
    run = train("iclq/Heavy1-v0", "ppo")
    return to_bytes(plot_runs_diagnosis(run.record, run.diagnose()))


def report() -> bytes:
    """The first screen of a report that sets one agent beside the reference results."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        run_study("quick", ["examples.random_search:train"], folder, seeds=5)
        write_report(Selection.of(load_results([Path(folder)]), with_reference=True), Path(folder))
        browser = playwright.chromium.launch(
            executable_path=shutil.which(os.environ.get("CHROMIUM", "chromium")),
            args=["--disable-background-networking", "--disable-component-update"],
        )
        page = browser.new_page(viewport={"width": 1000, "height": 680})
        page.goto(Path(folder, "report.html").as_uri())
        return page.screenshot()


PICTURES = {
    draw.__name__: draw for draw in (polytope, plain_average, mappings, probing, diagnosis, report)
}

if __name__ == "__main__":
    if unknown := {*sys.argv[1:]} - PICTURES.keys():
        sys.exit(f"error: there is no picture {min(unknown)}; choose from {', '.join(PICTURES)}")
    for name in sys.argv[1:] or PICTURES:
        write_atomically(FOLDER / f"{name}.png", PICTURES[name]())
