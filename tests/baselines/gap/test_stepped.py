"""Gaps behind wrappers, against a walk of every path or a long simulation of that very env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.wrappers import vector
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import wrapped
from cases import BOX3, GAUSSIAN, MODES, constant, scalar
from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import heuristic, measure_gap, solve
from iclq_gym import InputError, NotConverged, ScaleFree, VectorScaleFree, load_problem
from iclq_gym.envs.single import IclqEnv
from wrapped import SMALL, assert_matches, custom, network, simulated_costs, walked_cost

LOW, HIGH = np.float32(-2), np.float32(1.5)
WITHOUT_CHANCE = {
    "frames": lambda env: wrappers.FrameStackObservation(env, 2),
    "late observation": lambda env: wrappers.DelayObservation(env, 1),
    "tanh": lambda env: wrappers.TransformObservation(env, np.tanh, None),
    "flatten": wrappers.FlattenObservation,
    "time": wrappers.TimeAwareObservation,
    "halve": lambda env: wrappers.TransformAction(env, lambda action: action / 2, None),
    "clip": wrappers.ClipAction,
    "small rewards": lambda env: wrappers.TransformReward(env, lambda reward: reward / 3),
    "late action": wrapped.DelayAction,
    "repeat": wrapped.Repeat,
    "damp": wrapped.DampByState,
    "smooth": wrapped.Smooth,
    "view of frames": wrapped.ViewOfFrames,
    "mean action": wrapped.MeanAction,
    "show reward": wrapped.ShowReward,
}
WITH_CHANCE = {
    "sticky": lambda env: wrappers.StickyAction(env, 0.4),
    "noisy action": wrapped.NoisyAction,
    "noisy observation": lambda env: wrappers.TransformObservation(
        env, lambda seen: seen + np.random.normal(0, 0.5, seen.shape).astype(seen.dtype), None
    ),
    "random repeat": lambda env: wrapped.Repeat(env, lambda rng: rng.integers(1, 3)),
}
VECTORS = {
    "none": lambda make: make(),
    "sync": lambda make: vector.TransformAction(gym.vector.SyncVectorEnv([make] * 3), np.negative),
    "same step": lambda make: gym.vector.SyncVectorEnv([make] * 2, autoreset_mode="SameStep"),
    "sb3": lambda make: VecFrameStack(DummyVecEnv([make] * 4), 2),
}


def build(names, observation="features", action="gain", problem=SMALL):
    env = custom(
        problem, observation="state" if observation == "ScaleFree" else observation, action=action
    )
    if observation == "ScaleFree" and action == "gain":
        env = ScaleFree(wrappers.TransformAction(env, np.negative, None))
    for name in names:
        env = (WITHOUT_CHANCE | WITH_CHANCE)[name](env)
    return env


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(list(WITHOUT_CHANCE)), min_size=1, max_size=4, unique=True),
    st.sampled_from([*MODES, ("ScaleFree", "gain")]),
    st.integers(0, 1000),
)
def test_random_stacks_match_a_walk_of_every_path(names, mode, seed):
    env, policy = build(names, *mode), network(seed)
    assert_matches(
        measure_gap(policy, env, paths=2048), walked_cost(env, policy, lambda: build(names, *mode))
    )


def check_stack_with_chance(name, others, place, kind, seed, episodes):
    env = VECTORS[kind](lambda: build([*others[:place], name, *others[place:]]))
    result = measure_gap(network(seed), env, paths=1024)
    assert_matches(result, simulated_costs(env, network(seed), episodes))


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.sampled_from(list(WITH_CHANCE)),
    st.lists(st.sampled_from(["frames", "late action", "damp", "sticky"]), max_size=2),
    st.integers(0, 2),
    st.sampled_from(list(VECTORS)),
    st.integers(0, 1000),
)
def test_random_stacks_with_chance_match_a_long_simulation(name, others, place, kind, seed):
    check_stack_with_chance(name, others, place, kind, seed, episodes=3000)


@pytest.mark.parametrize(("name", "kind"), list(zip(WITH_CHANCE, reversed(VECTORS), strict=True)))
def test_each_kind_of_chance_in_a_stack_matches_a_simulation(name, kind):
    check_stack_with_chance(name, ["late action", "frames"], 1, kind, seed=3, episodes=1000)


@settings(max_examples=6)
@given(st.lists(st.sampled_from(["tanh", "halve", "clip"]), unique=True), st.integers(0, 1000))
def test_a_wrapper_that_reads_a_count_and_acts_later_than_the_short_run(names, seed):
    noise = {"A": [1.1, -0.6], "B": [0.8, 0.5], "transition": [[0.7, 0.3], [0.4, 0.6]]}
    env = wrapped.FailsLate(build(names, problem=SMALL.replace(horizon=8, noise=noise)))
    result = measure_gap(network(seed), env, paths=512)
    assert result.method == "stepped"
    assert_matches(result, simulated_costs(env, network(seed), 1000))


def test_noise_that_a_whole_vector_shares_widens_the_interval():
    class SharedBias(gym.vector.VectorActionWrapper):
        def reset(self, **options):
            self.bias = np.random.choice([-1.0, 1.0])
            return self.env.reset(**options)

        def actions(self, actions):
            return actions + self.bias

    env = SharedBias(gym.make_vec("iclq/Custom-v0", 512, problem=SMALL))
    true = np.mean([measure_gap(np.full((2, 1), gain), SMALL).gap for gain in (-1, 0.7)])
    results = [measure_gap(constant([0.0]), env, seed) for seed in range(10)]
    assert sum(each.low <= true <= each.high for each in results) >= 8


@pytest.mark.parametrize(
    "make",
    [
        lambda: vector.RescaleAction(gym.make_vec("iclq/Custom-v0", 50, problem=SMALL), LOW, HIGH),
        lambda: VectorScaleFree(
            vector.TransformAction(
                gym.make_vec("iclq/Custom-v0", 500, problem=SMALL, observation="state"), np.abs
            )
        ),
        lambda: VecFrameStack(VecNormalize(make_sb3_env(SMALL, 64), norm_obs=False), 3),
    ],
)
def test_wrappers_around_the_native_vector(make):
    result = measure_gap(network(3), make())
    assert result.method == "stepped"
    assert_matches(result, simulated_costs(make(), network(3), 20_000))


def test_rows_that_finish_apart_in_a_vector_that_does_not_reset_itself():
    def make():
        return build(["random repeat"])

    env = gym.vector.SyncVectorEnv([make] * 4, autoreset_mode="Disabled")
    assert_matches(measure_gap(network(1), env), simulated_costs(make(), network(1), 4000))


@pytest.mark.parametrize(
    "source", [GAUSSIAN, "iclq/Box3Markov-v0", "iclq/Seasons1-v0", "iclq/Box3Infinite-v0"]
)
def test_every_kind_of_problem_gives_its_exact_gap_and_breakdown(source):
    policy = constant(np.full(load_problem(source).controls, 0.1))
    exact = measure_gap(policy, custom(source, observation="scale_free"))
    result = measure_gap(policy, wrapped.Repeat(custom(source, time_limit=2)), paths=512)
    assert (exact.method, result.method) == ("exact", "stepped")
    assert_matches(result, exact.cost)
    by_step = [each.breakdown.sum(axis=(1, 2)) / each.excess for each in (result, exact)]
    np.testing.assert_allclose(*by_step, atol=0.02)


def test_intervals_cover_the_exact_gap_under_heavy_tails():
    task, policy = "iclq/Heavy2-v0", constant(np.zeros(8))
    exact = measure_gap(policy, gym.make(task, observation="scale_free")).gap
    env = VecFrameStack(make_sb3_env(task, 128), 2)
    results = [measure_gap(policy, env, seed, paths=1024) for seed in range(30)]
    assert np.mean([each.low <= exact <= each.high for each in results]) >= 0.9
    assert max(abs(each.gap / exact - 1) for each in results) < 0.1


def test_copies_are_resampled_with_their_memory():
    # The first sign is held for ever, and paths of either sign differ a thousandfold in cost.
    class HoldFirst(gym.ObservationWrapper):
        def reset(self, **options):
            self.first = None
            return super().reset(**options)

        def observation(self, seen):
            self.first = seen if self.first is None else self.first
            return self.first

    problem = scalar([1.5, -0.3], [1, 0.2], 12, lower=-1, upper=1)
    parts = [
        measure_gap(np.full((2, 1), x / 2), problem.replace(start={"x": [x]})).cost for x in (1, -1)
    ]
    result = measure_gap(lambda seen: seen[:, :1] / 2, HoldFirst(custom(problem)))
    assert_matches(result, np.mean(parts))


def test_a_wide_vector_whose_weights_spread_is_refused_and_a_single_env_is_not():
    problem = scalar([1.5, -1.4], 1, 60, lower=-3, upper=3, terminal=1)
    policy = heuristic("random", problem)
    with pytest.raises(NotConverged, match="single environment"):
        measure_gap(policy, vector.ClipAction(gym.make_vec("iclq/Custom-v0", 512, problem=problem)))
    result, fast = (
        measure_gap(policy, problem, method=m, paths=512) for m in ("stepped", "tilted")
    )
    assert result.low < fast.high
    assert fast.low < result.high


@pytest.mark.parametrize(("observation", "action"), MODES)
def test_the_optimal_policy_has_no_gap_when_stepped_and_one_when_delayed(observation, action):
    env = custom(observation=observation, action=action)
    policy = solve(SMALL).policy(wrapped.DelayAction(env))
    assert measure_gap(policy, env, method="stepped", paths=128).gap < 1e-6
    assert measure_gap(policy, wrapped.DelayAction(env), paths=128).low > 0.1


def test_a_control_that_costs_even_where_x_is_zero():
    problem = scalar([0, 1.2], [0, 1], 4, probability=[0.5, 0.5], terminal=1, lower=0)
    env = wrapped.DelayAction(custom(problem, observation="state", action="control"))
    assert_matches(measure_gap(constant([0.3]), env), walked_cost(env, constant([0.3])))


@pytest.mark.parametrize("name", ["view of frames", "mean action"])
def test_memory_in_views_and_in_statistics_that_each_episode_clears(name):
    exact = walked_cost(build([name]), network(1), lambda: build([name]))
    assert_matches(measure_gap(network(1), build([name])), exact)


def test_a_subclass_and_a_patched_step_are_stepped():
    class Halved(IclqEnv):
        def step(self, action):
            return super().step(action / 2)

    patched = custom()
    patched.step = lambda action: patched.env.step(action / 2)
    expected = walked_cost(build(["halve"]), network(0))
    for env in (Halved(SMALL), patched):
        assert_matches(measure_gap(network(0), env), expected)


def test_a_lambda_that_reads_its_env_reads_the_copy():
    inner = custom()
    env = wrappers.TransformAction(
        inner, lambda action: action / (1 + np.abs(inner.unwrapped.polytope()[1]).max()), None
    )
    assert_matches(measure_gap(network(0), env), walked_cost(build(["damp"]), network(0)))


def test_steps_within_reset_and_actions_that_take_two_calls():
    class Idle(gym.Wrapper):
        def reset(self, **options):
            self.env.reset(**options)
            self.held = None
            self.seen, *_, info = self.env.step(np.ones(1))
            return self.seen, info

        def step(self, action):
            if self.held is None:
                self.held = action
                return -self.seen, 0.0, False, False, {}
            self.seen, *rest = self.env.step((self.held - action) / 2)
            self.held = None
            return self.seen, *rest

    env = Idle(custom())
    assert_matches(measure_gap(network(2), env), walked_cost(env, network(2)))


def test_dict_observations():
    env = wrappers.TimeAwareObservation(custom(), flatten=False)
    result = measure_gap(lambda seen: network(0)(np.hstack([seen["obs"], seen["time"]])), env)
    assert_matches(result, walked_cost(build(["time"]), network(0)))


class Latch(gym.ActionWrapper):
    """Does nothing until an action above 0.999, which the policy below gives only at a large x."""

    is_stuck = False

    def action(self, action):
        if action[0] > 0.999:
            self.is_stuck = True
        return np.ones(1) if self.is_stuck else action


def test_memory_that_a_short_run_misses_still_leads_to_stepping():
    def policy(seen):
        return np.where(np.abs(seen[:, :1]) > 30, 1.0, 0.0)

    problem = scalar([4, 0.1], 1, 5, probability=[0.5, 0.5], lower=-1, upper=1)
    env = Latch(custom(problem, observation="state"))
    result = measure_gap(policy, env)
    assert result.method == "stepped"
    assert_matches(result, walked_cost(env, policy))


def test_the_fast_methods_are_kept_where_they_are_right_and_refused_where_not():
    class Count(gym.ObservationWrapper):
        calls = 0

        def observation(self, seen):
            self.calls += 1
            return seen

    plain = build(["tanh", "halve"], "ScaleFree")
    assert measure_gap(network(0), plain).method == "exact"
    assert measure_gap(network(0), build(["tanh", "halve"])).method == "tilted"
    with pytest.raises(InputError, match="Count has memory"):
        measure_gap(network(0), Count(plain), method="exact")
    for name, cause in (("frames", "FrameStack"), ("damp", "reads"), ("noisy action", "controls")):
        with pytest.raises(InputError, match=f"{cause}.*stepped"):
            measure_gap(network(0), build([name]), method="tilted")


def test_the_plain_average_steps_too():
    env = build(["late action"])
    result = measure_gap(network(0), env, method="plain")
    assert result.method == "plain"
    assert_matches(result, walked_cost(env, network(0)))


def test_a_seed_gives_the_same_gap_whatever_the_wrappers_draw_from():
    env = build(["sticky", "noisy action", "noisy observation"])
    first, again, other = (measure_gap(network(0), env, seed, paths=128) for seed in (1, 1, 2))
    assert first == again != other


def test_time_limits_of_any_kind_are_lifted():
    class Cut(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, _, info = self.env.step(action)
            return observation, reward, terminated, True, info

    expected = walked_cost(custom(), network(0))
    for env in (Cut(custom()), DummyVecEnv([lambda: Cut(custom(max_episode_steps=1))] * 2)):
        assert_matches(measure_gap(network(0), env), expected)


def test_an_unstable_policy_has_an_infinite_gap_and_its_rate():
    env = wrapped.DelayAction(custom(scalar([0.01, 1.5], 1, lower=-1, upper=1)))
    result = measure_gap(constant([0.0]), env)
    assert (result.gap, result.growth_rate) == (np.inf, pytest.approx(1.12505))


@pytest.mark.parametrize(("A", "cost"), [(1.1, np.inf), (0.9, 1 / (1 - 0.41))])
def test_instability_far_from_the_start_counts_only_if_it_can_be_reached(A, cost):
    def policy(seen):
        return np.where(np.abs(seen[:, :1]) > 1e4, np.sign(seen[:, :1]), 0.0)

    env = custom(scalar([0.1, A], 1, lower=-1, upper=1), observation="state")
    assert measure_gap(policy, env, method="stepped", paths=128).cost == pytest.approx(cost, 1e-3)


def test_noise_that_never_lets_x_settle_has_an_infinite_cost():
    options = {"problem": scalar([0.2, 0.6], 1), "observation": "state", "action": "control"}
    env = vector.TransformAction(
        gym.make_vec("iclq/Custom-v0", 128, **options),
        lambda actions: actions + np.random.normal(0, 1e-3, actions.shape),
    )
    result = measure_gap(constant([0.0]), env)
    assert (result.gap, result.growth_rate) == (np.inf, 1)


def test_a_wrapper_inside_scale_free_is_applied():
    inner = wrappers.RescaleAction(gym.make(BOX3, observation="state"), np.float32(0), HIGH)
    result = measure_gap(constant([0.75] * 3), ScaleFree(inner))
    assert (result.method, result.gap) == (
        "exact",
        pytest.approx(measure_gap(np.full((2, 3), 0.3), BOX3).gap),
    )
