"""Tables whose structures are spread over several columns, as in OPTIMADE's dumps."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from matformer.crystal.crystals import Crystal
from storage.readers.columns import find_id
from storage.readers.found import Found
from storage.readers.parts import Part
from storage.readers.structures.documents import parse_document
from storage.readers.structures.json_stream import load_json

# For each layout, the columns that show it and those that only describe its structures.
_LAYOUTS = {
    ("lattice_vectors", "cartesian_site_positions"): (
        *("species_at_sites", "species", "assemblies", "structure_features", "dimension_types"),
    ),
    ("lattice_mat", "coords"): ("elements", "cartesian"),
    ("lattice", "sites"): (),
}


def spread_columns(names: Sequence[str]) -> list[str]:
    """The columns that together hold the structures; none if the table is of another kind."""
    for marks, others in _LAYOUTS.items():
        if set(marks) <= set(names):
            return [name for name in (*marks, *others) if name in names]
    return []


def spread_parts(tables: Iterable[pa.Table], where: str) -> Iterator[Part]:
    number = 0
    for table in tables:
        own = spread_columns(table.column_names)
        id_name = find_id(table.column_names)
        dropped = [*own, id_name] if id_name and id_name.lower() == "id" else own
        types = {each.name: each.type for each in table.schema if each.name not in dropped}
        for row in table.to_pylist():
            number += 1
            found = Found.parsed(partial(_crystal, row, own), None, {})
            given = row[id_name] if id_name else None
            own_id = f"{where}@{number}" if given in (None, "") else str(given)
            values = {name: row[name] for name in types}
            yield Part(own_id, f"{where}, row {number}", found.parse, values, types, found.size)


def _crystal(row: dict[str, Any], own: list[str]) -> Crystal:
    """Some dumps keep a nested field as JSON text."""
    fields = {n: load_json(row[n]) if isinstance(row[n], str) else row[n] for n in own}
    document = without_nulls(row | fields) | {own[0]: without_nulls(fields[own[0]])}
    return parse_document(document)


def without_nulls(value: Any) -> Any:
    """Parquet gives every document the keys that any of them has."""
    if isinstance(value, dict):
        return {key: without_nulls(each) for key, each in value.items() if each is not None}
    return [without_nulls(each) for each in value] if isinstance(value, list) else value
