import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import BOX3, scalar
from iclq_gym import InputError, Problem, load_problem
from iclq_gym.limits import LIMITS
from vector_cases import CART, FIRST_PART, matrices, random_matrices, two_parts

SCALAR = {"horizon": 3, "cost": {"R": 1, "q": 1}, "noise": {"A": [0.5, 1.5], "B": [[1], [2]]}}
MATRICES = SCALAR | {"states": 2, "noise": CART}
PARTS = {"horizon": 3, "parts": [FIRST_PART | {"copies": 2}]}


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize(
    "problem", [two_parts(), random_matrices(1), matrices(**CART, D=CART["B"], additive=0.1)]
)
def test_a_saved_problem_is_the_same_problem(problem, suffix, tmp_path):
    problem.save(tmp_path / f"saved{suffix}")
    again = load_problem(tmp_path / f"saved{suffix}")
    assert again == problem == pickle.loads(pickle.dumps(problem)) != two_parts(mixing={"seed": 4})
    assert (again.fingerprint, again.to_dict()["format_version"]) == (problem.fingerprint, 2)


def test_parts_may_name_tasks_and_files_and_are_saved_without_them(tmp_path):
    scalar([0.5, 1.5], [1, 2], horizon=5).save(tmp_path / "own.toml")
    text = f'mixing.seed = 3\n[[parts]]\ntask = "{BOX3}"\ncopies = 2\n[[parts]]\ntask = "own.toml"'
    (tmp_path / "parts.toml").write_text(text)
    problem = load_problem(tmp_path / "parts.toml")
    assert problem.parts == (load_problem(BOX3),) * 2 + (load_problem(tmp_path / "own.toml"),)
    document = problem.to_dict()
    assert (np.shape(document["mixing"]["control"]), "task" in str(document)) == ((7, 7), False)


def test_a_rounded_rotation_is_made_exact():
    problem = Problem(**PARTS, mixing={"state": [[0.7071, 0.7071], [-0.7071, 0.7071]]})
    np.testing.assert_allclose(np.abs(problem.system.Q), np.sqrt(0.5), rtol=1e-15)


@pytest.mark.parametrize("digits", [8, 13, 14, 15])
def test_no_rounding_of_a_rotation_leaks_into_a_part_at_rest(digits):
    steady, resting = ({"cost": {"R": 1, "q": 1}, "noise": {"A": A, "B": 0}} for A in (1, 3))
    parts = [steady | {"copies": 2}, resting | {"copies": 2, "start": {"x": [0]}}]
    Q = Problem(horizon=40, parts=parts, mixing={"seed": 0}).system.Q.round(digits)
    env = gym.make("iclq/Custom-v0", problem=Problem(horizon=40, parts=parts, mixing={"state": Q}))
    env.reset(seed=0)
    assert -sum(env.step(np.zeros(4))[1] for _ in range(40)) == pytest.approx(80)


def test_a_scalar_problem_gains_additive_noise_as_its_error_says():
    problem = Problem(**SCALAR | {"states": 1, "noise": SCALAR["noise"] | {"additive": 0.1}})
    np.testing.assert_equal(problem.system.laws[0].centres[:, 0], [[0.5, 0, 1], [1.5, 0, 2]])


def test_one_state_with_a_constraint_is_scalar_whatever_its_version():
    problem = matrices([[0.5]], [[1.0]], 3).replace(constraint={"upper": 1})
    assert (problem.system.is_scalar, problem.to_dict()["format_version"]) == (True, 1)


def test_one_by_one_matrices_state_a_scalar_problem():
    cost = {"R": [[1]], "q": [[1]], "terminal": [[0]]}
    noise = {"A": [[[0.5]], [[1.5]]], "B": [[[1]], [[2]]]}
    problem = Problem(horizon=3, cost=cost, noise=noise)
    assert (problem == Problem(**SCALAR), problem.to_dict()["format_version"]) == (True, 1)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (MATRICES | {"constraint": {"upper": 1}}, "no exact optimum is known.*`parts`"),
        (MATRICES | {"u_max": 1}, "no exact optimum is known.*`parts`"),
        (MATRICES | {"cost": {"R": 1, "Q": np.eye(2)}}, "Did you mean 'q'"),
        (MATRICES | {"cost": {"R": 1, "q": [[1, 2], [2, 1]]}}, "not positive semidefinite"),
        (MATRICES | {"cost": {"R": 1, "q": 1, "Qf": 1}}, "Did you mean 'terminal'"),
        (MATRICES | {"noise": CART | {"D": CART["B"]}}, "goes with kind"),
        (MATRICES | {"states": 3}, "noise.A: expected a 3 x 3 matrix"),
        (MATRICES | {"states": 513}, "limit of 512"),
        (MATRICES | {"start": {"x": [1, 2, 3]}}, "a list of states"),
        (PARTS | {"mixing": {"state": [[1, 1], [0, 1]]}}, "not orthogonal.*`seed`"),
        (PARTS | {"parts": [{"task": BOX3}]}, "has the horizon 5.*add `horizon = 3`"),
        (PARTS | {"parts": [FIRST_PART | {"copies": 257}]}, "limit of 256"),
        (PARTS | {"parts": [{"task": "iclq/Matrix1-v0"}]}, "a part must be scalar"),
        (PARTS | {"cost": {"R": 1}}, "each part has its own"),
        (SCALAR | {"noise": CART}, "Add `states = 2`"),
        (SCALAR | {"cost": {"R": 1, "Q": 1}}, "Did you mean 'q'"),
        (SCALAR | {"noise": SCALAR["noise"] | {"additive": 0.1}}, "no additive noise.*states = 1"),
        (SCALAR | {"constraint": {"u_max": 1}}, "A fixed bound on u"),
    ],
)
def test_a_limit_is_named_with_the_nearest_thing_that_works(document, message):
    with pytest.raises(InputError, match=message):
        load_problem(document)


