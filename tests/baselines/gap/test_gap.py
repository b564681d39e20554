import gymnasium as gym
import numpy as np
import pytest

from cases import BOX3, GAUSSIAN, MODES, box3, constant, scalar, walked_cost
from iclq_baselines import Policy, heuristic, measure_gap, solve
from iclq_gym import InputError, Problem, load_problem


def custom(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


def assert_covers(result, cost):
    """Twice the interval, so that a correct estimator fails for one seed in thousands."""
    margin = (result.gap - result.low) * (result.optimal_cost or 1)
    assert result.cost == pytest.approx(cost, abs=2 * margin + 1e-6 * cost)
    assert margin < 0.1 * result.excess


@pytest.mark.parametrize(("observation", "action"), MODES)
@pytest.mark.parametrize("task", [BOX3, "iclq/Portfolio-v0", "iclq/Threshold-v0"])
def test_the_optimal_policy_has_no_gap(task, observation, action):
    env = gym.make(task, observation=observation, action=action)
    policy = solve(task).policy(env)
    assert 0 <= measure_gap(policy, env).gap < 1e-12
    assert 0 <= measure_gap(policy, env, method="tilted", paths=128).gap < 1e-6


def test_a_table_is_exact_and_its_breakdown_says_where():
    solution = solve("iclq/Box3Markov-v0")
    gains = solution.gains.copy()
    gains[2, 3, 1] = 0.3
    for method in ("exact", "tilted"):
        result = measure_gap(gains, solution.problem, method=method)
        assert result.breakdown.sum() == pytest.approx(result.excess)
        assert result.breakdown[2, 3, 1] == pytest.approx(result.excess, rel=1e-3)
    assert measure_gap(gains, solution.problem).low > 0


@pytest.mark.parametrize(
    ("source", "method", "seeds", "paths"),
    [
        ("iclq/Heavy2-v0", "tilted", 200, 1024),
        (GAUSSIAN, "tilted", 100, 256),
        ("iclq/Seasons1-v0", "tilted", 100, 256),
        ("iclq/Regimes1-v0", "tilted", 100, 256),
        ("iclq/Box3Infinite-v0", "tilted", 60, 256),
        (BOX3, "plain", 100, 1024),
    ],
)
def test_intervals_cover_the_exact_gap(source, method, seeds, paths):
    policy = constant(np.full(load_problem(source).controls, 0.1))
    exact, env = measure_gap(policy, custom(source, observation="scale_free")), custom(source)
    results = [measure_gap(policy, env, seed, method=method, paths=paths) for seed in range(seeds)]
    assert (exact.method, results[0].method) == ("exact", method)
    assert np.mean([each.low <= exact.gap <= each.high for each in results]) >= 0.9


def test_a_wide_interval_covers_a_gap_that_rare_actions_carry():
    """The optimum costs 1. A gain of U^25, for a uniform U, adds E[U^50] = 1/51."""
    problem = Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, gain_limit=1)
    env = custom(problem, observation="scale_free")
    policy = Policy(lambda seen: np.random.random((len(seen), 1)) ** 25)
    results = [measure_gap(policy, env, seed, paths=256) for seed in range(400)]
    assert np.mean([each.high < 1 / 51 for each in results]) < 0.04
    assert np.mean([each.low <= 1 / 51 <= each.high for each in results]) > 0.93


def test_heavy_tails_fool_the_plain_average_but_not_the_default():
    task, policy = "iclq/Heavy2-v0", constant(np.zeros(8))
    exact = measure_gap(policy, gym.make(task, observation="scale_free")).gap
    assert measure_gap(policy, task).gap == pytest.approx(exact, rel=0.03)
    assert (
        np.median([measure_gap(policy, task, seed, method="plain").gap for seed in range(5)])
        < exact / 2
    )


