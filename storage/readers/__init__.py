"""Crystals from files, folders, globs, archives and tables."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from storage.disk.batch import Batch
from storage.readers.assemble import BATCH_SIZE, empty_batch, joined
from storage.readers.listing import list_source
from storage.readers.notes import forget_notes
from storage.readers.workers import run_in_order

__all__ = ["list_files", "read_path"]


def list_files(source: str) -> list[Path]:
    """The files that reading a source opens, sorted, with those that its tables name."""
    listing = list_source(source)
    files = {file.content for file in listing.inputs()} | listing.named_by_tables
    # A broken link has no size or time to compare.
    return sorted(path for path in files if isinstance(path, Path) and path.exists())


def read_path(source: str, *, batch_size: int = BATCH_SIZE, n_workers: int = 1) -> Iterator[Batch]:
    """Stream the crystals of a file, folder, glob or archive, always in the same order."""
    forget_notes()
    listing = list_source(source)
    hidden = [empty_batch(listing.n_skipped)] if listing.n_skipped else []
    batches = run_in_order(listing.inputs(), len(listing.paths), n_workers, batch_size)
    return joined(chain(batches, hidden), batch_size)
