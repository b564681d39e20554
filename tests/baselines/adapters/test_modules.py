"""A module is called on a copy in eval mode."""

import copy
import threading

import jax.numpy as jnp
import numpy as np
import pytest
import torch
from flax import nnx

from iclq_baselines import Policy, measure_gap, score_critic
from iclq_gym import InputError
from wrapped import SMALL, assert_matches, custom, walked_cost


class Actor(torch.nn.Module):
    """It keeps its last result, gradient and all, and counts its calls."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = [torch.nn.BatchNorm1d(4), torch.nn.Dropout(0.5), torch.nn.Linear(4, 1)]
        self.layers, self.calls = torch.nn.Sequential(*layers), 0

    def forward(self, seen):
        self.last, self.calls = self.layers(seen), self.calls + 1
        return self.last


class Predicts(Actor):
    def predict(self, seen):
        return self(torch.as_tensor(seen)), None


@pytest.mark.parametrize("make", [Actor, Predicts])
@pytest.mark.parametrize("as_given", [lambda module: module, lambda module: module.forward])
def test_a_torch_module_has_the_gap_of_its_eval_mode_and_is_left_as_it_was(make, as_given):
    module = make()
    module(torch.randn(8, 4))
    before, twin = copy.deepcopy(module.state_dict()), copy.deepcopy(module.layers).eval()
    exact = walked_cost(custom(), lambda seen: twin(torch.as_tensor(seen)).detach().numpy())
    assert_matches(measure_gap(as_given(module), SMALL), exact)
    assert (module.calls, all(layer.training for layer in module.modules())) == (1, True)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_critic_is_left_as_it_was():
    critic = Actor()
    score_critic(critic, np.zeros((2, 1)), SMALL)
    assert (critic.calls, critic.training) == (0, True)


def test_a_module_that_cannot_be_copied_is_refused_and_the_advice_works():
    module = Actor()
    expected = measure_gap(module, SMALL)
    module.lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be copied.*eval\(\)"):
        measure_gap(module, SMALL)
    module.eval()
    assert measure_gap(lambda observations: module(observations), SMALL) == expected


def test_a_lambda_in_a_module_does_not_lead_back_to_the_originals_dropout():
    class WithHead(Actor):
        def __init__(self):
            super().__init__()
            self.head = lambda seen: self.layers(seen)

        def forward(self, seen):
            return self.head(seen)

    module = WithHead()
    with pytest.raises(InputError, match=r"nested function.*eval\(\)"):
        measure_gap(module, SMALL)
    assert measure_gap(module.eval(), SMALL) == measure_gap(Actor(), SMALL)


@pytest.mark.filterwarnings("ignore:`torch.jit.script.* is deprecated")
def test_no_other_way_to_a_module_in_training_mode_gives_a_gap():
    module, decorated = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(4, 1)), Actor()
    decorated.forward = torch.no_grad()(decorated.forward)
    for policy in (lambda seen: module(seen), torch.jit.script(module).forward, decorated):
        with pytest.raises(InputError, match=r"eval\(\)"):
            measure_gap(policy, SMALL)
    critic = Actor()
    with pytest.raises(InputError, match="BatchNorm1d that is in training mode"):
        score_critic(lambda seen: critic(seen), np.zeros((2, 1)), SMALL)
    assert critic.layers[0].num_batches_tracked == 0


def test_a_state_with_gradients_is_copied_for_each_path():
    cell = torch.nn.GRUCell(4, 1)

    def act(seen, state):
        return (cell(torch.as_tensor(seen), state),) * 2

    one, many = (Policy(act, recurrent=True, batched=each) for each in (False, True))
    expected = measure_gap(many, SMALL, paths=128).gap
    assert measure_gap(one, SMALL, paths=128).gap == pytest.approx(expected, rel=1e-4)


def test_a_copy_of_a_module_does_not_hide_that_it_reads_the_environment():
    class Peeks(torch.nn.Module):
        def forward(self, seen):
            return 0 * seen[:, :1] + self.env.unwrapped.polytope()[1][0]

    module = Peeks()
    module.env = custom()
    with pytest.raises(InputError, match="reads the state of the environment"):
        measure_gap(module, module.env)


class FlaxActor(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(4, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(1))

    def __call__(self, seen):
        return -0.7 * jnp.tanh(2 * self.dropout(self.norm(seen))[..., :1])


def test_a_flax_module_has_the_gap_of_its_eval_mode_and_is_left_as_it_was():
    module = FlaxActor()
    exact = walked_cost(custom(), lambda seen: -0.7 * np.tanh(2 * seen[:, :1]))
    assert_matches(measure_gap(module, SMALL), exact)
    assert module.norm.var[...].tolist() == [1.0] * 4
    assert not (module.norm.use_running_average or module.dropout.deterministic)


def test_a_function_around_a_flax_module_in_training_is_refused_and_says_what_changed():
    norm = nnx.BatchNorm(4, rngs=nnx.Rngs(0))
    with pytest.raises(InputError, match="these calls have changed them"):
        measure_gap(lambda seen: norm(seen)[..., :1], SMALL)
