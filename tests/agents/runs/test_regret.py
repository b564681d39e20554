import copy
import csv
import json
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import BOX3, box3, by_table, random_document, scalar, walk
from iclq_agents import load_run, train
from iclq_baselines import solve
from iclq_gym import Problem, load_problem


def unchanging(action, num_envs=500, **options):
    """An agent that spends its budget on one action, and returns that."""

    def agent(training):
        env = training.score_on(training.make_vec(num_envs, **options))
        actions = np.full(env.action_space.shape, action)
        env.reset(seed=training.seed)
        while training.steps_left >= num_envs:
            env.step(actions)
        return lambda seen: np.full((len(seen), actions.shape[1]), action)

    return agent


def playing(*episodes):
    """An agent that takes these controls, with a reset before each list."""

    def agent(training):
        env = training.score_on(training.make_env(observation="state", action="control"))
        for controls in episodes:
            env.reset()
            for control in controls:
                env.step([control])
        return lambda seen: np.zeros((len(seen), 1))

    return agent


def test_by_hand():
    """x' = x + u from x = 1, with all weights 1, has G = 1.6, 1.5 and 1.

    Q - V is then (1 + G') (u - K x)^2, with K = -0.6 and -0.5.
    """
    problem = scalar(1.0, 1.0, horizon=2, terminal=1.0, start={"x": [1.0]})
    record = train(problem, playing([0.0, 0.0], [-0.6, -0.2]), steps=4).record
    first, second = 2.5 * 0.6**2 / 1.6, 2 * 0.5**2 / 1.6
    assert record.regret.total == pytest.approx(first + second)
    assert record.regret.per_episode == pytest.approx((first + second) / 2)
    assert record.gap == pytest.approx(first + second)
    totals = {point.steps: point.regret.total for point in record.regret_curve}
    assert totals == pytest.approx({1: first, 2: first + second, 4: first + second})


def test_the_discount_counts_from_the_start_of_each_episode():
    """With B = 0 the optimum is u = 0, and a control's advantage is its own cost."""
    problem = scalar(0.5, 0.0, discount=0.8, start={"x": [1.0]})
    record = train(problem, playing([1.0, 2.0, 3.0], [4.0]), steps=4).record
    optimal_cost = 1 / (1 - 0.8 * 0.25)
    assert record.regret.total == pytest.approx((1 + 0.8 * 4 + 0.64 * 9 + 16) / optimal_cost)
    assert (record.regret.episodes, record.episode_steps) == (2, 3)


def test_cutting_finite_episodes_short_does_not_dilute_the_regret():
    problem = scalar(0.5, 0.0, horizon=4, start={"x": [1.0]})
    whole, cut = (
        train(problem, playing(*episodes), steps=4).record.regret
        for episodes in ([[1.0] * 4], [[1.0]] * 4)
    )
    assert (cut.episodes, cut.per_episode) == (1, pytest.approx(whole.per_episode))


@pytest.mark.parametrize("width", [None, 3])
def test_episodes_that_are_reset_early_or_go_on_in_a_copy_are_counted(width):
    def agent(training):
        env = training.score_on(training.make_vec(width) if width else training.make_env())
        action = np.zeros(env.action_space.shape)
        for steps in (0, 5, 2, 1):  # the third is the only one to be cut short
            env.reset()
            for _ in range(steps):
                env.step(action)
        unused, branch = copy.deepcopy(env), copy.deepcopy(env)
        branch.step(action)
        branch.step(action)
        unused.close()
        return lambda seen: np.zeros((len(seen), 3))

    assert train(BOX3, agent, steps=100).record.partial_episodes == 2 * (width or 1)


