"""Runs the manual's code, commands and problem files, each page in a fresh folder."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import nbclient
import nbformat
import pytest

import iclq_agents.sb3
import iclq_baselines
import iclq_gym.jax
from cases import ROOT
from iclq_baselines import solve

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.S)


RANKING = r"(IQM gap.*\d%|\d%.*These are scores under core-100k).*Report: "
SHOWN = {  # what each command's output must have
    "tasks": r"iclq/\w+-v0 +\w+ +\d",
    "solve": r"Optimal cost: \d",
    "train": r"\d% +\S+ to \S+ +(exact|tilted).*Finished after",
    "gap": r"\d% +\S+ to \S+ +(exact|tilted)",
    "diagnose": r"critic bias +-?\d.*excess cost.*Plot: ",
    "dataset": r"\d% .*Wrote [\d,]+ episodes",
    "bench": RANKING,
    "report": RANKING,
    "verify": r"(\d+) of \1 gaps are confirmed",
    "tune": r"geometric mean of the gaps is \d.*Settings file: ",
    "ope": r"relative error.*overall +\d.*Figure: ",
    "portfolio": r"Dynamic plan +\d.*Page: ",
    "reproduce": r"\d\.\d{4}.*Tables and figures: ",
}


def check_command(arguments, output):
    assert re.search(SHOWN[arguments[0]], output, re.DOTALL), output
    for path in re.findall(r"(?:Plot|Report|Page|Problem file): (\S+)", output):
        assert Path(path).stat().st_size > 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_works_from_the_top(page, iclq, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    for module in (gym.wrappers, gym.wrappers.common):
        # Opening a zip of rl_zoo3's imports it, and it swaps this class for the whole process.
        monkeypatch.setattr(module, "TimeLimit", module.TimeLimit)
    text, names = page.read_text(), {"__name__": "__main__"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    for remark, language, code in BLOCK.findall(text):
        if remark:  # it says why the block is not run here
            continue
        if module := re.match(r"# (\w+\.py)\n", code):
            Path(module[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "toml":
            assert solve(tomllib.loads(code)).cost > 0
        for program, *arguments in map(shlex.split, code.splitlines() if language == "sh" else []):
            if program == "iclq":
                check_command(arguments, iclq("", *arguments).out)
            else:
                subprocess.run([sys.executable, *arguments], check=True)


@pytest.mark.slow
def test_the_rllib_example_learns_with_remote_runners(loopback_ray, tmp_path):
    code = (ROOT / "examples" / "rllib_ppo.py").read_text()
    Path(tmp_path, "example.py").write_text(code + "assert result.gap < 0.2\n")
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)


def test_the_notebook_is_the_tutorial():
    make = runpy.run_path(ROOT / "scripts" / "manual" / "notebook.py")["notebook_text"]
    assert (ROOT / "docs" / "tutorial.ipynb").read_text("utf-8") == make()


@pytest.mark.slow
def test_the_notebook_runs_in_jupyter(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path)
    assert "model-based: " in notebook.cells[-2].outputs[-1].text


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return {page.name: page.read_text("utf-8") for page in folder.glob("*.html")}


def test_the_built_api_page_has_every_public_name_and_no_other(site):
    packages = (iclq_gym, iclq_gym.jax, iclq_baselines, iclq_agents, iclq_agents.sb3)
    public = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    assert {*re.findall(r'<h3 id="([^"]+)"', site["api.html"])} == public


def test_the_built_pages_draw_their_formulas_and_load_nothing_from_the_network(site):
    assert "<math" in site["index.html"]
    for page in site.values():
        assert 'class="arithmatex"' not in page and "$$" not in page
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', page)


def test_the_messages_that_the_troubleshooting_page_quotes_are_in_the_source():
    folders = (ROOT / name for name in ("iclq_gym", "baselines", "agents", "scripts"))
    trees = (ast.parse(path.read_bytes()) for each in folders for path in each.rglob("*.py"))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = {node for node in nodes if isinstance(node, ast.Constant)} - docstrings
    texts = "\n".join(str(node.value) for node in constants)
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    quoted = re.findall(r'"([^"]+)"', "".join(re.findall(r"^\|[^|]+", page, re.MULTILINE)))
    assert "cannot join the cluster" in quoted
    assert len(quoted) >= 4  # all that the page has, so the pattern misses none
    assert [words for words in quoted if words not in texts] == []
