"""ASE's SQLite databases and trajectories."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from matformer.crystal.crystals import crystal_from_structure
from matformer.errors import CrystalError
from storage.readers.columns import find_id
from storage.readers.found import Found, NoStructures
from storage.readers.inputs import Input, damaged


def find_in_ase(file: Input, kind: str) -> Iterator[Found]:
    with file.as_file() as path:
        try:
            yield from _database(path) if kind == "db" else _trajectory(path)
        except CrystalError:
            raise
        except Exception as error:  # ASE has no error of its own for a damaged file
            raise damaged(error) from None


def _database(path: Path) -> Iterator[Found]:
    from ase.db.sqlite import SQLite3Database

    connect = partial(sqlite3.connect, f"{path.resolve().as_uri()}?mode=ro", uri=True)
    with closing(connect()) as connection:
        if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'systems'").fetchone():
            raise NoStructures("an SQLite file, but no ASE database. Export its structures.")
    database = SQLite3Database(str(path), use_lock_file=False)
    database._connect = connect  # read-only: ASE would create tables that it misses
    for row in database.select():
        atoms = row.toatoms()
        atoms.info["occupancy"] = row.data.get("occupancy", {})
        yield _found(atoms, row.key_value_pairs | {"energy": row.get("energy")}, f"row {row.id}")


def _trajectory(path: Path) -> Iterator[Found]:
    from ase.io.trajectory import TrajectoryReader

    with path.open("rb") as stream, TrajectoryReader(stream) as frames:
        for index in range(len(frames)):  # iteration would take a damaged frame for the end
            atoms = frames[index]
            results = atoms.calc.results if atoms.calc else {}
            yield _found(atoms, atoms.info | {"energy": results.get("energy")}, "")


def _found(atoms: Any, values: dict[str, Any], place: str) -> Found:
    columns = {str(k): v for k, v in values.items() if isinstance(v, str | int | float)}
    id_key = find_id(columns)
    own_id = str(columns[id_key]) if id_key else None
    found = Found.parsed(partial(crystal_from_structure, atoms), own_id, columns)
    return found._replace(place=place)
