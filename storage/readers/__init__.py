"""Crystals from files, folders, globs, archives and tables."""

import glob
from collections.abc import Iterator
from pathlib import Path

from matformer.crystals import crystal_from_structure
from matformer.errors import CrystalError, MatformerError, Reason
from storage.batch import Batch
from storage.readers.assemble import BATCH_SIZE, Record, assemble
from storage.readers.native import native_batch

__all__ = ["list_files", "read_path"]


def list_files(source: str) -> list[Path]:
    """The files that a file, folder or glob stands for, sorted."""
    path = Path(source)
    roots = [path] if path.exists() else map(Path, glob.glob(source, recursive=True))  # noqa: PTH207
    files = sorted(f for root in roots for f in (root, *root.rglob("*")) if f.is_file())
    if not files:
        raise MatformerError(f"{source}: no such file, and no file matches it. Check the path.")
    return files


def read_path(source: str, *, batch_size: int = BATCH_SIZE, n_workers: int = 1) -> Iterator[Batch]:
    """Stream the crystals of a source, always in the same order."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    files = list_files(source)
    for path in (f for f in files if f.suffix == ".parquet"):
        for rows in pq.ParquetFile(path).iter_batches(batch_size):
            table = pa.Table.from_batches([rows])
            yield native_batch(table["id"].to_pylist(), table.drop_columns("id"), path.name)
    records = (_record(f) for f in files if f.suffix != ".parquet")
    yield from assemble(records, batch_size=batch_size)


def _record(path: Path) -> Record:
    import ase.io

    try:
        return Record(path.name, crystal_from_structure(ase.io.read(path)))
    except CrystalError as error:
        return Record(path.name, error)
    except Exception as error:
        return Record(path.name, CrystalError(Reason.UNREADABLE, f"{path.name}: {error!r}"))
