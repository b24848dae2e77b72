"""Tables whose structures are the columns `lattice`, `numbers` and `frac_coords`."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from matformer.crystal.crystals import (
    OCCUPANCY_TOLERANCE,
    STRUCTURE_SCHEMA,
    Crystals,
    Disordered,
    require_ordered,
)
from matformer.crystal.elements import MAX_NUMBER
from matformer.errors import CrystalError, Reason
from matformer.numerics.ragged import offsets_of, plain_array, plain_values, take_rows
from storage.disk.batch import OCCUPANCIES, Batch, DisorderedRows, Rejection
from storage.readers.assemble import checked_batch, disordered_table, without_rows
from storage.readers.found import attempt, unreadable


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
            f"`numbers` has an invalid value. Give atomic numbers from 1 to {MAX_NUMBER}.",
        ),
    ]
    has_occupancies = OCCUPANCIES in table.column_names and table[OCCUPANCIES].type != pa.null()
    if has_occupancies:
        shares, share_offsets = _numbers_in(table, OCCUPANCIES)
        is_uneven = (np.diff(share_offsets) != 0) & (np.diff(share_offsets) != n_atoms)
        message = "`occupancies` needs one value for each entry of `numbers`."
        checks.append((is_uneven, Reason.UNREADABLE, message))
        table = table.drop_columns(OCCUPANCIES)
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
    disordered = []
    if has_occupancies:
        each = [shares[share_offsets[row] : share_offsets[row + 1]] for row in rows]
        crystals, faults = _ordered(crystals, each)
        for at, fault in faults.items():
            message = f"{where}, row {first_row + rows[at]}: {fault.message}"
            rejected[rows[at]] = Rejection(ids[at], fault.reason, message)
        if mixed := {at: fault for at, fault in faults.items() if isinstance(fault, Disordered)}:
            places = np.array(list(mixed))
            own = _columns(others.take(plain_array(places)))
            kept = disordered_table([ids[at] for at in mixed], list(mixed.values()), own)
            disordered.append(DisorderedRows(kept, places - np.searchsorted(list(faults), places)))
        ids = [id for at, id in enumerate(ids) if at not in faults]
        rows, others = np.delete(rows, list(faults)), without_rows(others, faults)
    malformed = [rejected[row] for row in sorted(rejected)]

    def place_of(row: int) -> str:
        return f"{where}, row {first_row + rows[row]}"

    return checked_batch(ids, crystals, _columns(others), malformed, place_of, disordered)


def _columns(table: pa.Table) -> dict[str, pa.ChunkedArray]:
    return dict(zip(table.column_names, table.columns, strict=True))


def _ordered(
    crystals: Crystals, occupancies: list[NDArray[np.float64]]
) -> tuple[Crystals, dict[int, CrystalError]]:
    """The crystals whose sites are full or empty, and what is wrong with the others."""
    ordered, faults = [], {}
    for at, shares in enumerate(occupancies):
        if (np.abs(shares - 1) <= OCCUPANCY_TOLERANCE).all():
            ordered.append(crystals[at])
            continue
        outcome = attempt(partial(require_ordered, crystals[at], shares, range(1, len(shares) + 1)))
        if isinstance(outcome, CrystalError):
            faults[at] = outcome
        else:
            ordered.append(outcome)
    return Crystals.stack(ordered), faults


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
