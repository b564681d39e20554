import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, sparse
from scipy.integrate import solve_ivp
from scipy.io import savemat
from scipy.linalg import solve_discrete_are

from iclq_baselines import solve
from iclq_gym import InputError, Problem, load_problem

A, B = np.array([[0.0, 1.0], [2.0, -0.5]]), np.array([[0.0], [1.5]])
Q, R, N = np.diag([2.0, 0.5]), np.array([[0.3]]), np.array([[0.2], [-0.1]])
MOTOR = signal.StateSpace(A, B, [[1, 0]], [[0]])
SAMPLED = MOTOR.to_discrete(0.1)


def integrated(A, B, dt):
    """Where each unit state and each held unit control lead, by integrating the motion."""
    states = len(A)
    ends = [
        solve_ivp(
            lambda _, x, u=z[states:]: A @ x + B @ u, (0, dt), z[:states], rtol=1e-11, atol=1e-13
        ).y[:, -1]
        for z in np.eye(states + B.shape[1])
    ]
    return np.split(np.transpose(ends), [states], axis=1)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3))
def test_a_continuous_system_has_the_optimum_of_scipys_riccati_equation(seed, states, controls):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((states, states)), rng.standard_normal((states, controls))
    root = rng.standard_normal((states + controls, states + controls + 2))
    form = root @ root.T
    Q, N, R = form[:states, :states], form[:states, states:], form[states:, states:]
    system = signal.StateSpace(A, B, np.eye(states), 0 * B)
    solution = solve(Problem.from_state_space(system, Q=Q, R=R, N=N, dt=0.3))
    expected = solve_discrete_are(*integrated(A, B, 0.3), Q, R, s=N)
    np.testing.assert_allclose(solution.values[0, 0], expected, atol=1e-6 * expected.max())


def test_python_controls_systems_have_the_gain_of_its_dlqr():
    control = pytest.importorskip("control")
    continuous = control.ss(A, B, [[1, 0]], 0)
    discrete = control.c2d(continuous, 0.1)
    K, P, _ = control.dlqr(discrete, Q, R, N)
    for system, dt in ((continuous, 0.1), (discrete, None), (discrete, 0.1)):
        solution = solve(Problem.from_state_space(system, Q=Q, R=R, N=N, dt=dt))
        np.testing.assert_allclose(solution.gains[0, 0], -K)
        np.testing.assert_allclose(solution.values[0, 0], P)
    with pytest.raises(InputError, match="convert a transfer function"):
        Problem.from_state_space(control.tf([1], [1, 1]), Q=1, R=1, dt=0.1)


def test_other_keys_add_noise_a_horizon_and_for_one_state_a_constraint():
    more = {"horizon": 5, "terminal": 3 * Q, "D": [0.5 * SAMPLED.B], "additive": 0.1}
    expected = Problem.from_arrays(states=2, A=SAMPLED.A, B=SAMPLED.B, q=Q, R=R, **more)
    assert Problem.from_state_space(SAMPLED, Q=Q, R=R, **more) == expected
    single = signal.StateSpace(0.9, 2, 1, 0, dt=True)
    expected = Problem.from_arrays(horizon="infinite", A=[0.9], B=[2], q=1, R=3, lower=0)
    assert Problem.from_state_space(single, Q=1, R=3, lower=0) == expected


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (MOTOR, {}, "continuous time, so give"),
        (MOTOR, {"dt": 0}, "dt: .*greater than 0"),
        (MOTOR, {"dt": 1e6}, "choose a shorter one"),
        (SAMPLED, {"dt": 0.2}, "already discrete"),
        ((A, B), {}, "scipy.signal.StateSpace"),
        (SAMPLED, {"N": 20}, "a number of steps is `horizon`"),
        (SAMPLED, {"N": 10 * N}, r"\[\[Q, N\], \[N', R\]\]"),
        (SAMPLED, {"Q": np.eye(3)}, r"Q: expected shape \(2, 2\)"),
        (SAMPLED, {"Qf": Q}, "'terminal'"),
        (SAMPLED, {"x0": [1, 0]}, "`x` in the table `start`"),
        (SAMPLED, {"S": N.T}, "leave it out"),
    ],
)
def test_a_slip_is_refused_under_the_users_own_letters(system, keys, message):
    with pytest.raises(InputError, match=message):
        Problem.from_state_space(system, **{"Q": Q, "R": R} | keys)


def saved(path, **variables):
    savemat(path, variables, do_compression=True) if path.suffix == ".mat" else np.savez(
        path, **variables
    )
    return path


