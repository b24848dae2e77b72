"""Tables with no ending around them: those of `sql`, `predict`, `models` and the rest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from flows.terminal.ending import Ending, print_ending
from flows.terminal.quantities import column_of, estimate_of, filled
from flows.terminal.tables import Column, as_record, fit, plain_column, screen_width

MAX_ROWS = 1000
N_NAMED = 8  # of the columns for which there is no room

Rows = Sequence[Sequence[Any]]
Layout = Callable[[Sequence[str], Rows], list[Column]]


def as_given(header: Sequence[str], rows: Rows) -> list[Column]:
    return [plain_column(name, [row[n] for row in rows]) for n, name in enumerate(header)]


def print_listing(
    header: Sequence[str], rows: Iterable[Sequence[Any]], layout: Layout = as_given
) -> None:
    """Print the columns that fit, and say what was left out. One wide row is written downwards."""
    shown = list(islice(rows, MAX_ROWS + 1))
    columns = layout(header, shown[:MAX_ROWS])
    titles, lines, left_out, is_shortened = fit(columns, screen_width())
    if len(shown) == 1 and (left_out or is_shortened):
        print(*as_record(columns), sep="\n")
        return
    print(*titles, *lines, sep="\n")
    notes = []
    if len(shown) > MAX_ROWS:
        notes.append(f"These are the first {MAX_ROWS:,} rows.")
    if left_out:
        more = f" and {len(left_out) - N_NAMED} more" if len(left_out) > N_NAMED else ""
        notes.append(f"There is no room for {', '.join(left_out[:N_NAMED])}{more}.")
    if is_shortened:
        notes.append("Long values are cut in the middle.")
    if notes:
        print_ending(Ending(f"{' '.join(notes)} Add `> table.csv` to get the whole table."))


def of_predictions(header: Sequence[str], values: Rows) -> list[Column]:
    rows = [dict(zip(header, row, strict=True)) for row in values]
    columns = [column_of(rows, "id", 1), column_of(rows, "formula")]
    if "model" in header:
        columns += [column_of(rows, "model"), *estimate_of(rows, "value", "value", priority=-4)]
        columns.append(column_of(rows, "unit"))
    else:
        columns += estimate_of(rows, "value", rows[0]["property"], rows[0]["unit"], priority=-4)
    further = {"class": 0, "probability": 0, "p_within": 3, "in_domain": 0}
    return filled([*columns, *(column_of(rows, n, p) for n, p in further.items() if n in header)])


def of_models(header: Sequence[str], values: Rows) -> list[Column]:
    rows = [dict(zip(header, row, strict=True)) for row in values]
    for row in rows:
        row["test MAE"] = None if row["mae"] is None else f"{row['mae']:.3g} {row['error_unit']}"
    # Other versions share their names, so only their ids tell them apart.
    name = "name" if len({row["name"] for row in rows}) == len(rows) else "model_id"
    shown = {name: 0, "property": 3, "energy_scale": 2, "test MAE": 0, "status": 1}
    return filled(
        [replace(column_of(rows, n, p), title=[n.replace("_", " ")]) for n, p in shown.items()]
    )
