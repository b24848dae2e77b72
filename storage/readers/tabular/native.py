"""Tables whose structures are the columns `lattice`, `numbers` and `frac_coords`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.crystal.elements import MAX_NUMBER
from matformer.errors import Reason
from matformer.numerics.ragged import offsets_of, plain_values, take_rows
from storage.disk.batch import Batch, Rejection
from storage.readers.assemble import checked_batch, without_rows
from storage.readers.found import unreadable


def is_native(names: Sequence[str]) -> bool:
    return set(STRUCTURE_SCHEMA.names) <= set(names)


def native_batch(ids: Sequence[str], table: pa.Table, where: str, first_row: int = 1) -> Batch:
    """Check all rows at once. The table's other columns are kept."""
    lattice, lattice_offsets = _numbers_in(table, "lattice")
    numbers, offsets = _numbers_in(table, "numbers")
    coords, coord_offsets = _numbers_in(table, "frac_coords")
    n_atoms, n_lattice = np.diff(offsets), np.diff(lattice_offsets)
    is_element = (numbers >= 1) & (numbers <= MAX_NUMBER) & (numbers == np.floor(numbers))
    n_unknown = np.diff(offsets_of(~is_element)[offsets])

    checks = [
        (n_atoms == 0, Reason.UNREADABLE, "`numbers` is empty. Give one for each atom."),
        (n_lattice == 0, Reason.NO_LATTICE, "`lattice` is empty. Give three cell vectors."),
        (n_lattice != 9, Reason.UNREADABLE, "`lattice` needs 9 values: three row vectors in Å."),
        (
            np.diff(coord_offsets) != 3 * n_atoms,
            Reason.UNREADABLE,
            "`frac_coords` needs 3 values for each entry of `numbers`.",
        ),
        (
            n_unknown > 0,
            Reason.UNKNOWN_ELEMENT,
            f"`numbers` holds what is no element. Give atomic numbers from 1 to {MAX_NUMBER}.",
        ),
    ]
    rejected: dict[int, Rejection] = {}
    for failed, reason, message in checks:
        for row in np.flatnonzero(failed).tolist():
            place = f"{where}, row {first_row + row}"
            rejected.setdefault(row, Rejection(ids[row], reason, f"{place}: {message}"))

    others = table.drop_columns(STRUCTURE_SCHEMA.names)
    rows = np.delete(np.arange(len(table)), list(rejected))
    if rejected:
        lattice = lattice[take_rows(lattice_offsets, rows)[0]]
        coords = coords[take_rows(coord_offsets, rows)[0]]
        atoms, offsets = take_rows(offsets, rows)
        numbers, ids = numbers[atoms], [ids[row] for row in rows.tolist()]
        others = without_rows(others, rejected)
    crystals = Crystals(
        lattice.reshape(-1, 3, 3), numbers.astype(np.int16), coords.reshape(-1, 3), offsets
    )
    columns = dict(zip(others.column_names, others.columns, strict=True))
    malformed = [rejected[row] for row in sorted(rejected)]
    return checked_batch(
        ids, crystals, columns, malformed, lambda row: f"{where}, row {first_row + rows[row]}"
    )


def _numbers_in(table: pa.Table, name: str) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Flat values (NaN for null) and row offsets of a column of lists, nested or not."""
    values = table[name].combine_chunks()
    offsets = np.arange(len(values) + 1)
    while hasattr(values, "value_lengths"):
        lengths = values.value_lengths()
        lengths = lengths.fill_null(0) if lengths.null_count else lengths
        offsets = offsets_of(plain_values(lengths, np.int64))[offsets]
        values = values.flatten()
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    if not any(is_kind(values.type) for is_kind in kinds):
        raise unreadable(f"column '{name}' holds {table[name].type}. Store it as lists of numbers.")
    values = values.cast(pa.float64(), safe=False)
    values = values.fill_null(np.nan) if values.null_count else values
    return plain_values(values, np.float64), offsets
