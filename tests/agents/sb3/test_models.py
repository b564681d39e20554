import os
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cases import BOX3, box3, constant, scalar
from iclq_agents.sb3 import GapCallback, ScaleFreePPO, ScaleFreeReplayBuffer, make_sb3_env
from iclq_baselines import Policy, measure_gap, solve
from iclq_gym import InputError
from wrapped import assert_matches, custom, simulated_costs

HALVING = scalar(0.5, 0, start={"x": [1]}, lower=0, upper=0)  # every step costs x^2, so G = 4/3


def small_ppo(env, steps=256, **options):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=2, seed=0, **options).learn(
        steps
    )


@pytest.mark.parametrize("kind", [PPO, ScaleFreePPO])
def test_learners_bootstrap_where_an_infinite_horizon_is_cut(kind):
    env = make_sb3_env(HALVING, 16, scale_free=kind is ScaleFreePPO, time_limit=1)
    gamma, expected = (0.5, -2.0) if kind is PPO else (1.0, np.log(4 / 3))
    if kind is PPO:  # x stays at 1, so the value is -1 / (1 - gamma)
        env = make_sb3_env(scalar(1, 0, start={"x": [1]}, lower=0, upper=0), 16, time_limit=1)
    model = kind(
        "MlpPolicy", env, n_steps=4, batch_size=64, gamma=gamma, learning_rate=3e-3, seed=0
    ).learn(2000)
    assert model.policy.predict_values(torch.tensor(env.reset()[:1])).item() == pytest.approx(
        expected, abs=0.03
    )


def test_the_replay_buffer_gives_each_sample_its_discount():
    env = make_sb3_env(scalar([0.5, 2], 0, 3), 4, scale_free=True)
    options = {"replay_buffer_class": ScaleFreeReplayBuffer, "replay_buffer_kwargs": {"gamma": 0.5}}
    model = TD3("MlpPolicy", env, buffer_size=100, seed=0, **options).learn(64)
    assert set(model.replay_buffer.sample(64).discounts.ravel().tolist()) == {0.125, 2.0}
    with pytest.raises(InputError, match="wrapped in ScaleFree"):
        TD3("MlpPolicy", make_sb3_env(BOX3, 4), buffer_size=100, **options).learn(8)


@pytest.mark.parametrize("kind", [SAC, TD3])
def test_the_replay_buffer_follows_the_models_gamma(kind):
    env = make_sb3_env(scalar([0.5, 2], 0, 3), 4, scale_free=True)
    model = kind("MlpPolicy", env, gamma=0.5, replay_buffer_class=ScaleFreeReplayBuffer, seed=0)
    assert set(model.learn(64).replay_buffer.sample(64).discounts.ravel().tolist()) == {0.125, 2.0}


def test_the_callback_logs_the_gap_to_tensorboard(tmp_path):
    callback, env = GapCallback(every=64, paths=128), gym.make(BOX3, observation="scale_free")
    model = PPO("MlpPolicy", env, n_steps=64, tensorboard_log=str(tmp_path)).learn(128, callback)
    assert [steps for steps, _ in callback.curve] == [64, 128]
    assert callback.curve[-1][1] == measure_gap(model, env)
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload().Scalars("gap/gap")
    assert events[-1].value == pytest.approx(callback.curve[-1][1].gap)


def test_a_callback_starts_anew_for_a_new_run():
    callback, env = GapCallback(every=64), gym.make(BOX3, observation="scale_free")
    model = PPO("MlpPolicy", env, n_steps=64).learn(128, callback)
    model.learn(64, callback, reset_num_timesteps=False)
    assert [steps for steps, _ in callback.curve] == [64, 128, 192]
    for again in (model, PPO("MlpPolicy", env, n_steps=64)):
        again.learn(64, callback)
        assert callback.curve == [(64, measure_gap(again, env))]


