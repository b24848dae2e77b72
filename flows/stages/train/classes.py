"""Whether a column holds classes, and which."""

from collections.abc import Sequence
from typing import Literal

from flows.stages.train.written_numbers import are_quantities
from matformer.errors import MatformerError
from matformer.properties import BOOLEANS
from storage.disk.engine import connect, identifier, literal, scan
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.readers.text import excerpt

Task = Literal["auto", "regression", "classification"]

MAX_CLASSES = 250  # the space groups fit
_FEW_LABELS = 20  # among fewer, it shows nothing if most classes have one label


def _as_text(column: str) -> str:
    """SQL for a label as text, in which 1 and 1.0 are one, and a missing one is null."""
    text = f"nullif(trim({identifier(column)}::VARCHAR), '')"
    return f"regexp_replace({text}, '^(-?\\d+)\\.0*$', '\\1')"


def find_classes(
    workspace: Workspace, source: Snapshot, column: str, task: Task
) -> tuple[str, ...]:
    """In alphabetical order, or none. Left to itself: booleans, 0 and 1, or mostly words."""
    if task == "regression":
        return ()
    labels = (
        f"SELECT {_as_text(source.columns[column])} AS label FROM {scan(source.paths(workspace))}"
    )
    with connect(workspace) as connection:
        connection.execute(f"CREATE TABLE labels AS FROM ({labels}) WHERE label IS NOT NULL")
        [(n_labels, n_numbers)] = connection.execute(
            "SELECT count(*), count(try_cast(label AS DOUBLE)) FROM labels"
        ).fetchall()
        found = connection.execute(
            f"""SELECT min(label) FROM labels GROUP BY lower(label)
                ORDER BY try_cast(lower(label) AS DOUBLE), lower(label) LIMIT {MAX_CLASSES + 1}"""
        ).fetchall()
    classes = tuple(name for (name,) in found)
    if task == "auto" and classes != ("0", "1"):
        if 2 * n_numbers >= n_labels or are_quantities(workspace, source, column):
            return ()
        if n_labels >= _FEW_LABELS and MAX_CLASSES >= len(classes) > n_labels / 2:
            raise MatformerError(
                f"'{column}' of {source.origin.name} has {len(classes)} distinct values among "
                f"{n_labels} labels, such as '{excerpt(classes[0])}': neither numbers nor classes. "
                "Give plain numbers, or --task classification."
            )
    if not 2 <= len(classes) <= MAX_CLASSES:
        count = f"over {MAX_CLASSES}" if len(classes) > 1 else "fewer than two"
        raise MatformerError(
            f"'{column}' of {source.origin.name} has {count} distinct values. "
            f"Give a column of numbers, or of 2 to {MAX_CLASSES} classes."
        )
    return BOOLEANS if tuple(map(str.lower, classes)) == BOOLEANS else classes


def class_position(column: str, classes: Sequence[str]) -> str:
    """SQL for a label's position among the classes. Any other class comes after them all."""
    text = f"lower({_as_text(column)})"
    names = ", ".join(f"lower({literal(name)})" for name in classes)
    other = f"CASE WHEN {text} IS NOT NULL THEN {len(classes)} END"
    return f"coalesce(list_position([{names}], {text}) - 1, {other})::DOUBLE"
