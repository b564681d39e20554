from pathlib import Path
from typing import Annotated

import typer

from iclq_scripts.commands.options import Json, Overwrite


def command(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Studies or runs.")],
    out: Annotated[
        Path | None, typer.Option(help="Where to write; by default the one study's own folder.")
    ] = None,
    reference: Annotated[
        bool, typer.Option("--reference", help="Add the reference results on the same tasks.")
    ] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Rebuild a study's report, or merge several studies into one."""
    from iclq_scripts.report.build import claim_report

    if out is None and len(folders) > 1:
        raise typer.BadParameter("say where the merged report goes", param_hint="--out")
    out = out or folders[0]
    is_rebuild = [out.resolve()] == [folder.resolve() for folder in folders]
    if out.is_dir() or not is_rebuild:  # a missing study gets its own message below
        claim_report(out, overwrite, is_rebuild)
    write_and_show(folders, out, reference, as_json)


def write_and_show(folders: list[Path], out: Path, reference: bool, as_json: bool) -> None:
    """Write the report of these studies, and print its ranking."""
    from iclq_agents.studies.results import load_results
    from iclq_baselines.text import print_table
    from iclq_scripts.display.console import show_json
    from iclq_scripts.report.build import write_report
    from iclq_scripts.report.tables import short_ranking_table

    results = load_results(folders, reference)
    summary = write_report(results, out)
    if as_json:
        ranking = [score.to_dict() for score in summary.ranking]
        show_json({"out": str(out), "runs": len(results.records), "ranking": ranking})
    else:
        header, *rows = short_ranking_table(summary)
        print_table(header, rows)
        if len({score.tasks for score in summary.ranking}) > 1:
            print("Agents with fewer tasks come last, and cannot be compared with the others.")
        print(f"Report: {out / 'report.html'}")
