"""A JAX agent's memory and files follow its steps, and it leaves the user's cache alone."""

import os
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from cases import BOX3
from iclq_agents import train
from iclq_agents.jax import compile_cache, memory
from iclq_gym import InputError

SMALL = {"net_arch": [4], "observation": "scale_free"}


def test_the_replay_buffer_that_is_stored_has_a_row_for_each_step():
    def interrupt(steps, gap):
        if steps > 500:
            raise KeyboardInterrupt

    settings = SMALL | {"buffer_size": 10**13}
    run = train(BOX3, "jax-sac", steps=2000, settings=settings, progress=interrupt)
    assert len(run.tensors["replay.transitions.costs"]) == run.record.steps < 600
    assert np.all(run.tensors["replay.transitions.costs"] > 0)
    assert train(BOX3, "jax-sac", resume=run).record.status == "finished"


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("jax-sac", {"buffer_size": 10**11, "frames": 16}),  # too large for a GPU, too
        ("jax-ppo", {"num_envs": 2**13, "n_steps": 2**11, "net_arch": [2**13]}),
    ],
)
def test_a_loop_that_does_not_fit_in_memory_is_refused(agent, settings):
    # A GPU can run out while compiling, before the size is known.
    need = "GB more memory" if jax.default_backend() == "cpu" else "more memory"
    with pytest.raises(InputError, match=f"{need}, which is not free"):
        train(BOX3, agent, steps=2 * 10**9, settings=SMALL | settings)


def test_a_gpu_has_room_for_what_it_says_is_free(monkeypatch):
    gpu = Mock(memory_stats=lambda: {"bytes_limit": 1000, "bytes_in_use": 600})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    memory.check_state_fits(lambda: jax.numpy.zeros(100, np.float32))
    with pytest.raises(InputError, match="more memory"):
        memory.check_state_fits(lambda: jax.numpy.zeros(101, np.float32))


@pytest.mark.parametrize(
    ("status", "raised"),
    [("RESOURCE_EXHAUSTED", InputError), ("INTERNAL", jax.errors.JaxRuntimeError)],
)
def test_compiling_is_refused_only_where_it_runs_out_of_memory(status, raised):
    call = Mock(compile=Mock(side_effect=jax.errors.JaxRuntimeError(f"{status}: a message")))
    with pytest.raises(raised):
        memory.check_call_fits(call)


def test_only_what_we_compile_goes_to_our_folder_and_the_oldest_goes(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path)
    monkeypatch.setattr(compile_cache, "_LEAST_SECONDS", 0.0)
    monkeypatch.setattr(compile_cache, "_MOST_BYTES", 10**6)
    (tmp_path / "jax").mkdir()
    (old := tmp_path / "jax" / "old").write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    before = dict(jax.config.values)

    def ours(x):
        return x * 2 + 1

    def theirs(x):
        return x * 3 + 1

    with compile_cache.cached_compilation():
        jax.jit(ours)(1.0)
    assert jax.config.values == before
    jax.jit(theirs)(1.0)
    # On a GPU, XLA also keeps a folder of tuned kernels there.
    [kept] = (path for path in (tmp_path / "jax").iterdir() if path.is_file())
    assert "ours" in kept.name
