import pickle

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cases import MODES
from iclq_gym import InputError, Problem, ScaleFree
from vector_cases import CART, DenseMatrices, DenseParts, matrices, random_matrices, two_parts

PROBLEMS = [two_parts(), random_matrices(1)]


def make(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize(("observation", "action"), MODES)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_gymnasiums_checker_passes(problem, observation, action):
    env = make(problem, observation=observation, action=action).unwrapped
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[1]["x"].shape == (problem.states,)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_step_follows_the_dense_matrices(problem):
    dense, regime = (DenseParts(problem), (0, 1)) if problem.parts else (DenseMatrices(problem), 1)
    envs = gym.make_vec("iclq/Custom-v0", 20_000, problem=problem, action="control")
    x = np.linspace(-1, 2, problem.states)
    envs.reset(seed=0, options={"x": x, "regime": regime})
    _, reward, _, _, info = envs.step(np.full(envs.action_space.shape, 0.2))
    u = info["control"][0]
    np.testing.assert_allclose(-reward, x @ dense.q @ x + u @ dense.R @ u + 2 * u @ dense.S @ x)
    regimes = info["regime"].reshape(envs.num_envs, -1)
    for p, A, B, following in dense.outcomes(regime):
        is_it = np.isclose(info["x"], A @ x + B @ u).all(axis=1) & (regimes == following).all(
            axis=1
        )
        assert is_it.mean() == pytest.approx(p, abs=0.012)


def test_normal_and_additive_terms_have_their_covariance():
    C, D, W = np.array([[0.0, 0.3], [0.2, 0.0]]), np.array([[0.1], [0.4]]), np.diag([0.2, 0.05])
    problem = matrices(**CART, horizon=2, C=[C], D=D, additive=W)
    envs = gym.make_vec("iclq/Custom-v0", 40_000, problem=problem, action="control")
    envs.reset(seed=0, options={"x": [1, 2]})
    x = envs.step(np.ones((40_000, 1)))[4]["x"]
    loading = C @ [1, 2] + D @ [1]
    np.testing.assert_allclose(x.mean(axis=0), [2.1, 2.5, 1], atol=0.02)
    np.testing.assert_allclose(np.cov(x[:, :2].T), np.outer(loading, loading) + W, atol=0.02)


def test_a_control_is_projected_onto_the_polytope_that_the_env_tells():
    env, rng = make(two_parts(), action="control").unwrapped, np.random.default_rng(0)
    for seed in range(5):
        env.reset(seed=seed, options={"x": rng.standard_normal(2)})
        (H, bound), asked, u = env.polytope(), rng.standard_normal(3), cp.Variable(3)
        cp.Problem(cp.Minimize(cp.sum_squares(u - asked)), [H @ u <= bound]).solve(cp.CLARABEL)
        np.testing.assert_allclose(env.step(asked)[4]["control"], u.value, atol=1e-6)


def test_the_gain_box_is_the_smallest_that_holds_the_polytope_in_every_direction():
    system, angles = two_parts().system, np.linspace(0, 2 * np.pi, 4000)
    x = np.column_stack([np.cos(angles), np.sin(angles)])
    for j, (low, high) in enumerate(zip(*system.gain_box(0, 10.0), strict=True)):
        far = np.tile(1e5 * np.eye(3)[j], (len(x), 1))
        reached = system.project(0, x, -far)[:, j].min(), system.project(0, x, far)[:, j].max()
        assert reached == pytest.approx((low, high), abs=1e-4)


@pytest.mark.parametrize(("observation", "action"), MODES)
@pytest.mark.parametrize("task", ["iclq/Regimes1-v0", "iclq/Gaussian1-v0", "iclq/Seasons1-v0"])
def test_one_part_is_the_scalar_task(task, observation, action):
    options = {"observation": observation, "action": action}
    part, scalar = make(Problem(parts=[{"task": task}]), **options), gym.make(task, **options)
    assert (part.observation_space, part.action_space) == (
        scalar.observation_space,
        scalar.action_space,
    )
    np.testing.assert_allclose(part.reset(seed=1)[0], scalar.reset(seed=1)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (6, 2)):
        ours, theirs = part.step(actions), scalar.step(actions)
        np.testing.assert_allclose(np.hstack(ours[:4]), np.hstack(theirs[:4]), rtol=1e-6)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_native_vector_is_a_vector_of_single_envs(problem):
    native, sync = (
        gym.make_vec("iclq/Custom-v0", 3, mode, problem=problem)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_allclose(*(env.reset(seed=[4, 4, 9])[0] for env in (native, sync)), atol=1e-6)
    for _ in range(7):
        ours, theirs = (env.step(np.full(env.action_space.shape, 0.1)) for env in (native, sync))
        np.testing.assert_allclose(
            np.column_stack(ours[:4]), np.column_stack(theirs[:4]), atol=1e-6
        )
        np.testing.assert_equal(ours[4]["regime"], theirs[4]["regime"])


def test_scale_free_divides_by_the_squared_norm():
    env = ScaleFree(make(two_parts(), observation="state"))
    np.testing.assert_allclose(env.reset(seed=0, options={"x": [3, -4]})[0][:2], [0.6, -0.8])
    _, reward, _, _, info = env.step(np.zeros(3))
    assert (reward, info["discount"]) == pytest.approx(
        (-info["cost"] / 25, info["x"] @ info["x"] / 25)
    )


def test_rendering_shows_the_path():
    env = make(two_parts(), render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(np.zeros(3))
    assert (first.shape[2], (first != env.render()).any()) == (3, True)


@pytest.mark.parametrize("options", [{"x": 1.0}, {"x": [1, 2, 3]}, {"regime": [1, 0]}])
def test_a_bad_start_is_named(options):
    with pytest.raises(InputError, match=f"options.{next(iter(options))}"):
        make(two_parts()).reset(options=options)


@pytest.mark.parametrize("task", ["iclq/Parts1-v0", "iclq/Matrix2-v0"])
def test_a_pickle_in_mid_episode_goes_on_identically(task):
    env = gym.make(task)
    env.reset(seed=0)
    action = env.action_space.sample()
    env.step(action)
    assert pickle.loads(pickle.dumps(env)).step(action)[1] == env.step(action)[1]
