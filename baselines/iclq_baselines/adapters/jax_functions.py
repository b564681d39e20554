"""Compiles a pure JAX function of one observation for batches. Row by row it would take minutes."""

import itertools
import sys
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines.adapters.user_function import UserFunction
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.global_randomness import draw_entropy, generators_position
from iclq_baselines.policies.policy import Caller, Policy

_ROWS = 1024  # of every call, since JAX compiles anew for each size
_FIXED_ENTROPY = np.zeros(2, np.uint32)


def compiled_if_pure(
    function: UserFunction, action_space: gym.Space[Any], examples: Batch
) -> Caller | None:
    """None if tracing fails, or would freeze the function's noise or its memory."""
    one_by_one = Policy(lambda seen: function(seen, entropy=_FIXED_ENTROPY)[0], batched=False)
    with suppress(Exception):  # it takes only batches, or has Python's `if` on a value
        if (expected := _answers_if_pure(Caller(one_by_one, action_space), examples)) is not None:
            compiled = Caller(_under_vmap(function), action_space)
            actions, _ = compiled.act(examples)
            if function.takes_key or batches.agree(actions, expected):
                return compiled
    return None


def _answers_if_pure(caller: Caller, examples: Batch) -> Batch | None:
    """None if it draws from a global generator, or answers otherwise in another order."""
    position, answers = generators_position(), []
    for order in itertools.permutations(range(batches.count_rows(examples))):
        actions, _ = caller.act(batches.take(examples, np.array(order)))
        answers.append(batches.take(actions, np.argsort(order)))
    is_constant = all(batches.agree(answers[0], each, tolerance=0.0) for each in answers)
    return answers[0] if is_constant and generators_position() == position else None


def _under_vmap(function: UserFunction) -> Policy:
    jax = sys.modules["jax"]
    compiled = jax.jit(jax.vmap(lambda seen, entropy: function(seen, entropy=entropy)[0]))

    def act_on_block(observations: Batch) -> Batch:
        return compiled(observations, draw_entropy(_ROWS) if function.takes_key else None)

    def act(observations: Batch) -> Batch:
        count = batches.count_rows(observations)
        blocks = (np.arange(batches.round_up(count, _ROWS)) % count).reshape(-1, _ROWS)
        answers = [act_on_block(batches.take(observations, rows)) for rows in blocks]
        return batches.take(batches.concatenate(answers), slice(count))

    return Policy(act)
