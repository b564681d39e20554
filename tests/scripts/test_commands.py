import errno
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases import BOX3, ROOT, scalar
from iclq_agents import load_run

PRICES = ROOT / "examples" / "synthetic_prices.csv"


def test_help_loads_no_numerical_library():
    code = "import sys, iclq_scripts.cli; print({'numpy', 'gymnasium'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_version(iclq):
    assert re.fullmatch(r"iclq-gym \d+\.\d+\.\d+\n", iclq("--version").out)


def test_tasks(iclq):
    box3 = iclq("tasks paper --json").json["tasks"][0]
    assert (box3["id"], box3["controls"], box3["horizon"]) == (BOX3, 3, 5)
    assert box3["heuristic_gaps"]["projected"] == pytest.approx(0.0142, abs=1e-4)
    assert "iclq/Edge3-v0" in iclq("tasks edge").out


def test_solve(iclq):
    result = iclq(f"solve {BOX3} --verify --json").json
    assert (result["status"], np.shape(result["gains"])) == ("optimal", (5, 1, 2, 3))
    assert result["cost"] == pytest.approx(3.55154775)
    assert 0 < result["verify_difference"] < 1e-8
    scalar(2, 1, q=0).save("free.toml")
    assert "NOT mean-square stable" in iclq("solve free.toml").out


def test_a_task_may_be_named_without_its_version_unless_a_file_has_that_name(iclq):
    for name in ("Box3", "iclq/Box3", "box3-v0"):
        assert iclq(f"solve {name} --json").json["cost"] == pytest.approx(3.55154775)
    assert iclq("train Box3 --agent greedy --out run --json").json["task"] == BOX3
    scalar(1, 0, 2).save("Box3")
    assert iclq("solve Box3 --json").json["cost"] == 2


def test_no_finite_cost_exits_with_3(iclq):
    scalar(2, 0).save("wild.toml")
    result = iclq("solve wild.toml --json", status=3).json
    assert (result["status"], result["growth_rate"]) == ("unbounded", 4)
    for line in (
        "gap wild.toml greedy",
        "train wild.toml --out r",
        "bench --tasks wild.toml --agents greedy --out s",
    ):
        assert "factor of at least 4" in iclq(line, status=3).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve iclq/Box-v0", "Did you mean"),
        ("solve missing.toml", "missing.toml: No such file"),
        ("solve iclq/Gaussian1-v0 --verify", "scenario problems only"),
        (f"gap {BOX3} gredy", "Did you mean 'greedy'"),
        (
            f"gap {BOX3} math:sqrt",
            "math:sqrt: the policy gave no actions. Given a batch: TypeError",
        ),
        (f"gap {BOX3} .", "lacks run.json"),
        (f"train {BOX3} --agent mine.py --out r", "Name your own as module:callable"),
        (f"train {BOX3} --out r --set oops", "KEY=VALUE"),
        (f"train {BOX3} --out /dev/null/r", "cannot be written to"),
        (f"bench --tasks {BOX3} --agents ppo --set epochs=3 --out s", "Did you mean 'n_epochs'"),
        ("bench --agents ppo --out s", "tasks: the key is required"),
        ("report .", "neither a study nor a run"),
        (f"portfolio {PRICES} --target 8", "such as 8% or 0.08"),
        (f"portfolio {PRICES} --riskless 1% --target 8%", "riskless asset gives"),
        (f"portfolio {PRICES} --riskless 1%", "--target above the riskless 12.7%"),
        (f"portfolio {PRICES} --assets Aldr", "Did you mean 'Alder'"),
        (f"portfolio {PRICES} --horizon 1000000000000", "past the limit"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(iclq, line, message):
    assert message in iclq(line, status=2).err


def test_train_then_gap_and_no_silent_overwrite(iclq):
    line = f"train {BOX3} --agent model-based --out run --json --set rounds=3"
    trained = iclq(line).json
    assert {"run.json", "problem.json", "curve.csv", "plot.png"} < {
        p.name for p in Path("run").iterdir()
    }
    scored = iclq(f"gap {BOX3} run optimal random --json").json["results"]
    assert (scored[0]["gap"], scored[1]["gap"]) == pytest.approx((trained["gap"], 0), abs=1e-12)
    assert scored[2]["low"] < scored[2]["gap"] < scored[2]["high"]
    assert "--overwrite" in iclq(line, status=2).err
    assert iclq(line, "--resume", "--steps", 30_000).json["steps"] == 30_000
    assert iclq(line, "--overwrite").json["gap"] == trained["gap"]
    assert "was trained on" in iclq("gap iclq/Box3Infinite-v0 run", status=2).err
    assert iclq("gap iclq/Edge3-v0 greedy --json").json["gap"] is None


def test_a_users_own_algorithm_trains_and_reloads(iclq):
    shutil.copy(ROOT / "examples" / "random_search.py", ".")
    trained = iclq(f"train {BOX3} --agent random_search:train --out mine --json").json
    assert trained["gap"] < 0.05
    scored = iclq(f"gap {BOX3} mine --agent random_search:train --json").json
    assert scored["gap"] == pytest.approx(trained["gap"])
    assert "--agent random_search:train" in iclq(f"gap {BOX3} mine", status=2).err


def test_a_full_disk_loses_no_run(iclq, monkeypatch, tmp_path):
    replace = Path.replace

    def full(self, target):
        if target.parent.name == "full":
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    message = iclq(f"train {BOX3} --agent model-based --out full", status=2).err
    assert load_run(re.search(r"No space.*safe in (\S+);", message)[1]).record.gap < 0.05
    assert [path.name for path in Path("full").iterdir()] == [".lock"]


def test_reproduce_explains_the_printed_figures(iclq):
    iclq("reproduce --out paper")
    for name in ("example2_values", "example2_markov"):
        table = pd.read_csv(f"paper/{name}.csv")
        np.testing.assert_allclose(table["with G-bar only"], table["printed"], atol=1e-3)
        assert (table["ours"] - table["printed"]).max() > 0.2
    values = pd.read_csv("paper/example2_values.csv")
    assert values["cost of printed gains"][0] == pytest.approx(3.7440, abs=1e-4)
    assert "| 0.8450 |" in Path("paper/tables.md").read_text()
    assert len(list(Path("paper").glob("*.png"))) == 3
    iclq("reproduce --out paper", status=2)


def test_portfolio_to_task_to_training(iclq):
    result = iclq(
        f"portfolio {PRICES} --horizon 6 --target 4% --regimes return --save-task task.toml --json"
    ).json
    assert result["mean"] == pytest.approx(104)
    assert min(result["holdings"].values()) >= 0
    assert result["leverage"] == pytest.approx(sum(result["holdings"].values()) / 100)
    assert (
        result["in_sample"]["Dynamic plan"]["deviation"]
        < result["in_sample"]["Static Markowitz"]["deviation"]
    )
    assert (result["windows"], len(result["out_of_sample"])) == (12, 3)
    assert iclq("gap task.toml optimal --json").json["gap"] < 1e-9
    assert iclq("train task.toml --agent model-based --out run --json").json["gap"] < 0.5
    assert "exists already" in iclq(f"portfolio {PRICES}", status=2).err
