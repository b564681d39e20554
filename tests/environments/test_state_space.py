import io
import pickle
import struct
import zipfile
from pathlib import Path
from types import SimpleNamespace

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, sparse
from scipy.integrate import solve_ivp
from scipy.io import savemat
from scipy.linalg import solve_discrete_are

from iclq_baselines import measure_gap, solve
from iclq_baselines.solver.solve import optimum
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
    continuous = control.ss(A, B, [[1, 0]], 0)
    discrete = control.c2d(continuous, 0.1)
    K, P, _ = control.dlqr(discrete, Q, R, N)
    for system, dt in ((continuous, 0.1), (discrete, None), (discrete, 0.1)):
        solution = solve(Problem.from_state_space(system, Q=Q, R=R, N=N, dt=dt))
        np.testing.assert_allclose(solution.gains[0, 0], -K)
        np.testing.assert_allclose(solution.values[0, 0], P)
    with pytest.raises(InputError, match="its dt is None"):
        Problem.from_state_space(control.ss(A, B, [[1, 0]], 0, None), Q=1, R=1, dt=0.1)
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
        (SimpleNamespace(A=A, B=B, dt=None), {"dt": 0.1}, "its dt is None.*dt=0"),
        ((A, B), {}, "scipy.signal.StateSpace"),
        (SAMPLED, {"N": 20}, "a number of steps is `horizon`"),
        (SAMPLED, {"N": 10 * N}, r"\[\[Q, N\], \[N', R\]\]"),
        (SAMPLED, {"Q": np.eye(3)}, r"Q: expected shape \(2, 2\)"),
        (SAMPLED, {"Qf": Q}, "'terminal'"),
        (SAMPLED, {"x0": [1, 0]}, "`x` in the table `start`"),
        (SAMPLED, {"S": N.T}, "the cross term is N"),
    ],
)
def test_a_slip_is_refused_under_the_users_own_letters(system, keys, message):
    with pytest.raises(InputError, match=message):
        Problem.from_state_space(system, **{"Q": Q, "R": R} | keys)


def test_a_dt_that_differs_only_by_rounding_is_the_systems_own():
    system = MOTOR.to_discrete(0.3)
    with_dt = Problem.from_state_space(system, Q=Q, R=R, dt=3 * 0.1)
    assert with_dt == Problem.from_state_space(system, Q=Q, R=R)


def test_where_dlqr_would_pay_to_stabilise_a_free_mode_both_costs_are_said(path):
    # The cost is |x - 2 u|^2, so u = x / 2 pays nothing, and makes the stable A unstable.
    A, eye = np.array([[0.9, 0.1], [0, 0.8]]), np.eye(2)
    system, weights = signal.StateSpace(A, eye, eye, 0 * eye, dt=1), {"R": 4, "N": -2 * eye}
    dlqr = np.trace(solve_discrete_are(A, eye, eye, 4 * eye, s=-2 * eye)) / 2
    problem = Problem.from_state_space(system, Q=1, **weights)
    in_file = saved(path, A=A, B=eye, Q=1, Ts=1, **weights)
    for same in (
        problem,
        problem.replace(gain_limit=3),
        pickle.loads(pickle.dumps(problem)),
        in_file,
    ):
        with pytest.raises(InputError, match=f"least cost is 0, .* which is {dlqr:.6g}\\. "):
            solve(same)
    weighed = Problem.from_state_space(system, Q=eye + 1e-6 * eye, **weights)
    assert solve(weighed).cost == pytest.approx(dlqr, rel=1e-5)
    problem.save(path.with_suffix(".toml"))
    assert optimum(load_problem(path.with_suffix(".toml"))).cost == 0
    with pytest.raises(InputError, match="dlqr"):  # though an equal problem's optimum is known
        measure_gap(np.zeros((2, 2)), problem)


