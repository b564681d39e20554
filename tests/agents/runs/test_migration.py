"""What earlier releases stored is brought up to date once, as it is loaded."""

import json
import math
import shutil
from pathlib import Path

import pytest

from iclq_agents import load_run, train
from iclq_agents.runs.migration import migrate_manifest

STORED = Path(__file__).parents[2] / "stored"


@pytest.mark.parametrize(
    ("folder", "lag"),
    [
        ("version-1/runs/ppo-unclipped", 0.05),
        ("version-1/runs/ddpg-control", 0.05),
        ("release-0.2.0/runs/radial", 0.05),
        ("release-0.3.0/runs/own-frames", 0.0),
    ],
)
def test_an_old_run_keeps_all_it_had_and_is_saved_in_format_2(folder, lag, tmp_path):
    stored, run = json.loads((STORED / folder / "run.json").read_text()), load_run(STORED / folder)
    run.save(tmp_path)
    saved = json.loads((tmp_path / "run.json").read_text())
    assert (stored["format_version"], saved["format_version"], saved["curve_lag"]) == (1, 2, lag)
    for key in stored.keys() - {"format_version", "settings", "checksums", "environment"}:
        assert saved[key] == stored[key]
    assert load_run(tmp_path).record.settings == run.record.settings


def test_a_null_of_release_0_1_is_infinite_in_a_run_and_in_a_study():
    assert (
        load_run(STORED / "version-1/runs/ppo-unclipped").record.settings["max_grad_norm"]
        == math.inf
    )
    manifest = migrate_manifest({"agents": {"ppo": {"max_grad_norm": None, "target_kl": None}}})
    assert manifest["agents"] == {"ppo": {"max_grad_norm": math.inf, "target_kl": None}}
    assert (manifest["algorithms"], manifest["protocol"]) == ({"ppo": "ppo"}, None)


def test_a_run_with_a_setting_that_never_applied_opens_and_resumes_without_it(tmp_path):
    shutil.copytree(STORED / "version-1/runs/sac", tmp_path, dirs_exist_ok=True)
    document = json.loads((tmp_path / "run.json").read_text())
    document["settings"]["log_std_init"] = -5.0
    (tmp_path / "run.json").write_text(json.dumps(document))
    run = load_run(tmp_path)
    resumed = train(run.problem, "sac", resume=run).record
    assert (resumed.status, "log_std_init" in resumed.settings) == ("finished", False)
