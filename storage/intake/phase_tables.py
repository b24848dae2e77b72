"""A table of formulas and energies with no structures, as papers give them, as a hull's source."""

import re
from itertools import islice
from pathlib import Path

import pyarrow as pa

from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.errors import CrystalError, MatformerError, Reason
from storage.disk.batch import Batch, Rejection
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import current_snapshot, local_origin
from storage.readers import read_path
from storage.readers.assemble import text_array
from storage.readers.formats import TABLE_KINDS, kind_by_name
from storage.readers.inputs import Input
from storage.readers.tabular.plain_tables import Columns, number_of, read_plain_table

_FORMULA = re.compile(
    r"(?i)\W*((pretty|reduced|full|chemical|unit.?cell).?)?(formula|composition|compound|phase)"
    r"(.?pretty)?\W*"
)
_ID = re.compile(r"(?i)\W*((material|entry|mp).?)?id\W*")


def fetch_phase_table(workspace: Workspace, source: str) -> Snapshot | None:
    """None unless `source` is one table that has formulas and no structures."""
    path = Path(source).expanduser()
    file = Input(path.name, path, is_named=True)
    if kind_by_name(file) not in TABLE_KINDS or not path.is_file():
        return None
    if any(len(batch.table) for batch in islice(read_path(source, batch_size=64), 3)):
        return None
    try:
        columns = read_plain_table(file, _FORMULA.fullmatch)
    except CrystalError:  # the readers say what is wrong with it
        return None
    if not columns:
        return None
    origin = local_origin(source).model_copy(update={"has_structures": False})
    return current_snapshot(workspace, origin, lambda: [_phases(columns)])


def _phases(columns: Columns) -> Batch:
    named = sorted(filter(_FORMULA.fullmatch, columns), key=lambda n: "formula" not in n.lower())
    formulas = [str(cell or "").strip() for cell in columns[named[0]]]
    given = next((cells for name, cells in columns.items() if _ID.fullmatch(name)), formulas)
    ids = [str(id or formula) for id, formula in zip(given, formulas, strict=True)]
    kept, counts, rejected = [], [], []
    for row, formula in enumerate(formulas):
        try:
            counts.append(parse_formula(formula))
            kept.append(row)
        except MatformerError as error:
            rejected.append(Rejection(ids[row] or f"row {row + 1}", Reason.UNREADABLE, str(error)))
    table = bare_atoms(counts).to_arrow().add_column(0, "id", text_array([ids[r] for r in kept]))
    for name, cells in columns.items():
        numbers = [number_of(cells[row]) for row in kept]
        is_own = name not in (*named, *table.column_names) and not _ID.fullmatch(name)
        if is_own and any(number is not None for number in numbers):
            table = table.append_column(name, pa.array(numbers, pa.float64()))
    return Batch(table, rejected)
