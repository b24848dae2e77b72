"""A data set that JARVIS distributes, as a source."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from matformer.errors import MatformerError
from storage.disk.batch import Batch
from storage.readers.assemble import Record, assemble
from storage.remote.datasets import Dataset, File
from storage.remote.figshare import obtain
from storage.remote.figshare_files import DamagedFile, read_records
from storage.remote.service_documents import label, record
from storage.remote.source import Progress, filling

MAX_LOG10_MODULUS = 4.0  # a column that never exceeds this cannot be in GPa
SEED = 123  # of the Matformer paper's splits, which follow ALIGNN's


class JarvisDownload:
    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self.name = dataset.name
        self.energy_scale = dataset.energy_scale
        self.credit = dataset.credit

    def version(self) -> str:
        return "figshare-" + "-".join(str(file.id) for file in self._dataset.files)

    def batches(self, cache: Path, progress: Progress | None = None) -> Iterator[Batch]:
        dataset = self._dataset
        with filling(cache):
            paths = {file: obtain(file, cache, progress) for file in dataset.files}
        has_sides = any(file.split for file in dataset.files)
        types = dict.fromkeys(dataset.labels, pa.float64())
        types |= dict.fromkeys(["split"] if has_sides else dataset.splits, pa.string())
        if dataset.splits or has_sides:
            records = self._benchmark_records(paths)
        else:
            records = (self._record(*row) for row in enumerate(self._entries(paths)))
        yield from assemble(records, types=types)

    def _benchmark_records(self, paths: dict[File, Path]) -> Iterator[Record]:
        """Records with the paper's splits, which depend on the labels of the whole file."""
        dataset = self._dataset
        labels = [self._columns(entry) for entry in self._entries(paths)]
        splits = {
            column: paper_split([row[target] is not None for row in labels], dataset.shares)
            for column, target in dataset.splits.items()
        }
        for name in dataset.maybe_log10:
            labelled = [row for row in labels if row[name] is not None]
            if all(row[name] <= MAX_LOG10_MODULUS for row in labelled):
                for row in labelled:
                    row[name] = 10.0 ** row[name]
        # Repeats go only now: the paper's splits count them, but they would straddle the sides.
        seen: set[str] = set()
        for position, entry in enumerate(self._entries(paths)):
            found = self._record(position, entry)
            if found.id not in seen:
                seen.add(found.id)
                sides = {column: split[position] for column, split in splits.items()}
                yield found._replace(columns=labels[position] | sides)

    def _entries(self, paths: dict[File, Path]) -> Iterator[dict[str, Any]]:
        for file, path in paths.items():
            try:
                for entry in read_records(path, file):
                    yield (entry if isinstance(entry, dict) else {}) | {"split": file.split}
            except DamagedFile as error:
                raise MatformerError(f"{error} Delete {path} and run again.") from None

    def _columns(self, entry: dict[str, Any]) -> dict[str, Any]:
        side = {"split": entry["split"]} if entry["split"] else {}
        return {name: label(entry.get(name)) for name in self._dataset.labels} | side

    def _record(self, position: int, entry: dict[str, Any]) -> Record:
        given = entry.get(self._dataset.id_key)
        name = f"{self.name}#{position + 1}" if given in (None, "") else str(given)
        return record(name, entry.get("atoms"), self._columns(entry))


def paper_split(labelled: Sequence[bool], shares: tuple[int, int, int]) -> list[str | None]:
    """Each row's side, in file order; None for a row with no label or left over by rounding."""
    rows = [row for row, has_label in enumerate(labelled) if has_label]
    random.Random(SEED).shuffle(rows)  # NumPy's generator would give another order
    n_train, n_val, n_test = (len(rows) * share // sum(shares) for share in shares)
    test_start = len(rows) - n_test
    sides = {
        "train": rows[:n_train],
        "val": rows[test_start - n_val : test_start],
        "test": rows[test_start:],
    }
    side_of = {row: side for side, members in sides.items() for row in members}
    return [side_of.get(row) for row in range(len(labelled))]