def cost_to_go(problem, control, x, regime, t):
    chances, costs, final = walk(problem, control, x, regime, t)
    weight = problem.discount ** (problem.horizon - t) * problem.terminal
    return chances @ (costs + weight * final**2)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_each_step_adds_what_a_walk_of_every_path_says(seed):
    problem, seen = Problem(**random_document(seed)), []
    optimal = by_table(solve(problem).gains)

    def agent(training):
        env = training.make_env(observation="state", action="control", told_constraint=True)
        training.score_on(env)
        _, info = env.reset(seed=seed)
        for t, action in enumerate(np.random.default_rng(seed).normal(size=(3, problem.controls))):
            before, info = info, env.step(action)[-1]
            seen.append((t, before["regime"], before["x"], info["control"]))
        return lambda states: np.zeros((len(states), problem.controls))

    record, excess = train(problem, agent, steps=3).record, 0.0
    for t, regime, x, applied in seen:

        def once(step, *state, t=t, applied=applied):
            return applied if step == t else optimal(step, *state)

        advantage = cost_to_go(problem, once, x, regime, t)
        advantage -= cost_to_go(problem, optimal, x, regime, t)
        excess += problem.discount**t * advantage
    expected = excess / (record.result.optimal_cost or 1.0)
    assert record.regret.total == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "task", [BOX3, "Regimes1", "Gaussian1", "Seasons1", "Parts1", "Matrix1", "Hidden1", "Probing1"]
)
def test_an_agent_that_never_changes_has_its_gap_as_its_regret(task):
    """A short horizon keeps the tails light enough for a plain average."""
    problem = load_problem(task)
    problem = problem if task == "Seasons1" else problem.replace(horizon=3)
    steps = 60_000 * problem.horizon
    record = train(problem, unchanging(0.1, 5000, autoreset_mode="SameStep"), steps=steps).record
    assert record.regret.episodes == 60_000
    assert record.regret.per_episode == pytest.approx(record.gap, rel=0.04)


def test_so_it_has_over_an_infinite_horizon_whose_time_limit_is_long():
    problem = scalar([0.5, 0.9], 1.0, discount=0.9, lower=-0.2, upper=0.2)
    record = train(problem, unchanging(0.5, 2000, time_limit=40), steps=2000 * 41).record
    assert (record.regret.episodes, record.episode_steps, record.partial_episodes) == (2000, 40, 0)
    assert record.regret.per_episode == pytest.approx(record.gap, rel=0.04)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_step_that_only_resets_is_counted_and_has_no_regret(mode):
    problem = scalar(1.0, 1.0, horizon=2, terminal=1.0, start={"x": [1.0]}, lower=-1, upper=1)
    record = train(problem, unchanging(0.0, 4, vectorization_mode=mode), steps=24).record
    assert (record.steps, record.steps_counted, record.regret.steps) == (24, True, 16)
    assert record.regret.per_episode == pytest.approx(record.gap)
    assert (record.environment.wrappers, record.partial_episodes) == ([], 0)


def test_episodes_that_blow_up_at_different_steps_are_each_followed():
    problem = scalar([0.0, 1e9], 0.0, horizon=6, q=0.0, start={"x": [1.0]}, terminal=0.0)

    def agent(training):
        env = training.score_on(training.make_vec(50, observation="state", action="control"))
        env.reset(seed=0)
        agent.paid = sum(-env.step(np.ones((50, 1)))[1].sum() for _ in range(20))
        return lambda seen: np.zeros((len(seen), 1))

    record = train(problem, agent, steps=1000).record
    assert not record.result.relative  # all that is paid is excess, and that is given as it is
    assert record.regret.total == record.regret.steps == pytest.approx(agent.paid)
    assert (record.regret.steps < 900, record.partial_episodes) == (True, 0)


def test_infeasible_actions_are_those_moved_by_more_than_rounding():
    problem = scalar(1.0, 0.0, horizon=5, start={"x": [3.0]}, lower=-0.1, upper=0.1)
    on_the_boundary = float(np.float32(0.3))
    assert on_the_boundary > 0.1 * 3.0
    record = train(problem, playing([0.0, on_the_boundary, 0.301, -5.0, 0.2]), steps=5).record
    assert record.infeasible_share == 2 / 5
    assert [point.infeasible_share for point in record.regret_curve] == [0, 1 / 3, 2 / 5]


