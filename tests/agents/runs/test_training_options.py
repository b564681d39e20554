import io
import pkgutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import ClipAction, RescaleAction
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import ReplayBuffer

from cases import constant
from iclq_agents import Training, load_run, train
from iclq_agents.learners.catalogue import settings_for
from iclq_baselines import measure_gap, policy_values, score_critic
from iclq_gym import InputError, load_problem

SLANTED = "iclq/Slanted1-v0"
SETTINGS = {"steps": 1, "observation": "state", "action": "gain", "infeasibility_penalty": 3.0}


def test_runs_and_zips_remember_their_mapping(iclq):
    trained = iclq(
        f"train {SLANTED} --agent a2c --steps 1280 --set mapping=gauge --out run --json"
    ).json
    model, env = load_run("run").policy_and_env()
    model.save("model.zip")
    gaps = [
        each["gap"]
        for each in iclq(f"gap {SLANTED} run model.zip --allow-pickle --json").json["results"]
    ]
    assert (env.env_options.mapping, gaps) == ("gauge", pytest.approx([trained["gap"]] * 2))
    assert (
        "with mapping 'gauge'"
        in iclq(f"gap {SLANTED} model.zip --allow-pickle --mapping alpha", status=2).err
    )
    with pytest.raises(InputError, match="mapping='gauge'"):
        measure_gap(model.policy, gym.make(SLANTED))


def test_a_zip_whose_wrapper_hid_its_mapping_is_refused_until_it_is_told(iclq):
    env = RescaleAction(gym.make(SLANTED, mapping="gauge"), np.float32(-1), np.float32(1))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    model.save("model.zip")
    expected, line = measure_gap(model, env).gap, f"gap {SLANTED} model.zip --allow-pickle"
    assert "does not say what its actions mean" in iclq(line, status=2).err
    told = iclq(f"{line} --action gain --mapping gauge --json")
    assert told.json["gap"] == pytest.approx(expected, rel=1e-4)


def test_a_live_models_own_environment_tells_the_mapping_that_a_wrapper_hid():
    def rescaled(mapping):
        return RescaleAction(gym.make(SLANTED, mapping=mapping), np.float32(0), np.float32(1))

    model = PPO("MlpPolicy", rescaled("gauge"), seed=0)
    own = measure_gap(model, model.get_env()).gap
    assert measure_gap(model, rescaled("gauge")).gap == pytest.approx(own)
    with pytest.raises(InputError, match="mapping='gauge'"):
        measure_gap(model, rescaled("closest"))


def test_wrappers_do_not_hide_that_the_mapping_is_another():
    PPO("MlpPolicy", gym.make(SLANTED, mapping="gauge"), seed=0).save(stored := io.BytesIO())
    model = PPO.load(stored)
    with pytest.raises(InputError, match="mapping='gauge'"):
        measure_gap(model, ClipAction(gym.make(SLANTED)))
    bare, clipped = (gym.make(SLANTED, mapping="gauge") for _ in range(2))
    expected = measure_gap(model, bare).gap
    assert measure_gap(model, ClipAction(clipped)).gap == pytest.approx(expected, rel=1e-4)


def test_the_space_of_a_mapping_keeps_the_name_that_stored_zips_hold():
    stored = pkgutil.resolve_name("iclq_gym.envs.mapped_actions:MappedBox")
    assert stored is type(gym.make(SLANTED, mapping="gauge").action_space)


