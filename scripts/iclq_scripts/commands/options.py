"""Options that several subcommands share."""

import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

if TYPE_CHECKING:
    from iclq_gym import Problem

Task = Annotated[str, typer.Argument(metavar="TASK", help="A task id or a problem file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]
Steps = Annotated[
    int | None, typer.Option(min=1, help="Environment steps; by default the agent's own budget.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Diagnose = Annotated[
    bool, typer.Option("--diagnose", help="Record what `iclq diagnose` shows, along training.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Runs at a time; by default one for each core.")
]
Mapping = Annotated[
    str | None,
    typer.Option(help="closest, alpha, radial or gauge; a trained policy knows its own."),
]
Loader = Annotated[
    str | None,
    typer.Option(
        "--agent",
        metavar="MODULE:CALLABLE",
        help="For a run that saved its own policy, the code whose `load` rebuilds it.",
    ),
]
AllowPickle = Annotated[
    bool,
    typer.Option("--allow-pickle", help="Open SB3 zips, which runs any code that is in them."),
]
SameCode = Annotated[
    bool,
    typer.Option("--same-code", help="State that edits to your own agent change no stored result."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a setting; may be repeated."),
]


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


def read_task(task: str) -> "Problem":
    """Called before the slower imports, so that a bad file is refused at once."""
    from iclq_gym import load_problem

    return load_problem(task)


def parse_settings(pairs: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """Each value is read as TOML if it can be, and as text otherwise."""
    settings = {}
    for pair in pairs or []:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise typer.BadParameter(f"expected KEY=VALUE, got {pair!r}", param_hint=flag)
        try:
            literal = text.lower() if text in ("True", "False") else text
            settings[key] = tomllib.loads(f"value = {literal}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key] = text
    return settings
