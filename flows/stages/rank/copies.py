"""Which of a library's crystals repeat each other, and which are in the hull's reference.

The answer is kept under a digest of the shards, so an unchanged library is not searched again.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl
import pyarrow as pa
import xxhash

from flows.stages.rank.references import Reference
from matformer.crystal.crystals import STRUCTURE_SCHEMA, Crystals
from matformer.files import write_whole
from matformer.identity import SIGNATURE_VERSION, Shard, find_copies, signatures_of
from matformer.identity.similar import find_alike
from storage.disk.engine import connect, copy_to, scan
from storage.disk.plans import by_shard, n_planned, positions
from storage.disk.shards import KEY, Rows, as_shard, read_columns, usable_shards
from storage.disk.snapshots import SHARD_SCHEMA, Snapshot
from storage.disk.workspace import Workspace
from storage.jobs.executors import in_threads
from storage.jobs.progress import ProgressBar

if TYPE_CHECKING:
    from storage.disk.engine import Connection

_NO_REFERENCE = f"""
    SELECT 0::BIGINT AS shard, 0::BIGINT AS position, '' AS id, '' AS formula, uuid() AS {KEY},
           0::DOUBLE AS energy
    WHERE false
"""
_PLACE = "(shard << 32) + position"


@dataclass(frozen=True)
class Copies:
    path: Path  # a row for each crystal that is a duplicate or known, by `shard` and `position`

    def read(self, shard: int, n_rows: int) -> pl.DataFrame:
        """`duplicate_of`, `known_as` and `known_energy` for each row of a structure shard."""
        marked = _read(self.path).filter(pl.col("shard") == shard)
        rows = pl.select(position=pl.int_range(n_rows)).lazy()
        joined = rows.join(marked, on="position", how="left", maintain_order="left")
        energy = pl.col("known_energy").replace(float("inf"), None)  # of a source that gives none
        return joined.drop("shard", "position").with_columns(energy).collect()


def library_copies(
    workspace: Workspace,
    library: Snapshot,
    references: Sequence[Reference] = (),
    *,
    lowest_first: bool = False,
) -> Copies:
    """Copies are duplicates of the one with the smallest cell, and then the lowest id.

    A crystal that the references hold several times is known as the one of lowest energy.

    A library of refined cells comes `lowest_first`. Two descents into one minimum agree only
    roughly, so its crystals are compared loosely, and the first copy is the one that is kept.
    """
    sources = [(library, ""), *references]
    content = [(column, [shard.file for shard in source.shards]) for source, column in sources]
    digest = xxhash.xxh3_128_hexdigest(
        json.dumps([SIGNATURE_VERSION, content, *[0] * lowest_first]).encode()
    )
    folder = workspace.copies / digest
    if stored := usable_shards(folder):
        return Copies(stored[0])
    paths = [path for source, _ in sources for path in source.paths(workspace)]
    with workspace.scratch() as scratch:
        plan, found, marks = (scratch / f"{name}.parquet" for name in ("plan", "found", "marks"))
        with connect(workspace) as connection:
            _create_views(connection, workspace, library, references)
            _write_plan(connection, plan)
        compare = _compare_loosely if lowest_first else partial(_compare, scratch=scratch)
        compare(plan, paths, len(library.shards)).write_parquet(found)
        with connect(workspace) as connection:
            _create_views(connection, workspace, library, references)
            _write_marks(connection, plan, found, marks, "place" if lowest_first else "n_atoms, id")
        marks = as_shard(marks)
        with write_whole(folder / marks.name) as finished:
            marks.rename(finished)
    return Copies(folder / marks.name)


def _create_views(
    connection: Connection, workspace: Workspace, library: Snapshot, references: Sequence[Reference]
) -> None:
    """Shards count through the library and then the references."""
    parts, first = [_NO_REFERENCE], len(library.shards)
    for each in references:
        columns = f"shard + {first}, position, id, formula, {KEY}, energy"
        parts.append(f"SELECT {columns} FROM ({each.rows(workspace)})")
        first += len(each.source.shards)
    # One ordering is not the crystal, so disordered ones match only each other, and by their keys.
    is_ordered = "n_orderings IS NULL" if library.disorder else "true"
    connection.execute(f"""
        CREATE VIEW reference AS {" UNION ALL ".join(parts)};
        CREATE VIEW given AS
        SELECT file_index::BIGINT AS shard, file_row_number AS position, id, formula, n_atoms,
               {KEY}, {is_ordered} AS is_ordered
        FROM {scan(library.paths(workspace))};
        CREATE VIEW library AS FROM given WHERE is_ordered
    """)


def _write_plan(connection: Connection, plan: Path) -> None:
    """The crystals whose geometry must be compared: those that share a formula with another."""
    connection.execute(f"""
        CREATE TABLE others AS FROM reference WHERE {KEY} NOT IN (SELECT {KEY} FROM library);
        CREATE TABLE shared AS
        SELECT formula FROM (
            SELECT hash(formula) AS formula, true AS own FROM library
            UNION ALL SELECT hash(formula), false FROM others
        ) GROUP BY formula HAVING count(*) > 1 AND bool_or(own)
    """)
    compared = """
        SELECT shard, position, id, energy FROM (
            SELECT shard, position, formula, NULL AS id, NULL AS energy FROM library
            UNION ALL SELECT shard, position, formula, id, energy FROM others
        ) WHERE hash(formula) IN (FROM shared) ORDER BY shard, position
    """
    copy_to(connection, compared, plan)


def _compare(plan: Path, paths: list[Path], n_own: int, scratch: Path) -> pl.DataFrame:
    """What `find_copies` gives, with every number a row of the plan."""
    jobs = (
        partial(_sign, paths[shard], positions(rows), scratch / f"{shard}.arrow", shard < n_own)
        for shard, rows in by_shard(plan)
    )
    library: list[Shard] = []
    reference: list[Shard] = []
    with ProgressBar("Finding duplicates", n_planned(plan)) as progress:
        for shard, is_own in in_threads(jobs):
            (library if is_own else reference).append(shard)
            progress.advance(shard.n_rows)
        energies = _read(plan).select("energy").drop_nulls().collect()["energy"].to_numpy()
        found = find_copies(library, reference, scratch, energies)
    return found.with_columns(pl.col("known_as") + sum(shard.n_rows for shard in library))


def _compare_loosely(plan: Path, paths: list[Path], _: int) -> pl.DataFrame:
    names = ["formula", *STRUCTURE_SCHEMA.names]
    parts = [read_columns(paths[shard], names, positions(rows)) for shard, rows in by_shard(plan)]
    table = pa.concat_tables(parts or [SHARD_SCHEMA.empty_table().select(names)])
    energies = _read(plan).select("energy").collect()["energy"]
    return find_alike(Crystals.from_arrow(table), table["formula"].to_pylist(), energies.to_list())


def _sign(structures: Path, rows: Rows, output: Path, is_own: bool) -> tuple[Shard, bool]:
    """The shard that is returned holds only paths, so that memory does not grow with them."""

    def crystals(rows: Rows) -> Crystals:
        return Crystals.from_arrow(read_columns(structures, STRUCTURE_SCHEMA.names, rows))

    def stored() -> pl.DataFrame:
        return pl.read_ipc(output.read_bytes())

    signatures_of(crystals(rows)).with_columns(position=rows).write_ipc(output)
    shard = Shard(
        len(rows),
        lambda: stored().drop("position"),
        lambda: crystals(stored()["position"].to_numpy()),
    )
    return shard, is_own


def _write_marks(
    connection: Connection, plan: Path, found: Path, output: Path, preference: str
) -> None:
    """A `crystal` is named by the place of its first copy. One join a step bounds the memory."""
    connection.execute(f"""
        CREATE VIEW plan AS
        SELECT file_row_number AS row, {_PLACE} AS place, id, energy FROM {scan([plan])};
        CREATE VIEW found AS FROM {scan([found])};

        CREATE TABLE firsts AS
        SELECT found.row, place AS crystal FROM found JOIN plan ON copy_of = plan.row;
        CREATE TABLE repeats AS
        SELECT place, crystal FROM firsts JOIN plan USING (row)
        UNION ALL SELECT DISTINCT crystal, crystal FROM firsts;
        CREATE TABLE members AS
        SELECT place, crystal, id, n_atoms FROM library JOIN repeats ON place = {_PLACE};
        CREATE TABLE duplicates AS
        SELECT place, first_value(id) OVER (PARTITION BY crystal ORDER BY {preference}) AS original
        FROM members QUALIFY original != id;
        INSERT INTO duplicates
        SELECT {_PLACE}, min(id) OVER (PARTITION BY formula, {KEY}) AS original
        FROM given WHERE NOT is_ordered QUALIFY original != id;

        CREATE TABLE alike AS
        SELECT found.row, id, energy FROM found JOIN plan ON known_as = plan.row;
        CREATE TABLE matches AS
        SELECT place, alike.id, alike.energy FROM alike JOIN plan USING (row);
        INSERT INTO matches
        SELECT place, id, energy
        FROM (SELECT {_PLACE} AS place, {KEY} FROM library) JOIN reference USING ({KEY});
        CREATE TABLE grouped AS
        SELECT coalesce(crystal, place) AS crystal, id, energy
        FROM matches LEFT JOIN repeats USING (place);
        CREATE TABLE lowest AS
        FROM grouped QUALIFY row_number() OVER (PARTITION BY crystal ORDER BY energy, id) = 1;
        CREATE TABLE known AS
        SELECT coalesce(place, crystal) AS place, id, energy
        FROM lowest LEFT JOIN repeats USING (crystal);

        CREATE TABLE marks AS FROM duplicates FULL JOIN known USING (place)
    """)
    marks = """
        SELECT place >> 32 AS shard, place & 4294967295 AS position, original AS duplicate_of,
               id AS known_as, energy AS known_energy
        FROM marks ORDER BY place
    """
    copy_to(connection, marks, output)


def _read(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)
