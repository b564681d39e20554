"""Every form of one policy gives one gap."""

import functools
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.wrappers.utils import RunningMeanStd

from cases import BOX3, scalar
from iclq_baselines import measure_gap
from iclq_gym import InputError
from wrapped import SMALL, DelayAction, assert_matches, custom

K = np.random.default_rng(0).uniform(-0.4, 0.4, (3, 3))


def linear(dtype=torch.float32):
    module = torch.nn.Linear(3, 3, bias=False, dtype=dtype)
    module.weight.data = torch.tensor(K, dtype=dtype)
    return module


class Predicts:
    exploration_rate = 0.5  # which does not make it a DQN

    def predict(self, observation):
        return observation @ K.T


class Distributes(torch.nn.Module):
    def forward(self, observations):
        return torch.distributions.Normal(linear()(observations), 0.5)


FORMS = {
    "module": linear,
    "float64 module": lambda: linear(torch.float64),
    "module in training": lambda: torch.nn.Sequential(linear(), torch.nn.Dropout(0.5)),
    "distribution": Distributes,
    "function of tensors": lambda: functools.partial(
        torch.nn.functional.linear, weight=linear().weight
    ),
    "one observation": lambda: lambda seen: K @ seen,
    "one observation, though a batch would pass": lambda: lambda state: state @ K.T * state[0] ** 2,
    "one tensor": lambda: lambda seen: torch.mv(linear().weight, seen),
    "tuple of numbers": lambda: lambda seen: tuple((K @ seen).tolist()),
    "actions and more": lambda: lambda seen: (seen @ K.T, "log probabilities", None),
    "predict alone": Predicts,
    "bound predict": lambda: Predicts().predict,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_of_a_linear_policy(form):
    env = custom(BOX3, observation="scale_free")
    expected, result = measure_gap(lambda seen: seen @ K.T, env), measure_gap(FORMS[form](), env)
    assert (result.method, result.gap) == ("exact", pytest.approx(expected.gap, rel=1e-5))


def test_a_module_keeps_its_mode_and_its_running_statistics():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 1))
    measure_gap(module, SMALL, paths=128)
    assert module.training
    assert module[0].num_batches_tracked == 0


def test_a_distribution_is_sampled_on_request():
    env = custom(BOX3, observation="scale_free")
    expected = measure_gap(lambda seen: np.random.normal(seen @ K.T, 0.5), env, paths=2**15)
    with warnings.catch_warnings(action="error"):
        assert_matches(measure_gap(Distributes(), env, deterministic=False), expected.cost)


def test_a_score_for_each_discrete_action_means_the_best():
    env, scores = wrappers.DiscretizeAction(custom(), 5), np.arange(20.0).reshape(4, 5) % 7
    by_index = measure_gap(lambda seen: int((seen @ scores).argmax()), env, paths=128)
    assert measure_gap(lambda seen: seen @ scores, env, paths=128) == by_index


@pytest.mark.parametrize(
    ("shared", "own"),
    [
        (
            lambda seen: np.zeros((len(seen), 1)) + np.random.normal(),
            lambda seen: np.random.normal(size=(len(seen), 1)),
        ),
        (
            lambda seen: np.full((len(seen), 1), float(random.random() < 0.02)),
            lambda seen: (np.random.random((len(seen), 1)) < 0.02) * 1.0,
        ),
    ],
)
def test_noise_that_a_batch_would_share_is_drawn_for_each_path(shared, own):
    env = custom(observation="scale_free")
    assert_matches(measure_gap(shared, env), measure_gap(own, env, paths=2**16).cost)


def test_one_coin_from_the_environments_generator_is_tossed_for_each_path():
    env = custom(observation="scale_free")
    env.reset(seed=0)
    before = env.np_random.bit_generator.state

    def epsilon_greedy(seen):
        return np.ones(1) if env.np_random.random() < 0.02 else 0 * seen[..., :1]

    expected = measure_gap(lambda seen: np.random.random(len(seen)) < 0.02, env, paths=2**16)
    assert_matches(measure_gap(epsilon_greedy, env), expected.cost)
    assert env.np_random.bit_generator.state == before