@pytest.mark.parametrize(
    ("first", "second"), [("closest", "radial"), ("gauge", "closest"), ("gauge", "alpha")]
)
def test_a_model_goes_on_under_another_mapping_only_with_its_space(first, second, iclq):
    old, new = (gym.make(SLANTED, mapping=mapping) for mapping in (first, second))
    PPO("MlpPolicy", old, n_steps=64, seed=0).learn(64).save("first.zip")
    PPO.load("first.zip", env=gym.make(SLANTED, mapping=first))
    with pytest.raises(ValueError, match="under the mapping"):
        PPO.load("first.zip", env=new)
    model = PPO.load("first.zip", env=new, custom_objects={"action_space": new.action_space})
    model.learn(64).save("second.zip")
    expected = measure_gap(lambda seen: model.predict(seen, deterministic=True)[0], new).gap
    assert measure_gap(model, new).gap == pytest.approx(expected)
    assert iclq(f"gap {SLANTED} second.zip --allow-pickle --json").json["gap"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_penalty_changes_the_rewards_and_not_the_gap(mode):
    training = Training(load_problem(SLANTED), 0, SETTINGS)
    envs = training.make_vec(2, autoreset_mode=mode, told_constraint=True)
    envs.reset(seed=0)
    for _ in range(8):
        _, rewards, _, _, info = envs.step(np.ones((2, 3)))
        info = info.get("final_info", info)
        assert info["infeasibility"].min() > 0
        np.testing.assert_allclose(-rewards, info["cost"] + 3 * info["infeasibility"] ** 2)
    bare = gym.make(SLANTED, observation="state")
    assert measure_gap(constant([1, 1, 1]), envs) == measure_gap(constant([1, 1, 1]), bare)


def test_a_critic_is_held_to_the_rewards_with_their_penalty():
    """A constant action is charged a constant times x^2, as a larger q would charge it."""
    problem, policy = load_problem(SLANTED), constant([1, 1, 1])
    env = Training(problem, 0, SETTINGS).make_env(told_constraint=True)
    env.reset(options={"x": 1})
    cost = problem.to_dict()["cost"] | {"q": 1 + 3 * env.step([1, 1, 1])[4]["infeasibility"] ** 2}
    values = policy_values(policy, problem.replace(cost=cost))

    def critic(observations):
        return -values.value(observations[:, 0], np.rint(8 * (1 - observations[:, 1])))

    assert score_critic(critic, policy, env).error < 1e-6


def test_the_normaliser_of_rewards_can_forget():
    run = train("Box3", "a2c", steps=2560, settings={"reward_memory": 500})
    assert run.tensors["ret_rms/count"] == 500


def test_a_learner_samples_clipped_rewards(monkeypatch):
    sample, sampled = ReplayBuffer.sample, []

    def recorded(buffer, *args, **kwargs):
        sampled.append(sample(buffer, *args, **kwargs))
        return sampled[-1]

    def largest_cost(clip):
        sampled.clear()
        train("Heavy1", "td3", steps=5000, settings={"clip_reward": clip})
        return max(-batch.rewards.min().item() for batch in sampled)

    monkeypatch.setattr(ReplayBuffer, "sample", recorded)
    assert largest_cost(0.5) == 0.5
    assert largest_cost(np.inf) > 1


@pytest.mark.parametrize("key", ["clip_reward", "reward_memory"])
def test_a_setting_of_a_normaliser_that_is_off_is_refused(key):
    with pytest.raises(InputError, match=f"{key}: it does nothing"):
        settings_for("scale-free-ppo", {key: 3})
    with warnings.catch_warnings(action="error"):
        settings_for("scale-free-ppo", {key: 3, "normalize_reward": True})
        settings_for("sac", {"normalize_reward": False})


@pytest.mark.parametrize("key", ["clip_reward", "reward_memory"])
@pytest.mark.parametrize("value", [0, -1, "much"])
def test_the_normalisers_settings_must_be_positive(key, value):
    with pytest.raises(InputError, match=key):
        train("Box3", "a2c", steps=1280, settings={key: value})


@pytest.mark.parametrize(("agent", "final"), [("sac", -2), ("ars", -2), ("ppo", "low")])
def test_a_schedule_of_exploration_needs_a_number_and_a_policy_with_a_spread(agent, final):
    with pytest.raises(InputError, match="log_std_final"):
        train("Box3", agent, steps=256, settings={"log_std_final": final})


def test_a_count_may_be_a_whole_float_and_no_setting_may_be_nan():
    steps = train("Box3", "model-based", settings={"steps": 1e3}).record.settings["steps"]
    assert (steps, type(steps)) == (1000, int)
    for key, value in (("rounds", 2.5), ("rounds", np.inf), ("exploration", np.nan)):
        with pytest.raises(InputError, match=key):
            train("Box3", "model-based", settings={key: value})


def test_the_model_based_learner_solves_a_portfolio():
    assert train("iclq/Portfolio-v0", "model-based", seed=1000).record.gap < 0.005


def test_train_says_when_learning_never_began(iclq):
    assert "learning_starts is 4,096" in iclq("train Box3 --agent td3 --steps 256 --out run").err


def test_a_users_own_learning_starts_may_mean_anything(iclq):
    Path("late_starter.py").write_text(
        "def train(t): t.score_on(t.make_env()); t.settings['learning_starts']; "
        "return lambda observation: [0, 0, 0]"
    )
    shown = iclq("train Box3 --agent late_starter:train --set learning_starts=soon --out run")
    assert "Finished" in shown.out + shown.err
    assert "nothing was learned" not in shown.err


def test_train_shows_the_best_heuristic(iclq):
    out = iclq("train Box3 --agent a2c --steps 256 --out run").out
    assert ("greedy (best heuristic)" in out, "worse than the heuristic" in out) == (True, True)
