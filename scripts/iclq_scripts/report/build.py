"""Writes a report's files."""

import math
from pathlib import Path

from iclq_agents.runs.output import claim_folder, has_format_stamp
from iclq_agents.studies.same_code import remarks_on_mixed_code
from iclq_gym.atomic import write_atomically
from iclq_scripts.display.console import strict
from iclq_scripts.display.pages import render_page
from iclq_scripts.display.table_formats import Rows, latex_file, markdown_file, to_csv
from iclq_scripts.report import regret_tables, tables
from iclq_scripts.report.caveats import caveats as caveats_of
from iclq_scripts.report.charts import chart_data
from iclq_scripts.report.figures import FIGURES, figure_files
from iclq_scripts.report.run_table import run_table
from iclq_scripts.report.selection import Selection

REPORT_FILES = ("results.csv", "results.md", "results.tex", "ranking.tex", "report.html", *FIGURES)
_LEAST_GAP = 1e-9  # keeps the logarithm finite


def claim_report(out: Path, overwrite: bool, is_rebuild: bool) -> None:
    """Check that a report can be written there. A study's own earlier report may be replaced."""
    names = [name for name in REPORT_FILES if not (is_rebuild and has_format_stamp(out / name))]
    claim_folder(out, names, overwrite)


def write_report(selection: Selection, out: Path) -> None:
    """Write the report's files into a folder."""
    summary, featured = selection.summary, selection.featured
    titled: dict[str, Rows] = {
        "Ranking": tables.ranking_table(summary),
        "What each agent had": tables.conditions_table(summary),
        "Median gap by task": tables.task_table(summary),
        "Score by family": tables.family_table(summary),
        "Regret": regret_tables.regret_table(summary),
        "Median regret by task": regret_tables.regret_by_task(summary),
        "Infeasible steps by task": regret_tables.infeasible_by_task(summary),
        "Probability of a smaller gap": tables.duel_table(summary, featured),
        "Diagnosis": tables.diagnosis_table(summary),
    }
    in_a_paper: dict[str, Rows] = {
        "Ranking": tables.paper_ranking_table(summary, [*summary.learners, *featured]),
        "What each agent had": titled["What each agent had"],
        "Median gap by task": tables.task_table(summary, featured),
        "Score by family": tables.family_table(summary, featured),
        "Regret": titled["Regret"],
        "Median regret by task": regret_tables.regret_by_task(summary, featured),
        "Infeasible steps by task": regret_tables.infeasible_by_task(summary, featured),
        "Probability of a smaller gap": titled["Probability of a smaller gap"],
        "Diagnosis": titled["Diagnosis"],
    }
    titled, in_a_paper = _with_rows(titled), _with_rows(in_a_paper)
    caveats = caveats_of(summary) + remarks_on_mixed_code(summary.results.records)
    contents: dict[str, str | bytes] = {
        "results.csv": to_csv(run_table(selection.asked_for.records)),
        "results.md": markdown_file(titled, caveats),
        "results.tex": latex_file(in_a_paper),
        "ranking.tex": latex_file({"Ranking": in_a_paper["Ranking"]}),
        "report.html": _page(selection, titled, caveats),
        **figure_files(selection),
    }
    for name, content in contents.items():
        write_atomically(out / name, content)


def _with_rows(titled: dict[str, Rows]) -> dict[str, Rows]:
    """Without the tables that are only a header. Every report has a ranking, though."""
    return {title: rows for title, rows in titled.items() if rows[1:] or title == "Ranking"}


def _page(selection: Selection, titled: dict[str, Rows], caveats: list[str]) -> str:
    summary, records = selection.summary, selection.summary.results.records
    return render_page(
        "report.html",
        summary=summary,
        protocol=summary.results.protocol,
        tables=titled,
        caveats=caveats,
        has_intervals=summary.has_intervals,
        findings=tables.findings(summary),
        broken=[record for record in records if record.message],
        absolute=sorted({record.task for record in records if not record.result.relative}),
        data=strict(chart_data(selection)),
        heat=_heat,
    )


def _heat(gap: float) -> str:
    """Blue at 0.1% and below, through white at 10%, to red at 1,000% and above."""
    place = min(max((math.log10(max(gap, _LEAST_GAP)) + 1) / 2, -1), 1)
    return f"hsl({210 if place < 0 else 12} 75% {97 - 32 * abs(place):.0f}%)"
