"""Every page of one version of the Materials Project, kept on disk so that a fetch resumes."""

import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xxhash

from matformer.files import write_whole
from storage.remote.mp_client import SORTED, SUMMARY, Collection, Document, SummaryClient
from storage.remote.mp_slices import Filters, narrow_slices
from storage.remote.retries import TransientError, with_retries
from storage.remote.source import Progress

PAGE_SIZE = 1000  # the server's limit
FORMAT_VERSION = 2


class _Page(NamedTuple):
    filters: Filters
    skip: int
    total: int  # of all pages with these filters


class Pages:
    """Pages are named by a hash of all that decides their content, so none is ever stale."""

    def __init__(
        self,
        cache: Path,
        endpoint: str,
        version: str,
        fields: list[str],
        collection: Collection = SUMMARY,
    ) -> None:
        self._cache = cache
        self._endpoint = endpoint
        self._version = version
        self._fields = fields
        self._collection = collection
        self._pages: dict[Path, _Page] = {}

    def download(self, key: str, progress: Progress | None) -> None:
        """Fetch the pages that are missing or damaged, and check the count of rows."""
        with closing(SummaryClient(self._endpoint, key, self._version, self._collection)) as client:
            total = self._plan(client)
            ids: set[str] = set()
            for path, page in self._pages.items():
                documents = _read_page(path)
                if documents is None:
                    documents = with_retries(partial(self._whole_page, client, page))
                    _write_page(path, documents)
                ids.update(document["material_id"] for document in documents)
                if progress:
                    progress(len(ids), total)
        if len(ids) != total:
            self.discard()
            raise TransientError(
                f"The Materials Project sent {len(ids):,} of its {total:,} "
                f"{self._collection.rows}. Run again."
            )

    def documents(self) -> Iterator[Document]:
        for path in self._pages:
            documents = _read_page(path)
            if documents is None:
                raise TransientError(f"{path} was removed or damaged while in use. Run again.")
            yield from documents

    def discard(self) -> None:
        for path in self._pages:
            path.unlink(missing_ok=True)

    def _plan(self, client: SummaryClient) -> int:
        """Name the pages, and give the count of all rows."""
        collection = self._collection

        def count(filters: Filters) -> int:
            return with_retries(partial(client.rows, 0, 1, ["material_id"], filters))[1]

        total = count({})
        if total <= 0:
            raise TransientError(
                f"The Materials Project lists no {collection.rows}. Run again later."
            )
        same = [
            FORMAT_VERSION,
            self._endpoint,
            self._version,
            total,
            self._fields,
            collection.query,
        ]
        prefix, self._pages = f"mp-{collection.name}", {}
        for filters, n_rows in narrow_slices({}, total, collection.axes, collection.depth, count):
            digest = xxhash.xxh3_64_hexdigest(json.dumps([*same, filters]).encode())
            for skip in range(0, n_rows, PAGE_SIZE):
                path = self._cache / f"{prefix}-{digest}-{skip}+{PAGE_SIZE}.json.gz"
                self._pages[path] = _Page(filters, skip, n_rows)
        for outdated in set(self._cache.glob(f"{prefix}-*")) - set(self._pages):
            outdated.unlink()
        return total

    def _whole_page(self, client: SummaryClient, wanted: _Page) -> list[Document]:
        """A short reply is continued where it stopped; a repeated id shows that it had a gap."""
        filters, skip, total = wanted
        if total <= PAGE_SIZE and not SORTED.keys() <= self._collection.query.keys():
            documents, count = client.rows(0, total, self._fields, filters)
            if len(documents) == count == total:  # one whole page needs no order
                return documents
        size = min(PAGE_SIZE, total - skip)
        page: dict[str, Document] = {}
        while len(page) < size:
            n_before = len(page)
            documents, count = client.rows(
                skip + n_before, size - n_before, self._fields, filters | SORTED
            )
            page.update((document["material_id"], document) for document in documents)
            if count != total:
                raise changed_midway()
            if not documents or len(page) != n_before + len(documents):
                raise TransientError(
                    f"The Materials Project sent only {len(page):,} of the {size:,} "
                    f"{self._collection.rows} from row {skip:,} of {total:,}. Run again later."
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
