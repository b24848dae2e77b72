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
from storage.remote.source import Progress, own_pages

PAGE_SIZE = 1000  # the server's limit
N_QUIET_PASSES = 8
FORMAT_VERSION = 3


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
        self._is_sorted = SORTED.keys() <= collection.query.keys()
        self._pages: dict[Path, _Page] = {}

    def download(self, key: str, progress: Progress | None) -> None:
        """Fetch the pages that are missing or damaged, and check the count of rows."""
        with closing(SummaryClient(self._endpoint, key, self._version, self._collection)) as client:
            total = self._plan(client)
            ids: set[str] = set()
            fetch = self._whole_page if self._is_sorted else self._whole_slice
            for path, page in self._pages.items():
                documents = _read_page(path)
                if documents is None:
                    documents = with_retries(partial(fetch, client, page))
                    _write_page(path, documents)
                ids.update(document["material_id"] for document in documents)
                if progress:
                    progress(len(ids), total)
        if self._is_sorted and len(ids) != total:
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
            for skip in range(0, n_rows, PAGE_SIZE if self._is_sorted else n_rows):
                path = self._cache / f"{prefix}-{digest}-{skip}+{PAGE_SIZE}.json.gz"
                self._pages[path] = _Page(filters, skip, n_rows)
        for outdated in set(own_pages(self._cache, f"{prefix}-*")) - set(self._pages):
            outdated.unlink()
        return total

    def _whole_page(self, client: SummaryClient, wanted: _Page) -> list[Document]:
        """A short reply is continued where it stopped; a repeated id shows that it had a gap."""
        filters, skip, total = wanted
        size = min(PAGE_SIZE, total - skip)
        page: dict[str, Document] = {}
        while len(page) < size:
            n_before = len(page)
            documents, count = client.rows(skip + n_before, size - n_before, self._fields, filters)
            page.update((document["material_id"], document) for document in documents)
            if count != total:
                raise changed_midway()
            if not documents or len(page) != n_before + len(documents):
                raise TransientError(
                    f"The Materials Project sent only {len(page):,} of the {size:,} "
                    f"{self._collection.rows} from row {skip:,} of {total:,}. Run again later."
                )
        return list(page.values())

    def _whole_slice(self, client: SummaryClient, wanted: _Page) -> list[Document]:
        """The distinct rows of a collection that has no order, and may repeat a row.

        One whole page proves itself. Several may overlap, so they are read until nothing is new.
        """
        filters, _, total = wanted
        found: dict[str, Document] = {}
        n_quiet = 0
        while len(found) < total and n_quiet < N_QUIET_PASSES:
            n_before, n_read = len(found), 0
            while n_read < total:
                size = min(PAGE_SIZE, total - n_read)
                documents, count = client.rows(n_read, size, self._fields, filters)
                if count != total:
                    raise changed_midway()
                if not documents:
                    raise TransientError(
                        f"The Materials Project sent only {n_read:,} of {total:,} "
                        f"{self._collection.rows}. Run again later."
                    )
                if len(documents) == total:
                    return documents
                found |= {json.dumps(each, sort_keys=True): each for each in documents}
                n_read += len(documents)
            n_quiet = n_quiet + 1 if len(found) == n_before else 0
        return list(found.values())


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
