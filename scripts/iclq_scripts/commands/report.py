from collections.abc import Sequence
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
    agents: Annotated[
        list[str] | None, typer.Option(help="Show only these agents, by their names or labels.")
    ] = None,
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
    names = [name.strip() for entry in agents or [] for name in entry.split(",") if name.strip()]
    write_and_show(folders, out, as_json, reference, names)


def write_and_show(
    folders: list[Path],
    out: Path,
    as_json: bool,
    with_reference: bool = False,
    agents: Sequence[str] = (),
) -> None:
    """Write the report of these studies, and print its ranking."""
    from iclq_agents.studies.results import load_results
    from iclq_baselines.text import percent, print_table
    from iclq_scripts.display.console import show_json
    from iclq_scripts.report.build import write_report
    from iclq_scripts.report.caveats import caveats
    from iclq_scripts.report.regret_tables import short_regret_table
    from iclq_scripts.report.selection import Selection
    from iclq_scripts.report.tables import short_ranking_table

    selection = Selection.of(load_results(folders), with_reference, agents)
    write_report(selection, out)
    summary, protocol = selection.summary, selection.summary.results.protocol
    if as_json:
        asked = selection.asked_for.agents
        show_json(
            {
                "out": str(out),
                "protocol": protocol and protocol.name,
                "runs": len(selection.asked_for.records),
                "ranking": [each.to_dict() for each in summary.ranking if each.agent in asked],
                "to_beat": {"name": summary.name_to_beat, "score": summary.score_to_beat},
                "ceilings": [each.to_dict() for each in summary.ceilings if each.agent in asked],
                "unranked": [
                    {"agent": agent, "reason": reason}
                    for agent, reason in summary.unranked.items()
                    if agent in asked
                ],
            }
        )
        return
    header, *rows = short_ranking_table(summary)
    print_table(header, rows)
    if summary.has_intervals:
        print("Brackets hold 95% intervals over seeds.")
    if protocol:
        line = f"With each task's {summary.name_to_beat} it is {percent(summary.score_to_beat)}."
        print(f"These are scores under {protocol.name}. {line}")
    header, *rows = short_regret_table(summary)
    if rows:
        print("\nWhat training cost, for the agents that recorded it:")
        print_table(header, rows)
    for caveat in caveats(summary):
        print(caveat)
    print(f"Report: {out / 'report.html'}")
