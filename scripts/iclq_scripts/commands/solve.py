from typing import TYPE_CHECKING, Annotated, Any

import typer

from iclq_scripts.commands.options import Json, Task, read_task

if TYPE_CHECKING:
    from iclq_baselines import Solution

_MOST_ROWS = 24
_MOST_CONTROLS = 4  # shown of each gain
_LEAST_JUDGED = 1e-3  # of the cost of x: the least size against which a difference is judged
_AGREEMENT = 1e-6


def command(
    task: Task,
    verify: Annotated[
        bool, typer.Option("--verify", help="Solve again with cvxpy, and compare.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Compute the exact optimal cost and policy."""
    problem = read_task(task)

    from iclq_baselines import NoFiniteSolution, solve
    from iclq_scripts.display.console import show_json

    try:
        solution = solve(problem)
    except NoFiniteSolution as error:
        if as_json:
            rates = {"growth_rate": error.growth_rate, "growth_bracket": error.bracket}
            show_json({"status": "unbounded"} | rates)
        raise
    names = ("cost", "values", "gains", "kkt_residual", "bellman_residual", "stable", "growth_rate")
    facts = {"status": "optimal"} | {name: getattr(solution, name) for name in names}
    if verify:
        facts["verify_difference"] = _compare(solution)
    if as_json:
        show_json(facts)
    else:
        _show(solution, facts)


def _compare(solution: "Solution") -> float:
    """The largest relative difference between the two solvers' values."""
    import numpy as np

    from iclq_baselines import solve
    from iclq_gym import NotConverged

    finite = np.isfinite(solution.values)
    ours, theirs = solution.values[finite], solve(solution.problem, "cvxpy").values[finite]
    floor = (
        _LEAST_JUDGED * (solution.problem.terminal + solution.problem.stage(0).cost.q)
        or _LEAST_JUDGED
    )
    difference = float((np.abs(ours - theirs) / np.maximum(ours, floor)).max(initial=0.0))
    if not difference <= _AGREEMENT:
        raise NotConverged(f"the two solvers' values differ by {difference:.3g}, relative")
    return difference


def _show(solution: "Solution", facts: dict[str, Any]) -> None:
    import itertools

    import numpy as np

    from iclq_baselines.text import print_table

    def cell(gain: Any) -> str:
        return " ".join(f"{entry:.4g}" for entry in gain[:_MOST_CONTROLS]) + (
            " ..." if len(gain) > _MOST_CONTROLS else ""
        )

    rows = [
        [
            t,
            regime,
            *(f"{G:.7g}" for G in solution.values[t, regime]),
            *map(cell, solution.gains[t, regime]),
        ]
        for t, regime in itertools.islice(np.ndindex(solution.gains.shape[:2]), _MOST_ROWS)
    ]
    print_table(["t", "regime", "G, x >= 0", "G, x < 0", "K, x >= 0", "K, x < 0"], rows, labels=0)
    if solution.gains[..., 0, 0].size > _MOST_ROWS or solution.problem.controls > _MOST_CONTROLS:
        print("The table is cut short; --json gives all of it.")
    print(f"\nOptimal cost: {solution.cost:.10g}")
    print(f"Residuals: KKT {solution.kkt_residual:.1e}, Bellman {solution.bellman_residual:.1e}")
    if solution.growth_rate is not None:
        verdict = "mean-square stable" if solution.stable else "NOT mean-square stable"
        print(
            f"The closed loop is {verdict}: "
            f"E[x^2] is multiplied by {solution.growth_rate:.7g} a step."
        )
    if "verify_difference" in facts:
        print(f"Verified: cvxpy's values differ by {facts['verify_difference']:.1e}, relative.")
