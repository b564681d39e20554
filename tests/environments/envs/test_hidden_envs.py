import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cases import GAUSSIAN, outcomes_of
from hidden_cases import HIDDEN1, random_hidden, telling
from iclq_gym import InputError, Problem, ScaleFree, load_problem
from vector_cases import FIRST_PART, two_parts

NOISE = telling().to_dict()["noise"]


def make(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free", "belief"])
def test_gymnasium_accepts_it(observation):
    check_env(gym.make(HIDDEN1, observation=observation).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free"])
def test_an_observation_ends_with_the_outcome_that_moved_x(observation):
    env = gym.make(HIDDEN1, observation=observation)
    for seed in (0, None):  # the second episode must forget the first
        seen, before = env.reset(seed=seed)
        assert not seen[-3:].any()
        for _ in range(12):
            seen, *_, info = env.step([0.3, -0.7])
            moved = seen[-3:] @ np.append(before["x"], info["control"])
            assert info["x"] == pytest.approx(moved, abs=1e-6 * abs(before["x"]))
            before = info


@pytest.mark.parametrize("regimes", [2, 3])
@pytest.mark.parametrize("varies", [False, True])
def test_the_belief_is_that_of_bayes_rule(regimes, varies):
    problem = random_hidden(1, regimes, horizon=6, varies=varies)
    document, plain, told = problem.to_dict(), make(problem), make(problem, observation="belief")
    plain.reset(seed=3)
    belief, action = problem.start_regimes, np.zeros(problem.controls)
    np.testing.assert_allclose(told.reset(seed=3)[0][-regimes:], belief, atol=1e-7)
    for stage in document.get("stages", [document] * 6):
        outcome, later = plain.step(action)[0][-1 - problem.controls :], np.zeros(regimes)
        for regime in range(regimes):
            for p, A, B, following in outcomes_of(stage["noise"], regime):
                later[following] += belief[regime] * p * np.allclose([A, *B], outcome)
        belief = later / later.sum()
        np.testing.assert_allclose(told.step(action)[0][-regimes:], belief, atol=1e-6)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_in_a_vector_env_the_belief_is_the_chance_of_the_true_regime(mode):
    env = gym.make_vec(
        "iclq/Custom-v0", 20_000, problem=telling(), observation="belief", autoreset_mode=mode
    )
    env.reset(seed=0)
    for _ in range(10):  # into the second episode
        seen, *_, info = env.step(np.zeros((20_000, 1)))
    for is_likely in (seen[:, -1] < 0.5, seen[:, -1] >= 0.5):
        expected = pytest.approx(seen[is_likely, -1].mean(), abs=0.015)
        assert info["regime"][is_likely].mean() == expected


def test_its_episodes_are_those_of_the_problem_with_its_regime_shown():
    problem = load_problem(HIDDEN1)
    hidden, shown = make(problem), make(problem.with_regime_shown())
    np.testing.assert_equal(hidden.reset(seed=1)[1], shown.reset(seed=1)[1])
    for _ in range(12):
        np.testing.assert_equal(hidden.step([0.2, 0.4])[1:], shown.step([0.2, 0.4])[1:])
    assert problem != problem.with_regime_shown()


@pytest.mark.parametrize(
    ("inner", "outer"), [("state", "scale_free"), ("state_belief", "scale_free_belief")]
)
def test_scale_free_keeps_what_is_known_of_the_regime(inner, outer):
    wrapped = ScaleFree(gym.make(HIDDEN1, observation=inner))
    plain = gym.make(HIDDEN1, observation=outer)
    np.testing.assert_array_equal(wrapped.reset(seed=0)[0], plain.reset(seed=0)[0])
    np.testing.assert_array_equal(wrapped.step([0.1, 0.2])[0], plain.step([0.1, 0.2])[0])


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_a_file_stays_hidden_and_has_a_version_that_older_releases_refuse(name, tmp_path):
    problem = random_hidden(0, varies=True)
    problem.save(tmp_path / name)
    assert load_problem(tmp_path / name) == problem
    versions = [each.to_dict()["format_version"] for each in (problem, problem.with_regime_shown())]
    assert versions == [3, 1]


def with_laws(*laws):
    count = len(laws)
    return {"noise": NOISE | {"laws": list(laws), "transition": np.full((count, count), 1 / count)}}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"horizon": "infinite", "cost": {"R": 1, "q": 1}}, "finite horizon"),
        (with_laws(*NOISE["laws"] * 2), "two or three regimes"),
        (with_laws(NOISE["laws"][0]), "two or three regimes"),
        (with_laws(*[GAUSSIAN["noise"]] * 2), "laws of scenarios"),
        (with_laws({"A": [1.0], "B": [[1.0]]}, {"A": [1 + 1e-12], "B": [[1.0]]}), "float32"),
        ({"horizon": 2, "stages": [{}, {"noise": NOISE | {"hidden": False}}]}, "all steps"),
        ({"horizon": 2, "stages": [{}, {"noise": NOISE["laws"][0]}]}, "repeat one law"),
        ({"format_version": 5}, r"newer than this release reads \(4\)"),
        ({"noise": NOISE["laws"][0] | {"hidden": True}}, "regimes"),
    ],
)
def test_what_has_no_bounds_is_refused_with_the_reason(changes, reason):
    with pytest.raises(InputError, match=reason):
        telling(**changes)


def test_a_vector_state_cannot_hide_its_regimes():
    with pytest.raises(InputError, match="a part's regime cannot be hidden"):
        two_parts(parts=[FIRST_PART, {"noise": NOISE, "cost": {"R": 1, "q": 1}}])
    document = load_problem("iclq/Matrix2-v0").to_dict()
    document["noise"]["hidden"] = True
    with pytest.raises(InputError, match="scalar state"):
        Problem.from_dict(document)


def test_a_regime_that_is_given_to_reset_is_certain_in_the_belief():
    env = gym.make("iclq/Hidden1-v0", observation="belief")
    assert env.reset(seed=0, options={"regime": 1})[0][-2:].tolist() == [0, 1]
    assert env.reset()[0][-2:].tolist() == [0.5, 0.5]
    vector = gym.make_vec("iclq/Hidden4-v0", 2, observation="belief")
    beliefs = vector.reset(seed=0, options={"regime": [2, 0]})[0][:, -3:]
    assert beliefs.tolist() == [[0, 0, 1], [1, 0, 0]]
