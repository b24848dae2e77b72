"""Recognising the same crystal in any cell, origin, orientation or order of atoms.

Signatures, which can be stored with each shard, pick out the few crystals that may be copies. Only
those are loaded again and laid onto each other, so two different crystals are never merged for
having alike signatures. A mirror image counts as a copy: its energy is the same.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.identity.matching import find_leaders, find_suspects, sort_keys
from matformer.identity.signatures import SIGNATURE_VERSION, signatures_of
from matformer.numerics.ragged import offsets_of

__all__ = ["SIGNATURE_VERSION", "Shard", "find_copies", "signatures_of"]

MAX_SIGNATURES = 1_000_000  # in memory at once; more are divided through files
MAX_CRYSTALS = 50_000
MAX_FILES = 200  # open at once


class Shard(NamedTuple):
    """Crystals that have passed `checks.find_faults`. Each function is called at most twice."""

    n_rows: int
    signatures: Callable[[], pl.DataFrame]  # what `signatures_of` gave for them
    crystals: Callable[[], Crystals]


def find_copies(
    library: Sequence[Shard],
    reference: Sequence[Shard] = (),
    scratch: Path | None = None,
    energies: np.ndarray | None = None,
) -> pl.DataFrame:
    """The library's crystals that repeat an earlier one or are in the reference, by rising `row`.

    Rows count through the shards from 0. `copy_of` is the library's first row of that crystal, and
    null in that row itself; `known_as` is its first row in the reference, or null. Given the
    reference's `energies`, it is the row of lowest energy instead.

    Memory holds a fixed number of signatures and structures, or those of one composition if they
    are more, and 16 bytes for each possible copy. Temporary files go under `scratch`.
    """
    shards = [*library, *reference]
    starts = offsets_of([shard.n_rows for shard in shards])
    n_library = int(starts[len(library)])
    signatures = (
        shard.signatures().with_columns(row=np.arange(start, start + shard.n_rows))
        for shard, start in zip(shards, starts, strict=False)
    )
    parts = _regrouped(signatures, "composition", ceil(starts[-1] / MAX_SIGNATURES), scratch)
    no_suspects = pl.DataFrame(schema={"row": pl.Int64, "run": pl.Int64})
    suspects = pl.concat([no_suspects, *(_suspects(part, n_library) for part in parts)]).sort("row")

    loaded = _with_structures(suspects, shards, starts)
    parts = _regrouped(loaded, "run", ceil(len(suspects) / MAX_CRYSTALS), scratch)
    no_copies = pl.DataFrame(schema=dict.fromkeys(("row", "copy_of", "known_as"), pl.Int64))
    return pl.concat([no_copies, *(_copies(part, n_library, energies) for part in parts)]).sort(
        "row"
    )


def _features(frame: pl.DataFrame) -> np.ndarray:
    return frame["features"].to_numpy(writable=True)


def _sorted(frame: pl.DataFrame, group: str) -> pl.DataFrame:
    return frame.with_columns(key=sort_keys(_features(frame))).sort(group, "key", "row")


def _suspects(signatures: pl.DataFrame, n_library: int) -> pl.DataFrame:
    """The rows that have an alike signature, each with a run named after one of its rows."""
    frame = _sorted(signatures, "composition")
    rows, compositions = frame["row"].to_numpy(), frame["composition"].to_numpy(writable=True)
    runs = find_suspects(compositions, _features(frame), rows >= n_library)
    return pl.DataFrame({"row": rows[runs >= 0], "run": rows[runs[runs >= 0]]})


def _with_structures(
    suspects: pl.DataFrame, shards: Sequence[Shard], starts: np.ndarray
) -> Iterator[pl.DataFrame]:
    bounds = np.searchsorted(suspects["row"].to_numpy(), starts)
    for shard, start, first, last in zip(shards, starts, bounds, bounds[1:], strict=False):
        if last > first:
            rows = suspects["row"][first:last].to_numpy() - start
            structures = pl.DataFrame(shard.crystals().take(rows).to_arrow())
            yield suspects[first:last].with_columns(
                shard.signatures()["features"][rows], *structures
            )


def _copies(suspects: pl.DataFrame, n_library: int, energies: np.ndarray | None) -> pl.DataFrame:
    frame = _sorted(suspects, "run")
    crystals = Crystals.from_arrow(frame.select(STRUCTURE_SCHEMA.names).to_arrow())
    leaders = find_leaders(
        frame["run"].to_numpy(writable=True),
        _features(frame),
        crystals.lattice,
        crystals.numbers,
        crystals.frac_coords,
        crystals.offsets,
    )
    in_reference = frame["row"].to_numpy() - n_library
    energy = np.where(in_reference >= 0, 0.0, np.inf)
    if energies is not None:
        # A reference with no energy has an infinite one, and must still come before the library.
        energy[in_reference >= 0] = np.nan_to_num(energies[in_reference[in_reference >= 0]])
    row = pl.col("row")
    first = row.min().over("leader")
    return (
        frame.select("row", leader=leaders, energy=energy)
        .sort("energy", "row")
        .select(
            row,
            copy_of=pl.when(first < row).then(first),
            known_as=pl.when(row >= n_library).then(row - n_library).first().over("leader"),
        )
        .filter(row < n_library, pl.coalesce("copy_of", "known_as").is_not_null())
    )


def _regrouped(
    frames: Iterable[pl.DataFrame], column: str, n_parts: int, scratch: Path | None
) -> Iterator[pl.DataFrame]:
    """The same rows in about `n_parts` frames, with equal values of `column` in the same one."""
    if n_parts <= 1:
        if held := [frame for frame in frames if len(frame)]:
            yield pl.concat(held)
        return
    n_files = min(n_parts, MAX_FILES)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        writers: dict[Path, pa.RecordBatchStreamWriter] = {}
        with ExitStack() as files:
            for frame in frames:
                # A seed for each depth, so that a part can be divided again.
                part = (pl.col(column).hash(seed=n_parts) % n_files).alias("part")
                groups = frame.with_columns(part).partition_by(
                    "part", as_dict=True, include_key=False
                )
                for (number,), group in groups.items():
                    path, table = Path(folder, str(number)), group.to_arrow()
                    if path not in writers:
                        sink = files.enter_context(path.open("wb"))
                        writers[path] = files.enter_context(pa.ipc.new_stream(sink, table.schema))
                    writers[path].write(table)
        for path in writers:
            with path.open("rb") as source:
                pieces = map(pl.DataFrame, pa.ipc.open_stream(source))
                yield from _regrouped(pieces, column, ceil(n_parts / n_files), scratch)
            path.unlink()
