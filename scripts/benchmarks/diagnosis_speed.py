"""The grid and the diagnosis on trained networks: their time, and their agreement with sampling."""

from functools import partial

from timing import seconds

from iclq_agents import diagnose, train
from iclq_baselines import measure_gap, policy_values
from iclq_gym import NotConverged, load_problem

FIRST_LEVELS = "Box3 Box3Infinite Slanted1 Cone1 Heavy1 Regimes1 Wide1 Edge1 Gaussian1 Seasons1"
STEPS = {"ppo": 1_000_000, "sac": 20_000}  # which take about as long


def on_a_task(name: str, agent: str) -> None:
    """The peer is the tilted estimator, which gives the gap alone."""
    policy, env = train(f"iclq/{name}-v0", agent, steps=STEPS[agent]).policy_and_env()
    try:
        grid, tilted = (measure_gap(policy, env, method=method) for method in ("grid", "tilted"))
    except NotConverged as error:
        print(f"{agent} on {name}: {error}.")
        return
    if grid.growth_rate is not None:
        print(f"{agent} on {name}: unstable, so it has no values.")
        return
    where = "in" if tilted.low <= grid.gap <= tilted.high else "OUTSIDE"
    jobs = (policy_values, diagnose, partial(measure_gap, method="tilted"))
    values, diagnosis, peer = seconds(*(partial(job, policy, env) for job in jobs), rounds=3)
    print(
        f"{agent} on {name}: values {values:.2f} s, {values / peer:.1f} times a tilted gap; "
        f"diagnosis {diagnosis:.2f} s, {diagnosis / peer:.0f} times. The grid's gap is "
        f"{grid.gap:.3%}, {where} the tilted interval {tilted.low:.3%} to {tilted.high:.3%}."
    )


def by_horizon(name: str, steps: int) -> None:
    """One network on both horizons, since it sees only the share of time that is left."""
    model, _ = train(f"iclq/{name}-v0", "ppo").policy_and_env()
    problems = [
        load_problem(f"iclq/{name}-v0").replace(horizon=each) for each in (steps, 10 * steps)
    ]
    short, long = seconds(*(partial(policy_values, model.policy, each) for each in problems))
    print(f"{name} with {10 * steps} steps takes {long / short:.1f} times as long as with {steps}.")


if __name__ == "__main__":
    for task in FIRST_LEVELS.split():
        for learner in STEPS:
            on_a_task(task, learner)
    by_horizon("Box3", 5)
    by_horizon("Box3", 50)
    by_horizon("Slanted1", 8)
