"""What every remote source offers, and the folder in which it keeps its downloads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from filelock import FileLock

from matformer.errors import MatformerError
from matformer.files import PARTIAL_SUFFIX
from storage.disk.batch import Batch

# Called with how much is downloaded and the total (0 if unknown), in rows or in bytes.
Progress = Callable[[int, int], None]


class RemoteSource(Protocol):
    name: str
    energy_scale: str  # energies are comparable only between sources that share it
    credit: str

    def version(self) -> str:
        """Changes when the rows do. Costs at most one small request."""

    def batches(self, cache: Path, progress: Progress | None = None) -> Iterator[Batch]:
        """Download what the folder `cache` lacks, check it, and only then yield the rows."""


@contextmanager
def filling(cache: Path) -> Iterator[None]:
    """Be the only writer of `cache`, and report a fault of its disk in one line."""
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / ".lock"):
            for left_by_a_kill in cache.glob(f".*{PARTIAL_SUFFIX}"):
                left_by_a_kill.unlink()
            yield
    except OSError as error:
        raise MatformerError(
            f"Cannot write to {cache}: {error.strerror or error}. "
            "Free some space or choose another workspace, then run again."
        ) from None
