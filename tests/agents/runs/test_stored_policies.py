"""What is stored is what was measured."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iclq_agents import load_run, train
from iclq_baselines import solve
from iclq_gym import InputError

LAYOUTS = {
    "as it is": lambda table: table,
    "by columns": np.asfortranarray,
    "a view that runs backwards": lambda table: table[::-1].copy()[::-1],
    "the first step for all": lambda table: table[0],
    "one for all, as lists": lambda table: table[0, 0].tolist(),
    "float32": lambda table: table.astype(np.float32),
    "big-endian": lambda table: table.astype(">f8"),
}
OPTIONS = [{}, {"observation": "state", "action": "control"}, {"mapping": "gauge"}]


def run_of_gains(task, layout, options, scale):
    gains = solve(task).gains

    def returns_gains(training):
        training.score_on(training.make_env(**options))
        if isinstance(gains, tuple):
            return [layout(scale * table) for table in gains]
        return np.asarray(layout(scale * gains))

    return train(task, returns_gains)


@given(
    st.sampled_from(["Regimes1", "Edge1", "Parts1", "Matrix1", "Matrix2", "ShakenPendulum"]),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(OPTIONS),
    st.floats(0.5, 1),
)
def test_gains_have_the_same_gap_after_saving(tmp_path, task, layout, options, scale):
    run = run_of_gains(task, LAYOUTS[layout], options, scale)
    run.save(tmp_path, overwrite=True)
    with warnings.catch_warnings(action="error"):
        assert load_run(tmp_path).measure().gap == pytest.approx(run.record.gap, abs=1e-9)


def test_gains_that_an_earlier_release_scrambled_are_refused():
    run = run_of_gains("Matrix2", LAYOUTS["one for all, as lists"], OPTIONS[1], 1.0)
    gains = run.tensors["gains"]
    scrambled = replace(run, tensors={"gains": gains.ravel("K").reshape(gains.shape)})
    with pytest.raises(InputError, match="not those that were measured"):
        scrambled.measure()
