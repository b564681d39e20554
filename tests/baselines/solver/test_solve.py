import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from cases import BOX3, GAUSSIAN, MODES, box3, by_table, random_document, scalar, walked_cost
from iclq_baselines import measure_gap, solve
from iclq_gym import InputError, Problem, load_problem

SEEDS = st.integers(0, 10**6)
TREE = {
    "horizon": 3,
    "cost": {"R": 0.3, "q": 1, "terminal": 2},
    "constraint": {"lower": -0.2},
    "stages": [
        {
            "noise": {
                "kind": "table",
                "A": [1, -1],
                "B": [1, 2],
                "probability": [[0.4, 0.6]],
                "next_regime": [0, 1],
            }
        },
        {
            "noise": {
                "kind": "table",
                "A": [2, 0.5, 1],
                "B": [1, -1, 3],
                "probability": [[0.5, 0.5, 0], [0, 0.1, 0.9]],
                "next_regime": [0, 1, 2],
            },
            "cost": {"q": 3},
        },
        {"noise": {"A": [1.5, 0.2], "B": [1, 0.5]}, "constraint": {"upper": 0.1}},
    ],
}


def test_one_step_worked_by_hand():
    # 1 + K^2 + (s + K)^2 is least at K = -s / 2, which the bound cuts to -0.2 for s = 1.
    solution = solve(scalar(1, 1, 1, terminal=1, lower=-0.2))
    np.testing.assert_allclose(solution.values[:, 0], [[1.68, 1.5], [1, 1]])
    np.testing.assert_allclose(solution.gains[0, 0, :, 0], [-0.2, 0.5])
    assert solution.cost == pytest.approx(1.59)


@pytest.mark.parametrize(
    ("source", "values"),
    [
        (BOX3, [3.743640509, 3.359454992]),
        ("iclq/Box3Markov-v0", [3.768911523, 3.315129401]),
        ("iclq/Box3Infinite-v0", [4.611075501, 4.128337093]),
        ("iclq/Threshold-v0", [4.949792363, 1.409991527]),
        ("iclq/Portfolio-v0", [0.705885793, 0.115358879]),
        (GAUSSIAN, [3.503104724, 2.612774591]),
    ],
)
def test_values_from_a_separate_solver(source, values):
    solution = solve(source)
    np.testing.assert_allclose(solution.values[0, 0], values, atol=1e-9, rtol=0)
    assert max(solution.kkt_residual, solution.bellman_residual) < 1e-10


@pytest.mark.parametrize(
    "source", [BOX3, "iclq/Portfolio-v0", TREE, random_document(1, markov=True)]
)
def test_walking_every_path_gives_the_cost(source):
    solution = solve(source)
    assert walked_cost(solution.problem, by_table(solution.gains)) == pytest.approx(
        solution.cost, rel=1e-12
    )


def test_a_search_over_all_gains_by_walking_finds_nothing_better():
    problem = box3(horizon=2)
    found = optimize.minimize(
        lambda gains: walked_cost(problem, by_table(gains.reshape(2, 1, 2, 3))),
        np.full(12, 0.3),
        bounds=[(0.1, 0.5)] * 12,
        tol=1e-13,
    )
    assert found.fun == pytest.approx(solve(problem).cost, rel=1e-9)


def test_gaussian_is_the_limit_of_fine_scenarios():
    noise = {"kind": "multiplicative", "A": 0.8, "B": [0.5], "C": [0.9], "D": [[-0.4]]}
    problem = scalar(1, 1, 4, terminal=1, lower=-0.1, upper=0.9).replace(noise=noise)
    w = np.linspace(-9, 9, 4001)
    fine = {"A": 0.8 + 0.9 * w, "B": 0.5 - 0.4 * w, "probability": stats.norm.pdf(w) * 18 / 4000}
    np.testing.assert_allclose(
        solve(problem).values, solve(problem.replace(noise=fine)).values, rtol=1e-7
    )


MIXED = {"kind": "regimes", "transition": [[0.8, 0.2], [0.5, 0.5]]}
MIXED["laws"] = [GAUSSIAN["noise"], {"A": [0.3, -0.9], "B": [[1, 0], [0.2, 0.4]]}]
AR1 = {"kind": "ar1", "law": GAUSSIAN["noise"], "loading": [0.1, 0.2, 0], "persistence": 0.7}


@pytest.mark.parametrize(
    ("source", "observation", "action"),
    [("iclq/Box3Markov-v0", *mode) for mode in MODES]
    + [
        (source, "features", "gain")
        for source in (
            TREE,
            box3(discount=0.5),
            *(GAUSSIAN | {"horizon": 3, "noise": n} for n in (MIXED, AR1)),
        )
    ],
)
def test_the_environments_simulated_cost_is_the_optimal_cost(source, observation, action):
    solution, count = solve(source), 100_000
    problem = solution.problem
    env = gym.make_vec(
        "iclq/Custom-v0", count, problem=problem, observation=observation, action=action
    )
    policy, (seen, _), costs = solution.policy(env), env.reset(seed=0), np.zeros(count)
    for t in range(problem.horizon):
        seen, rewards, *_ = env.step(policy(seen))
        costs -= problem.discount**t * rewards
    assert costs.mean() == pytest.approx(solution.cost, abs=4 * stats.sem(costs))
    assert stats.sem(costs) < 0.02 * solution.cost


@pytest.mark.parametrize(("observation", "action"), MODES)
def test_the_optimal_policy_applies_the_optimal_control(observation, action):
    solution, env = solve(BOX3), gym.make(BOX3, observation=observation, action=action)
    seen, info = env.reset(seed=0, options={"x": -40})
    for t in range(5):
        wanted = by_table(solution.gains)(t, 0, info["x"])
        seen, _, _, _, info = env.step(solution.policy(env).predict(seen)[0])
        np.testing.assert_allclose(info["control"], wanted, rtol=1e-5)


