from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from iclq_scripts.commands.options import (
    Diagnose,
    Json,
    Overwrite,
    SameCode,
    Settings,
    Steps,
    Workers,
    parse_settings,
)

if TYPE_CHECKING:
    from iclq_agents.runs.settings_file import SettingsFile


def command(
    out: Annotated[Path, typer.Option(help="The study's folder.")],
    file: Annotated[Path | None, typer.Argument(help="A study file; flags override it.")] = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            help="core-100k, core-1m, adapt-1m or offline-100k; it fixes tasks, seeds and steps."
        ),
    ] = None,
    tasks: Annotated[
        list[str] | None, typer.Option(help='Ids, files, or groups such as "quick".')
    ] = None,
    agents: Annotated[
        list[str] | None,
        typer.Option(
            help='Agents, heuristics, module:callable, LABEL=AGENT, "all" or "heuristics".'
        ),
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="How many seeds; 5 by default.")] = None,
    first_seed: Annotated[int | None, typer.Option(help="The first of them; 0 by default.")] = None,
    steps: Steps = None,
    settings: Settings = None,
    settings_files: Annotated[
        list[str] | None,
        typer.Option(
            "--settings",
            metavar="[LABEL=]FILE",
            help="A settings file, as `iclq tune` writes; may be repeated.",
        ),
    ] = None,
    workers: Workers = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run again the runs that failed.")
    ] = False,
    overwrite: Overwrite = False,
    same_code: SameCode = False,
    diagnose: Diagnose = False,
    as_json: Json = False,
) -> None:
    """Run many agents, tasks and seeds, and write a report. Run it again to go on or extend."""
    from iclq_agents.runs.record import Record
    from iclq_agents.studies.folder import MANIFEST, StudyFolder
    from iclq_agents.studies.plan import plan_study
    from iclq_agents.studies.run import make_missing_runs
    from iclq_baselines.text import percent
    from iclq_scripts.commands.report import write_and_show
    from iclq_scripts.display.console import print_note, progress_bar
    from iclq_scripts.report.build import claim_report

    given = [_labelled_file(entry) for entry in settings_files or []]
    overrides = parse_settings(settings)
    from_files = _from_files(given, decided={*overrides, *(["steps"] if steps else [])})
    if not (agents or file):
        agents = [f"{label}={each.agent}" for label, each in given if each.agent] or None
    flags = {"protocol": protocol, "tasks": tasks, "agents": agents, "seeds": seeds, "steps": steps}
    flags |= {"first_seed": first_seed, "diagnose": diagnose or None}
    folder = StudyFolder(out)
    plan = plan_study(file, flags, overrides, folder.stored(), from_files=from_files)
    claim_report(out, overwrite, is_rebuild=(out / MANIFEST).exists())
    with folder.writing(plan, overwrite, same_code):
        with progress_bar() as bar:
            line = bar.add_task("runs", total=None)

            def show(done: int, total: int, record: Record) -> None:
                bar.update(line, completed=done, total=total)
                outcome = (
                    f"{record.status}: {record.message}" if record.message else percent(record.gap)
                )
                run = f"{record.agent} on {record.task}, seed {record.seed}"
                print_note(f"[{done}/{total}] {run}: {outcome}")

            make_missing_runs(plan, folder, workers, ray, retry_failed, show)
        write_and_show([out], out, as_json)


def _labelled_file(entry: str) -> tuple[str | None, "SettingsFile"]:
    """The file, and the label that it is for: the one given, or else its agent's name."""
    from iclq_agents.runs.settings_file import read_settings_file

    label, equals, path = entry.partition("=")
    if equals and not Path(entry).exists():
        return label, read_settings_file(Path(path))
    file = read_settings_file(Path(entry))
    return file.agent, file


def _from_files(
    files: list[tuple[str | None, "SettingsFile"]], decided: set[str]
) -> dict[str, Any]:
    """Their settings as `--set` would give them: for a file's label, or else for all.

    Two files may disagree only on what a flag has `decided`.
    """
    from iclq_gym import InputError

    merged: dict[str, Any] = {}
    for label, file in files:
        for key, value in file.settings.items():
            name = f"{label}.{key}" if label else key
            if name in merged and merged[name] != value and decided.isdisjoint((key, name)):
                raise InputError(
                    f"--settings: two files set {name}. Give each a label, as in "
                    "--settings LABEL=FILE"
                )
            merged[name] = value
    return merged
