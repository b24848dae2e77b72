"""Crystals that a program has in memory, as a source of the workspace."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import polars as pl
import xxhash

from flows.runtime.plain import PLAIN_PIPELINE
from flows.stages.pipeline import Pipeline
from matformer.crystal.crystals import Disordered, crystal_from_structure
from matformer.errors import CrystalError, MatformerError
from storage.disk.batch import Batch
from storage.disk.snapshots import Origin, Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import current_snapshot
from storage.readers import read_path
from storage.readers.assemble import Record, assemble

# A name or a path, several of those, a table, or pymatgen or ASE structures, perhaps by id.
Library = str | os.PathLike[str] | pl.DataFrame | Iterable[Any] | Mapping[str, Any]

GIVEN = "<structures>"


def as_text(value: Any) -> Any:
    """Paths, also in a list, as the text that a request holds."""
    if isinstance(value, list | tuple):
        return [as_text(part) for part in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def named_sources(library: Library, workspace: Workspace) -> tuple[list[str], Pipeline]:
    """The library's sources by name, and steps that know the one that is in memory."""
    if isinstance(library, pl.DataFrame):
        names, snapshot = [], _of_table(library, workspace)
    else:
        parts = [(id, as_text(part)) for id, part in _parts(library)]
        names = [part for _, part in parts if isinstance(part, str)]
        if len(names) == len(parts):
            return names, PLAIN_PIPELINE
        records = [_record(id, part) for id, part in parts if not isinstance(part, str)]
        snapshot = _stored(list(assemble(records)), workspace)
    return [*names, GIVEN], replace(PLAIN_PIPELINE, given={GIVEN: snapshot})


def _parts(library: Any) -> list[tuple[str, Any]]:
    """With the id that each would have, were it a structure."""
    is_structure = hasattr(library, "sites") or hasattr(library, "get_atomic_numbers")
    if hasattr(library, "columns"):
        raise MatformerError("Give the table as a polars DataFrame, or as the path of a file.")
    if isinstance(library, Mapping):
        parts = [(str(id), part) for id, part in library.items()]
    else:
        is_one = is_structure or isinstance(library, str) or not isinstance(library, Iterable)
        each = enumerate([library] if is_one else library)
        parts = [(str(_notes(part).get("id", position)), part) for position, part in each]
    if not parts:
        raise MatformerError("The library is empty. Give at least one structure or file.")
    return parts


def _notes(structure: Any) -> dict[str, Any]:
    """The plain values in ASE's `info` or pymatgen's `properties`."""
    notes = getattr(structure, "info", None) or getattr(structure, "properties", None) or {}
    plain = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in notes.items()}
    return {name: value for name, value in plain.items() if isinstance(value, str | Number)}


def _record(id: str, structure: Any) -> Record:
    columns = {name: value for name, value in _notes(structure).items() if name != "id"}
    try:
        return Record(id, crystal_from_structure(structure), columns)
    except CrystalError as error:
        return Record(id, error, columns if isinstance(error, Disordered) else {})


def _of_table(table: pl.DataFrame, workspace: Workspace) -> Snapshot:
    with workspace.in_use(), workspace.scratch() as scratch:
        table.write_parquet(scratch / "table.parquet")
        return _stored(list(read_path(str(scratch / "table.parquet"))), workspace)


def _stored(batches: list[Batch], workspace: Workspace) -> Snapshot:
    def contents() -> Iterator[bytes]:
        for batch in batches:
            for table in (batch.table, *(rows.table for rows in batch.disordered)):
                yield from (part.serialize().to_pybytes() for part in table.to_batches())
                yield repr((table.schema, batch.rejected)).encode()

    digest = xxhash.xxh3_64()
    for content in contents():
        digest.update(content)
    origin = Origin(name=GIVEN, version=digest.hexdigest())
    return current_snapshot(workspace, origin, lambda: batches)
