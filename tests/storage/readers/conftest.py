import pytest

from tests.storage.readers.samples import read, write


@pytest.fixture(scope="module")
def read_file(tmp_path_factory):
    """Saves text or bytes under a name, and reads that file."""
    folder = tmp_path_factory.mktemp("files")
    return lambda name, content: read(write(folder, {name: content}) / name)
