"""How time and memory grow with ten times the steps, scenarios or rows of a history."""

import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from solver_speed import MARKET, market_history
from timing import peak_megabytes, seconds

from iclq_baselines import generate_problem, mean_variance, solve
from iclq_baselines.text import print_table
from iclq_gym import load_problem, read_returns


def solver(**dials: int) -> Callable[[], object]:
    document = generate_problem(0, **dials).to_dict()
    document["noise"] |= {
        key: pd.DataFrame(document["noise"][key]).squeeze().to_numpy() for key in "AB"
    }
    return lambda: solve(load_problem(document))


def planner(periods: int, folder: str) -> Callable[[], object]:
    path = Path(folder, f"{periods}.csv")
    dates = pd.date_range("1800-01-01", periods=periods, freq="W", name="Date")
    pd.DataFrame(market_history(periods), dates).add_prefix("asset").round(5).to_csv(path)
    return lambda: mean_variance(MARKET.problem(read_returns(path).to_numpy()), 100, 108)


def main() -> None:
    solve(generate_problem(0, controls=100, scenarios=10_000, horizon=50))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"100 controls, 10,000 scenarios, 50 steps: the whole process peaks at {peak:.0f} MB.")
    with tempfile.TemporaryDirectory() as folder:
        pairs = {
            "steps, 50 to 500 (3 controls)": [solver(horizon=t) for t in (50, 500)],
            "steps, 20 to 200 (10 controls)": [
                solver(controls=10, scenarios=200, horizon=t) for t in (20, 200)
            ],
            "steps, 5 to 50 (50 controls)": [
                solver(controls=50, scenarios=1000, horizon=t) for t in (5, 50)
            ],
            "scenarios, 200 to 2,000": [
                solver(controls=10, scenarios=m, horizon=20) for m in (200, 2000)
            ],
            "scenarios, 1,000 to 10,000": [
                solver(controls=50, scenarios=m, horizon=5) for m in (1000, 10_000)
            ],
            "history, 1,000 to 10,000 rows": [planner(rows, folder) for rows in (1000, 10_000)],
        }
        rows = []
        for name, jobs in pairs.items():
            times, memory = seconds(*jobs, rounds=3), [peak_megabytes(job) for job in jobs]
            rows.append([name, f"{times[1] / times[0]:.1f}", f"{memory[1] / memory[0]:.1f}"])
    print_table(["ten times the", "times the time", "times the memory"], rows)


if __name__ == "__main__":
    main()
