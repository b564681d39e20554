from pathlib import Path
from typing import Annotated

import typer

from iclq_scripts.commands.options import Json, Overwrite


def command(
    out: Annotated[Path, typer.Option(help="The folder for the tables and figures.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Recompute the paper's three examples, beside its printed figures."""
    from iclq_agents.runs.output import claim_folder
    from iclq_baselines.text import print_table
    from iclq_gym.atomic import write_atomically
    from iclq_scripts.display.console import show_json
    from iclq_scripts.display.plots import own_style, to_bytes
    from iclq_scripts.display.table_formats import markdown_file, to_csv
    from iclq_scripts.paper.figures import FIGURES
    from iclq_scripts.paper.tables import paper_tables

    tables = paper_tables()
    files: dict[str, str | bytes] = {f"{table.name}.csv": to_csv(table.rows) for table in tables}
    files["tables.md"] = markdown_file({table.title: table.shown() for table in tables})
    claim_folder(out, [*files, *FIGURES], overwrite)
    with own_style():
        files |= {name: to_bytes(draw()) for name, draw in FIGURES.items()}
    for name, content in files.items():
        write_atomically(out / name, content)
    if as_json:
        show_json(
            {"out": str(out), "files": list(files), "tables": {t.name: t.rows for t in tables}}
        )
        return
    for table in tables:
        print(table.title)
        print_table(table.shown()[0], table.shown()[1:])
        print()
    print(f"Tables and figures: {out}")
