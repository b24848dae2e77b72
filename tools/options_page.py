"""Write docs/options.md from the commands and their requests: `python -m tools.options_page`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from flows.cli import app
from flows.stages.options import Request
from flows.stages.requests import ScreenRequest, TrainRequest
from flows.terminal.help import EXAMPLES, JOBS, summary_of

PAGE = Path(__file__).resolve().parents[1] / "docs" / "options.md"
# The commands whose flow and Python function take more than their flags.
REQUESTS: dict[str, type[Request]] = {"screen": ScreenRequest, "train": TrainRequest}
RENAMED = {"libraries": "library", "paths": "library", "model": "models", "parents": "from_"}
INTRODUCTION = """\
# Options

This page lists every option of every command, as `matformer COMMAND --help` does.
[The command line](cli.md) explains how to use them.

In [a flow](deployments.md) and in [Python](python.md), an option has underscores for hyphens:
`--min-ewt 0.8` is `-p min_ewt=0.8` and `min_ewt=0.8`. Any other name is given beside the flag.

`python -m tools.options_page` writes this page from the code, so do not edit it."""


def page() -> str:
    parts = [INTRODUCTION]
    for name in (name for commands in JOBS.values() for name in commands):
        command: Any = typer.main.get_command(app)
        for word in name.split():
            command = command.commands[word]
        parts += [f"## {name}", summary_of(command), f"```sh\n{EXAMPLES[name]}\n```"]
        has_request = hasattr(command.callback, "__signature__")
        if rows := [_row(each, typer.Context(command), has_request) for each in command.params]:
            parts.append(_table("option", rows))
        if name in REQUESTS:
            parts.append("The flow and the Python function also take these.")
            parts.append(_table("parameter", list(_without_flags(name, command))))
    return "\n\n".join(parts) + "\n"


def _row(option: Any, context: Any, has_request: bool) -> tuple[str, str, str]:
    default = "required" if option.required else _default(option.default)
    if option.param_type_name == "argument":
        return f"`{option.metavar}`", option.help or "", default
    usage = f"`{option.get_help_record(context)[0]}`"
    own = RENAMED.get(option.name, option.name)
    if has_request and f"--{own.replace('_', '-')}" not in option.opts:
        usage += f" (`{own}`)"
    return usage, (option.help or "") + (" It may be repeated." if option.multiple else ""), default


def _without_flags(name: str, command: Any) -> Iterator[tuple[str, str, str]]:
    flagged = {RENAMED.get(each.name, each.name) for each in command.params}
    for parameter, option in REQUESTS[name].options().items():
        if parameter not in flagged:
            yield f"`{parameter}`", option.meaning, _default(option.default)


def _default(value: Any) -> str:
    return "" if value is None or value is False else f"`{value}`"


def _table(title: str, rows: list[tuple[str, str, str]]) -> str:
    lines = [(title, "meaning", "default"), ("---",) * 3, *rows]
    escaped = ([cell.replace("|", "\\|").replace("*", "\\*") for cell in row] for row in lines)
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
