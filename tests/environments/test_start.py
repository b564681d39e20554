"""What a new process pays before its first step, and the cache that keeps compiled kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from cases import ROOT

HELPERS = """
from iclq_gym.kernels import helper

OFFSET = 1

@helper()
def shifted(x):
    return x + OFFSET
"""
KERNELS = """
import helpers
from iclq_gym.kernels import kernel

@kernel()
def doubled(x):
    return 2 * helpers.shifted(x)
"""
CALL = "from kernels import doubled; print(doubled({}), len(doubled.stats.cache_hits))"


def start(code, folder, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=inherited | variables,
        stdout=subprocess.PIPE,
        text=True,
    )


def output(process):
    words = process.communicate()[0].split()
    assert process.returncode == 0
    return words


@pytest.fixture
def package(tmp_path):
    (tmp_path / "helpers.py").write_text(HELPERS)
    (tmp_path / "kernels.py").write_text(KERNELS)
    return tmp_path


def test_registering_the_ids_loads_nothing_heavy(tmp_path):
    code = "import sys, iclq_gym; print(*sys.modules)"
    assert not {"numba", "scipy", "pandas", "pydantic", "jax"} & {*output(start(code, tmp_path))}


def test_a_change_in_another_file_is_never_served_from_the_cache(package):
    def call():
        return output(start(CALL.format(10), package))

    assert [call(), call()] == [["22", "0"], ["22", "1"]]
    (package / "helpers.py").write_text(HELPERS.replace("OFFSET = 1", "OFFSET = 2"))
    assert call() == ["24", "0"]
    (package / "helpers.py").write_text(HELPERS.replace("x + OFFSET", "x - OFFSET"))
    assert call() == ["18", "0"]
    [stored] = package.glob("__pycache__/*.nbc")
    stored.write_bytes(stored.read_bytes()[:500])
    assert call() == ["18", "0"]


def test_workers_that_compile_at_once_each_get_their_own_types(package):
    answers = {"10": "22", "0.25": "2.5", "1j": "(2+2j)"}
    for hits in ("0", "1"):
        workers = [start(CALL.format(argument), package) for argument in answers]
        assert [*map(output, workers)] == [[answer, hits] for answer in answers.values()]


def test_a_read_only_install_uses_the_users_cache(package):
    (package / "__pycache__").touch()  # a file in a folder's place stops even root
    home = {"HOME": str(package / "home"), "XDG_CACHE_HOME": ""}
    assert [output(start(CALL.format(10), package, **home))[1] for _ in range(2)] == ["0", "1"]


def test_it_steps_where_nothing_can_be_written(tmp_path):
    shutil.copytree(ROOT / "iclq_gym", tmp_path / "iclq_gym", ignore=lambda *_: ["__pycache__"])
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    code = """
import gymnasium as gym, iclq_gym
env = gym.make("iclq/Box3-v0")
env.reset(options={"x": 2.0})
print(iclq_gym.__file__, *env.step([1, 1, 1])[4]["control"])
"""
    file, *control = output(start(code, tmp_path, HOME=os.devnull, XDG_CACHE_HOME=os.devnull))
    assert (file.startswith(str(tmp_path)), control) == (True, ["1.0"] * 3)


@pytest.mark.parametrize(
    "change",
    [
        "sys.modules['iclq_gym.kernels.cache'] = None",
        "import numba.core.compiler as c; del c.CompileResult._reduce, c.CompileResult._rebuild",
    ],
)
def test_kernels_are_compiled_anew_if_numbas_internals_change(package, change):
    code = f"import sys; {change}; {CALL.format(10)}"
    assert [output(start(code, package)) for _ in range(2)] == [["22", "0"]] * 2
