import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from cases import BOX3, ROOT, box3
from iclq_agents import load_run
from iclq_agents.studies.results import reference_records
from report_cases import as_of_0_3, report, shipped, with_regret

HOSTILE = "<img src=x onerror=alert(1)>$_{<!--"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def visit():
    """Opens a page at phone width, and fails on any console error, dialog or request."""
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    binary = next(filter(None, map(shutil.which, names)), None)
    if binary is None:
        pytest.skip("needs Chromium on PATH, or its path in CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=binary, args=QUIET)
        page, faults = browser.new_page(viewport={"width": 375, "height": 700}), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, faults.append)

        def visit(path):
            address = Path(path).resolve().as_uri()
            page.on("request", lambda sent: sent.url != address and faults.append(sent))
            page.goto(address)
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            return page

        yield visit
        browser.close()
    assert faults == []


def test_the_report_in_a_browser(iclq, visit):
    box3(horizon=3).save(HOSTILE + ".json")
    outcome = iclq(
        "bench --agents model-based heuristics --seeds 2 --out s --tasks",
        BOX3,
        "iclq/Edge3-v0",
        "iclq/HeavyParts1-v0",
        HOSTILE + ".json",
    )
    assert "model-based is left out on iclq/HeavyParts1-v0" in outcome.err
    page = visit("s/report.html")
    assert page.locator("img").count() == 0
    assert HOSTILE in page.locator("#tasks").inner_text()

    def gaps():
        return [
            float(cell.get_attribute("data-value"))
            for cell in page.locator("#tasks td:nth-child(2)").all()
        ]

    ascending = sorted(gaps())
    for expected in (ascending, ascending[::-1]):
        page.locator("#tasks th").nth(1).click()
        assert gaps() == expected
    for task in page.locator("details.task").all():
        for menu in task.locator("select").all():
            for index in range(menu.locator("option").count()):
                menu.select_option(index=index)
                assert "NaN" not in task.inner_html()
    assert page.locator("details.task").first.locator("svg").count() == 3
    parts = page.locator("details.task", has_text="Parts1")
    assert (parts.locator("svg").count(), "by side" in parts.inner_text()) == (2, True)
    assert parts.locator("option", has_text="part").count() == 1


def test_the_report_opens_with_intervals_and_starts_with_few_lines(iclq, visit, monkeypatch):
    on_box3 = [record for record in reference_records() if record.task == BOX3]
    crowd = [  # more learners than a chart shows at first
        record.model_copy(update={"agent": name})
        for record in on_box3
        for name in ("a2c", "ars", "sac", "td3")
        if record.agent == "ppo"
    ]
    monkeypatch.setattr("iclq_agents.studies.results.reference_records", lambda: on_box3 + crowd)
    iclq("bench --tasks Box3 --agents model-based greedy --seeds 2 --steps 500 --workers 1 --out s")
    table = iclq("report s --reference").out
    assert (max(map(len, table.splitlines())) <= 100, table.count(" greedy ")) == (True, 1)
    page = visit("s/report.html")
    assert page.locator("#intervals .own span").first.inner_text().split()[1] == "model-based"
    assert "best heuristic 0.663%" in page.locator("#intervals").inner_text()
    assert page.locator("#intervals .row").nth(1).bounding_box()["y"] < 700
    assert page.locator("#ranking .own td").first.inner_text() == "model-based"
    assert page.locator("#tasks th").nth(1).inner_text() == "model-based"
    assert page.locator("details.task select").first.input_value().startswith("model-based (seed")
    lines = page.locator("#profiles polyline")
    assert lines.count() == 4
    page.get_by_label("td3 (reference)", exact=True).check()
    assert (lines.count(), "td3 (reference)" in page.locator(".task .grid").inner_text()) == (
        5,
        True,
    )


def test_the_page_has_the_divisions_and_what_training_cost(visit, tmp_path):
    runs = [with_regret(run, 0.5, agent="mine") for run in shipped("model-based", BOX3)]
    page = visit(report(runs + as_of_0_3(shipped("ppo", BOX3)), tmp_path) / "report.html")
    rows = page.locator("#intervals .division, #intervals .row > span:first-child")
    names = ["General agents", "ppo", "Structured agents", "mine"]
    assert [text for text in rows.all_inner_texts() if text] == names
    assert page.locator("#regrets td").all_inner_texts() == [
        *("mine", "50%", "25%"),
        *("ppo", "not recorded", "not recorded"),
    ]
    assert page.locator("#regret-curves polyline").count() == 1
    assert "NaN" not in page.locator("#regret-curves").inner_html()


def test_a_learning_curve_ends_at_the_median_of_an_even_number_of_seeds(iclq, visit):
    iclq("bench --tasks Box3 --agents model-based --seeds 2 --steps 300 --workers 1 --out s")
    gaps = [load_run(folder).record.gap for folder in Path("s").rglob("seed-*")]
    curve = visit("s/report.html").evaluate("DATA.tasks[0].agents[0].curve")
    assert curve[-1][2] == pytest.approx(sum(gaps) / 2)


def test_the_ranking_stays_one_table_where_gaps_are_tiny(iclq):
    iclq("bench --tasks Threshold --agents model-based --seeds 2 --steps 300 --workers 1 --out s")
    header, _, *lines = iclq("report s --reference").out.split("\n\n")[0].splitlines()
    rows = [line for line in lines if line[0] in "> "]
    assert header.split()[-1] == "infinite"
    assert [row.split()[-1] for row in rows] == ["0"] * len(rows)
    assert sum(row.startswith("> model-based") for row in rows) == 1


def test_the_report_shows_diagnoses_where_runs_have_them(iclq, visit):
    box3(horizon=2).save("short.json")
    line = "bench --tasks short.json --seeds 1 --steps 2560 --workers 1 --out s --agents"
    iclq(line, "greedy")
    assert "Diagnosis" not in Path("s/results.md").read_text()
    iclq(line, "a2c", "--diagnose")
    diagnosis = load_run(next(Path("s").rglob("a2c/seed-0"))).record.final_diagnosis
    page = visit("s/report.html")
    [row] = page.locator("#diagnoses tbody tr").all()
    assert float(row.locator("td").nth(3).get_attribute("data-value")) == diagnosis.critic_bias
    assert diagnosis.finding in page.locator("#findings").inner_text()
    task = page.locator("details.task")
    task.locator("select").first.select_option(index=1)
    assert (task.locator("svg").count(), "NaN" in task.inner_html()) == (6, False)


def test_the_portfolio_page_in_a_browser(iclq, visit):
    text = (ROOT / "examples" / "synthetic_prices.csv").read_text()
    Path("prices.csv").write_text(text.replace("Cedar", HOSTILE))
    assert HOSTILE in iclq("portfolio prices.csv --out page.html").out
    page = visit("page.html")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert HOSTILE in page.locator("#holdings").inner_text()
    assert "Equal weights" in page.locator("#out-of-sample").inner_text()


def test_the_terminal_says_when_agents_ran_on_different_tasks(iclq):
    Path("own.toml").write_text("horizon = 1\ncost = { R = 1, q = 1 }\nnoise = { A = 1, B = 1 }")
    line = "bench --tasks Box3 own.toml --agents greedy --seeds 1 --workers 1 --out s"
    assert "fewer tasks" not in iclq(line).out
    assert "fewer tasks" in iclq("report s --reference").out