def test_a_model_behind_vecnormalize_is_scored_right_or_refused(tmp_path, iclq):
    env = VecNormalize(make_vec_env(BOX3, 2, env_kwargs={"observation": "scale_free"}))
    model, bare = small_ppo(env, learning_rate=0.02), gym.make(BOX3, observation="scale_free")
    right = measure_gap(
        lambda seen: model.predict(env.normalize_obs(seen), deterministic=True)[0], bare
    )
    assert right != measure_gap(lambda seen: model.predict(seen, deterministic=True)[0], bare)
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    assert measure_gap(model, model.get_env()) == measure_gap(loaded, env) == right
    assert measure_gap(PPO.load(tmp_path / "model.zip", env=bare), env) == right
    trained_elsewhere = VecNormalize(
        make_vec_env(BOX3, 2, env_kwargs={"observation": "scale_free"})
    )
    small_ppo(trained_elsewhere, 32)
    for policy, other, cause in (
        (model, bare, r"behind VecNormalize, which this environment lacks.*get_env"),
        (loaded, bare, "learned on normalised"),
        (loaded, gym.wrappers.FlattenObservation(bare), "learned on normalised"),
        (model, gym.wrappers.StickyAction(bare, 0.1), "behind VecNormalize"),
        (PPO.load(tmp_path / "model.zip", env=bare), bare, "behind a VecNormalize"),
        (loaded, VecNormalize(env.venv), "seen no data"),
        (model, trained_elsewhere, "other statistics"),
        (small_ppo(bare, 32), env, "learned on raw"),
    ):
        with pytest.raises(InputError, match=cause):
            measure_gap(policy, other, paths=128)
    assert "VecNormalize.load" in iclq(f"gap {BOX3} model.zip --allow-pickle", status=2).err


def test_a_model_whose_vecnormalize_touched_only_rewards_needs_no_wrapper(tmp_path):
    model = small_ppo(VecNormalize(make_vec_env(BOX3, 2), norm_obs=False))
    model.save(tmp_path / "model.zip")
    with warnings.catch_warnings(action="error"):
        expected = measure_gap(model, BOX3)
        assert measure_gap(PPO.load(tmp_path / "model.zip").predict, BOX3) == expected
    in_doubt = PPO.load(tmp_path / "model.zip", env=gym.make(BOX3))
    with pytest.raises(InputError, match=r"may have changed.*model\.policy"):
        measure_gap(in_doubt, BOX3)
    assert measure_gap(in_doubt.policy, BOX3) == expected


def test_a_model_whose_workers_are_closed_is_scored_on_a_new_env_with_its_normaliser(tmp_path):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    env = VecNormalize(make_vec_env(BOX3, 2, **options))
    model = small_ppo(env, 64)
    expected = measure_gap(model, env)
    env.save(tmp_path / "norm.pkl")
    env.close()
    with pytest.raises(InputError, match="behind VecNormalize"):
        measure_gap(model, gym.make(BOX3))
    assert (
        measure_gap(model, VecNormalize.load(tmp_path / "norm.pkl", make_vec_env(BOX3))) == expected
    )


class RandomStart(gym.Wrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed, options={"x": self.np_random.normal()})


def test_a_model_is_refused_without_its_wrappers_and_each_way_out_works():
    stacked = small_ppo(VecFrameStack(make_sb3_env(BOX3, 8), 2), 32)
    sticky = small_ppo(gym.wrappers.StickyAction(gym.make(BOX3), 0.5), 32)
    elsewhere = small_ppo(RandomStart(gym.make(BOX3)), 32)
    for model, name in (
        (stacked, "VecFrameStack"),
        (sticky, "StickyAction"),
        (elsewhere, "RandomStart"),
    ):
        with pytest.raises(
            InputError, match=f"learned behind {name}, which this environment lacks"
        ):
            measure_gap(model, BOX3)
    assert measure_gap(stacked, stacked.get_env(), paths=128).method == "stepped"
    longer = VecFrameStack(make_sb3_env(box3(horizon=6), 8), 2)
    assert measure_gap(stacked, longer, paths=128).optimal_cost == solve(box3(horizon=6)).cost
    by_hand = measure_gap(lambda seen: elsewhere.predict(seen, deterministic=True)[0], BOX3)
    assert measure_gap(elsewhere.policy, BOX3) == by_hand


def test_a_model_may_be_scored_behind_more_wrappers_or_on_one_of_its_problems():
    model = small_ppo(DummyVecEnv([lambda: custom(box3(horizon=2)), lambda: gym.make(BOX3)]), 32)
    for env in (BOX3, gym.wrappers.StickyAction(gym.make(BOX3), 0.5)):
        assert measure_gap(model, env, paths=128) == measure_gap(model.policy, env, paths=128)


