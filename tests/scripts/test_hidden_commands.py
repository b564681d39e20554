from pathlib import Path

import minari
import numpy as np
import pytest

from hidden_cases import HIDDEN1, telling
from iclq_agents import load_run
from iclq_baselines import solve


def test_solve_gives_both_bounds_and_what_seeing_the_regime_would_save(iclq):
    result, solution = iclq(f"solve {HIDDEN1} --json").json, solve(HIDDEN1)
    seen = solve(solution.problem.with_regime_shown()).cost
    assert (tuple(result["cost_bounds"]), result["cost_if_seen"]) == (solution.cost_bounds, seen)
    assert f"would save {1 - seen / solution.cost:.1%}" in iclq(f"solve {HIDDEN1}").out
    telling(horizon=2).save("own.toml")
    assert 0 < iclq("solve own.toml --verify --json").json["verify_difference"] < 1e-7


@pytest.mark.parametrize(
    "options",
    [
        "--agent ppo --set frames=3 --set normalize_observation=true --set num_envs=16",
        "--agent scale-free-ppo --set observation=belief",
        "--agent jax-scale-free-ppo --set frames=2",
        "--agent recurrent-ppo --set num_envs=16",
    ],
)
def test_a_trained_run_scores_again_as_it_was_stored(iclq, options):
    telling().save("own.toml")
    trained = iclq(f"train own.toml {options} --steps 4096 --out run --json").json
    assert iclq("gap own.toml run --json").json["gap"] == pytest.approx(trained["gap"])
    assert len(load_run("run").record.control_by_belief.belief) > 3
    assert Path("run/plot.png").is_file()
    telling().with_regime_shown().save("shown.toml")
    assert "trained on" in iclq("gap shown.toml run", status=2).err


def test_a_study_is_reported_and_verified(iclq):
    telling().save("own.toml")
    agents = "--agents heuristics optimal scale-free-ppo --set scale-free-ppo.frames=2"
    iclq(f"bench --tasks own.toml {agents} --steps 4096 --seeds 2 --workers 1 --out study")
    assert "last-16" in iclq("report study").out
    iclq("verify study")


def test_the_optimal_policy_is_drawn_on_the_optimal_curve(iclq):
    iclq(f"train {HIDDEN1} --agent optimal --out run")
    curves = load_run("run").record.control_by_belief
    np.testing.assert_allclose(curves.learned, curves.optimal, atol=1e-5)
    assert np.ptp(curves.optimal, axis=0).min() > 0.5


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"train {HIDDEN1} --agent scale-free-q", 'try "scale-free-ppo"'),
        (f"train {HIDDEN1} --agent model-based", "scale-free-ppo"),
        (f"train {HIDDEN1} --diagnose", "regime that is seen"),
        (f"train {HIDDEN1} --agent recurrent-ppo --set frames=2", "memory of its own"),
        (f"train {HIDDEN1} --set frames=0", "frames"),
        ("bench --tasks Box3 --agents last-4", "no hidden regimes"),
    ],
)
def test_what_cannot_apply_is_refused_with_the_reason(iclq, line, reason):
    assert reason in iclq(f"{line} --out out", status=2).err


@pytest.mark.parametrize("options", ["--policy optimal", "--policy last-1 --noise 0.3"])
def test_a_dataset_has_its_true_cost(iclq, options, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("datasets").resolve()))
    telling().save("own.toml")
    dataset = minari.load_dataset(
        iclq(f"dataset own.toml {options} --episodes 400 --json").json["id"]
    )
    costs = np.array([-episode.rewards.sum() for episode in dataset])
    expected = pytest.approx(costs.mean(), abs=4 * costs.std() / 400**0.5)
    assert dataset.storage.metadata["behaviour_cost"] == expected
    assert dataset.recover_environment().unwrapped.problem == telling()