def test_a_policy_that_looks_at_the_size_of_x():
    problem = box3(horizon=4, discount=0.9)
    cost = walked_cost(
        problem, lambda t, regime, x: np.full(3, 0.5 if abs(x) > 0.7 else 0.1) * abs(x)
    )
    policy = lambda seen: np.where(np.abs(seen[:, :1]) > 0.7, 1.0, -1.0) * np.ones(3)  # noqa: E731
    assert_covers(measure_gap(policy, custom(problem, observation="state")), cost)


@pytest.mark.parametrize("x", [1.0, 0.0])
def test_a_control_that_costs_even_where_x_is_zero(x):
    problem = scalar([0, 1.2], [0, 1], 5, terminal=1, lower=0, start={"x": [x]})
    result = measure_gap(constant([0.3]), custom(problem, observation="state", action="control"))
    assert_covers(result, walked_cost(problem, lambda t, regime, x: np.array([0.3])))


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_a_random_policy_worked_by_hand(horizon):
    # K is uniform on [-1, 1], so a step costs 1 + 1/3 and multiplies E[x^2] by 1/4 + 1/3.
    env = custom(scalar(0.5, 1, horizon, lower=-1, upper=1), observation="scale_free")
    cost = 4 / 3 * sum((7 / 12) ** t for t in range(3 if horizon == 3 else 99))
    result = measure_gap(heuristic("random", env), env)
    assert result.method == "tilted"
    assert_covers(result, cost)


class RemembersTheFirstSign:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        first = observation[:, :1] if state is None else state[0][0]
        return first * np.ones(3), (first[None],)


def test_a_recurrent_policys_memory_follows_its_path_through_resampling():
    problem = box3(horizon=12, noise={"A": [2.0, -0.3], "B": [[1, 0, 0], [0, 1, 0]]})
    parts = [
        measure_gap(np.full((2, 3), gain), problem.replace(start={"x": [x]})).cost
        for x, gain in ((1, 0.5), (-1, 0.1))
    ]
    assert_covers(
        measure_gap(RemembersTheFirstSign(), custom(problem, observation="scale_free")),
        np.mean(parts),
    )


def test_hidden_memory_and_rows_that_interact_are_refused():
    past = {}

    def remembers(seen):
        action, past["sign"] = past.get("sign", seen[:, :1]), seen[:, :1]
        return np.resize(action, (len(seen), 1)) * np.ones(3)

    for policy in (remembers, lambda seen: np.full((len(seen), 3), seen[0, 0])):
        with pytest.raises(InputError, match="earlier calls or on other rows"):
            measure_gap(policy, BOX3)


@pytest.mark.parametrize(
    ("policy", "message"),
    [(lambda seen: np.zeros(2), "shape"), (constant([np.nan] * 3), "NaN"), (7, "predict")],
)
def test_a_policy_that_gives_no_actions_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        measure_gap(policy, BOX3)


@pytest.mark.parametrize(
    ("observation", "method"), [("scale_free", "auto"), ("features", "auto"), ("state", "plain")]
)
def test_an_unstable_policy_has_an_infinite_gap_and_its_rate(observation, method):
    # Almost every path shrinks to 0, yet E[x^2] grows by 1.125 a step.
    env = custom(scalar([0.01, 1.5], 1, lower=-1, upper=1), observation=observation)
    result = measure_gap(constant([0.0]), env, method=method)
    assert (result.gap, result.low, result.cost) == (np.inf,) * 3
    assert result.growth_rate == pytest.approx(1.12505)
    assert result.to_dict()["gap"] is None


def test_instability_far_from_the_start_counts_only_if_it_can_be_reached():
    def policy(seen):
        return np.where(np.abs(seen[:, :1]) > 1e4, np.sign(seen[:, :1]), 0.0)

    results = [
        measure_gap(policy, custom(scalar([0.1, A], 1, lower=-1, upper=1), observation="state"))
        for A in (1.1, 0.9)
    ]
    assert (results[0].gap, results[0].growth_rate) == (np.inf, pytest.approx(2.81))
    assert results[1].cost == pytest.approx(1 / (1 - 0.41), rel=1e-6)


