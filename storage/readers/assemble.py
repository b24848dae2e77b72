"""The one place where records, or tables of structure columns, become checked batches."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystal, Crystals, Disordered
from matformer.errors import CrystalError, Reason
from matformer.numerics.ragged import list_array, offsets_of
from storage.disk.batch import OCCUPANCIES, SELECTIVE_DYNAMICS, Batch, DisorderedRows, Rejection
from storage.readers.columns import with_numbers
from storage.readers.found import fault_at

BATCH_SIZE = 8192
BATCH_ATOMS = 2_000_000  # closes a batch of large cells early, so that memory stays bounded
_BATCH_BYTES = 26 * BATCH_ATOMS
_OWN_COLUMNS = ("id", *STRUCTURE_SCHEMA.names)
_NO_OCCUPANCIES = (
    " For --orderings, state each site's elements and occupancies in a CIF, in pymatgen or "
    "OPTIMADE JSON, or in native columns."
)


class Record(NamedTuple):
    """One input: a crystal or what is wrong with it, and the source's own columns."""

    id: str
    crystal: Crystal | CrystalError
    columns: Mapping[str, Any] = MappingProxyType({})
    place: str = ""  # file and row, put before the message of a rejection


def assemble(
    records: Iterable[Record],
    *,
    batch_size: int = BATCH_SIZE,
    types: Mapping[str, pa.DataType] = MappingProxyType({}),
) -> Iterator[Batch]:
    """Checked batches of at most `batch_size` records, in order.

    The columns in `types` are in every batch, with those types; the others' are inferred.
    """
    held: list[Record] = []
    n_atoms = 0
    for record in records:
        if (free := getattr(record.crystal, "free", None)) is not None:
            flags = {SELECTIVE_DYNAMICS: free.ravel().tolist()}
            record = record._replace(columns={**record.columns, **flags})
        held.append(record)
        if isinstance(record.crystal, Crystal):
            n_atoms += len(record.crystal.numbers)
        elif isinstance(record.crystal, Disordered):
            n_atoms += len(record.crystal.crystal.occupancies)
        if len(held) >= batch_size or n_atoms >= BATCH_ATOMS:
            yield _batch_of(held, types)
            held, n_atoms = [], 0
    if held:
        yield _batch_of(held, types)


def checked_batch(
    ids: Sequence[str],
    crystals: Crystals,
    columns: Mapping[str, pa.Array | pa.ChunkedArray],
    rejected: Sequence[Rejection] = (),
    place_of: Callable[[int], str] = lambda _: "",
    disordered: Sequence[DisorderedRows] = (),
) -> Batch:
    """A batch of the crystals that pass the geometric checks; the others join `rejected`."""
    structures = crystals.to_arrow()
    table = pa.Table.from_arrays(
        [text_array(ids), *structures.columns, *columns.values()],
        names=distinct_names([*_OWN_COLUMNS, *columns]),
    )
    faults = find_faults(crystals) if len(crystals) else {}
    if faults:
        table = without_rows(table, faults)
    found = [_rejection(ids[row], place_of(row), fault) for row, fault in sorted(faults.items())]
    places = [n - np.searchsorted(sorted(faults), n) for _, n in disordered]
    kept = [DisorderedRows(rows.table, n) for rows, n in zip(disordered, places, strict=True)]
    return Batch(table, [*rejected, *found], disordered=kept)


def disordered_table(
    ids: Sequence[str],
    found: Sequence[Disordered],
    columns: Mapping[str, pa.Array | pa.ChunkedArray],
) -> pa.Table:
    entries = Crystals.stack(each.crystal.entries for each in found)
    shares = list_array(np.concatenate([e.crystal.occupancies for e in found]), entries.offsets)
    return pa.Table.from_arrays(
        [text_array(ids), *entries.to_arrow().columns, shares, *columns.values()],
        names=distinct_names([*_OWN_COLUMNS, OCCUPANCIES, *columns]),
    )


