from pathlib import Path
from typing import Annotated

import typer

from iclq_scripts.commands.options import Json, Loader, Overwrite, Seed


def command(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    out: Annotated[
        Path | None, typer.Option(help="The plot's PNG file; by default RUN/diagnosis.png.")
    ] = None,
    agent: Loader = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Say why a run falls short: its critic, its gradient and its data, beside the truth."""
    if folder.is_file():
        raise typer.BadParameter(
            f"{folder} is a file, not a run folder. For an SB3 zip, load it in Python and call "
            "iclq_agents.diagnose(model, env)",
            param_hint="RUN",
        )
    if out is not None and out.suffix.lower() != ".png":
        raise typer.BadParameter("expected a file whose name ends in .png", param_hint="--out")

    from iclq_agents import load_run
    from iclq_agents.runs.output import claim_folder, has_format_stamp
    from iclq_gym.atomic import write_atomically
    from iclq_scripts.display.console import print_note, show_json
    from iclq_scripts.display.plots import DIAGNOSIS_FILE, plot_runs_diagnosis, to_bytes

    run, path = load_run(folder, agent), out or folder / DIAGNOSIS_FILE
    if out is not None or (
        path.exists() and not has_format_stamp(path)
    ):  # the run's own is drawn anew
        claim_folder(path.parent, [path.name], overwrite)
    diagnosis, plot = run.diagnose(seed), None
    try:
        write_atomically(path, to_bytes(plot_runs_diagnosis(run.record, diagnosis)))
        plot = str(path)
    except OSError as error:
        print_note(f"{path}: not written: {error.strerror}. Choose another place with --out.")
    if as_json:
        facts = run.record.model_dump(include={"task", "agent", "seed", "steps"})
        show_json(facts | diagnosis.model_dump() | {"plot": plot})
    else:
        print(diagnosis)
        if plot:
            print(f"Plot: {plot}")
