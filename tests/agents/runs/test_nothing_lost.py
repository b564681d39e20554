"""No command replaces a run unasked, or reports one that is lost or of other code."""

import hashlib
import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from cases import BOX3
from iclq_agents import load_run, run_study, train
from iclq_agents.runs.curve import checkpoints
from iclq_agents.runs.output import locked
from iclq_gym import InputError

STORED = Path(__file__).parents[2] / "stored"
AGENT = """
import numpy as np

def train(training):
    training.score_on(training.make_env(observation="scale_free"))
    training.save({"gain": %s})
    return load(training.saved, training)

def load(tensors, training):
    return np.full((2, 3), tensors["gain"])
"""
AS_A_PARTIAL = """
import functools

def after(training, first):
    first(training.settings["max_grad_norm"])
    return train(training)

bound = functools.partial(after, first=lambda setting: None)
"""
BENCH = "bench --tasks Box3 --workers 1 --json"


def short_run(steps=1000, **options):
    return train(BOX3, "model-based", steps=steps, **options)


def test_saving_replaces_only_a_repeat_or_what_the_run_went_on_from(tmp_path):
    first = short_run()
    first.save(tmp_path)
    short_run().save(tmp_path)
    for other in (train("Slanted1", "greedy"), short_run(seed=1), short_run(2000)):
        with pytest.raises(InputError, match=r"holds a run of model-based.*overwrite=True"):
            other.save(tmp_path)
    with pytest.warns(UserWarning, match="trained anew"):
        longest = short_run(3000, resume=short_run(2000, resume=first))
    diverged = replace(longest, record=longest.record.model_copy(update={"status": "diverged"}))
    with pytest.raises(InputError, match="holds a run"):
        diverged.save(tmp_path)
    assert load_run(tmp_path).record.result == first.record.result
    longest.save(tmp_path)
    first.save(tmp_path, overwrite=True)
    assert load_run(tmp_path).record.steps == 1000


def test_a_second_train_on_a_folder_is_refused(iclq):
    Path("run").mkdir()
    with locked(Path("run"), "iclq train"):
        assert "another iclq train" in iclq("train Box3 --agent greedy --out run", status=2).err


def test_a_run_that_appears_in_the_folder_meanwhile_is_not_replaced(iclq, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    meanwhile = "    import iclq_agents; iclq_agents.train('Box3', 'greedy').save('run')\n"
    Path("racing.py").write_text(
        (AGENT % 0.1).replace("    training.save", meanwhile + "    training.save")
    )
    told = iclq("train Box3 --agent racing:train --out run", status=2).err
    rescued = re.search("safe in (.*);", told)[1]
    assert [load_run(each).record.agent for each in ("run", rescued)] == ["greedy", "racing:train"]


@pytest.mark.parametrize("task", ["Regimes2", "Matrix1"])
def test_an_extended_model_based_run_is_as_good_as_a_long_one_and_the_short_one_stays(task, iclq):
    line = f"train {task} --agent model-based --json --steps"
    short = iclq(line, 4000, "--out", "run").json["gap"]
    extended = iclq(line, 4200, "--out", "run", "--resume").json["gap"]
    assert extended == iclq(line, 4200, "--out", "whole").json["gap"]
    assert load_run("run/at-4000-steps").measure().gap == pytest.approx(short)


def test_an_extension_that_is_stopped_early_does_not_replace_the_finished_run(tmp_path):
    def interrupt(steps, gap):
        raise KeyboardInterrupt

    (finished := short_run()).save(tmp_path)
    with pytest.warns(UserWarning, match="trained anew"):
        stopped = short_run(2000, resume=finished, progress=interrupt)
    with pytest.raises(InputError, match="holds a run"):
        stopped.save(tmp_path)


def test_a_study_takes_a_partial_with_a_function_and_a_setting_of_none(iclq):
    Path("bound.py").write_text(AGENT % 0.1 + AS_A_PARTIAL)
    for seeds in (1, 2):
        study = run_study(
            BOX3, "bound:bound", "s", seeds=seeds, settings={"max_grad_norm": None}, workers=1
        )
    assert [record.settings["max_grad_norm"] for record in study.records] == [None, None]


def test_a_resumed_run_has_the_checkpoints_of_any_other():
    def interrupt(steps, gap):
        if steps > 600:
            raise KeyboardInterrupt

    stopped = short_run(2000, progress=interrupt)
    curve = short_run(2000, resume=stopped).record.curve
    assert [point.steps for point in curve] == checkpoints(2000)
    assert curve[:5] == stopped.record.curve[:5]


def test_a_study_refuses_other_code_and_each_way_out_works(iclq):
    line = f"{BENCH} --agents edited:train --out s --seeds"
    Path("edited.py").write_text(AGENT % 0.5)
    old = iclq(line, 2).json["ranking"][0]["median"]
    Path("edited.py").write_text(AGENT % 0.1)
    for seeds in (2, 3):
        assert "made by other code" in iclq(line, seeds, status=2).err
    [new] = iclq(f"{BENCH} --agents edited:train --out anew --seeds 1").json["ranking"]
    assert new["median"] != old
    assert "cannot be pooled" in iclq("report s anew --out both", status=2).err
    Path("edited.py").write_text(AGENT % "0.50")
    assert iclq(line, 3, "--same-code").json["ranking"][0]["median"] == old
    iclq(line, 3)
    assert re.search("2 versions of its code.* 1 by iclq-gym", Path("s/report.html").read_text())


def test_a_shipped_agents_study_of_an_earlier_release_goes_on_and_lists_the_versions(iclq):
    shutil.copytree(STORED / "version-1" / "study", "s")
    iclq(f"{BENCH} --agents model-based --out s --seeds 2")
    assert "1 by iclq-gym 0.1.0; 1 by iclq-gym 0." in Path("s/report.html").read_text()


def test_a_study_stops_at_a_fault_of_all_runs_and_goes_on_once_that_is_mended(iclq):
    line = f"{BENCH} --agents mended:train --out s --seeds 4"
    Path("mended.py").write_text(AGENT % 0.1)
    assert re.search("never read 'rat'.*is kept in", iclq(line, "--set", "rat=1", status=2).err)
    assert len(list(Path("s").rglob("weights-*"))) == 1
    assert iclq(line).json["runs"] == 4
    iclq("verify s --agent mended:train")


def test_a_study_names_a_run_that_lost_its_weights_and_makes_it_again_once_removed(iclq):
    line = f"{BENCH} --agents model-based --steps 500 --seeds 1 --out s"
    iclq(line)
    [weights] = Path("s").rglob("weights-*")
    weights.unlink()
    assert re.search("lacks weights.*remove its folder", iclq(line, status=2).err)
    shutil.rmtree(weights.parent)
    iclq(line)
    assert weights.exists()


def test_verify_names_the_damage(iclq):
    Path("damaged.py").write_text(AGENT % 0.1)
    iclq("train Box3 --agent damaged:train --out run")
    record, [weights] = json.loads(Path("run/run.json").read_text()), Path("run").glob("weights-*")
    os.truncate(weights, 40)
    record["checksums"][weights.name] = hashlib.sha256(weights.read_bytes()).hexdigest()
    Path("run/run.json").write_text(json.dumps(record))
    line = "verify run --agent damaged:train"
    assert re.search("not scored: .*safetensors: damaged", iclq(line, status=1).out)
    os.truncate("run/run.json", 500)
    assert "not scored: the run is truncated or damaged" in iclq(line, status=1).out
