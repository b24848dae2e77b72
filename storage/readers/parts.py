"""A crystal that has its id and awaits parsing: the unit of work that processes share."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from matformer.crystal.crystals import Crystal
from matformer.errors import CrystalError
from storage.readers.assemble import Record
from storage.readers.found import Found, NoStructures, attempt, settled
from storage.readers.notes import tell_once


class Part(NamedTuple):
    id: str
    place: str
    parse: Callable[[], Crystal]
    columns: Mapping[str, Any] = {}
    types: Mapping[str, pa.DataType] = {}
    size: int = 0  # bytes that it holds, roughly

    def record(self) -> Record:
        return Record(self.id, attempt(self.parse), self.columns, self.place)


def refusal(name: str, fault: CrystalError) -> Part:
    return Part(name, name, partial(settled, CrystalError(fault.reason, fault.message)))


def parts_of(name: str, found: Iterator[Found], *, is_collection: bool = False) -> Iterator[Part]:
    """A file's only crystal takes the file's name. Several take their own ids, else `name@3`."""
    held: Found | None = None
    number = 0
    try:
        for number, each in enumerate(found, 1):
            tell_once(name, each.note)
            if held:
                yield _one_of_several(name, held, number - 1)
            held = each
    except NoStructures:
        raise
    except CrystalError as fault:
        if not held:
            raise
        yield _one_of_several(name, held, number)
        message = f"{fault.message} Nothing after structure {number} was read."
        yield refusal(name, CrystalError(fault.reason, message))
        return
    if held and (number > 1 or is_collection):
        yield _one_of_several(name, held, number)
    elif held:
        yield Part(name, name, held.parse, held.columns, size=held.size)


def _one_of_several(name: str, found: Found, number: int) -> Part:
    place = f"{name}, {found.place or f'structure {number}'}"
    columns = {key: value for key, value in found.columns.items() if key.lower() != "id"}
    own_id = found.id or f"{name}@{found.label or number}"
    return Part(own_id, place, found.parse, columns, size=found.size)
