"""The Markdown of the flows' summary artifacts."""

import re
from collections.abc import Iterable, Sequence

from flows.messages import printable
from flows.report.changes import N_COMPARED, compare_with_earlier
from flows.terminal.screening import ending_of
from flows.terminal.tables import Column
from storage.disk.runs import Run
from storage.disk.workspace import Workspace

N_SHOWN = 20


def screening_markdown(workspace: Workspace, run: Run, lines: Sequence[str]) -> str:
    """Give the answer first, then what changed, and then how the run got there."""
    ending = ending_of(workspace, run, n_rows=N_SHOWN)
    comparison = compare_with_earlier(workspace, run)
    news = "This is the first such run of this library."
    if comparison:
        news = ", ".join(_escaped(move.id) for move in comparison.entered) or "None."
    parts = [f"# Run {run.run_id}", _escaped(ending.found)]
    if ending.table:
        parts += ["## Top of the ranking", _table(ending.table), _escaped(ending.note)]
    if ending.warnings:
        parts += ["## Warnings", bullet_list(ending.warnings)]
    parts += [f"## New in the top {N_COMPARED}", news, "## Details", bullet_list(lines)]
    return "\n\n".join(parts)


def bullet_list(lines: Iterable[str]) -> str:
    return "\n".join(f"- {_escaped(line)}" for line in lines)


def _table(columns: Sequence[Column]) -> str:
    titles = [" ".join(each.title) for each in columns]
    rows = [titles, ["---"] * len(columns), *zip(*(each.cells for each in columns), strict=True)]
    return "\n".join(f"| {' | '.join(map(_escaped, row))} |" for row in rows)


def _escaped(text: str) -> str:
    """Ids and paths stay text."""
    return re.sub(r"([\\`*\[\]<>|&~]|\b_|_\b)", r"\\\1", printable(text))