@pytest.mark.parametrize(
    ("keys", "is_in_doubt"),
    [
        (CART | {"states": 2, "C": np.eye(2), "D": np.zeros((2, 1))}, True),
        (CART | {"states": 2, "C": np.eye(2)}, True),
        ({"A": [[0.9]], "B": [[1.0]], "C": [[1.0]], "D": [[0.0]]}, True),
        ({"A": 0.9, "B": 1.0, "C": 1.0, "D": 0.0}, True),
        (CART | {"states": 2, "C": [np.eye(2)]}, False),
        (CART | {"states": 2, "C": np.eye(2), "covariance": 0.1}, False),
        (CART | {"states": 2, "D": CART["B"]}, False),
        ({"A": 0.9, "B": 1.0, "C": [0.3]}, False),
    ],
)
def test_what_may_be_an_output_matrix_is_noise_only_if_it_is_called_so(keys, is_in_doubt):
    stated = Problem.from_arrays(horizon=3, R=1, q=1, kind="multiplicative", **keys)
    if is_in_doubt:
        with pytest.raises(InputError, match=r'not the outputs.*kind = "multiplicative"'):
            Problem.from_arrays(horizon=3, R=1, q=1, **keys)
    else:
        assert Problem.from_arrays(horizon=3, R=1, q=1, **keys) == stated


@pytest.mark.parametrize(("sizes", "law"), [({}, {"A": 1, "B": 1}), ({"states": 2}, CART)])
@pytest.mark.parametrize(
    ("cost", "in_law"),
    [
        ({"q": [1, 2], "R": 1}, {}),
        ({"q": 1, "R": [[[1]], [[2]]]}, {}),
        ({"q": 1, "R": 1, "S": np.zeros((2, 1, 2)) + 0.1}, {}),
        ([{"q": 1, "R": 1}, {"q": 2, "R": 1}], {}),
        ({"q": 1, "R": 1}, {"cost": {"q": 2}}),
    ],
)
def test_a_cost_for_each_regime_is_refused_in_those_words(sizes, law, cost, in_law):
    noise = {"kind": "regimes", "laws": [law | in_law] * 2, "transition": np.eye(2)}
    with pytest.raises(InputError, match="A cost for each regime is not supported"):
        Problem(horizon=3, cost=cost, noise=noise, **sizes)


def test_a_law_past_the_limit_of_stored_numbers_is_not_built(monkeypatch):
    monkeypatch.setitem(LIMITS, "stored numbers", 500)
    noise = {"A": np.ones(100), "B": np.ones((100, 5))}
    with pytest.raises(InputError, match="noise: 600 stored numbers"):
        Problem(horizon=1, cost={"R": 1, "q": 1}, noise=noise)


@given(st.integers(0, 1000), st.integers(2, 40))
def test_matrices_of_low_rank_that_were_multiplied_out_in_float32_are_taken(seed, size):
    rng = np.random.default_rng(seed)
    root = (rng.standard_normal((size // 2, size)) * rng.lognormal(0, 2, size)).astype(np.float32)
    weight = root.T @ np.diag(rng.random(len(root), np.float32)) @ root  # and not quite symmetric
    A, B, scale = np.eye(size), np.ones((size, 1)), np.sqrt(weight.diagonal())
    problem = Problem.from_arrays(horizon=1, states=size, A=A, B=B, R=1, q=weight, terminal=weight)
    for taken in (problem.system.cost[:size, :size], problem.system.terminal):
        assert np.abs((taken - weight) / scale / scale[:, None]).max() < 1e-5
        assert np.linalg.eigvalsh(taken / scale / scale[:, None])[0] > -2e-10
    noise = {"kind": "gaussian", "mean": np.ones(size), "covariance": weight}
    cost = {"q": weight[0, 0], "S": weight[0, 1:], "R": weight[1:, 1:]}
    assert Problem(horizon=1, cost=cost, noise=noise).controls == size - 1


def test_a_weight_that_is_indefinite_by_more_than_rounding_is_refused():
    with pytest.raises(InputError, match=r"cost\.q: the matrix is not positive semidefinite"):
        Problem.from_arrays(horizon=1, states=2, **CART, R=1, q=[[1, 1.0001], [1.0001, 1]])


def test_one_state_may_be_counted_by_numpy():
    keys = {"horizon": 3, "A": 1, "B": 1, "R": 1, "q": 1, "lower": 0}
    assert Problem.from_arrays(states=np.int64(1), **keys) == Problem.from_arrays(**keys)
