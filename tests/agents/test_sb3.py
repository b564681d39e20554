import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cases import BOX3, box3, constant, scalar
from iclq_agents.sb3 import GapCallback, ScaleFreePPO, ScaleFreeReplayBuffer, make_sb3_env
from iclq_baselines import measure_gap, solve
from iclq_gym import InputError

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


def test_a_model_behind_vecnormalize_is_scored_right_or_refused(tmp_path):
    env = VecNormalize(make_vec_env(BOX3, 2, env_kwargs={"observation": "scale_free"}))
    model, bare = small_ppo(env, learning_rate=0.02), gym.make(BOX3, observation="scale_free")
    right = measure_gap(
        lambda seen: model.predict(env.normalize_obs(seen), deterministic=True)[0], bare
    )
    assert right != measure_gap(lambda seen: model.predict(seen, deterministic=True)[0], bare)
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    assert measure_gap(model, env) == measure_gap(model, bare) == measure_gap(loaded, env) == right
    with pytest.raises(InputError, match="normalised"):
        measure_gap(loaded, bare)
    with pytest.raises(InputError, match="normalised"):
        measure_gap(PPO.load(tmp_path / "model.zip", env=bare), bare)
    assert measure_gap(PPO.load(tmp_path / "model.zip", env=bare), env) == right
    with pytest.raises(InputError, match="statistics differ"):
        measure_gap(model, VecNormalize(env.venv))
    with pytest.raises(InputError, match="VecFrameStack"):
        measure_gap(loaded, VecFrameStack(env, 2))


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
    assert iclq(f"gap {BOX3} model.zip --json").json["gap"] == pytest.approx(expected)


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
