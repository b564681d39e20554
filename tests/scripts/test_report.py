"""Regret, divisions and intervals in a report's tables."""

import io
import math

import pandas as pd
import pytest

from cases import BOX3
from iclq_scripts.display.table_formats import to_csv, to_latex
from iclq_scripts.report import regret_tables, tables
from iclq_scripts.report.caveats import caveats
from iclq_scripts.report.run_table import run_table
from report_cases import as_of_0_3, changed, report, select, shipped, with_regret

EDGE1 = "iclq/Edge1-v0"


def summary_of(runs):
    return select(runs).summary


def with_regrets(task, regrets):
    return [with_regret(run, each) for run, each in zip(shipped("ppo", task), regrets, strict=True)]


def test_the_regret_score_is_the_geometric_mean_of_medians_with_no_cap():
    runs = with_regrets(BOX3, [1, 2, 400, 500, 600]) + with_regrets(EDGE1, [25, 25, 25, 0, 0])
    summary = summary_of(runs)
    standing = summary.ranking[0].to_dict()
    assert standing["regret_score"]["value"] == pytest.approx(100)
    assert standing["infeasible_share"] == 0.25
    curve = {steps: at.value for steps, at in summary.regret_curve("ppo")}
    assert curve == pytest.approx({steps: 100 * steps / 10 for steps in curve})
    assert regret_tables.regret_by_task(summary)[1:] == [[BOX3, "40,000%"], [EDGE1, "2,500%"]]


def test_a_run_that_broke_down_has_an_infinite_regret_from_then_on():
    runs = with_regrets(BOX3, [1, 1, 1, 2, 3])
    runs[:2] = changed(runs[:2], status="failed", regret=None, infeasible_share=None)
    assert summary_of(runs).ranking[0].regret_score == pytest.approx((3, 1, math.inf))
    runs[2:3] = changed(runs[2:3], status="diverged", steps=15_000)
    summary = summary_of(runs)
    assert summary.ranking[0].regret_score.value == math.inf
    assert [at.value for _, at in summary.regret_curve("ppo")[:2]] == pytest.approx(
        [3000, math.inf]
    )


def test_regret_that_is_not_recorded_is_never_zero():
    unrecorded = as_of_0_3(shipped("ppo", BOX3))
    partly = with_regrets(BOX3, [1] * 5)[1:] + unrecorded[:1]
    mine = [with_regret(run, 0.5, agent="mine") for run in unrecorded]
    runs = mine + partly + shipped("greedy", BOX3)
    summary = summary_of(runs)
    header, *rows = tables.ranking_table(summary)
    assert {row[0]: row[header.index("regret score")] for row in rows} == {
        "mine": "50%",
        "ppo": "not recorded",
        "greedy": "-",
    }
    [ppo] = [each.to_dict() for each in summary.ranking if each.agent == "ppo"]
    assert (ppo["regret_score"], ppo["infeasible_share"]) == (None, None)
    assert summary.regret_curve("ppo") == []
    table = pd.read_csv(io.StringIO(to_csv(run_table(runs))))
    regrets = table[["regret", "regret_per_episode", "infeasible_share"]]
    assert regrets.iloc[0].tolist() == [50_000, 0.5, 0.25]
    assert regrets.iloc[9:].isna().all(axis=None)
    assert table[["division", "version"]].iloc[0].tolist() == ["general", "0.3.0"]


@pytest.mark.parametrize(
    ("fields", "division"),
    [
        ({}, "general"),
        ({"told_constraint": True}, "structured"),
        ({"told_regime": True}, "structured"),
        ({"status": "failed", "told_constraint": None, "environment": None}, "general"),
    ],
)
def test_one_run_decides_the_division_unless_it_broke_down(fields, division):
    first, *others = shipped("ppo", BOX3)
    assert summary_of(changed([first], **fields) + others).ranking[0].division == division


def test_an_agent_whose_runs_all_broke_down_has_their_division():
    broken = {"status": "diverged", "environment": None, "options_used": ["features", "gain"]}
    assert summary_of(changed(shipped("ppo", BOX3), **broken)).ranking[0].division == "general"


