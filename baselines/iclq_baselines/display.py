"""The values and gains of a solution, as far as a terminal has room for them.

Each kind of system has a function here, which returns whether it showed everything.
"""

import itertools

import numpy as np

from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.belief_grid import BeliefGrid
from iclq_baselines.solver.solution import Solution
from iclq_baselines.text import print_table
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

_MOST_ROWS = 24
_MOST_ENTRIES = 3  # shown of each gain
_MOST_STATES = 6  # shown of each row of a matrix
_SHOWN_DIVISIONS = {2: 6, 3: 3}  # of the grid of beliefs, by the number of regimes
_ROUNDING = 1e-15  # of a matrix's largest entry
_SIDES = ["G, x >= 0", "G, x < 0", "K, x >= 0", "K, x < 0"]


def show_tables(solution: Solution) -> None:
    """Print them, and say so if some are left out."""
    if not resolve(kind_of(solution.problem).display)(solution):
        print("The table is cut short; --json gives all of it.")


def show_scalar(solution: Solution) -> bool:
    cells = itertools.islice(np.ndindex(solution.gains.shape[:2]), _MOST_ROWS)
    rows = [[t, regime, *_by_side(solution, t, regime)] for t, regime in cells]
    print_table(["t", "regime", *_SIDES], rows, labels=0)
    problem = solution.problem
    return problem.steps * problem.regimes <= _MOST_ROWS and problem.controls <= _MOST_ENTRIES


def show_parts(solution: Solution) -> bool:
    rows = [
        [k, f"{part.cost:.7g}", regime, *_by_side(part, 0, regime)]
        for k, part in enumerate(solution.parts)
        for regime in range(part.problem.regimes)
    ]
    print("Each part at step 0, in its hidden state z and controls v: V* = G z^2 and v = K |z|.")
    sides = [name.replace("x", "z") for name in _SIDES]
    print_table(["part", "cost", "regime", *sides], rows[:_MOST_ROWS], labels=0)
    widest = max(part.controls for part in solution.problem.parts)
    return solution.problem.steps == 1 and len(rows) <= _MOST_ROWS and widest <= _MOST_ENTRIES


def show_matrices(solution: Solution) -> bool:
    problem = solution.problem
    rows = [
        [f"{name}[{k}]", regime, *(f"{entry:.7g}" for entry in row[:_MOST_STATES])]
        for regime in range(problem.regimes)
        for name, matrices in (("P", solution.values), ("K", solution.gains))
        for k, row in enumerate(_without_rounding(matrices[0, regime])[:_MOST_STATES])
    ]
    print("At step 0, V* = x'Px and u = K x.")
    if MatrixSystem.of(problem.system).has_constant:
        print("The last entry of x stays at 1, and carries the additive noise.")
    columns = [f"x[{j}]" for j in range(min(problem.states, _MOST_STATES))]
    print_table(["row", "regime", *columns], rows[:_MOST_ROWS])
    is_narrow = max(problem.states, problem.controls) <= _MOST_STATES
    return problem.steps == 1 and len(rows) <= _MOST_ROWS and is_narrow


def show_hidden(solution: Solution) -> bool:
    beliefs = solution.beliefs
    coarse = BeliefGrid(solution.problem.regimes, _SHOWN_DIVISIONS[solution.problem.regimes])
    points = np.abs(beliefs - coarse.beliefs[:, None]).sum(axis=2).argmin(axis=1)
    rows = [
        [" ".join(f"{chance:.2f}" for chance in beliefs[point]), *_by_side(solution, 0, point)]
        for point in dict.fromkeys(points.tolist())
    ]
    print(f"At step 0, for some of the {len(beliefs):,} beliefs over the regimes that were solved.")
    print_table(["belief", *_SIDES], rows)
    return False


def _by_side(solution: Solution, t: int, regime: int) -> list[str]:
    values = [f"{G:.7g}" for G in solution.values[t, regime]]
    return values + [_first_entries(gain) for gain in solution.gains[t, regime]]


def _first_entries(gain: Floats) -> str:
    more = " ..." if len(gain) > _MOST_ENTRIES else ""
    return " ".join(f"{entry:.4g}" for entry in gain[:_MOST_ENTRIES]) + more


def _without_rounding(matrix: Floats) -> Floats:
    return np.where(np.abs(matrix) > _ROUNDING * np.abs(matrix).max(), matrix, 0.0)
