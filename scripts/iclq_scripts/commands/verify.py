from pathlib import Path
from typing import Annotated

import typer

from iclq_scripts.commands.options import Json


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study or a run.")],
    agents: Annotated[
        list[str] | None,
        typer.Option(
            "--agent",
            metavar="[NAME=]MODULE:CALLABLE",
            help="The code whose `load` rebuilds an agent's saved policies; may be repeated.",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Seeds the draws; by default they are new each time.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score every run again with fresh draws. Exits with 0 only if every gap is confirmed."""
    from iclq_agents.studies.results import run_folders_in
    from iclq_agents.studies.verify import verify_runs
    from iclq_gym import InputError
    from iclq_scripts.display.console import progress_bar, show_json

    if not (folders := run_folders_in(folder)):
        raise InputError(f"{folder}: no run has finished yet")
    with progress_bar() as bar:
        checks = verify_runs(folders, agents or [], seed)
        verdicts = list(bar.track(checks, len(folders), description="measuring"))
    doubted = [verdict for verdict in verdicts if verdict.outcome != "confirmed"]
    if as_json:
        runs = [each._asdict() | {"folder": str(each.folder)} for each in verdicts]
        show_json({"confirmed": not doubted, "runs": runs})
    else:
        for each in verdicts:
            if each.reason:
                print(f"{each.folder}: {each.outcome}: {each.reason}")
        print(f"{len(verdicts) - len(doubted):,} of {len(verdicts):,} gaps are confirmed.")
    if doubted:
        raise typer.Exit(1)