def test_so_they_are_for_a_slow_mode_of_a_finely_sampled_plant():
    system = signal.StateSpace(np.diag([-1, 4e-4]), np.eye(2), np.eye(2), np.zeros((2, 2)))
    with pytest.raises(InputError, match=r"least cost is 0\.2501.* which is 0\.6501"):
        solve(Problem.from_state_space(system, Q=np.diag([1e-3, 0]), R=1, dt=1e-3))


@pytest.mark.parametrize("integrators", [1, 2])
def test_free_integrators_are_no_reason_to_refuse_in_any_coordinates(integrators):
    size = 1 + integrators
    A, B = np.diag([0.5] + [1.0] * integrators) + 0.1 * np.eye(size, k=-1), np.eye(size, 1)
    for seed in range(5):
        U = np.linalg.qr(np.random.default_rng(seed).standard_normal((size, size)))[0]
        system = signal.StateSpace(U @ A @ U.T, U @ B, np.eye(size), 0 * B, dt=1)
        cost = solve(Problem.from_state_space(system, Q=U @ B @ B.T @ U.T, R=1)).cost
        assert cost == pytest.approx(solve_discrete_are(0.5, 1, 1, 1).item() / size)


@pytest.mark.parametrize("free_B", [0.0, 1.0])
@pytest.mark.parametrize("free_pole", [0.5, 1.0])
def test_a_free_mode_that_does_not_grow_is_no_reason_to_refuse(free_pole, free_B):
    system = signal.StateSpace(np.diag([0.5, free_pole]), [[1], [free_B]], [[1, 0]], 0, dt=1)
    cost = solve(Problem.from_state_space(system, Q=np.diag([1, 0]), R=1)).cost
    assert cost == pytest.approx(solve_discrete_are(0.5, 1, 1, 1).item() / 2)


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
    outputs = {"C": [[1, 0]], "D": 0}
    assert load_problem(saved(path, A=A, B=B, Q=Q, R=0.3, N=N, Ts=0, dt=0.1, **outputs)) == expected
    held = {"A": SAMPLED.A, "B": SAMPLED.B.ravel(), "Q": Q, "R": R}
    for more in (
        {"N": N, "Ts": 0.1},
        {"N": N, "Ts": 0.1, "dt": 0.1},
        {"N": N, "ts": -1, "dt": 0.1},
        {"N": N, "Ts": True},
        {"N": N.T, "TS": 1},
    ):
        assert load_problem(saved(path, **held, **more)) == expected
    finite = expected.replace(horizon=7, start={"x": [[1, 2]]})
    finite = finite.replace(cost=finite.to_dict()["cost"] | {"terminal": 4})
    more = {"N": N, "Ts": 0, "DT": 0.1, "horizon": 7, "Qf": 4, "x0": [[1], [2]]}
    assert load_problem(saved(path, A=A, B=B, Q=Q, R=R, **more)) == finite


@pytest.mark.parametrize(
    ("variables", "starts"),
    [
        ({"x0": [1, 2]}, [[1, 2]]),
        ({"x0": [[1, 2], [3, 4], [5, 6]]}, [[1, 2], [3, 4], [5, 6]]),
        ({"x0": [[1, 3, 5], [2, 4, 6]]}, [[1, 2], [3, 4], [5, 6]]),
        ({"x0": np.eye(2)}, [[1, 0], [0, 1]]),
        ({"x0_rows": [[1, 2], [3, 4]]}, [[1, 2], [3, 4]]),
        ({"x0_columns": [[1, 2], [3, 4]]}, [[1, 3], [2, 4]]),
        ({"x0_columns": [1, 2]}, [[1, 2]]),
    ],
)
def test_the_starts_are_rows_or_columns_as_their_shape_or_name_says(path, variables, starts):
    problem = load_problem(saved(path, A=A, B=B, Q=Q, R=R, Ts=1, **variables))
    assert problem.to_dict()["start"]["x"] == starts


