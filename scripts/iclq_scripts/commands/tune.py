from pathlib import Path
from typing import Annotated, Any

import typer

from iclq_scripts.commands.options import (
    Json,
    Overwrite,
    SameCode,
    Settings,
    Steps,
    Workers,
    parse_settings,
)


def command(
    tasks: Annotated[list[str], typer.Option(help='Ids, files, or groups such as "quick".')],
    out: Annotated[Path, typer.Option(help="The search's folder.")],
    agent: Annotated[str, typer.Option(help="An agent's name or module:callable.")] = "ppo",
    trials: Annotated[int, typer.Option(min=1, help="How many settings to try, in all.")] = 20,
    seeds: Annotated[int, typer.Option(help="How many seeds each trial has.")] = 1,
    first_seed: Annotated[int, typer.Option(help="The first of them.")] = 1000,
    steps: Steps = None,
    protocol: Annotated[
        str | None, typer.Option(help="Tune for this protocol, with its budget.")
    ] = None,
    settings: Settings = None,
    search: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=RANGE",
            help="Search this, in place of the agent's own choice: [a, b] lists choices, and "
            "{low=a, high=b, log=true} is a range. May be repeated.",
        ),
    ] = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    same_code: SameCode = False,
    as_json: Json = False,
) -> None:
    """Search for an agent's best settings. Run it again to go on, or to add trials."""
    from iclq_agents import tune
    from iclq_baselines.text import percent, print_table
    from iclq_scripts.display.console import print_note, progress_bar, show_json

    with progress_bar() as bar:
        line = bar.add_task("trials", total=trials)

        def show(number: int, searched: dict[str, Any], score: float) -> None:
            bar.update(line, completed=number + 1)
            changes = ", ".join(f"{key} = {value}" for key, value in searched.items())
            print_note(f"[{number + 1}/{trials}] {percent(score)}: {changes or 'as given'}")

        tuning = tune(
            tasks,
            agent,
            out,
            trials=trials,
            seeds=seeds,
            first_seed=first_seed,
            steps=steps,
            protocol=protocol,
            same_code=same_code,
            settings=parse_settings(settings),
            search=parse_settings(search, "--search") or None,
            workers=workers,
            overwrite=overwrite,
            progress=show,
        )
    if as_json:
        show_json({"agent": agent} | tuning._asdict() | {"file": str(tuning.file)})
        return
    searched = tuning.trials[-1]["settings"]
    print_table(
        ["setting", "best"], [[key, str(tuning.settings.get(key, "not set"))] for key in searched]
    )
    print(
        f"\nThe geometric mean of the gaps is {percent(tuning.score)}, and was "
        f"{percent(tuning.trials[0]['score'])} as given. The best of {len(tuning.trials)} trials "
        "is partly luck, so confirm it on other seeds."
    )
    print(f"Settings file: {tuning.file}")
