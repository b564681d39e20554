"""Diagnoses from the command, along training, and in TensorBoard."""

from pathlib import Path

import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cases import BOX3, ROOT, box3
from iclq_agents import diagnose, load_run, train
from iclq_agents.sb3 import GapCallback, make_sb3_env
from wrapped import DelayAction, custom

FIELDS = ("critic_bias", "critic_error", "slope_cosine", "gradient_cosine")
PNG = b"\x89PNG"


@pytest.mark.parametrize(
    ("folder", "absent"),
    [
        ("ppo", ["slope_cosine"]),
        ("runs/scale-free-ppo", ["slope_cosine"]),
        ("runs/tqc", ["gradient_cosine"]),
        ("runs/ddpg-control", ["gradient_cosine"]),
        ("runs/ars", list(FIELDS)),
    ],
)
def test_a_run_of_the_first_release_is_diagnosed(iclq, folder, absent):
    folder = ROOT / "tests/stored/version-1" / folder
    result = iclq("diagnose --json --out figure.png", folder).json
    assert [field for field in FIELDS if result[field] is None] == absent
    assert result["gap"] == pytest.approx(load_run(folder).record.gap, rel=0.05)
    assert Path(result["plot"]).read_bytes().startswith(PNG)


def test_the_command_prints_a_table_and_a_finding_and_keeps_users_files(iclq):
    run = train(box3(horizon=2), "td3", steps=4500)
    run.save("run")
    for _ in range(2):  # its own figure is drawn anew
        shown = iclq("diagnose run").out
    diagnosis = run.diagnose()
    assert f"{diagnosis.slope_cosine:.2f}" in shown.partition("slope cosine")[2].split()[0]
    assert diagnosis.finding in shown
    Path("run/diagnosis.png").write_text("mine")
    assert "--overwrite" in iclq("diagnose run", status=2).err
    assert "not a run folder" in iclq("diagnose run/run.json", status=2).err
    assert "not a run folder" in iclq("diagnose nowhere", status=2).err
    assert ".png" in iclq("diagnose run --out figure.pdf", status=2).err
    assert Path("run/diagnosis.png").read_text() == "mine"


def test_training_records_diagnoses_and_learns_the_same(iclq):
    box3(horizon=2).save("short.json")
    line = "train short.json --agent a2c --steps 5120 --json --out"
    plain = iclq(line, "plain").json
    result = iclq(line, "run", "--diagnose", "--set", "tensorboard_log=log").json
    record = load_run("run").record
    assert (result["gap"], plain["diagnosis"]) == (plain["gap"], None)
    assert [point.steps for point in record.diagnoses] == [point.steps for point in record.curve]
    assert result["diagnosis"]["critic_bias"] == iclq("diagnose run --json").json["critic_bias"]
    events = EventAccumulator("log/A2C_1").Reload().Scalars("diagnosis/gradient_cosine")
    assert [(each.step, each.value) for each in events] == [
        (point.steps, pytest.approx(point.gradient_cosine)) for point in record.diagnoses
    ]
    iclq("train short.json --steps 6400 --resume --out run")
    longer = load_run("run").record
    assert longer.diagnoses[: len(record.diagnoses)] == record.diagnoses
    assert longer.final_diagnosis.steps == 6400
    iclq(line, "run", "--overwrite")
    assert not Path("run/diagnosis.png").exists()


def with_delay(training):
    training.score_on(DelayAction(training.make_env()))
    return lambda observation: [0.0, 0.0, 0.0]


def test_a_diagnosis_that_cannot_be_made_does_not_end_a_run():
    with pytest.warns(UserWarning, match="no diagnosis: .*DelayAction"):
        record = train(box3(horizon=2), f"{__name__}:with_delay", diagnose=True).record
    assert (record.status, record.diagnoses) == ("finished", [])
    callback = GapCallback(diagnose=True, paths=128)
    with pytest.warns(UserWarning, match="no diagnosis"):
        PPO("MlpPolicy", DelayAction(custom(box3(horizon=2))), n_steps=64).learn(64, callback)
    assert (len(callback.curve), callback.diagnoses) == (1, [])


def test_the_callback_logs_diagnoses_to_tensorboard(tmp_path):
    callback = GapCallback(every=128, diagnose=True, paths=128)
    model = PPO("MlpPolicy", make_sb3_env(BOX3, 4), n_steps=32, tensorboard_log=str(tmp_path))
    model.learn(256, callback)
    assert [steps for steps, _ in callback.diagnoses] == [128, 256]
    assert str(callback.diagnoses[-1][1]) == str(diagnose(model))
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload().Scalars("diagnosis/critic_bias")
    assert events[-1].value == pytest.approx(callback.diagnoses[-1][1].critic_bias)
