"""A report's figures and LaTeX, whatever the labels and the user's matplotlibrc."""

import math
import re
import shutil
import subprocess

import matplotlib as mpl
import pytest

from cases import BOX3
from iclq_agents import train
from iclq_agents.learners.agent import Agent
from iclq_agents.learners.catalogue import AGENTS
from iclq_gym import InputError
from iclq_scripts.display.colours import looks_of
from iclq_scripts.display.latex_text import printable, source_of, width_of
from iclq_scripts.display.plots import legible, plot_run, to_bytes
from iclq_scripts.report.figures import figure_files
from report_cases import changed, report, select, shipped, with_regret

LABELS = ["模型", "模式", "नमस्ते", "PPO-λ", "cafe\u0301", "Модель", "W" * 70 + "1", "W" * 70 + "2"]
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def compiled(body, folder):
    (folder / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-draftmode", "paper.tex"]
    return subprocess.check_output(command, cwd=folder, text=True, errors="replace")


def test_labels_of_any_script_are_accepted_and_stay_distinct():
    assert [Agent.of(f"{label}=ppo").label for label in LABELS] == LABELS
    with pytest.raises(InputError, match="a label has"):
        Agent.of("\u0301a=ppo")
    for spell in (legible, printable):
        assert len({spell(label) for label in LABELS}) == len(LABELS)
    assert legible("模型 Модель") == "[U+6A21 578B] Модель"
    assert source_of(printable("λ--cafe\u0301")) == r"$\lambda$-{}-caf\'{e}"


@needs_latex
def test_no_character_is_wider_than_it_is_taken_to_be(tmp_path):
    characters = [each for each in map(chr, range(33, 0x2020)) if printable(each) == each]
    boxes = (rf"\setbox0\hbox{{{source_of(each)}}}\typeout{{IS \the\wd0}}" for each in characters)
    found = re.findall(r"IS ([\d.]+)pt", compiled("\n".join(boxes), tmp_path))
    pairs = zip(characters, found, strict=True)
    assert [each for each, points in pairs if float(points) > 10 * width_of(each) + 0.01] == []


@pytest.mark.filterwarnings("error")  # as of a glyph that is missing, or a layout that collapsed
def test_odd_labels_are_drawn_and_their_tables_fit(tmp_path):
    regrets = [0, 1e-3, 1, 2, 3, 4, 1e80, math.inf]
    runs = [
        with_regret(run, regret * (1 + run.seed), agent=label)
        for label, regret in zip(LABELS, regrets, strict=True)
        for run in shipped("ppo", BOX3)
    ]
    report(runs, tmp_path)
    assert b"/MediaBox [ 0 0 234 " in (tmp_path / "regret.pdf").read_bytes()
    assert (tmp_path / "ranking.tex").read_text().count(r"\begin{tabular}") == 1
    if shutil.which("pdflatex"):
        log = compiled(r"\hbox to 3.25in{\input{ranking}\unskip\hfil}\input{results}", tmp_path)
        assert "Overfull" not in log


@pytest.mark.filterwarnings("error")
def test_figures_do_not_follow_the_users_settings_or_change_them():
    run = train(BOX3, "模型=greedy")
    solved = run.record.result.model_copy(update={"gap": 0.0, "low": 0.0, "high": 0.0})
    selection = select(changed([run.record], result=solved))
    plain = figure_files(selection), to_bytes(plot_run(run))
    users = {"text.usetex": True, "savefig.bbox": "tight", "font.size": 30, "xtick.labelsize": 3}
    with mpl.rc_context(users):
        assert (figure_files(selection), to_bytes(plot_run(run))) == plain
        assert {key: mpl.rcParams[key] for key in users} == users


def test_no_two_agents_look_the_same():
    names = [*AGENTS, *(f"variant {k}" for k in range(20))]
    names += [f"{name} (reference)" for name in names]
    assert len(set(looks_of(names).values())) == len(names)