def test_the_running_statistics_behind_a_function_stand_still():
    layer, statistics = torch.nn.BatchNorm1d(4), RunningMeanStd(shape=(4,))

    def policy(seen):
        statistics.update(seen)
        return layer(torch.as_tensor(seen))[:, :1]

    assert measure_gap(policy, SMALL).gap == pytest.approx(
        measure_gap(lambda seen: seen[:, :1], SMALL).gap, rel=1e-4
    )
    assert (layer.training, layer.num_batches_tracked, statistics.count) == (True, 0, 1e-4)
    assert "update" not in vars(statistics)


def test_actions_of_the_wrong_shape_behind_a_wrapper_are_named():
    with pytest.raises(InputError, match=r"shape \(6,\), but the environment takes Box"):
        measure_gap(lambda seen: np.zeros((len(seen), 6)), wrappers.ClipAction(custom(BOX3)))


def test_a_recurrent_policy_of_one_observation():
    class Delays:
        def predict(self, observation, state):
            return 0.0 if state is None else state, float(observation[0])

    expected = measure_gap(lambda seen: seen[:, :1], DelayAction(custom()), paths=2**13)
    assert_matches(measure_gap(Delays(), custom()), expected.cost)


def remembers_its_last_observation():
    past = [0.0]
    return lambda seen: (past.append(float(seen[0])), [past[-2]])[1]


def counts_its_calls():
    calls = iter(range(10**9))
    return lambda seen: [float(seen[0]) * (next(calls) % 3) / 2]


@pytest.mark.parametrize("make", [remembers_its_last_observation, counts_its_calls])
@pytest.mark.parametrize("wrap", [lambda env: env, DelayAction])
def test_hidden_memory_in_a_function_of_one_observation_is_refused(wrap, make):
    with pytest.raises(InputError, match="earlier calls"):
        measure_gap(make(), wrap(custom()))


def test_a_policy_may_read_the_polytopes_rows_but_not_the_state():
    env = custom()
    env.reset(seed=0)
    assert measure_gap(lambda seen: env.unwrapped.polytope()[0][0], env) == measure_gap(
        lambda seen: [1.0], env
    )
    counted = wrappers.RecordEpisodeStatistics(env)
    for policy in (
        lambda seen: env.unwrapped.polytope()[1][:1],
        lambda seen: [float(counted.episode_lengths >= 2)],
    ):
        with pytest.raises(InputError, match="into a wrapper"):
            measure_gap(policy, counted)


def test_a_policy_that_fails_is_refused_with_both_causes():
    with pytest.raises(InputError, match=r"a batch: ValueError.*one observation: ValueError"):
        measure_gap(lambda seen: np.ones((9, 9)) @ seen, BOX3)


@pytest.mark.parametrize("policy", [Predicts(), np.ones((2, 3))])
def test_sampling_from_a_policy_that_cannot_is_warned_about(policy):
    with pytest.warns(UserWarning, match="deterministic=False has no effect"):
        measure_gap(policy, custom(BOX3, observation="scale_free"), deterministic=False)


def test_a_recurrent_module_without_a_state_is_warned_about():
    with pytest.warns(UserWarning, match="forgot everything"):
        measure_gap(Cell(), SMALL, paths=128)


