"""SBX has the classes of Stable-Baselines3, with networks in JAX. Most of this needs sbx-rl."""

import json
import sys
import zipfile

import numpy as np
import pytest

from cases import BOX3
from iclq_agents import diagnose
from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import measure_gap

ALGORITHMS = ("PPO", "SAC", "TD3", "TQC", "CrossQ")


def new_model(name, **options):
    algorithm = getattr(pytest.importorskip("sbx"), name)
    options |= {"n_steps": 8, "batch_size": 32} if name == "PPO" else {"buffer_size": 100}
    return algorithm("MlpPolicy", make_sb3_env(BOX3, 4), gamma=1, seed=0, **options)


@pytest.mark.parametrize("as_given", [lambda model: model, lambda model: model.policy])
def test_sampling_leaves_the_key_and_follows_the_seed(as_given):
    model = new_model("PPO")
    key = np.array(model.policy.key)
    first, again, other = (
        measure_gap(as_given(model), BOX3, seed, deterministic=False, paths=256)
        for seed in (0, 0, 1)
    )
    assert first == again != other
    np.testing.assert_array_equal(model.policy.key, key)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_diagnosis_says_why_the_critic_is_left_out(name):
    diagnosis = diagnose(new_model(name))
    assert any("critic was not scored: SBX" in note for note in diagnosis.notes)
    assert "None of the metrics" not in diagnosis.finding


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_zip_has_the_gap_of_its_model(name, iclq):
    model = new_model(name)
    model.save("model.zip")
    assert (
        iclq("gap Box3 model.zip --allow-pickle --json").json["gap"] == measure_gap(model, BOX3).gap
    )


def test_without_sbx_its_zip_is_named_as_such(iclq, monkeypatch):
    monkeypatch.setitem(sys.modules, "sbx", None)
    with zipfile.ZipFile("model.zip", "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": {"__module__": "sbx.sac.policies"}}))
    assert "pip install sbx-rl" in iclq("gap Box3 model.zip --allow-pickle", status=2).err
