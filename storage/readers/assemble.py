"""The one place where records, or tables of structure columns, become checked batches."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from matformer.checks import find_faults
from matformer.crystals import STRUCTURE_SCHEMA, Crystal, Crystals
from matformer.errors import CrystalError
from matformer.ragged import offsets_of
from storage.batch import Batch, Rejection

BATCH_SIZE = 8192
BATCH_ATOMS = 2_000_000  # closes a batch of large cells early, so that memory stays bounded
_OWN_COLUMNS = ("id", *STRUCTURE_SCHEMA.names)


class Record(NamedTuple):
    """One input: a crystal or what is wrong with it, and the source's own columns."""

    id: str
    crystal: Crystal | CrystalError
    columns: Mapping[str, Any] = MappingProxyType({})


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
        held.append(record)
        if isinstance(record.crystal, Crystal):
            n_atoms += len(record.crystal.numbers)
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
    found = [Rejection(ids[row], f.reason, f.message) for row, f in sorted(faults.items())]
    return Batch(table, [*rejected, *found])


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
        Rejection(_printable(r.id), r.crystal.reason, _printable(r.crystal.message))
        for r in records
        if isinstance(r.crystal, CrystalError)
    ]
    names = dict.fromkeys([*types, *(name for record in records for name in record.columns)])
    columns = {
        _printable(name): _column([r.columns.get(name) for r, _ in good], types.get(name))
        for name in names
    }
    crystals = Crystals.stack(crystal for _, crystal in good)
    return checked_batch([_printable(r.id) for r, _ in good], crystals, columns, rejected)


def _column(values: list[Any], kind: pa.DataType | None) -> pa.Array:
    """The values as one Arrow type, or as text where they have none in common."""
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