def joined(batches: Iterable[Batch], batch_size: int) -> Iterator[Batch]:
    """Small batches joined, up to `batch_size` inputs, as long as their columns' types agree."""
    held: list[Batch] = []
    schema, n_inputs, n_bytes = pa.schema([]), 0, 0
    for batch in batches:
        size = len(batch.table) + len(batch.rejected)
        common = _common_schema(schema, batch.table.schema)
        if held and (common is None or n_inputs + size > batch_size or n_bytes > _BATCH_BYTES):
            yield _concatenated(held)
            held, common, n_inputs, n_bytes = [], None, 0, 0
        held.append(batch)
        schema = common or batch.table.schema
        n_inputs += size
        n_bytes += batch.table.nbytes + sum(rows.table.nbytes for rows in batch.disordered)
    if held:
        yield _concatenated(held)


def _common_schema(first: pa.Schema, second: pa.Schema) -> pa.Schema | None:
    try:
        common = pa.unify_schemas([first, second])
    except pa.ArrowException:
        return None
    return common if distinct_names(common.names) == common.names else None


def _concatenated(batches: list[Batch]) -> Batch:
    starts = accumulate((len(batch.table) for batch in batches), initial=0)
    return Batch(
        pa.concat_tables([batch.table for batch in batches], promote_options="default"),
        [rejection for batch in batches for rejection in batch.rejected],
        sum(batch.n_skipped for batch in batches),
        [
            DisorderedRows(table, n_before + start)
            for batch, start in zip(batches, starts, strict=False)
            for table, n_before in batch.disordered
        ],
    )


def empty_batch(n_skipped: int = 0) -> Batch:
    return Batch(checked_batch([], Crystals.stack([]), {}).table, [], n_skipped)


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names, with `_2`, `_3` after those that repeat; as in SQL, case does not count."""
    taken: dict[str, str] = {}
    for name in names:
        free, count = name, 1
        while free.lower() in taken:
            count += 1
            free = f"{name}_{count}"
        taken[free.lower()] = free
    return list(taken.values())


# The next two avoid pyarrow's own conversions, which import pandas and so take a second.


def text_array(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = offsets_of([len(each) for each in encoded]).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def without_rows(table: pa.Table, rows: Iterable[int]) -> pa.Table:
    keep = np.ones(len(table), dtype=bool)
    keep[list(rows)] = False
    bits = pa.py_buffer(np.packbits(keep, bitorder="little"))
    return table.filter(pa.Array.from_buffers(pa.bool_(), len(keep), [None, bits]))


def _batch_of(records: list[Record], types: Mapping[str, pa.DataType]) -> Batch:
    good = [(r, r.crystal) for r in records if isinstance(r.crystal, Crystal)]
    rejected = [
        _rejection(r.id, r.place, r.crystal) for r in records if isinstance(r.crystal, CrystalError)
    ]
    names = dict.fromkeys([*types, *(name for record in records for name in record.columns)])

    def columns(rows: Sequence[tuple[Record, object]]) -> dict[str, pa.Array]:
        return {
            _printable(name): _column([r.columns.get(name) for r, _ in rows], types.get(name))
            for name in names
        }

    disordered = []
    if mixed := [(r, r.crystal) for r in records if isinstance(r.crystal, Disordered)]:
        table = disordered_table([r.id for r, _ in mixed], [e for _, e in mixed], columns(mixed))
        n_good = np.cumsum([isinstance(r.crystal, Crystal) for r in records])
        is_mixed = [isinstance(r.crystal, Disordered) for r in records]
        disordered.append(DisorderedRows(table, n_good[is_mixed]))
    crystals = Crystals.stack(crystal for _, crystal in good)
    ids = [record.id for record, _ in good]
    return checked_batch(
        ids, crystals, columns(good), rejected, lambda row: good[row][0].place, disordered
    )


def _rejection(name: str, place: str, fault: CrystalError) -> Rejection:
    message = fault_at(place, fault).message if place else fault.message
    if fault.reason == Reason.DISORDERED and not isinstance(fault, Disordered):
        message += _NO_OCCUPANCIES
    return Rejection(_printable(name), fault.reason, " ".join(_printable(message).splitlines()))


def _column(values: list[Any], kind: pa.DataType | None) -> pa.Array:
    """The values as one Arrow type, or as text where they have none in common."""
    values = with_numbers(values) if kind is None else values
    try:
        return pa.array(values, type=kind)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        if kind is not None:
            raise
    texts = [v if v is None or isinstance(v, str) else json.dumps(v, default=str) for v in values]
    return pa.array([text and _printable(text) for text in texts], type=pa.string())


def _printable(text: str) -> str:
    """Text without the lone surrogates that stand for undecodable bytes in a file's name."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
