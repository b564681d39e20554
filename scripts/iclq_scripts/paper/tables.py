"""Our figures beside the printed ones."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines import growth_rate, mean_variance, solve, uncertainty_threshold
from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.closed_loop import close_loop
from iclq_gym import Problem, load_problem
from iclq_gym.model.arrays import Floats

PRINTED = tomllib.loads((Path(__file__).parent / "printed.toml").read_text("utf-8"))
_SIDES = ("x >= 0", "x < 0")


class PaperTable(NamedTuple):
    name: str
    title: str
    rows: list[list[Any]]

    def shown(self) -> list[list[str]]:
        return [[f"{c:.4f}" if isinstance(c, float) else str(c) for c in row] for row in self.rows]


def band(lower: float, upper: float) -> Problem:
    """Example 1 with lower |x| <= u <= upper |x|."""
    return load_problem("iclq/Threshold-v0").replace(constraint={"lower": lower, "upper": upper})


def paper_tables() -> list[PaperTable]:
    return [_example1(), _values(), _gains(), _markov(), _plan(), _portfolio_gains()]


def _example1() -> PaperTable:
    from scipy.optimize import brentq

    printed = PRINTED["example1"]
    rows: list[list[Any]] = [["quantity", "ours", "printed"]]
    rows.append(["uncertainty threshold", uncertainty_threshold(band(2, 3)), printed["threshold"]])
    for entry in printed["bands"]:
        lower = entry["lower"]
        name, rate = f"band [{lower}, {lower + 1}]", growth_rate(band(lower, lower + 1)).high
        rows.append([name, "converges" if rate < 1 else "diverges", entry["verdict"]])
        rows.append([f"{name}, growth rate", rate, ""])
    edge = brentq(lambda lower: growth_rate(band(lower, lower + 1)).high - 1, 0, 2)
    return PaperTable(
        "example1", "Example 1", [*rows, ["last finite band [b, b + 1], b", edge, ""]]
    )


def _with_one_side(problem: Problem, steps: int) -> Floats:
    """The recursion with G-bar used for every outcome, which gives the printed values."""
    values, stage = [np.full((problem.regimes, 2), problem.terminal)], problem.stage(0)
    for _ in range(steps):
        values.append(sweep(stage, values[-1][:, [1, 1]], first_gains(stage)).values)
    return np.array(values[::-1])


def _values() -> PaperTable:
    printed, finite = PRINTED["example2"], load_problem("iclq/Box3-v0")
    endless = load_problem("iclq/Box3Infinite-v0")
    charged = [np.full(2, finite.terminal)]
    for gains in reversed(printed["gains"]):
        c, L = close_loop(finite.stage(0), np.array([gains]))
        charged.insert(0, c + L @ charged[0])
    c, L = close_loop(endless.stage(0), np.array([printed["infinite_gains"]]))
    columns = (
        [*solve(finite).values[:-1, 0], solve(endless).values[0, 0]],
        [*printed["values"], printed["infinite_values"]],
        [*charged[:-1], np.linalg.solve(np.eye(2) - L, c)],
        [*_with_one_side(finite, 5)[:-1, 0], _with_one_side(endless, 200)[0, 0]],
    )
    rows: list[list[Any]] = [
        ["t", "side", "ours", "printed", "cost of printed gains", "with G-bar only"]
    ]
    for t, side in np.ndindex(6, 2):
        rows.append(
            [t if t < 5 else "no end", _SIDES[side], *(float(each[t][side]) for each in columns)]
        )
    return PaperTable("example2_values", "Example 2: the values G", rows)


def _gain_rows(label: str, names: list[Any], ours: Any, printed: Any) -> list[list[Any]]:
    header = [label, "side", *(f"{who} K{j}" for who in ("our", "printed") for j in (1, 2, 3))]
    return [header] + [
        [name, _SIDES[side], *map(float, (*ours[row][side], *printed[row][side]))]
        for row, name in enumerate(names)
        for side in (0, 1)
    ]


def _gains() -> PaperTable:
    printed = PRINTED["example2"]
    ours = [*solve("iclq/Box3-v0").gains[:, 0], solve("iclq/Box3Infinite-v0").gains[0, 0]]
    rows = _gain_rows(
        "t", [*range(5), "no end"], ours, [*printed["gains"], printed["infinite_gains"]]
    )
    return PaperTable("example2_gains", "Example 2: the gains", rows)


def _markov() -> PaperTable:
    problem = load_problem("iclq/Box3Markov-v0").replace(horizon=4)
    printed = np.swapaxes(PRINTED["example2"]["markov_values"], 0, 1)
    columns = (solve(problem).values, printed, _with_one_side(problem, 4))
    rows: list[list[Any]] = [["t", "scenario", "side", "ours", "printed", "with G-bar only"]]
    for t, regime, side in np.ndindex(printed.shape):
        rows.append(
            [t, regime + 1, _SIDES[side], *(float(each[t, regime, side]) for each in columns)]
        )
    return PaperTable("example2_markov", "Example 2: the Markov table, which has four steps", rows)


def _plan() -> PaperTable:
    problem, printed = load_problem("iclq/Portfolio-v0"), PRINTED["example3"]
    problems = [problem, problem.replace(cost={"R": 1e-6, "q": 0, "terminal": 1})]
    plans = [mean_variance(each, wealth=100, target=106) for each in problems]
    rows: list[list[Any]] = [
        ["quantity", "ours, R = 5e-6 I", "ours, R = 1e-6 I", "printed, R = 1e-6 I"]
    ]
    rows.append(["threshold", *(float(plan.thresholds[0]) for plan in plans), printed["threshold"]])
    for name in ("multiplier", "mean", "variance", "penalty"):
        rows.append([name, *(getattr(plan, name) for plan in plans), printed.get(name, "")])
    return PaperTable(
        "example3", "Example 3: wealth 100, target 106, from the first scenario", rows
    )


def _portfolio_gains() -> PaperTable:
    ours, printed = solve("iclq/Portfolio-v0").gains[0], PRINTED["example3"]["gains"]
    rows = _gain_rows("scenario", [1, 2, 3, 4, 5], ours, printed)
    return PaperTable("example3_gains", "Example 3: the gains at step 0, with R = 5e-6 I", rows)
