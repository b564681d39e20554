"""A policy that is in doubt is refused, and the refusal's advice gives its true gap."""

import numpy as np
import pytest
import torch

from cases import BOX3, scalar
from iclq_baselines import Policy, measure_gap, policy_values, solve
from iclq_gym import InputError, NotConverged, Problem
from wrapped import SMALL, assert_matches, custom, walked_cost


def mean_and_log_deviation(seen):
    mean = np.where(seen[..., :1] > 0, -1.5, 0.8)
    return mean, np.full_like(mean, -1.0)


class PredictsMeanAndLogDeviation:
    def predict(self, seen):
        return mean_and_log_deviation(seen)


class TakesAnyOption:
    def predict(self, seen, **options):
        return mean_and_log_deviation(seen)


class Nested(torch.nn.Module):
    def forward(self, seen):
        return (seen[:, :1], seen[:, :1].exp()), None


@pytest.mark.parametrize(
    "policy",
    [
        mean_and_log_deviation,
        lambda seen: (*mean_and_log_deviation(seen), np.tanh(mean_and_log_deviation(seen)[0])),
        lambda seen: (seen[..., :1], None),
        PredictsMeanAndLogDeviation(),
        TakesAnyOption(),
        Nested(),
        Policy(mean_and_log_deviation),
    ],
)
def test_a_tuple_is_refused(policy):
    with pytest.raises(InputError, match=r"^the policy returned a tuple.*after any tanh"):
        measure_gap(policy, SMALL)


def test_the_action_alone_has_its_true_gap():
    def action(seen):
        return np.tanh(mean_and_log_deviation(seen)[0])

    assert_matches(measure_gap(action, SMALL), walked_cost(custom(), action))


def first_sign(seen, hidden=None):
    sign = seen[:, :1] if hidden is None else hidden
    return -sign, sign


class Cell(torch.nn.Module):
    def forward(self, seen, hx=None):
        return first_sign(seen, hx)


class SwallowsItsState:
    def predict(self, seen, hidden=None, **others):
        return first_sign(seen, hidden)


@pytest.mark.parametrize(
    "policy",
    [
        first_sign,
        lambda seen, state: first_sign(seen, state),
        lambda seen, what_it_knows=None: first_sign(seen, what_it_knows),
        Cell(),
        torch.nn.GRU(4, 1),
        SwallowsItsState(),
    ],
)
def test_a_state_is_refused_with_the_policy_to_write(policy):
    with pytest.raises(InputError, match=r"Policy\(act, recurrent=True\)"):
        measure_gap(policy, SMALL)


def test_a_declared_state_has_its_true_gap():
    from_each_start = [
        walked_cost(custom(SMALL.replace(start={"x": [x]})), lambda seen, x=x: np.full((1, 1), -x))
        for x in (1.0, -1.0)
    ]
    result = measure_gap(Policy(first_sign, recurrent=True), SMALL)
    assert_matches(result, np.mean(from_each_start))


def test_a_parameter_that_only_has_the_name_of_a_state_is_no_state():
    assert measure_gap(lambda state, h=0.5: [h], SMALL) == measure_gap(lambda seen: [0.5], SMALL)


@pytest.mark.parametrize("controls", [1, 2])
@pytest.mark.parametrize("shaped", [np.ravel, np.vstack, np.atleast_2d])
def test_an_lqr_gain_is_refused_and_the_advice_gives_the_lqr_policy(shaped, controls):
    problem = Problem.from_arrays(horizon="infinite", A=[1.1], B=[[0.5] * controls], q=1, R=1)
    K = -solve(problem).gains[0, 0, 0]
    with pytest.raises(InputError, match=r"pass \[-K, K\]"):
        measure_gap(shaped(-K), problem)
    assert measure_gap([-K, K], problem).gap < 1e-12


@pytest.mark.parametrize("task", [BOX3, "Matrix1", "Parts1", "Hidden1"])
def test_complex_gains_are_refused(task):
    gains = solve(task).gains
    with pytest.raises(InputError, match="real numbers"):
        measure_gap([each + 1j for each in gains] if task == "Parts1" else gains + 1j, task)


# u does nothing and costs 100 u^2, so each of two steps costs 1 + 100 times the chance of u = 1.
COSTLY = scalar(1.0, 0.0, horizon=2, R=100, lower=-1, upper=1)


@pytest.mark.parametrize("chance", [1e-4, 3e-4, 1e-3, 1e-2])
def test_the_error_of_a_policys_values_covers_its_rare_actions(chance):
    def policy(seen):
        return 1.0 * (np.random.random((len(seen), 1)) < chance)

    try:
        values = policy_values(policy, COSTLY)
    except NotConverged as error:
        assert "larger `tolerance`" in str(error)
        values = policy_values(policy, COSTLY, tolerance=0.9)
    assert abs(values.cost / (2 + 200 * chance) - 1) <= 2 * values.error
