import gc
import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.fixtures", "tests.storage.remote.fixtures", "tests.wheel"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# Test processes share the cores, where threads that wait by spinning would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

# Whether a test is the first to compile a kernel is chance, and must not change what it prints.
logging.getLogger("matformer.numerics.jit").disabled = True

SHARED = Path(__file__).resolve().parents[2] / "shared"

# No test downloads weights, or finds those of an earlier download.
os.environ["MATFORMER_WEIGHTS"] = str(SHARED / "weights")
os.environ["MATFORMER_WEIGHTS_MIRROR"] = "none"


@pytest.fixture(scope="session")
def shared():
    """The reference data beside the checkout, read in place."""
    if not SHARED.is_dir():
        reason = f"the reference data is not at {SHARED}"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


def pytest_collection_finish():
    """Or every full collection of garbage would walk the millions of objects that imports made."""
    gc.freeze()


def pytest_runtest_setup(item):
    for marker in item.iter_markers("gpu"):
        from matformer.numerics.devices import list_gpus

        [n_needed] = marker.args or [1]
        if (n_found := len(list_gpus()[0])) < n_needed:
            pytest.skip(f"needs {n_needed} GPU{'s' * (n_needed > 1)}, and PyTorch sees {n_found}")
