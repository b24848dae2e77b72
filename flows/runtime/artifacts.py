"""The Markdown of the flows' summary artifacts."""

import re
from collections.abc import Iterable, Sequence

import polars as pl

from flows.messages import printable
from flows.stages.rank.summary import N_COMPARED, new_at_the_top, top_of
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

N_SHOWN = 20


def screening_markdown(workspace: Workspace, run: Run, lines: Sequence[str]) -> str:
    newcomers = new_at_the_top(workspace, run)
    if newcomers is None:
        news = "This is the first such run of this library."
    else:
        news = ", ".join(map(_escaped, newcomers)) or "None."
    return "\n\n".join(
        [
            f"# Run {run.run_id}",
            bullet_list(lines),
            f"## New in the top {N_COMPARED}",
            news,
            "## Top of the ranking",
            _table(top_of(workspace, run, N_SHOWN)),
        ]
    )


def bullet_list(lines: Iterable[str]) -> str:
    return "\n".join(f"- {_escaped(line)}" for line in lines)


def _table(frame: pl.DataFrame) -> str:
    rows = [frame.columns, ["---"] * frame.width, *frame.iter_rows()]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in rows)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "" if value is None else _escaped(str(value))


def _escaped(text: str) -> str:
    """Ids and paths stay text."""
    return re.sub(r"([\\`*\[\]<>|&~]|\b_|_\b)", r"\\\1", printable(text))
