"""Writing a generated library, from the built-in prototypes or a source's."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from flows.stages.options import require_positive
from matformer.choices import DEFAULT_MAX_ATOMS
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystal, Crystals
from matformer.files import write_whole
from matformer.generation.aflow import aflow_crystals
from matformer.generation.candidates import GENERATED_COLUMN, LIBRARY_SCHEMA, Library
from matformer.generation.prototypes import find_prototypes
from matformer.generation.systems import System, parse_systems, system_name
from storage.disk.batch import Batch
from storage.disk.outputs import check_output
from storage.disk.shards import read_columns
from storage.disk.snapshots import Origin, Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import (
    check_source,
    current_snapshot,
    fetch_source,
    require_crystals,
    stored_snapshot,
)
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar
from storage.readers import read_path

log = logging.getLogger(__name__)


PROTOTYPES_KEY = "prototypes"  # in a library's metadata

Known = Iterator[tuple[str, Crystal]]


@dataclass(frozen=True)
class GenerationOrder:
    patterns: Sequence[str]
    prototypes: str | None = None  # None: the AFLOW set
    limit: int | None = None
    subsystems: bool = False
    max_atoms: int = DEFAULT_MAX_ATOMS

    def systems(self) -> list[System]:
        return parse_systems(self.patterns, subsystems=self.subsystems)

    def check(self) -> None:
        self.systems()
        require_positive(limit=self.limit, max_atoms=self.max_atoms)
        if self.prototypes:
            check_source(self.prototypes)


def known_crystals(workspace: Workspace, source: Snapshot | None) -> Known:
    """A source's crystals, or else AFLOW's."""
    if source is None:
        yield from aflow_crystals()
        return
    require_crystals(workspace, source)
    with ProgressBar("Finding prototypes", source.n_crystals) as progress:
        for path in source.paths(workspace):
            table = read_columns(path, ["id", *STRUCTURE_SCHEMA.names])
            crystals = Crystals.from_arrow(table)
            for row, id in enumerate(table["id"].to_pylist()):
                yield id, crystals[row]
                progress.advance(1)


def write_library(
    workspace: Workspace, order: GenerationOrder, source: Snapshot | None, output: Path
) -> int:
    """States the count, then writes the file whole. Returns the count."""
    systems = order.systems()
    sizes = {len(system) for system in systems}
    prototypes = find_prototypes(known_crystals(workspace, source), order.max_atoms, sizes)
    library = Library(systems, prototypes, order.limit)
    if library.left_out:
        log.warning(
            "No prototype has as many elements as %s, so %s systems are left out.",
            system_name(library.left_out[0]),
            f"{len(library.left_out):,}",
        )
    log.info(
        "Generating %s candidates, of %s possible, in %s systems from %s prototypes of %s.",
        *(f"{n:,}" for n in (library.n_candidates, library.n_possible, len(library.systems))),
        f"{library.n_prototypes:,}",
        source.origin.name if source else "the AFLOW set",
    )
    stated = {PROTOTYPES_KEY: source.origin.name if source else ""}
    with (
        write_whole(output) as unfinished,
        pq.ParquetWriter(
            unfinished, LIBRARY_SCHEMA.with_metadata(stated), compression="zstd"
        ) as writer,
        ProgressBar("Generating", library.n_candidates) as progress,
    ):
        for table in in_threads(partial(library.build, plan) for plan in library.plans()):
            writer.write_table(table)
            progress.advance(len(table))
    return library.n_candidates


def holds_guesses(library: str) -> bool:
    """Whether it is a Parquet file of generated crystals."""
    return GENERATED_COLUMN in _schema_of(library).names


def prototypes_of(workspace: Workspace, library: str) -> Snapshot | None:
    """The source that a generated file names, if the workspace still has it."""
    name = (_schema_of(library).metadata or {}).get(PROTOTYPES_KEY.encode(), b"")
    source = stored_snapshot(workspace, name.decode(errors="replace")) if name else None
    return source if source and source.is_whole(workspace) else None


def _schema_of(library: str) -> pa.Schema:
    try:
        return pq.ParquetFile(Path(library).expanduser()).schema_arrow
    except (OSError, pa.ArrowException):
        return pa.schema([])


def generate_snapshot(
    workspace: Workspace, order: GenerationOrder, source: Snapshot | None
) -> Snapshot:
    """The library as a source of the workspace, made again only if the order has changed."""
    asked = order.limit, order.subsystems, order.max_atoms, source and source.origin
    version = xxhash.xxh3_64_hexdigest(repr(asked).encode())

    def batches() -> Iterator[Batch]:
        with workspace.scratch() as scratch:
            write_library(workspace, order, source, scratch / "library.parquet")
            yield from read_path(str(scratch / "library.parquet"))

    origin = Origin(name=f"generated {' '.join(order.patterns)}", version=version)
    return current_snapshot(workspace, origin, batches)


def generate_file(workspace: Workspace, order: GenerationOrder, output: Path) -> int:
    """Check the order, fetch its prototypes and write the library. Returns the count."""
    order.check()
    check_output(output, "is no generated library", PROTOTYPES_KEY, LIBRARY_SCHEMA.names)
    with workspace.in_use() if order.prototypes else nullcontext():
        source = fetch_source(workspace, order.prototypes) if order.prototypes else None
        return write_library(workspace, order, source, output)