def test_it_is_stored_and_shown(iclq, tmp_path):
    out = iclq("train Slanted1 --agent model-based --steps 2000 --out run --json").json
    record = load_run(tmp_path / "run").record
    stored = json.loads((tmp_path / "run/run.json").read_text())
    assert out["regret"] == stored["regret"] == record.regret.model_dump()
    assert out["infeasible_share"] == stored["infeasible_share"] == 0
    assert out["division"] == stored["division"] == "structured"
    with (tmp_path / "run/curve.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["steps"]) for row in rows] == [point.steps for point in record.regret_curve]
    totals = [float(row["regret"]) for row in rows]
    assert totals == sorted(set(totals))
    assert totals[-1] == record.regret.total
    assert float(rows[-1]["regret_per_episode"]) == record.regret.per_episode
    shown = iclq("train Slanted1 --agent model-based --steps 2000 --out again").out
    assert f"Regret in training: {record.regret.per_episode:.0%} for each episode" in shown


def in_jax(training):
    training.score_on(training.make_jax())
    return lambda seen: np.zeros((len(seen), 3))


def reporting_more(training):
    policy = unchanging(0.0, 4)(training)
    training.report(10**6, policy)
    return policy


@pytest.mark.parametrize("agent", [in_jax, reporting_more, "greedy"])
def test_steps_that_were_not_seen_have_no_regret_and_not_0(agent, tmp_path):
    run = train(BOX3, agent, steps=None if agent == "greedy" else 40)
    assert (run.record.regret, run.record.infeasible_share) == (None, None)
    run.save(tmp_path)
    assert (tmp_path / "curve.csv").read_text().endswith(",,,\n")


def test_an_infinite_regret_is_stored_as_such(tmp_path):
    run = train(BOX3, unchanging(0.0, 4), steps=40)
    regret = run.record.regret.model_copy(update={"total": math.inf, "per_episode": math.inf})
    type(run)(run.record.model_copy(update={"regret": regret}), run.problem, {}).save(tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["regret"]["total"] is None
    assert load_run(tmp_path).record.regret.per_episode == math.inf


def test_measuring_and_diagnosing_add_nothing():
    plain, diagnosed = (
        train(BOX3, "log-ppo", steps=256, settings={"num_envs": 16}, diagnose=each).record
        for each in (False, True)
    )
    assert plain.regret_curve == diagnosed.regret_curve
    assert plain.regret.steps == plain.steps


def interrupt_at(steps):
    def progress(done, gap):
        if done >= steps:
            raise KeyboardInterrupt

    return progress


def test_a_resumed_run_has_the_regret_of_one_that_never_stopped():
    options = {"steps": 2560, "settings": {"num_envs": 16, "n_steps": 4}}
    whole = train("Edge1", "jax-ppo", **options).record
    part = train("Edge1", "jax-ppo", progress=interrupt_at(700), **options)
    resumed = train("Edge1", "jax-ppo", resume=part).record
    assert part.record.regret.steps == part.record.steps == 704
    assert resumed.episode_steps == whole.episode_steps == 8
    for ours, theirs in zip(resumed.regret_curve, whole.regret_curve, strict=True):
        assert (ours.steps, ours.infeasible_share) == (theirs.steps, theirs.infeasible_share)
        assert ours.regret.model_dump() == pytest.approx(theirs.regret.model_dump())


def test_a_run_that_goes_on_from_one_without_regret_has_none():
    part = train(BOX3, "model-based", steps=2000, progress=interrupt_at(500))
    older = part.record.model_copy(update={"regret": None, "regret_curve": []})
    resumed = train(BOX3, "model-based", resume=type(part)(older, part.problem, part.tensors))
    assert (resumed.record.steps, resumed.record.regret) == (2000, None)


@pytest.mark.parametrize(
    ("task", "frames"),
    [
        ("Parts1", 1),
        ("Hidden1", 2),
        *(pytest.param(task, 1, marks=pytest.mark.slow) for task in ("Regimes1", "Matrix1")),
    ],
)
def test_a_compiled_agent_that_stands_still_has_its_gap_as_its_regret(task, frames):
    still = {"learning_rate": 0.0, "log_std_init": -20.0, "log_std_min": -20.0, "frames": frames}
    still |= {"num_envs": 4000, "n_steps": 3, "n_epochs": 1, "net_arch": [4]}
    with pytest.warns(UserWarning, match="nothing was learned"):
        run = train(load_problem(task).replace(horizon=3), "jax-ppo", steps=120_000, settings=still)
    assert run.record.steps_counted
    assert run.record.regret.per_episode == pytest.approx(run.record.gap, rel=0.04)


def test_so_has_one_on_the_replay_loop_in_scale_free_form():
    still = {"learning_rate": 0.0, "exploration": 0.0, "gradient_steps": 1}
    still |= {"num_envs": 4000, "buffer_size": 4000, "batch_size": 8}
    problem = load_problem("Slanted1").replace(horizon=3)
    with pytest.warns(UserWarning, match="nothing was learned"):
        record = train(problem, "homogeneous-dpg", steps=120_000, settings=still).record
    assert record.regret.per_episode == pytest.approx(record.gap, rel=0.04)


def test_memory_does_not_grow_with_the_steps():
    def agent(training):
        env = training.score_on(training.make_vec(1000))
        env.reset(seed=0)
        tracemalloc.start()
        for _ in range(2):
            tracemalloc.reset_peak()
            for _ in range(200):
                env.step(np.zeros((1000, 3)))
            peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return lambda seen: np.zeros((len(seen), 3))

    peaks = []
    train(box3(), agent, steps=400_000)
    assert peaks[1] < 1.2 * peaks[0] < 30e6