def rescaled(**options):
    return gym.wrappers.RescaleAction(gym.make(BOX3, **options), np.float32(-1), np.float32(1))


def test_equal_wrappers_over_another_action_are_refused():
    with pytest.raises(InputError, match="the policy uses 'control'"):
        measure_gap(small_ppo(rescaled(action="control"), 32), rescaled())


def test_a_zip_is_refused_without_its_wrapper_of_actions(iclq):
    env = rescaled(action="control")
    model = small_ppo(env, 32)
    model.save("model.zip")
    assert "inside the same wrappers" in iclq("gap Box3 model.zip --allow-pickle", status=2).err
    for loaded in (PPO.load("model.zip"), PPO.load("model.zip", env=gym.make(BOX3))):
        with pytest.raises(InputError, match="does not say what its actions mean"):
            measure_gap(loaded, BOX3)
        assert measure_gap(loaded.policy, env) == measure_gap(model, env)
    assert measure_gap(PPO.load("model.zip"), env) == measure_gap(model, env)


class MakesAFolder:
    def __reduce__(self):
        return os.makedirs, ("marker", 0o777, True)


@pytest.mark.parametrize(
    "line",
    ["gap Box3 model.zip --paths 128", "dataset Box3 --policy model.zip --episodes 2 --out data"],
)
def test_a_zip_runs_its_code_only_with_leave(line, iclq):
    model = PPO("MlpPolicy", gym.make(BOX3), seed=0)
    model.note = MakesAFolder()
    model.save("model.zip")
    assert "--allow-pickle" in iclq(line, status=2).err
    assert not Path("marker").exists()
    iclq(line, "--allow-pickle")
    assert Path("marker").exists()


def test_a_model_stays_in_training_mode():
    model = small_ppo(gym.make(BOX3), 32)
    model.policy.set_training_mode(True)
    measure_gap(model, BOX3, paths=128, deterministic=False)
    assert all(layer.training for layer in model.policy.modules())


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_state_dependent_noise_is_drawn_for_each_path(kind):
    env = gym.make(BOX3, observation="scale_free")
    model = kind("MlpPolicy", env, use_sde=True, policy_kwargs={"log_std_init": -1}, seed=0)
    network = getattr(model.policy, "actor", model.policy)
    matrix = network.action_dist.exploration_mat
    result = measure_gap(model, env, deterministic=False)
    assert network.action_dist.exploration_mat is matrix

    def with_new_noise(seen):
        network.reset_noise(len(seen))
        return model.predict(seen)[0]

    assert_matches(result, simulated_costs(make_sb3_env(BOX3, 4000, True), with_new_noise, 40_000))


def test_a_masked_model_gets_its_masks():
    discrete = gym.wrappers.DiscretizeAction(custom(), 5)
    env = ActionMasker(discrete, lambda env: np.arange(5) == (env.unwrapped.simulator.x[0] < 0) * 4)
    forced = measure_gap(lambda seen: (seen[:, 0] < 0) * 4, discrete)
    assert_matches(measure_gap(MaskablePPO("MlpPolicy", env, seed=0), env), forced.cost)


def test_a_recurrent_model_inside_a_function_is_refused_until_its_state_is_declared():
    model = RecurrentPPO("MlpLstmPolicy", custom(), policy_kwargs={"lstm_hidden_size": 4})
    with pytest.raises(InputError, match="recurrent=True"):
        measure_gap(lambda seen: model.predict(seen, deterministic=True), custom())
    declared = Policy(
        lambda seen, state: model.predict(seen, state, deterministic=True), recurrent=True
    )
    assert measure_gap(declared, custom(), paths=128) == measure_gap(model, custom(), paths=128)


def test_dqn_explores_on_each_path_by_itself():
    env = gym.wrappers.DiscretizeAction(custom(observation="scale_free"), 5)
    model = DQN("MlpPolicy", env, seed=0)
    model.exploration_rate = 0.3
    assert measure_gap(model, env).method == "exact"
    assert_matches(
        measure_gap(model, env, deterministic=False),
        simulated_costs(env, lambda seen: model.predict(seen)[0], 2500),
    )


