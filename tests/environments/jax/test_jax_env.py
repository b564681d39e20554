import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iclq_gym
from cases import BOX3, GAUSSIAN, box3, scalar
from hidden_cases import HIDDEN1, random_hidden
from iclq_baselines import heuristic, solve
from iclq_gym import InputError, Problem, list_tasks
from iclq_gym.envs.simulator import Simulator
from iclq_gym.jax.blocks import Draws
from iclq_gym.jax.state import EnvState
from probing_cases import PROBING1, random_probing
from vector_cases import FIRST_PART, SWITCHING_PART, plain_parts, random_matrices, two_parts

COUNT = 16
TRIANGLE = {"lower": 0, "H": [[1, 1, 1], [-1, -1, -1]], "d": [1, -1]}
ORTHANT_PART = FIRST_PART | {"constraint": {"lower": 0}}
STAGES = [{}, {"constraint": TRIANGLE}, {"constraint": {"upper": 0.1}}]
NARROWING_PART = {"task": BOX3, "horizon": 3, "stages": STAGES}
CASES = {
    "box": (BOX3, "closest"),
    "cone": ("iclq/Portfolio-v0", "closest"),
    "slanted": ("iclq/Slanted1-v0", "radial"),
    "infinite": ("iclq/Threshold-v0", "gauge"),
    "gaussian": (Problem(**GAUSSIAN), "closest"),
    "seasons": ("iclq/Seasons1-v0", "alpha"),
    "changing and flat": (box3(horizon=3, stages=STAGES), "alpha"),
    "box parts": (two_parts(parts=[ORTHANT_PART, SWITCHING_PART]), "closest"),
    "slanted parts": (two_parts(), "alpha"),
    "unlike parts": (two_parts(parts=[NARROWING_PART, SWITCHING_PART]), "gauge"),
    "matrices": (random_matrices(1), "closest"),
    "hidden": (random_hidden(1, regimes=3, varies=True), "gauge"),
    "probing": (random_probing(1, 2, horizon=5, varies=True), "gauge"),
    "additive noise": ("iclq/ShakenPendulum-v0", "gauge"),
}


class RecordedDraws:
    """A generator whose numbers float32 holds exactly."""

    def __init__(self):
        self.rng, self.normal = np.random.default_rng(0), np.zeros((COUNT, 0))

    def random(self, out):
        self.uniform = out[:] = self.rng.random(out.shape, np.float32).astype(float)

    def standard_normal(self, out):
        self.normal = out[:] = self.rng.standard_normal(out.shape, np.float32).astype(float)


def state_of(simulator):
    system = simulator.env_options.problem.system
    x = simulator.x.reshape(COUNT, 1, -1)
    z = system.hidden_states(simulator.x).T[:, :, None] if system.regime_shape else x
    size = np.linalg.norm(z, axis=(1, 2))
    regime = simulator.regime.reshape(COUNT, -1).copy()
    z = np.where(size[:, None, None] > 0, z, np.eye(1, z[0].size).reshape(z[0].shape))
    with np.errstate(divide="ignore"):
        log_size = np.log(size)
    return EnvState(
        simulator.t.copy(), regime, z / np.linalg.norm(z, axis=(1, 2), keepdims=True), log_size
    )


