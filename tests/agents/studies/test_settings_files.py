from pathlib import Path

from iclq_agents import load_run

BENCH = "bench --tasks Box3 --seeds 1 --steps 500 --workers 1 --out study"


def write_settings(name, line):
    Path(name).write_text(f'agent = "model-based"\n[settings]\n{line}')


def test_two_files_that_disagree_are_refused_unless_a_flag_decides(iclq):
    write_settings("one.toml", "rounds = 2")
    write_settings("two.toml", "rounds = 3")
    line = f"{BENCH} --settings one.toml --settings two.toml"
    assert "two files set model-based.rounds" in iclq(line, status=2).err
    iclq(f"{line} --set model-based.rounds=4")
    assert load_run(next(Path("study").rglob("seed-0"))).record.settings["rounds"] == 4


def test_nan_in_a_single_file_is_named_as_such(iclq):
    write_settings("one.toml", "exploration = nan")
    assert "exploration: expected a number" in iclq(f"{BENCH} --settings one.toml", status=2).err
