import copy
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import BOX3, GAUSSIAN, box3, scalar
from iclq_gym import InputError, Problem, list_tasks, load_problem
from iclq_gym.problem import with_stages

SMALL = {
    "horizon": 3,
    "cost": {"R": [[1.0, 0.0], [0.0, 2.0]], "q": 1.0},
    "constraint": {"lower": 0.0, "upper": [1.0, np.inf]},
    "noise": {"kind": "scenarios", "A": [0.5, 1.0], "B": [[1.0, 0.0], [0.5, 0.5]]},
}


def changed(path, value):
    document = table = copy.deepcopy(SMALL)
    *parents, last = path.split(".")
    for key in parents:
        table = table.setdefault(key, {})
    table[last] = value
    return document


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("horizn", 3, "horizn: unknown key. Did you mean 'horizon'"),
        ("cost.Q", 1, "cost.Q: unknown key. Did you mean 'q'"),
        ("horizon", 0, "horizon"),
        ("horizon", 2.5, "horizon: expected a whole number"),
        ("horizon", True, "horizon"),
        ("horizon", "forever", 'horizon: expected a whole number or "infinite"'),
        ("horizon", 10**12, "horizon: .* past the limit"),
        ("discount", 1.5, "discount"),
        ("format_version", 2, "for one with `parts` or `states`"),
        ("cost.R", [[1.0]], r"cost.R: expected shape \(2, 2\)"),
        ("cost.R", [[1, 2], [2, 1]], "cost.R: .* not positive semidefinite"),
        ("cost.R", [[1e-12, 0], [0, -1e-24]], "cost.R: .* not positive semidefinite"),
        ("cost.R", [[1, 0.5], [0, 1]], "cost.R: .* not symmetric"),
        ("cost.S", [2, 0], "cost: .* not positive semidefinite"),
        ("cost.q", float("nan"), "cost.q: contains NaN"),
        ("cost.q", "1", "cost.q: expected numbers"),
        ("noise.kind", "scenario", "Did you mean 'scenarios'"),
        ("noise.A", [1.0], "noise.A: expected shape"),
        ("noise.B", [[1, 2], [3]], "noise.B: the rows have different lengths"),
        ("noise.probability", [0.5, 0.6], "noise.probability: .* sum to 1.1"),
        ("noise.probability", [1.5, -0.5], "noise.probability: .* negative"),
        ("noise.transition", [[1, 0], [0.2, 0.2]], "noise.transition: row 1 sums"),
        ("constraint.lower", 2.0, "constraint: the polytope is empty"),
        ("constraint.lower", [0, float("nan")], "constraint.lower: contains NaN"),
        ("constraint", {"H": [[1, 1], [-1, -1]], "d": [1e-9, -2e-9]}, "polytope is empty"),
        ("constraint", {"H": [[0, 0]], "d": [-1]}, "polytope is empty"),
        ("constraint.H", [[1, 1]], "constraint.d: H and d go together"),
        ("start.regime", 1, "start.regime"),
        ("stages", [{}], "stages: expected one for each step"),
        ("stages", [{}, {"cost": {"q": -1}}, {}], r"stages\[1\].cost.q"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(path, value, message):
    with pytest.raises(InputError, match=message):
        load_problem(changed(path, value))


@pytest.mark.parametrize("name", ["p.toml", "p.json"])
@pytest.mark.parametrize("source", [SMALL, GAUSSIAN, "iclq/Seasons1-v0", "iclq/Regimes1-v0"])
def test_a_saved_problem_loads_the_same(tmp_path, name, source):
    problem = load_problem(source)
    problem.save(tmp_path / name)
    assert load_problem(tmp_path / name) == problem
    assert json.loads(json.dumps(problem.to_dict(), allow_nan=False))["format_version"] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_letter_case_do_not_matter(tmp_path, encoding):
    text = "# é\r\nHorizon = 2\r\n[COST]\r\nR = 1\r\nq = 2\r\n"
    text += '[Noise]\r\nKind = "Scenarios"\r\nA = [3]\r\nB = [4]'
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    assert load_problem(tmp_path / "p.toml") == Problem.from_arrays(
        horizon=2, R=1, q=2, A=[3], B=[4]
    )


def test_a_problem_cannot_be_changed_even_through_its_inputs():
    A = np.array([0.5, 1.0])
    problem = Problem.from_arrays(horizon=2, A=A, B=np.ones((2, 1)), R=1, q=1)
    A[0] = 9
    problem.to_dict()["noise"]["A"][0] = 9
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert each.to_dict()["noise"]["A"] == [0.5, 1.0]
        with pytest.raises(AttributeError):
            each.horizon = 3
        with pytest.raises(ValueError, match="read-only"):
            each.stage(0).cost.R[0, 0] = 2


@pytest.mark.parametrize("name", ["Heavy-2", "heavy 2", "Heavy_2"])
def test_a_separator_does_not_lead_the_suggestion_to_another_task(name):
    with pytest.raises(InputError, match="Did you mean 'iclq/Heavy2-v0'"):
        load_problem(name)


def test_a_misspelt_task_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'iclq/Box3Markov-v0'"):
        load_problem("iclq/Box3Markof-v0")
    assert load_problem("iclq_gym:" + BOX3) == box3()


def test_a_repeated_json_key_is_refused(tmp_path):
    (tmp_path / "p.json").write_text('{"horizon": 1, "horizon": 2}')
    with pytest.raises(InputError, match="given twice"):
        load_problem(tmp_path / "p.json")


def test_importing_the_package_loads_no_heavy_library():
    code = (
        "import iclq_gym, sys; print({'torch', 'cvxpy', 'pandas', 'matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on address space")
def test_sizes_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(10**10)
    code = f"""
import resource, numpy as np, iclq_gym.problem
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000,) * 2)
base = {{"horizon": 5, "cost": {{"R": 1, "q": 1}}, "noise": {{"A": [1], "B": [1]}}}}
ar1 = {{"kind": "ar1", "law": base["noise"], "loading": [0, 1], "persistence": 0.5}}
for source in (
    base | {{"horizon": 10**12}},
    base | {{"noise": {{"A": 1, "B": np.ones((1, 100_000))}}}},
    base | {{"noise": {{"A": 1, "B": np.ones(1_000_001)}}}},
    base | {{"noise": {{"A": 1, "B": np.broadcast_to(1.0, (10**6, 500))}}}},
    base | {{"noise": ar1 | {{"states": 10**9}}}},
    base | {{"horizon": 10**5, "noise": ar1 | {{"states": 500}}}},
    {str(tmp_path / "huge.toml")!r},
):
    try:
        iclq_gym.load_problem(source)
    except iclq_gym.InputError as error:
        print(error)
"""
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).count("past the limit")
        == 7
    )


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=6,
)
KEYS = "horizon discount gain_limit cost cost.R cost.S cost.q cost.terminal constraint stages start"
KEYS += " constraint.lower constraint.upper noise noise.kind noise.A noise.B noise.file start.x"
KEYS += " noise.probability noise.transition start.regime format_version"