def same_draws(tables, state, rng):
    """The simulator takes the next regime from where its one draw fell within its scenario."""
    uniform = rng.uniform.reshape(COUNT, -1)
    level = np.empty(uniform.shape)
    for row, block in np.ndindex(level.shape):
        stage = min(state.time[row], tables.law_of.shape[1] - 1)
        law = tables.law_of[block, stage, int(state.regime[row, block])]
        edges = np.append(0, tables.cumulative[slice(*tables.first_scenario[law:][:2])])
        level[row, block] = np.interp(uniform[row, block], edges, np.arange(len(edges))) % 1
    return Draws(uniform, level, rng.normal.reshape(*level.shape, rng.normal.size // level.size))


def check_steps(problem, mapping, tolerance, keeps_own_state, observation="features"):
    env, params = iclq_gym.jax.make(problem, mapping=mapping, observation=observation)
    simulator, rng = Simulator(env.env_options, COUNT, None, None), RecordedDraws()
    simulator.reset(np.ones(COUNT, bool), rng)
    step, own = jax.jit(jax.vmap(env._step, in_axes=(0, 0, 0, None))), state_of(simulator)
    for _ in range(min(params.max_steps_in_episode, 20)):
        state, actions = state_of(simulator), rng.rng.uniform(-1.3, 1.3, (COUNT, env.num_actions))
        taken = simulator.step(actions, rng)
        distance, cost, flags = taken.distance, taken.cost, taken.flags
        draws = same_draws(env._blocks.table, state, rng)
        seen, own, reward, done, info = step(
            draws, own if keeps_own_state else state, actions, params
        )

        size = np.exp(state.log_size).clip(1e-15)  # a smaller one's square is 0 in float32
        is_clear = state_of(simulator).log_size > state.log_size - 9  # or else A x cancelled B u
        np.testing.assert_allclose(
            seen[is_clear], simulator.observe()[is_clear], atol=max(tolerance, 1e-6)
        )
        np.testing.assert_allclose(
            -reward / size**2, cost / size**2, tolerance, tolerance * np.median(cost / size**2)
        )
        np.testing.assert_allclose(
            info["infeasibility"] / size, distance / size, tolerance, tolerance
        )
        np.testing.assert_array_equal([info["terminated"], info["blown_up"]], flags)
        np.testing.assert_array_equal(done, flags.any(axis=0))
        if done.any():
            break


@pytest.mark.parametrize("case", CASES)
def test_each_step_in_float32_is_the_simulators_on_the_same_draws(case):
    check_steps(*CASES[case], tolerance=1e-3, keeps_own_state=False)


@pytest.mark.parametrize("case", ["gaussian", "slanted parts", "matrices"])
def test_a_whole_episode_in_float64_is_the_simulators(case):
    with jax.enable_x64():
        check_steps(*CASES[case], tolerance=1e-9, keeps_own_state=True, observation="scale_free")


@pytest.mark.parametrize("task", [HIDDEN1, PROBING1])
def test_so_is_its_belief_over_hidden_regimes(task):
    check_steps(task, "closest", tolerance=1e-3, keeps_own_state=True, observation="belief")


@pytest.mark.slow
@pytest.mark.parametrize("mapping", ["closest", "alpha", "radial", "gauge"])
@pytest.mark.parametrize("task", list_tasks("everything"))
def test_every_task_follows_the_simulator(task, mapping):
    dials = iclq_gym.tasks.TASKS[task].dials
    if mapping == "closest" and dials.get("faces"):
        with pytest.raises(InputError, match='mapping="gauge"'):
            iclq_gym.jax.make(task)
    else:
        check_steps(task, mapping, tolerance=1e-3, keeps_own_state=False)


def rollout(env, params, act, episodes, steps):
    def episode(key):
        def step(carry, key):
            observation, state, reward, done, info = env.step(key, carry[1], act(*carry), params)
            return (observation, state), info | {"obs": observation, "reward": reward, "done": done}

        first, later = jax.random.split(key)
        return jax.lax.scan(step, env.reset(first, params), jax.random.split(later, steps))[1]

    keys = jax.random.split(jax.random.key(0), episodes)
    return jax.tree.map(np.array, jax.jit(jax.vmap(episode))(keys))


@pytest.mark.parametrize("task", ["iclq/Box3Markov-v0", "iclq/Gaussian1-v0"])
def test_its_own_starts_and_draws_give_the_optimal_policy_the_optimal_cost(task):
    env, params = iclq_gym.jax.make(task, observation="scale_free")
    problem, solution = env.env_options.problem, solve(task)
    t, regime, side = np.indices(solution.gains.shape[:3]).reshape(3, -1)
    seen = env.env_options.observation_map.encode(t, regime, 1.0 - 2 * side)
    table = jnp.array(heuristic("optimal", env)(seen)).reshape(solution.gains.shape)

    def act(observation, state):
        return table[state.time, state.regime[0], (observation[0] < 0).astype(int)]

    costs = -rollout(env, params, act, 100_000, problem.horizon)["reward"].sum(axis=1, dtype=float)
    error = costs.std() / len(costs) ** 0.5
    assert abs(costs.mean() - solution.cost) < 4 * error < 0.1 * solution.cost


def test_an_ended_episode_gives_way_to_a_new_one():
    problem = scalar(2.0, 0.0, discount=0.1, start={"x": [3.0]})
    env, params = iclq_gym.jax.make(problem, time_limit=2)
    steps = rollout(env, params, lambda *_: 0.0, 1, 4)
    np.testing.assert_allclose(steps["reward"][0], [-9, -36, -9, -36], rtol=1e-5)
    np.testing.assert_allclose(np.exp(10 * steps["obs"][0, :, 1]), [6, 3, 6, 3], rtol=1e-5)
    np.testing.assert_allclose(np.exp(10 * steps["final_obs"][0, 1, 1]), 12, rtol=1e-5)
    assert steps["truncated"].tolist() == steps["done"].tolist() == [[False, True, False, True]]
    assert steps["discount"].all()


def test_the_scale_free_form_divides_by_the_square_of_x():
    problem = scalar(-2.0, 0.0, horizon=2, terminal=1.0, start={"x": [3.0]})
    steps = rollout(*iclq_gym.jax.make(problem, scale_free=True), lambda *_: 0.0, 1, 2)
    np.testing.assert_allclose(steps["reward"], [[-1, -1 - 4]], rtol=1e-5)
    np.testing.assert_allclose(steps["discount"], [[4, 0]])
    np.testing.assert_array_equal(steps["final_obs"][0], [[-1, 0.5, 1], [1, 0, 1]])


@pytest.mark.parametrize("factor", [-1e6, -1e-6, 0.0])
def test_float32_holds_however_far_x_grows_or_shrinks(factor):
    env, params = iclq_gym.jax.make(scalar(factor, 0.0, horizon=40, start={"x": [1e12]}))
    steps = rollout(env, params, lambda *_: 1e38, 1, 39)
    assert all(np.isfinite(values).all() for values in steps.values())
    assert steps["blown_up"].all() == (factor < -1)
    if factor == -1e-6:  # x ends at 1e-222, and its sign still alternates
        np.testing.assert_array_equal(steps["obs"][0, :, 0], (-1.0) ** np.arange(1, 40))


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        ("iclq/Slanted1-v0", {}, 'no closed form.*mapping="gauge"'),
        (two_parts(), {}, 'mapping="gauge"'),
        (BOX3, {"observation": "state"}, "observation: .*not 'state'"),
        (BOX3, {"action": "control"}, "action: .*not 'control'"),
        (BOX3, {"observation": "features", "scale_free": True}, "observation"),
        (BOX3, {"time_limit": 0}, "time_limit"),
        (scalar(0.5, 1.0, q=1e30), {}, "largest cost.*units"),
        (scalar(0.5, 1.0, q=1e-40, R=1e-40), {}, "largest cost.*units"),
    ],
)
def test_what_it_cannot_do_is_refused(task, options, message):
    with pytest.raises(InputError, match=message):
        iclq_gym.jax.make(task, **options)


