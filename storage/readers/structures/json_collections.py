"""The entries of a JSON collection: listed, keyed by id, grouped, or as columns side by side."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple

from storage.readers.columns import is_id_name
from storage.readers.limits import MAX_COLUMNS
from storage.readers.structures.field_names import is_field, is_metadata, preference
from storage.readers.structures.json_records import choice_note, has_crystal, holders, is_crystal
from storage.readers.text import excerpt

Members = Iterable[tuple[str, Any]]  # of an object; a list that is streamed comes as an iterator

_N_PROBED = 200  # items of a streamed list, where no survey tells what it holds
_MAX_LABELS = 10_000_000  # held in memory beside a streamed list


class Entry(NamedTuple):
    key: str | None  # what it is filed under
    record: Any
    note: str = ""


@dataclass
class Survey:
    """What the members of an object hold, which has to be known before the first is read."""

    groups: dict[str, int] = field(default_factory=dict)  # how many entries each holds
    labels: dict[str, Any] = field(default_factory=dict)  # lists and objects without structures
    ids: dict[str, frozenset[str]] = field(default_factory=dict)  # of groups that are objects

    def take_in(self, members: Members) -> "Survey":
        room = _MAX_LABELS
        for key, value in members:
            if isinstance(value, list | Iterator):
                size, is_group, cells = 0, False, []
                for size, item in enumerate(value, 1):
                    is_group = is_group or has_crystal(item)
                    if not is_group and size <= room:
                        cells.append(None if isinstance(item, list) else item)
                if is_group:
                    self.groups[key] = size
                elif len(self.labels) < MAX_COLUMNS:
                    self.labels[key] = cells
                    room -= len(cells)
            elif isinstance(value, dict) and not is_single(value):
                if has_crystal(value):
                    self.groups[key], self.ids[key] = len(value), frozenset(value)
                elif len(self.labels) < MAX_COLUMNS:
                    self.labels[key] = value
        return self

    def versions(self, key: str) -> list[str]:
        """The groups that hold the same crystals as this one, the one to read first."""
        if key not in self.groups or not is_field(key):
            return [key]
        shape = (self.groups[key], self.ids.get(key))
        alike = (k for k, n in self.groups.items() if (n, self.ids.get(k)) == shape and is_field(k))
        return sorted(alike, key=preference)

    def beside(self, key: str) -> tuple[dict[str, list[Any]], str]:
        """The lists with a value for each entry of a list, and a note on any that fits none."""
        size, note = self.groups.get(key), ""
        lists = {k: cells for k, cells in self.labels.items() if isinstance(cells, list)}
        rivals = [k for k, n in self.groups.items() if n == size and k not in self.versions(key)]
        fitting = {}
        for name, cells in lists.items():
            if len(cells) == size and (not rivals or name.startswith(key) or name.endswith(key)):
                fitting[name[:-1] if name[-1:] == "s" and is_id_name(name[:-1]) else name] = cells
            elif size and cells and not is_metadata(name) and not self._fits_another(name, key):
                note = (
                    f"the {len(cells):,} values of '{excerpt(name)}' cannot be matched to the"
                    f" {size:,} entries of '{excerpt(key)}', and are left out."
                )
        return fitting, note

    def _fits_another(self, name: str, key: str) -> bool:
        size = len(self.labels[name])
        return size in self.groups.values() and (
            size != self.groups[key] or any(map(name.startswith, self.groups))
        )


def is_single(value: Any, *, is_listed: bool = False) -> bool:
    """Whether it is one crystal, bare or in a record."""
    return is_crystal(value) or bool(holders(value, is_listed=is_listed))


def entries_of(value: Any, key: str | None = None, *, is_listed: bool = False) -> Iterator[Entry]:
    """At least one: what holds no structure is an entry too, and is rejected."""
    if is_single(value, is_listed=is_listed) or not has_crystal(value):
        yield Entry(key, value)
    elif isinstance(value, dict):
        survey = Survey().take_in(value.items())
        yield from entries_of_members(value.items(), lambda: survey)
    elif is_listed and (row := _as_row(value)):
        yield Entry(key, row)
    else:
        yield from entries_of_items(value)


def entries_of_items(items: Iterable[Any]) -> Iterator[Entry]:
    for item in items:
        yield from entries_of(item, is_listed=True)


def entries_of_members(members: Members, survey: Callable[[], Survey]) -> Iterator[Entry]:
    """Of an object that is no record. `survey` may cost a pass over the file."""
    barren: list[Entry] = []  # failed entries, if others are filed by id beside them
    is_by_id = is_grouped = False
    split: dict[str, list[Any]] = {}
    for key, value in members:
        if isinstance(value, list | Iterator):
            items = iter(value)
            first = list(islice(items, _N_PROBED))
            if any(map(has_crystal, first)) or key in survey().groups:
                is_grouped = is_grouped or not is_field(key)
                rows = chain(first, items)
                if key == "data" and "columns" in (split := survey().labels | split):
                    yield from _split_rows(rows, split)
                else:
                    yield from _listed(key, rows, survey())
            elif key in ("columns", "index"):
                split[key] = [*first, *islice(items, _MAX_LABELS)]
            else:
                if key in survey().labels:
                    sum(1 for _ in items)  # the survey has them
                barren += [] if is_metadata(key) else [Entry(key, [])]
        elif is_single(value):
            is_by_id = True
            yield Entry(key, value)
        elif has_crystal(value):
            is_grouped = is_grouped or not is_field(key)
            yield from _keyed(key, value, survey())
        elif not is_metadata(key):
            barren.append(Entry(key, value))
        if is_by_id:
            yield from barren
            barren.clear()
    if is_grouped:
        ids = frozenset().union(*survey().ids.values())
        for entry in barren:  # but for columns of labels, and plain values such as a seed
            if entry.record is None or (
                isinstance(entry.record, dict) and ids.isdisjoint(entry.record)
            ):
                yield entry


def _listed(key: str, items: Iterable[Any], survey: Survey) -> Iterator[Entry]:
    versions = survey.versions(key)
    if key != versions[0]:
        sum(1 for _ in items)
        return
    lists, note = survey.beside(key)
    note = choice_note(versions) if len(versions) > 1 else note
    for at, item in enumerate(items):
        labels = {name: cells[at] for name, cells in lists.items() if at < len(cells)}
        for entry in entries_of(item, is_listed=True):
            yield _labelled(entry, labels, note)


def _keyed(key: str, group: dict[str, Any], survey: Survey) -> Iterator[Entry]:
    """A group by id, such as a column in pandas' default layout."""
    versions = survey.versions(key)
    if key != versions[0]:
        return
    note = choice_note(versions) if len(versions) > 1 else ""
    columns = {k: cells for k, cells in survey.labels.items() if isinstance(cells, dict)}
    columns = {k: cells for k, cells in columns.items() if not cells.keys().isdisjoint(group)}
    entries = entries_of(group)
    if columns:  # a row may lack its structure
        ids = dict.fromkeys(chain(group, *columns.values()))
        known = survey.ids.values()
        own = (each for each in ids if each in group or not any(each in other for other in known))
        entries = (entry for each in own for entry in entries_of(group.get(each), each))
    for entry in entries:
        labels = {name: cells.get(entry.key) for name, cells in columns.items()}
        yield _labelled(entry, labels, note)


