"""A model's weights, optimisers, normalisation and replay buffer as plain arrays: no pickle."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd

from iclq_agents.diagnosis.sb3.replay_sample import restore_sample, sample_of_replay
from iclq_agents.learners.learner import Tensors
from iclq_baselines.policies.batches import to_numpy

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def save_state(model: BaseAlgorithm, with_replay: bool) -> Tensors:
    tensors = {name: to_numpy(value) for name, value in _weights(model)}
    tensors["action_bound"] = _action_box(model).high
    for name, optimizer in _optimizers(model):
        for index, state in optimizer.state_dict()["state"].items():
            tensors |= {f"{name}/{index}/{key}": to_numpy(value) for key, value in state.items()}
    for name, statistics in _statistics(model):
        tensors |= {f"{name}/{key}": np.asarray(value) for key, value in vars(statistics).items()}
    if (sample := sample_of_replay(model)) is not None:
        tensors["replay_sample"] = sample
    buffer = getattr(model, "replay_buffer", None)
    if with_replay and buffer is not None:
        for field in (*_REPLAY, *(["discounts"] if hasattr(buffer, "discounts") else [])):
            oldest_first = np.roll(getattr(buffer, field)[: buffer.size()], -buffer.pos, axis=0)
            tensors[f"replay/{field}"] = oldest_first
    return {name: np.array(value) for name, value in tensors.items()}


def restore_state(model: BaseAlgorithm, tensors: Tensors, steps: int) -> None:
    def under(prefix: str) -> Tensors:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    # A policy scales its output to the box that it learned in.
    space, bound = _action_box(model), tensors["action_bound"]
    space.low[:], space.high[:] = -bound, bound
    with torch.no_grad():
        for name, value in _weights(model):
            value.copy_(torch.tensor(tensors[name]))
    for name, optimizer in _optimizers(model):
        state: dict[int, dict[str, Any]] = {}
        for path, array in under(f"{name}/").items():
            index, key = path.split("/")
            state.setdefault(int(index), {})[key] = torch.tensor(array)
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    for name, statistics in _statistics(model):
        vars(statistics).update(under(f"{name}/"))
    buffer = getattr(model, "replay_buffer", None)
    for field, rows in under("replay/").items():
        assert buffer is not None
        getattr(buffer, field)[: len(rows)] = rows
        buffer.pos, buffer.full = len(rows) % buffer.buffer_size, len(rows) == buffer.buffer_size
    if "replay_sample" in tensors:
        restore_sample(model, tensors["replay_sample"])
    model.num_timesteps = steps


def _action_box(model: BaseAlgorithm) -> Box:
    assert isinstance(model.action_space, Box)
    return model.action_space


def _weights(model: BaseAlgorithm) -> Iterator[tuple[str, torch.Tensor]]:
    for name, value in model.policy.state_dict().items():
        yield f"policy/{name}", value
    if (log_ent_coef := getattr(model, "log_ent_coef", None)) is not None:
        yield "log_ent_coef", log_ent_coef
    if hasattr(model, "weights"):  # ARS searches over this copy of the policy's weights
        yield "search_weights", model.weights


def _optimizers(model: BaseAlgorithm) -> Iterator[tuple[str, torch.optim.Optimizer]]:
    for name in model._get_torch_save_params()[0]:
        if isinstance(part := attrgetter(name)(model), torch.optim.Optimizer):
            yield name, part


def _statistics(model: BaseAlgorithm) -> Iterator[tuple[str, RunningMeanStd]]:
    normaliser = model.get_vec_normalize_env()
    for name in ("ret_rms", "obs_rms"):
        if name in getattr(normaliser, "__dict__", ()):
            yield name, getattr(normaliser, name)