@pytest.fixture(params=["plant.mat", "plant.npz"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.filterwarnings("error")
def test_a_file_is_the_same_problem(path):
    expected = Problem.from_state_space(MOTOR, Q=Q, R=R, N=N, dt=0.1)
    assert load_problem(saved(path, A=A, B=B, C=[[1, 0]], D=0, Q=Q, R=0.3, N=N, dt=0.1)) == expected
    assert load_problem(saved(path, A=SAMPLED.A, B=SAMPLED.B.ravel(), Q=Q, R=R, N=N)) == expected
    finite = expected.replace(horizon=7, start={"x": [[1, 2]]})
    finite = finite.replace(cost=finite.to_dict()["cost"] | {"terminal": 4})
    assert (
        load_problem(saved(path, A=A, B=B, Q=Q, R=R, N=N, DT=0.1, horizon=7, Qf=4, x0=[[1], [2]]))
        == finite
    )


def test_the_command_solves_a_sparse_one(iclq):
    saved(Path("plant.mat"), A=sparse.csc_array(A), B=B, Q=Q, R=R, dt=0.1)
    expected = solve_discrete_are(SAMPLED.A, SAMPLED.B, Q, R)
    np.testing.assert_allclose(iclq("solve plant.mat --json").json["values"][0][0], expected)


@pytest.mark.parametrize(
    ("variables", "warning"),
    [
        ({}, "If their time is continuous, add"),
        ({"A": SAMPLED.A, "dt": 0.1}, "leave dt out"),
        ({"dt": 0.1, "K": 1}, "not read: K"),
    ],
)
def test_what_may_be_another_problem_than_was_meant_is_warned_about(path, variables, warning):
    with pytest.warns(UserWarning, match=warning):
        load_problem(saved(path, **{"A": A, "B": B, "Q": Q, "R": R} | variables))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"Ts": 0.1}, "call it dt"),
        ({"Qf": Q}, "needs the variable `horizon`"),
        ({"Q": {"weights": 1}}, "Q: .*pickles are not read"),
        ({"A": np.zeros((600, 600))}, "past the limits"),
        ({"B": 1j * B}, "B: expected numbers"),
        ({"R": None}, "lacks R. It has A, B, Q"),
    ],
)
def test_a_bad_variable_is_named(path, variables, message):
    variables = {"A": A, "B": B, "Q": Q, "R": R, "dt": 0.1} | variables
    with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
        load_problem(saved(path, **{k: v for k, v in variables.items() if v is not None}))


def test_a_size_is_checked_before_anything_is_allocated(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with pytest.raises(InputError, match="past the limits"):
        load_problem(tmp_path / "huge.npz")


@pytest.mark.parametrize(
    "content", [b"", b"MATLAB 7.3 MAT-file", b"# Created by Octave\n" * 9, b"PK\x03\x04"]
)
def test_another_format_is_refused_with_the_way_to_save_it(path, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match="-v7"):
        load_problem(path)


PLAIN = "horizon = 3\ncost = { R = 1, q = 1 }\nnoise = { A = 1, B = 1 }\n"


@pytest.mark.parametrize("kind", ["", "states = 1\n"])
@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (PLAIN + "N = 1", "cross term.*`horizon`"),
        (PLAIN + "Qf = 1", "'terminal'"),
        (PLAIN + "x0 = [1]", "`x` in the table `start`"),
        (PLAIN + "start = { x0 = [1] }", "`x` in the table `start`"),
        (PLAIN + "dt = 0.1", "from_state_space"),
        (PLAIN.replace("B = 1", "B = 1, dt = 0.1"), "from_state_space"),
        (PLAIN + "A = 1", r"belong in \[noise\]"),
        (f"My problem:\n```toml\n{PLAIN}```", "Markdown"),
    ],
)
def test_a_control_engineers_key_gets_its_hint(tmp_path, kind, text, hint):
    (tmp_path / "problem.toml").write_text(kind + text)
    with pytest.raises(InputError, match=hint):
        load_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize("name", ["problem.yaml", "problem.txt"])
def test_yaml_is_named_and_a_fence_is_passed_over(tmp_path, name):
    (path := tmp_path / name).write_text("horizon: 3\ncost:\n  R: 1\n")
    with pytest.raises(InputError, match="YAML is not read"):
        load_problem(path)
    path.write_text(f"\n```toml\n{PLAIN}```\n")
    assert load_problem(path) == Problem.from_arrays(horizon=3, A=1, B=1, R=1, q=1)
