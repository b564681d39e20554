"""The first run, with stand-ins for Python that install nothing."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from cases import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the scripts need bash")

STAND_IN = """#!/bin/bash
case "$*" in
    "-m venv"*) mkdir -p .venv/bin; {venv} ;;
    "-m pip"*) echo "$*" >> pip.log; [ -z "$PIP_FAILS" ] ;;
    "-m ensurepip") echo "$*" >> pip.log ;;
    "-c import pip") [ -z "$LACKS_PIP" ] ;;
    --version) echo "Python 3.9.2" ;;
    *torch*) echo "$INSTALLED_TORCH" ;;
    *) exit {is_old} ;;
esac
"""
WORKING_VENV = (
    'cp "$0" .venv/bin/python; '
    'echo "VIRTUAL_ENV=$PWD/.venv PATH=$PWD/.venv/bin:$PATH" > .venv/bin/activate'
)


@pytest.fixture
def set_up(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts", ignore=lambda *_: ["iclq_scripts"])
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)

    def run(venv=WORKING_VENV, is_old=0, **variables):
        python = tmp_path / "python"
        python.write_text(STAND_IN.format(venv=venv, is_old=is_old))
        python.chmod(0o755)
        return subprocess.run(
            ["bash", "-euc", "source scripts/setup.sh; install_with agents"],
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"], "PYTHON": str(python)} | variables,
            capture_output=True,
            text=True,
        )

    return run


def test_an_old_or_missing_python_gets_a_plain_message(set_up, tmp_path):
    assert "needs Python 3.11 or later" in set_up(is_old=1).stderr
    assert "python-0 was not found" in set_up(PYTHON="python-0").stderr
    assert not (tmp_path / ".venv").exists()


def test_a_venv_that_failed_does_not_break_the_next_run(set_up, tmp_path):
    failed = set_up(venv="exit 1")
    assert (failed.returncode, "python3-venv" in failed.stderr) == (2, True)
    (tmp_path / ".venv" / "bin").mkdir(parents=True)  # as an interrupted one leaves it
    assert set_up().returncode == 0


def test_a_venv_that_was_moved_is_made_again(set_up, tmp_path):
    set_up()
    activate = tmp_path / ".venv" / "bin" / "activate"
    activate.write_text(activate.read_text().replace(str(tmp_path), str(tmp_path / "old")))
    assert "was moved, so it is made again" in set_up().stderr
    assert str(tmp_path / "old") not in activate.read_text()


def test_a_venv_without_pip_gets_it(set_up, tmp_path):
    set_up(LACKS_PIP="yes")
    assert (tmp_path / "pip.log").read_text().startswith("-m ensurepip\n-m pip install")


@pytest.mark.skipif(sys.platform != "linux", reason="only there does torch bring CUDA")
def test_the_download_is_announced_shown_and_done_once(set_up, tmp_path):
    assert "TORCH_BUILD=cpu" in set_up().stderr
    assert set_up().stderr == ""
    [command] = (tmp_path / "pip.log").read_text().splitlines()
    assert "--quiet" not in command


@pytest.mark.parametrize("variables", [{}, {"TORCH_BUILD": "cpu"}])
def test_pins_that_cannot_be_installed_get_a_message_and_another_try(set_up, variables):
    failed = set_up(PIP_FAILS="1", **variables)
    assert (failed.returncode, "no wheels for Intel Macs" in failed.stderr) == (2, True)
    assert "Installing iclq-gym" in set_up().stderr


def test_one_setting_takes_the_cpu_build(set_up, tmp_path):
    assert "CUDA" not in set_up(TORCH_BUILD="cpu").stderr
    torch, _ = (tmp_path / "pip.log").read_text().splitlines()
    assert "/whl/cpu torch==" in torch


def test_an_earlier_cpu_build_is_not_replaced_by_the_cuda_one(set_up, tmp_path):
    set_up(INSTALLED_TORCH="2.0.0+cpu")
    assert "/whl/cpu torch==" in (tmp_path / "pip.log").read_text()


def test_the_pinned_torch_is_left_alone(set_up, tmp_path):
    [pinned] = re.findall(r"^torch==(.*)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert "PyTorch's" not in set_up(INSTALLED_TORCH=f"{pinned}+cpu", TORCH_BUILD="cpu").stderr
    assert "torch==" not in (tmp_path / "pip.log").read_text()


def test_a_working_venv_with_an_old_python_is_not_emptied(set_up, tmp_path):
    set_up()
    old_python = STAND_IN.format(venv="rm -r .venv", is_old=1)
    (tmp_path / ".venv" / "bin" / "python").write_text(old_python)
    assert "has Python 3.9.2. Remove .venv" in set_up().stderr
    assert (tmp_path / ".venv" / "bin" / "python").read_text() == old_python