@given(SEEDS, st.booleans())
def test_the_two_solvers_agree(seed, singular):
    document = random_document(seed, singular=singular)
    np.testing.assert_allclose(
        solve(document).values, solve(document, "cvxpy").values, rtol=1e-6, atol=1e-7
    )


@given(SEEDS)
def test_no_feasible_policy_does_better(seed):
    solution, rng = solve(random_document(seed)), np.random.default_rng(seed)
    nudged = solution.gains + 10 ** rng.uniform(-4, 0) * rng.standard_normal(solution.gains.shape)
    gains = solution.problem.stage(0).polytope.project(nudged)
    cost = walked_cost(solution.problem, by_table(gains))
    assert cost >= solution.cost * (1 - 1e-12)
    assert measure_gap(gains, solution.problem).cost == pytest.approx(cost, rel=1e-9)


@given(SEEDS, st.floats(0, 2))
def test_loosening_a_constraint_never_raises_the_cost(seed, room):
    document = random_document(seed)
    H, d = document["constraint"].values()
    looser = solve(document | {"constraint": {"H": H, "d": d + room}})
    assert (looser.values <= solve(document).values * (1 + 1e-12)).all()


@given(SEEDS, st.booleans(), st.sampled_from([1e-12, 1.0, 1e9]))
def test_units_redundant_rows_and_impossible_scenarios_change_nothing(seed, singular, money):
    document = random_document(seed, markov=False, singular=singular)
    cost, (H, d), noise = document["cost"], document["constraint"].values(), document["noise"]
    unit = 10.0 ** np.random.default_rng(seed).choice([-6, 0, 6], len(cost["S"]))
    other = Problem.from_arrays(
        horizon=3,
        discount=document["discount"],
        R=money * cost["R"] / np.outer(unit, unit),
        S=money * cost["S"] / unit,
        q=money * cost["q"],
        terminal=money,
        H=np.vstack([H, 7 * H, H[0] + H[-1]]) / unit,
        d=np.concatenate([d, 7 * d, [d[0] + d[-1]]]),
        A=np.append(noise["A"], 1e9),
        B=np.vstack([noise["B"], np.ones(len(unit))]) / unit,
        probability=np.append(noise["probability"], 0),
    )
    np.testing.assert_allclose(
        solve(other).values / money, solve(document).values, rtol=1e-8, atol=1e-12
    )


def test_the_closed_form_equals_a_constraint_that_never_binds():
    free = load_problem("iclq/Box3Markov-v0").replace(constraint={})
    np.testing.assert_allclose(
        solve(free).gains, solve(free.replace(constraint={"lower": -99})).gains, atol=1e-12
    )


def test_a_single_point_and_a_perfect_hedge():
    assert solve(scalar(1, 1, 1, terminal=1, lower=2, upper=2)).values[0, 0].tolist() == [14, 6]
    hedged = Problem.from_arrays(
        horizon=4, A=[1, 2], B=[[1, 0, 1], [0, 1, 1]], R=0, q=0, terminal=1
    )
    assert solve(hedged).cost == 0


@pytest.mark.parametrize("horizon", [20, 60, 400])
def test_a_side_that_costs_vastly_more_acts_as_a_constraint(horizon):
    # From x < 0 the state can only run away. From x > 0 the gain -1 is the most that never
    # crosses; it leaves y = 0 or 1, so G = 1 + 0.01 + G / 2.
    problem = scalar([1, 2], 1, horizon, R=0.01, upper=0, start={"x": [1]})
    assert solve(problem).cost == pytest.approx(2.02, rel=1e-9 if horizon > 20 else 1e-3)


@given(SEEDS)
def test_long_only_gains_are_never_slightly_negative(seed):
    rng = np.random.default_rng(seed)
    B = (0.2 + rng.standard_normal((12, 5))) * 10.0 ** rng.integers(-7, 2, 5)
    H = np.vstack([-np.eye(5), -3 * np.eye(5), -np.ones(5)])
    solution = solve(
        Problem.from_arrays(horizon=3, A=1.01, B=B, R=0, q=0, terminal=1, H=H, d=np.zeros(11))
    )
    assert not np.signbit(solution.gains).any()
    assert solution.kkt_residual < 1e-9


def test_values_and_advantages_for_batches():
    solution = solve(scalar(1, 1, 1, terminal=1, lower=-0.2))
    x, u = np.array([2.0, -2.0, -2.0, 0.0]), np.array([[-9.0], [1.0], [0.0], [1.0]])
    np.testing.assert_allclose(solution.value(x), [6.72, 6, 6, 0])
    np.testing.assert_allclose(solution.q_value(x, u), [6.72, 6, 8, 2])
    np.testing.assert_allclose(solution.advantage(x, u), [0, 0, 2, 2], atol=1e-12)
    assert solution.q_value(-2, [0]) == 8
    with pytest.raises(InputError, match="regime"):
        solution.value(x, regime=1)


def test_a_cost_too_large_for_float64_is_an_error_not_a_number():
    with pytest.raises(InputError, match="too large to compute"):
        solve(scalar(3, 0, 500))


@pytest.mark.parametrize("observation", ["features", "scale_free", "state"])
@pytest.mark.parametrize(("x", "side"), [(-1e-30, 1), (1e-30, 0), (-0.0, 0)])
def test_the_optimal_policy_takes_the_side_of_a_tiny_x(x, side, observation):
    env = gym.make(BOX3, observation=observation)
    policy = solve(BOX3).policy(env)
    tiny, large = (env.reset(options={"x": start})[0] for start in (x, (1, -1)[side]))
    np.testing.assert_equal(policy(tiny), policy(large))
