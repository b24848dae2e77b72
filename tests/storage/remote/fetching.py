"""Fetching a source as the pipeline does."""

import resource
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import pytest

from matformer.errors import MatformerError
from storage.remote import TransientError, open_remote


def fetch(name, cache, **options):
    batches = open_remote(name, **options).batches(cache)
    return [row for batch in batches for row in batch.table.to_pylist()]


def failure(name, cache, match, *, transient, **options):
    """The one-line error that comes before any batch."""
    with pytest.raises(MatformerError, match=match) as caught:
        next(open_remote(name, **options).batches(cache))
    assert isinstance(caught.value, TransientError) == transient
    assert "\n" not in str(caught.value)
    return caught.value


def kept_files(cache):
    return sorted(
        path for path in cache.glob("*") if not path.name.endswith((".lock", ".downloaded"))
    )


@contextmanager
def fetch_until_killed(name, cache, setup=""):
    script = (
        f"import pathlib, sys, storage.remote as remote; {setup}\n"
        "list(remote.open_remote(sys.argv[1]).batches(pathlib.Path(sys.argv[2])))"
    )
    with subprocess.Popen([sys.executable, "-c", script, name, cache]) as process:
        try:
            yield
        finally:
            process.kill()


@contextmanager
def full_disk(n_bytes):
    """The system refuses to let any file grow past `n_bytes`."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # a cut .pyc would outlive the test
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
