"""Every page of one version of the Materials Project, kept on disk so that a fetch resumes."""

import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import xxhash

from matformer.files import write_whole
from storage.remote.mp_client import QUERY, Document, SummaryClient
from storage.remote.retries import TransientError, with_retries
from storage.remote.source import Progress

PAGE_SIZE = 1000  # the server's limit
FORMAT_VERSION = 1


class Pages:
    """Pages are named by a hash of all that decides their content, so none is ever stale."""

    def __init__(self, cache: Path, endpoint: str, version: str, fields: list[str]) -> None:
        self._cache = cache
        self._endpoint = endpoint
        self._version = version
        self._fields = fields
        self._paths: list[Path] = []

    def download(self, key: str, progress: Progress | None) -> None:
        """Fetch the pages that are missing or damaged, and check the count of rows."""
        with closing(SummaryClient(self._endpoint, key, self._version)) as client:
            _, total = with_retries(partial(client.rows, 0, 1, ["material_id"]))
            if total <= 0:
                raise TransientError("The Materials Project lists no materials. Run again later.")
            self._name_pages(total)
            ids: set[str] = set()
            for number, path in enumerate(self._paths):
                documents = _read_page(path)
                if documents is None:
                    skip = number * PAGE_SIZE
                    documents = with_retries(partial(self._whole_page, client, skip, total))
                    _write_page(path, documents)
                ids.update(document["material_id"] for document in documents)
                if progress:
                    progress(len(ids), total)
        if len(ids) != total:
            self.discard()
            raise TransientError(
                f"The Materials Project sent {len(ids):,} of its {total:,} materials. Run again."
            )

    def documents(self) -> Iterator[Document]:
        for path in self._paths:
            documents = _read_page(path)
            if documents is None:
                raise TransientError(f"{path} was removed or damaged while in use. Run again.")
            yield from documents

    def discard(self) -> None:
        for path in self._paths:
            path.unlink(missing_ok=True)

    def _name_pages(self, total: int) -> None:
        content = [FORMAT_VERSION, self._endpoint, self._version, total, self._fields, QUERY]
        prefix = f"mp-page-{xxhash.xxh3_64_hexdigest(json.dumps(content).encode())}"
        self._paths = [
            self._cache / f"{prefix}-{skip}+{PAGE_SIZE}.json.gz"
            for skip in range(0, total, PAGE_SIZE)
        ]
        for outdated in set(self._cache.glob("mp-page-*")) - set(self._paths):
            outdated.unlink()

    def _whole_page(self, client: SummaryClient, skip: int, total: int) -> list[Document]:
        """A short reply is continued where it stopped; a repeated id shows that it had a gap."""
        size = min(PAGE_SIZE, total - skip)
        page: dict[str, Document] = {}
        while len(page) < size:
            n_before = len(page)
            documents, count = client.rows(skip + n_before, size - n_before, self._fields)
            page.update((document["material_id"], document) for document in documents)
            if count != total:
                raise changed_midway()
            if not documents or len(page) != n_before + len(documents):
                raise TransientError(
                    f"The Materials Project sent only {len(page):,} of the {size:,} materials "
                    f"from row {skip:,} of {total:,}. Run again later."
                )
        return list(page.values())


def changed_midway() -> TransientError:
    return TransientError("The Materials Project changed during the download. Run again.")


def _write_page(path: Path, documents: list[Document]) -> None:
    with write_whole(path) as partial_path:
        partial_path.write_bytes(gzip.compress(json.dumps(documents).encode(), compresslevel=1))


def _read_page(path: Path) -> list[Document] | None:
    try:
        return json.loads(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, ValueError, zlib.error):
        return None