def test_a_policy_that_never_lets_x_settle_has_an_infinite_cost():
    env = custom(scalar([0.2, 0.6], 1), observation="state", action="control")
    result = measure_gap(constant([1e-3]), env)
    assert (result.gap, result.growth_rate) == (np.inf, 1)


def test_an_unstable_recurrent_policy():
    result = measure_gap(
        RemembersTheFirstSign(), box3(horizon="infinite", noise={"A": [0.7], "B": [[1, 0, -0.1]]})
    )
    assert (result.gap, result.growth_rate) == (np.inf, pytest.approx(1.15**2))


def test_where_the_optimum_is_zero_the_gap_is_the_excess_cost():
    problem = scalar(2, 1, q=0)
    result = measure_gap(np.array([[-1.5], [1.5]]), problem)
    assert (result.relative, result.gap) == (False, pytest.approx(2.25 / 0.75))
    for free in (problem, problem.replace(horizon=600)):  # unstable, but at no cost
        assert (
            measure_gap(np.zeros(1), free).gap
            == measure_gap(constant([0]), free, paths=128).gap
            == 0
        )


def test_a_policy_that_cannot_reach_the_optimum_has_its_gap_and_a_note():
    env = custom(load_problem("iclq/Portfolio-v0").replace(gain_limit=10))
    with pytest.warns(UserWarning, match="gain_limit = 69"):
        assert measure_gap(constant([0, 0, 0]), env, paths=128).gap > 1
    with pytest.raises(InputError, match="gain_limit = 69"):
        measure_gap(heuristic("optimal", env), env)


def test_a_box_too_wide_for_the_radial_mapping_is_not_to_be_widened():
    problem = load_problem("iclq/Portfolio-v0").replace(gain_limit=1e6)
    env = custom(problem, mapping="radial")
    with pytest.warns(UserWarning, match="a lower gain_limit"):
        assert measure_gap(heuristic("optimal", env), env).gap > 1e-3


def test_the_gap_ignores_env_counts_time_limits_and_reward_scaling():
    task, policy = "iclq/Box3Infinite-v0", constant([0.0, 0.2, 0.4])
    envs = [
        gym.make(task, max_episode_steps=2),
        gym.make_vec(task, 7),
        gym.make_vec(task, 2, "sync"),
        gym.wrappers.NormalizeReward(gym.wrappers.TransformReward(gym.make(task), lambda r: 9 * r)),
    ]
    assert {measure_gap(policy, env, paths=128) for env in envs} == {
        measure_gap(policy, task, paths=128)
    }


def test_observation_and_action_wrappers_are_applied():
    bare = gym.make(BOX3, observation="scale_free")
    flipped = gym.wrappers.TransformObservation(bare, lambda seen: -seen, None)
    wrapped = gym.wrappers.TransformAction(flipped, lambda action: action / 2, None)
    expected = measure_gap(lambda seen: -seen / 2, bare).gap
    assert (
        measure_gap(lambda seen: seen, wrapped).gap
        == expected
        != measure_gap(lambda seen: seen, bare).gap
    )
    with pytest.raises(InputError, match="the policy uses 'scale_free'"):
        measure_gap(solve(BOX3).policy(bare), BOX3)


def test_a_policy_that_is_bad_only_where_it_seldom_goes():
    problem = scalar(
        [1, -1],
        0.1,
        4,
        probability=[1 - 1e-6, 1e-6],
        lower=0,
        upper=1e3,
        gain_limit=1e3,
        start={"x": [1]},
    )
    result = measure_gap(lambda seen: -seen[:, :1], problem)
    exact = measure_gap(np.array([[0], [1e3]]), problem)
    assert exact.gap > 0.5
    margin = result.gap - result.low  # `high` also allows for skew
    assert result.low < exact.gap < result.gap + margin < 2 * exact.gap


def test_a_start_at_zero_has_no_excess():
    assert measure_gap(lambda seen: [0, 0, 0], box3(start={"x": [0.0]})).excess == 0