def test_gymnasiums_normalisation_is_applied_without_moving_it():
    env = gym.wrappers.NormalizeObservation(gym.make(BOX3, observation="scale_free"))
    model = small_ppo(env, learning_rate=0.02)
    count, result = env.obs_rms.count, measure_gap(model, env)
    assert env.obs_rms.count == count
    env.update_running_mean = False
    by_hand = measure_gap(
        lambda seen: model.predict(env.observation(seen), deterministic=True)[0], env.env
    )
    assert result.gap == pytest.approx(by_hand.gap)


@pytest.mark.parametrize(
    "mode", [{"observation": "state"}, {"observation": "scale_free"}, {"action": "control"}]
)
def test_a_model_from_another_mode_is_refused_and_its_zip_is_recognised(mode, iclq):
    model = small_ppo(gym.make(BOX3, **mode), 32)
    model.save("model.zip")
    for policy in (model, PPO.load("model.zip")):
        with pytest.raises(InputError, match=next(iter(mode))):
            measure_gap(policy, gym.make(BOX3))
    expected = measure_gap(model, gym.make(BOX3, **mode)).gap
    assert iclq(f"gap {BOX3} model.zip --allow-pickle --json").json["gap"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("algorithm", [A2C, ARS, CrossQ, DDPG, PPO, SAC, TD3, TQC, TRPO])
def test_each_algorithms_zip_has_the_gap_of_its_model(algorithm, iclq):
    env = gym.make("iclq/Slanted1-v0", mapping="alpha")
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0)
    with torch.no_grad():  # some policies start at zero, and so would a zip that lost its weights
        for weights in model.policy.parameters():
            weights.normal_(0, 0.3)
    model.save("model.zip")
    expected = measure_gap(model, env).gap
    assert iclq("gap Slanted1 model.zip --allow-pickle --json").json["gap"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_recurrent_model_agrees_with_its_simulated_cost(deterministic):
    problem, count = box3(horizon=3), 20_000
    env = make_sb3_env(problem, count)
    options = {"lstm_hidden_size": 8, "net_arch": []}
    model = RecurrentPPO("MlpLstmPolicy", make_sb3_env(problem, 1), policy_kwargs=options, seed=0)
    with torch.no_grad():
        model.policy.action_net.weight *= 300
    env.seed(0)
    seen, state, costs = env.reset(), None, np.zeros(count)
    for t in range(3):
        actions, state = model.predict(seen, state, np.full(count, t == 0), deterministic)
        seen, rewards, _, _ = env.step(actions)
        costs -= rewards
    result = measure_gap(model, env, deterministic=deterministic)
    assert result.cost == pytest.approx(costs.mean(), abs=4 * costs.std() / count**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["spawn", "forkserver"])
def test_envs_in_other_processes(start):
    task, policy = "iclq_gym:" + BOX3, constant([0.0, 0.1, 0.2])
    expected = measure_gap(policy, BOX3)
    vector = gym.make_vec(task, 2, "async", {"context": start})
    twin = gym.make_vec(task, 2, "sync")
    seen, _ = vector.reset(seed=0)
    twin.reset(seed=0)
    actions = solve(BOX3).policy(vector)(seen)
    np.testing.assert_equal(vector.step(actions)[:4], twin.step(actions)[:4])
    assert measure_gap(policy, vector) == expected
    vector.close()
    env = make_vec_env(task, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": start})
    model = small_ppo(env, 64)
    assert measure_gap(model, env) == measure_gap(
        lambda o: model.predict(o, deterministic=True)[0], BOX3
    )
    env.close()


def test_a_zip_knows_its_action_where_the_two_boxes_are_equal(iclq):
    problem = scalar([0.5, 1.2], 1, 3, lower=-0.1, upper=0.1)
    problem.save("narrow.toml")
    model = small_ppo(custom(problem, action="control"), 32)
    model.save("model.zip")
    expected = measure_gap(model, model.get_env()).gap
    assert iclq("gap narrow.toml model.zip --allow-pickle --json").json["gap"] == pytest.approx(
        expected
    )
    with pytest.raises(InputError, match="the policy uses 'control'"):
        measure_gap(PPO.load("model.zip"), problem)