def test_the_command_solves_a_sparse_one(iclq):
    saved(Path("plant.mat"), A=sparse.csc_array(A), B=B, Q=Q, R=R, Ts=0, dt=0.1)
    expected = solve_discrete_are(SAMPLED.A, SAMPLED.B, Q, R)
    np.testing.assert_allclose(iclq("solve plant.mat --json").json["values"][0][0], expected)


def matlab_object():
    """The bytes of a variable `sys` of the class ss, which format 5 stores as opaque."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(array_class, *parts):
        return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))

    numbers = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    reference = array(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), numbers)
    return array(17, *(element(1, text) for text in (b"sys", b"MCOS", b"ss")), reference)


@pytest.mark.parametrize(
    "more", [{"S": np.eye(2)}, {"S": {"RiseTime": 1.0}}, {"S": np.ones(10**6)}, {"S": N, "N": 0}]
)
def test_a_whole_workspace_is_read_and_what_is_passed_over_is_named(tmp_path, more):
    path = saved(tmp_path / "workspace.mat", A=A, B=B, Q=Q, R=R, Ts=0, dt=0.1, K=1, **more)
    path.write_bytes(path.read_bytes() + matlab_object())
    with pytest.warns(UserWarning, match="not read: K, S, a MATLAB object"):
        assert load_problem(path) == Problem.from_state_space(MOTOR, Q=Q, R=R, dt=0.1)


def test_matlabs_format_4_is_read(tmp_path):
    savemat(tmp_path / "old.mat", {"A": A, "B": B, "Q": Q, "R": R, "Ts": 0, "dt": 0.1}, format="4")
    assert load_problem(tmp_path / "old.mat") == Problem.from_state_space(MOTOR, Q=Q, R=R, dt=0.1)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"Ts": None}, "does not say whether its time is continuous"),
        ({"Ts": None, "dt": None}, "does not say whether its time is continuous"),
        ({"dt": None}, "dt: Ts = 0 says that time is continuous"),
        ({"Ts": 0.2}, "dt: the system is already discrete"),
        ({"Ts": 0.1, "Ad": A}, "Ts: .* also has Ad"),
        ({"Ts": [0, 1]}, "Ts: expected a single number"),
        ({"dt": None, "DT": -1}, "DT: .*greater than 0"),
        ({"x0": [[1, 2], [3, 4]]}, "x0: it is square.*x0_rows or x0_columns"),
        ({"X0": [1, 2, 3]}, "X0: expected shape"),
        ({"x0": [1, 2], "x0_rows": [1, 2]}, "keep one"),
        ({"B": np.eye(2), "R": 1, "S": 0.1 * np.eye(2)}, "S: .* Call the cross term N"),
        ({"S": N.T}, "S: .* Call the cross term N"),
        ({"s": N}, "s: .* or if there is none, add N = 0"),
        ({"Qf": np.eye(3), "horizon": 5}, "Qf: expected shape"),
        ({"Qf": Q}, "needs the variable `horizon`"),
        ({"Q": {"weights": 1}}, "Q: .*pickles are not read"),
        ({"A": np.zeros((800, 800))}, "past the limits"),
        ({"B": 1j * B}, "B: expected numbers"),
        ({"R": None}, "lacks R. It has A, B, Q"),
    ],
)
def test_a_bad_variable_is_named(path, variables, message):
    variables = {"A": A, "B": B, "Q": Q, "R": R, "Ts": 0, "dt": 0.1} | variables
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
    ],
)
def test_a_control_engineers_key_gets_its_hint(tmp_path, kind, text, hint):
    (tmp_path / "problem.toml").write_text(kind + text)
    with pytest.raises(InputError, match=hint):
        load_problem(tmp_path / "problem.toml")


@pytest.mark.parametrize("text", ["horizon: 3\ncost:\n  R: 1\n", f"```toml\n{PLAIN}```\n"])
def test_yaml_and_markdown_are_refused_with_the_line_that_is_no_toml(tmp_path, text):
    (path := tmp_path / "problem.txt").write_text(text)
    with pytest.raises(InputError, match=r"not valid TOML.*line 1"):
        load_problem(path)
