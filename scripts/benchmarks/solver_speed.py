"""`solve` beside the same recursion in cvxpy, compiled once and solved again by Clarabel."""

import numpy as np
from timing import seconds

from iclq_baselines import generate_problem, mean_variance, solve
from iclq_baselines.portfolio.market import Market
from iclq_baselines.solver.cvxpy_backend import CvxpyMinimiser
from iclq_baselines.solver.value_functions.scalar import ScalarValueFunction
from iclq_baselines.text import print_table
from iclq_gym import Problem, load_problem


def market_history(periods: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return (
        0.008 + 0.04 * rng.standard_normal((periods, 1)) + 0.04 * rng.standard_normal((periods, 49))
    )


MARKET = Market(12, rule="volatility", regimes=3)


def compare(name: str, problem: Problem) -> list[str]:
    peer = CvxpyMinimiser(tolerance=1e-8)  # Clarabel's default; compiled in the warm-up call
    ours, theirs = seconds(
        lambda: [solve(problem) for _ in range(10)],
        lambda: ScalarValueFunction.solve_with(problem, peer),
        rounds=5,
    )
    difference = abs(ScalarValueFunction.solve_with(problem, peer).cost / solve(problem).cost - 1)
    return [
        name,
        f"{100 * ours:.2f}",
        f"{1000 * theirs:,.0f}",
        f"{10 * theirs / ours:,.0f}",
        f"{difference:.0e}",
    ]


def main() -> None:
    portfolio = MARKET.problem(market_history(1000))
    problems = {
        "Example 2, 50 steps": load_problem("iclq/Box3-v0").replace(horizon=50),
        "10 controls, 200 scenarios, 20 steps": generate_problem(
            0, controls=10, scenarios=200, horizon=20
        ),
        "50 controls, 1,000 scenarios, 5 steps": generate_problem(
            0, controls=50, scenarios=1000, horizon=5
        ),
        "49 assets, 1,000 periods, 3 regimes, 12 steps": portfolio,
    }
    rows = [compare(name, problem) for name, problem in problems.items()]
    print_table(["problem", "solve, ms", "cvxpy, ms", "times faster", "difference"], rows)

    targets = np.linspace(101, 130, 100)
    one, frontier = seconds(
        lambda: solve(portfolio), lambda: mean_variance(portfolio, 100, 108).frontier(targets)
    )
    print(f"A frontier of 100 targets costs {frontier / one:.2f} solves.")
    slow = [
        Problem.from_arrays(
            horizon="infinite", A=[0, 2], B=[1, 1], R=1, q=1, lower=-9, discount=0.99999
        ),
        load_problem("iclq/Edge3-v0"),
    ]
    times = seconds(*(lambda problem=problem: solve(problem) for problem in slow))
    print(
        f"Discount 0.99999: {1000 * times[0]:.0f} ms. Growth rate 0.999: {1000 * times[1]:.0f} ms."
    )


if __name__ == "__main__":
    main()