def test_an_extended_runs_regret_is_interpolated_where_it_has_no_point():
    run = with_regret(shipped("ppo", BOX3)[0], 2)
    extended = changed([run], settings=run.settings | {"steps": run.settings["steps"] * 3 // 2})
    for steps, at in summary_of(extended).regret_curve("ppo")[:-1]:
        assert at.value == pytest.approx(2 * steps / 10)


def test_one_long_episode_does_not_hide_many_short_ones():
    runs = changed(with_regrets(EDGE1, [2] * 5), episode_steps=100)
    header, row = tables.conditions_table(summary_of(runs))
    assert row[header.index("episode length")] == "100, but 10.0 on average"


def test_a_regret_of_partial_episodes_is_pointed_out():
    few = changed(with_regrets(BOX3, [2] * 5), partial_episodes=64)
    many = changed(few, agent="cutter", partial_episodes=10_000)
    [note] = [note for note in caveats(summary_of(few + many)) if "cannot be compared" in note]
    assert note.startswith("The regret of cutter")


def test_a_users_runs_from_before_the_rules_are_pointed_out():
    ours = as_of_0_3(shipped("ppo", BOX3))
    old = changed(ours, agent="old", algorithm="mine:train")
    new = changed(old, agent="new", options_used=["features", "gain"])
    notes = [note for note in caveats(summary_of(ours + old + new)) if "earlier release" in note]
    assert [note.split()[0] for note in notes] == ["old"]


def test_the_divisions_stand_apart_and_the_best_general_rival_is_featured():
    runs = [with_regret(run, 2.0, agent="mine") for run in shipped("td3", protocol="core-100k")]
    selection = select(runs)
    summary = selection.summary
    scores = [each.score.value for each in summary.ranking]
    assert scores == sorted(scores)
    general = [each for each in summary.ranking if each.division == "general"]
    assert general[0].agent in selection.featured
    rows = tables.paper_ranking_table(summary, summary.learners)
    assert rows[1] == ["General agents"]
    assert rows[2][0] == general[0].agent.replace("(reference)", "(ref.)")
    assert rows[2 + len(general)] == ["Structured agents"]
    assert next(row[2] for row in rows if row[0] == "mine") == "200%"


def test_what_each_agent_had():
    finite, endless = (as_of_0_3(shipped("ppo", task)) for task in (BOX3, EDGE1))
    runs = changed(finite, episode_steps=99, told_regime=True)
    runs += changed(endless, episode_steps=8, told_regime=True)
    runs += changed(endless, agent="endless", options_used=["features", "gain"])
    runs += changed(endless, agent="old")
    runs += changed(finite, agent="finite")
    header, *rows = tables.conditions_table(summary_of(runs))
    had = pd.DataFrame(rows, columns=header).set_index("agent")
    assert had.loc["ppo", ["told", "division", "iclq-gym"]].tolist() == [
        *("the regime", "structured", "0.3.0")
    ]
    assert had["episode length"].to_dict() == {
        "ppo": "8",
        "endless": "no limit",
        "old": "not recorded",
        "finite": "-",
    }


def test_with_too_few_seeds_nothing_is_called_an_interval(tmp_path):
    few = changed(shipped("ppo", BOX3)[:4], agent="few")
    report(few, tmp_path)
    for name in ("ranking.tex", "results.tex", "results.md", "report.html"):
        assert "95" not in (tmp_path / name).read_text().split("<script")[0].replace("95rem", "")
    assert "No interval is given: one takes 5 seeds" in (tmp_path / "results.md").read_text()
    beside = summary_of(few + shipped("ppo", BOX3))
    assert caveats(beside) == ["No interval is given for few: one takes 5 seeds on every task."]
    assert r"95\%" in to_latex(tables.paper_ranking_table(beside, beside.agents))


@pytest.mark.filterwarnings("error")
def test_a_report_with_nobody_ranked(tmp_path):
    runs = changed(with_regrets(BOX3, [1] * 5), consulted_optimum=True)
    assert summary_of(runs).ranking == []
    assert "ppo is not ranked" in (report(runs, tmp_path) / "report.html").read_text()