class Cell(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = torch.nn.GRUCell(4, 1)

    def forward(self, observations, hidden=None):
        hidden = self.cell(observations, hidden)
        return hidden, hidden


def test_a_function_that_samples_is_not_told_to():
    with warnings.catch_warnings(action="error"):
        measure_gap(lambda seen: np.random.rand(len(seen)) < 0.02, SMALL, deterministic=False)


def only_for_a_batch_of_one(seen):
    """As an ONNX session answers: a list of outputs."""
    if np.shape(seen) != (1, 3) or not isinstance(seen, np.ndarray):
        raise RuntimeError("invalid dimensions for input")
    return [seen @ K.T]


@pytest.mark.parametrize(
    "make",
    [
        lambda: only_for_a_batch_of_one,
        lambda: torch.export.export(linear(), (torch.zeros(1, 3),)).module(),
    ],
)
def test_a_policy_that_was_exported_for_a_batch_of_one(make):
    env = custom(BOX3, observation="scale_free")
    assert measure_gap(make(), env).gap == pytest.approx(measure_gap(linear(), env).gap, rel=1e-5)


def test_a_policy_that_mixes_rows_is_not_let_through_as_a_batch_of_one():
    with pytest.raises(InputError, match="other rows"):
        measure_gap(lambda seen: (seen - seen.mean(axis=0))[:, :1], SMALL)


def test_a_network_in_bfloat16_has_the_gap_of_its_rounded_actions():
    torch.manual_seed(0)
    layers = [torch.nn.Linear(4, 64), torch.nn.Tanh(), torch.nn.Linear(64, 3)]
    module = torch.nn.Sequential(*layers).bfloat16()
    by_hand = measure_gap(lambda seen: module(torch.tensor(seen).bfloat16()).float(), BOX3)
    assert measure_gap(module, BOX3) == by_hand


def test_actions_in_the_bfloat16_of_jax():
    action = [0.5, -0.25, 0.125]
    result = measure_gap(lambda seen: jnp.array(action, jnp.bfloat16), BOX3)
    assert result.gap == pytest.approx(measure_gap(lambda seen: action, BOX3).gap)


@pytest.mark.parametrize(
    ("beside", "is_in_doubt"),
    [
        (lambda actions: [0 * actions], True),
        (lambda actions: [np.zeros(3)], True),  # one log deviation for all states
        (lambda actions: [actions[:, :1], np.tanh(actions)], True),
        (lambda actions: [actions[:, 0], actions[:, :1]], False),  # a log density and a value
        (lambda actions: [None, {}], False),
    ],
)
def test_a_tuple_with_a_second_array_like_an_action_is_warned_about(beside, is_in_doubt):
    with warnings.catch_warnings(record=True, action="always") as told:
        measure_gap(lambda seen: (seen[:, :3], *beside(seen[:, :3])), BOX3, paths=128)
    assert ["before any tanh" in str(each.message) for each in told] == [True] * is_in_doubt


class KeepsItsOwnNoise:
    def __init__(self):
        self.numpy, self.legacy = np.random.default_rng(0), np.random.RandomState(0)
        self.python, self.torch = random.Random(0), torch.Generator().manual_seed(0)
        self.key = jax.random.key(0)

    def predict(self, seen):
        self.key, key = jax.random.split(self.key)
        count = len(seen[:, 0])
        draws = [
            self.numpy.random(count),
            self.legacy.rand(count),
            jax.random.uniform(key, (count,)),
        ]
        draws += [torch.rand(count, generator=self.torch), [self.python.random() for _ in seen]]
        return sum(map(np.asarray, draws))[:, None] / 5


def test_a_policys_own_generators_and_keys_are_left_as_they_were():
    measured = KeepsItsOwnNoise()
    assert measure_gap(measured, SMALL, paths=128) == measure_gap(measured, SMALL, paths=128)
    seen = np.zeros((2, 4))
    np.testing.assert_array_equal(measured.predict(seen), KeepsItsOwnNoise().predict(seen))


def test_a_policys_own_generator_follows_the_seed():
    rng, certain = np.random.default_rng(0), scalar(1.0, 1.0, 2, start={"x": [1.0]})
    first, again, other = (
        measure_gap(lambda seen: rng.random((len(seen), 1)), certain, seed) for seed in (0, 0, 1)
    )
    assert first == again != other