def _labelled(entry: Entry, labels: dict[str, Any], note: str) -> Entry:
    key, record, own_note = entry
    if labels:
        is_record = isinstance(record, dict) and not is_crystal(record)
        record = labels | (record if is_record else {"structure": record})
    return Entry(key, record, own_note or note)


def _split_rows(rows: Iterable[Any], table: dict[str, Any]) -> Iterator[Entry]:
    """pandas' `split` layout."""
    ids, names = map(str, table.get("index", ())), list(map(str, table["columns"]))
    for row in rows:
        record = dict(zip(names, row, strict=False)) if isinstance(row, list) else row
        key = next(ids, None)
        if not is_single(record, is_listed=True) and has_crystal(record):
            # No label shows that it is a record, but the layout does.
            versions = sorted((k for k in record if has_crystal(record[k])), key=preference)
            note = choice_note(versions) if len(versions) > 1 else ""
            for entry in entries_of(record[versions[0]], key):
                yield entry._replace(note=note)
        else:
            yield Entry(key, record)


def _as_row(cells: list[Any]) -> dict[str, Any] | None:
    """A list such as `["mp-1", structure, 1.5]`, as a record."""
    at = [n for n, cell in enumerate(cells) if has_crystal(cell)]
    others = [cell for n, cell in enumerate(cells) if n not in at]
    if len(at) != 1 or not is_single(cells[at[0]]) or len(cells) > MAX_COLUMNS:
        return None
    if not any(isinstance(cell, str | int | float) for cell in others):
        return None
    names = ["id" if isinstance(cells[0], str) else "column_1"]
    names += [f"column_{n}" for n in range(2, len(cells) + 1)]
    names[at[0]] = "structure"
    return dict(zip(names, cells, strict=True))
