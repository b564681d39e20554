from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from iclq_scripts.commands.options import Json, Overwrite, Settings, Steps, parse_settings


class ManyValues(TyperCommand):
    """Lets --tasks and --agents take several values in a row."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for word in args:
            if word.startswith("-"):
                flag = word if word in ("--tasks", "--agents") else None
            elif flag and spread[-1] != flag:
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


def command(
    out: Annotated[Path, typer.Option(help="The study's folder.")],
    file: Annotated[Path | None, typer.Argument(help="A study file; flags override it.")] = None,
    tasks: Annotated[
        list[str] | None, typer.Option(help='Ids, files, families, "quick" or "full".')
    ] = None,
    agents: Annotated[
        list[str] | None,
        typer.Option(help='Agents, heuristics, module:callable, "all" or "heuristics".'),
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="Seeds 0 to N - 1; 5 by default.")] = None,
    steps: Steps = None,
    settings: Settings = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Runs at a time; by default one for each core.")
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run again the runs that failed.")
    ] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run many agents, tasks and seeds, and write a report. Run it again to go on or extend."""
    from iclq_agents.studies.engines import run_locally, run_on_ray
    from iclq_agents.studies.folder import StudyFolder
    from iclq_agents.studies.plan import plan_study
    from iclq_scripts.display.console import percent, progress_bar, tell

    flags = {"tasks": tasks, "agents": agents, "seeds": seeds, "steps": steps}
    study = plan_study(file, flags, parse_settings(settings))
    with StudyFolder(out).writing(study, overwrite) as folder:
        jobs = folder.missing(study, retry_failed)
        with progress_bar() as bar:
            line = bar.add_task("runs", total=len(jobs))
            finished = run_on_ray(jobs, ray, workers) if ray else run_locally(jobs, workers)
            for count, (job, run) in enumerate(finished, 1):
                folder.store(job, run)
                bar.advance(line)
                record = run.record
                outcome = (
                    f"{record.status}: {record.message}" if record.message else percent(record.gap)
                )
                tell(f"[{count}/{len(jobs)}] {job.agent} on {job.task}, seed {job.seed}: {outcome}")

        from iclq_scripts.commands.report import write_and_show

        write_and_show([out], out, False, as_json)
