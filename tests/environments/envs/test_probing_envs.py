import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from hidden_cases import telling
from iclq_gym import InputError, ScaleFree, load_problem
from probing_cases import PROBING1, bayes, probing_noise, random_probing, two_signs

NOISE = two_signs().to_dict()["noise"]


def make(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free", "belief"])
def test_gymnasium_accepts_it(observation):
    check_env(gym.make(PROBING1, observation=observation).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free"])
def test_an_observation_ends_with_the_ratios_of_the_last_step(observation):
    env = gym.make("iclq/Probing2-v0", observation=observation)
    for seed in (0, None):  # the second episode must forget the first
        seen, before = env.reset(seed=seed)
        assert not seen[-4:].any()
        for _ in range(12):
            seen, *_, info = env.step([1.0, -0.7])
            ratios = np.array([before["x"], *info["control"], info["x"]]) / before["x"]
            np.testing.assert_allclose(seen[-4:], ratios, rtol=1e-6)
            assert seen in env.observation_space
            before = info


@pytest.mark.parametrize("controls", [1, 2])
@pytest.mark.parametrize("varies", [False, True])
def test_the_belief_is_that_of_bayes_rule(controls, varies):
    problem = random_probing(1, controls, horizon=6, varies=varies)
    env, rng = make(problem, observation="state_belief"), np.random.default_rng(0)
    belief, before = problem.start_regimes, env.reset(seed=3)[1]
    for t in range(6):
        seen, *_, info = env.step(rng.uniform(-1, 1, controls))
        belief = bayes(problem.to_dict(), t, belief, before["x"], info["control"], info["x"])
        np.testing.assert_allclose(seen[-2:], belief, rtol=1e-9)
        before = info


def test_the_belief_moves_only_under_a_control_and_is_the_chance_of_the_true_regime():
    env = gym.make_vec(PROBING1, 20_000, observation="belief")
    env.reset(seed=0)
    assert (env.step(np.zeros((20_000, 1)))[0][:, -2:] == 0.5).all()
    seen, *_, info = env.step(np.full((20_000, 1), 0.1))
    for is_likely in (seen[:, -1] < 0.5, seen[:, -1] >= 0.5):
        expected = seen[is_likely, -1].mean()
        assert info["regime"][is_likely].mean() == pytest.approx(expected, abs=0.015)
        assert abs(expected - 0.5) > 0.1


def test_nothing_is_learned_at_zero():
    envs = [gym.make(PROBING1, observation=each) for each in ("features", "belief")]
    for env, ending in zip(envs, ([0, 0, 0], [0.5, 0.5]), strict=True):
        env.reset(seed=0, options={"x": 0.0})
        assert env.step([1.0])[0][-len(ending) :].tolist() == ending


def test_its_episodes_are_those_of_the_problem_with_its_regime_shown():
    problem = load_problem(PROBING1)
    hidden, shown = make(problem), make(problem.with_regime_shown())
    np.testing.assert_equal(hidden.reset(seed=1)[1], shown.reset(seed=1)[1])
    for _ in range(10):
        np.testing.assert_equal(hidden.step([0.2])[1:], shown.step([0.2])[1:])
    assert problem != problem.with_regime_shown()


@pytest.mark.parametrize(
    ("inner", "outer"), [("state", "scale_free"), ("state_belief", "scale_free_belief")]
)
def test_scale_free_keeps_what_is_known_of_the_regime(inner, outer):
    wrapped = ScaleFree(gym.make(PROBING1, observation=inner))
    plain = gym.make(PROBING1, observation=outer)
    np.testing.assert_array_equal(wrapped.reset(seed=0)[0], plain.reset(seed=0)[0])
    np.testing.assert_array_equal(wrapped.step([0.3])[0], plain.step([0.3])[0])


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_a_file_has_a_version_that_older_releases_refuse(name, tmp_path):
    problem = random_probing(0, 2, varies=True)
    problem.save(tmp_path / name)
    assert load_problem(tmp_path / name) == problem
    versions = [each.to_dict()["format_version"] for each in (problem, problem.with_regime_shown())]
    assert versions == [4, 1]


def with_laws(*laws):
    count = len(laws)
    return {"noise": NOISE | {"laws": list(laws), "transition": np.full((count, count), 1 / count)}}


WIDER = NOISE["laws"][1] | {"covariance": np.diag([0.2, 0.01])}
MEANS = [[0.9, 0.5], [0.9, -0.7]]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"horizon": "infinite", "cost": {"R": 1, "q": 1}}, "finite horizon"),
        (with_laws(*NOISE["laws"], NOISE["laws"][0]), "two regimes.*Merge"),
        (with_laws(*telling().to_dict()["noise"]["laws"]), "normal laws.*leave out"),
        (with_laws(NOISE["laws"][0], WIDER), "one covariance"),
        ({"noise": probing_noise(np.ones((2, 4)), np.eye(4))}, "one or two controls"),
        ({"constraint": {"lower": 0}}, "bounds on every control"),
        ({"noise": probing_noise(MEANS, np.diag([0, 0.01]))}, "noise in A"),
        ({"noise": probing_noise(MEANS, np.full((2, 2), 0.1))}, "no control can cancel"),
        ({"noise": NOISE | {"hidden": False}}, "goes with hidden"),
        ({"noise": NOISE | {"outcomes_seen": True}}, "outcomes_seen = false"),
        ({"horizon": 2, "stages": [{}, {"noise": telling().to_dict()["noise"]}]}, "all steps"),
    ],
)
def test_what_has_no_bounds_is_refused_with_the_reason(changes, reason):
    with pytest.raises(InputError, match=reason):
        two_signs(**changes)