def test_a_batch_of_actions_is_refused_with_the_remedy():
    env, params = iclq_gym.jax.make(BOX3)
    key = jax.random.key(0)
    assert env.action_space(params).contains(env.action_space(params).sample(key))
    with pytest.raises(InputError, match="use vmap"):
        env.step(key, env.reset(key)[1], np.zeros((2, 3)))


@pytest.mark.parametrize("case", ["changing and flat", "unlike parts", "box parts", "matrices"])
def test_the_applied_gain_is_the_control_of_the_gymnasium_environment(case):
    env, _ = iclq_gym.jax.make(CASES[case][0], mapping=CASES[case][1])
    twin, rng, applied_gain = (
        env.to_gymnasium(),
        np.random.default_rng(0),
        jax.jit(env.applied_gain),
    )
    observation, info = twin.reset(seed=0)
    for _ in range(env.env_options.problem.horizon):
        action, size = rng.uniform(-1.3, 1.3, env.num_actions), np.linalg.norm(info["x"])
        gain, distance = applied_gain(observation, action)
        observation, *_, info = twin.step(action)
        np.testing.assert_allclose(gain, info["control"] / size, rtol=1e-3, atol=1e-4)
        assert distance == pytest.approx(info["infeasibility"] / size, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("shape", [(3,), (2, 4)])
def test_the_applied_gain_refuses_another_observation_or_a_batch(shape):
    env, _ = iclq_gym.jax.make("Box3")
    with pytest.raises(InputError, match=r"observation: expected shape \(4,\)"):
        env.applied_gain(np.ones(shape), np.zeros(3))


def test_all_that_is_asked_of_a_part_at_rest_is_infeasible():
    env, _ = iclq_gym.jax.make(plain_parts(), observation="scale_free", mapping="alpha")
    gain, distance = env.applied_gain(jnp.array([0.0, 1, 1, 1, 1]), [0.25, 0])
    assert (*gain.tolist(), distance.item()) == pytest.approx((0, 0, 0.25 * 2))