@settings(max_examples=600)
@given(st.sampled_from(KEYS.split()), JUNK)
def test_fuzzed_values_raise_only_our_error(path, value):
    try:
        problem = load_problem(changed(path, value))
    except InputError as error:
        # The key named may be another whose size or kind no longer fits this one.
        assert (
            re.match(rf"(problem|{'|'.join(KEYS.split())})\b", str(error)) or path == "noise.file"
        )
    else:
        assert load_problem(json.loads(json.dumps(problem.to_dict(), allow_nan=False))) == problem


@settings(max_examples=200)
@given(st.binary(max_size=60) | st.text('{}[]"=:,.\n horizon1e', max_size=40).map(str.encode))
def test_fuzzed_files_raise_only_our_error(tmp_path, content):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(InputError):
        load_problem(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "change",
    [
        {"constraint": {"lower": 0}},
        {"constraint": {"lower": [-0.0], "upper": np.inf}},
        {"constraint": {"H": [[-2]], "d": [0]}},
        {"cost": {"R": [[1]], "S": 0, "q": 1.0}},
        {"discount": 1, "gain_limit": 10, "start": {"x": [1, -1]}, "about": "the same"},
        {"noise": {"A": [1, 2], "B": [[1], [1]], "probability": [0.5, 0.5]}},
        {"stages": [{}, {"cost": {"q": 1}}]},
    ],
)
def test_problems_that_mean_the_same_are_equal(change):
    problem = scalar([1, 2], 1, 2, lower=0.0)
    assert len({problem, problem.replace(**change)}) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"constraint": {"lower": 1e-300}},
        {"cost": {"R": 1, "q": 1, "terminal": 1}},
        {"discount": 0.9},
        {"gain_limit": 9},
        {"horizon": 3},
        {"start": {"x": [1]}},
        {"noise": {"A": [1, 2], "B": [1, 1], "probability": [0.4, 0.6]}},
        {"stages": [{}, {"cost": {"q": 2}}]},
    ],
)
def test_problems_that_differ_in_anything_are_not(change):
    problem = scalar([1, 2], 1, 2, lower=0.0)
    assert problem != problem.replace(**change)


@pytest.mark.parametrize("task", list_tasks())
def test_a_problem_with_its_own_stages_is_the_same_but_cannot_be_stored(task):
    problem = load_problem(task)
    built = with_stages(problem, problem.stages)
    assert built == problem
    with pytest.raises(TypeError, match="has no document"):
        built.to_dict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,B1\n0.5,1\noops,2\n", "line 3: A is 'oops'"),
        ("A,B1,A\n0.5,1,2\n", "the column 'A' is"),
        ("Scenario,A,B1\nup,0.5,1\ndown,1,2\nTotal,1.5,3\n", "line 4: this is a row of totals"),
        ("A,B1\n0.5,1\n1,2\nSum,3\n", "line 4: this is a row of totals"),
    ],
)
def test_a_scenario_files_fault_is_named_in_its_own_words(tmp_path, text, message):
    (tmp_path / "noise.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Problem(horizon=2, cost={"R": 1, "q": 1}, noise={"file": str(tmp_path / "noise.csv")})
