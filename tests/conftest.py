import gc
import logging
import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings

pytest_plugins = ["tests.fixtures", "tests.storage.remote.fixtures", "tests.wheel"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# Test processes share the cores, where threads that wait by spinning would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

# Prefect reads this when it is imported, and no test may see a developer's own profile or database.
os.environ["PREFECT_HOME"] = (_prefect_home := TemporaryDirectory()).name
os.environ.pop("PREFECT_API_URL", None)

# Whether a test is the first to compile a kernel is chance, and must not change what it prints.
logging.getLogger("matformer.numerics.jit").disabled = True

SHARED = Path(__file__).resolve().parents[2] / "shared"

# No test downloads weights, or finds those of an earlier download.
os.environ["MATFORMER_WEIGHTS"] = str(SHARED / "weights")
os.environ["MATFORMER_WEIGHTS_MIRROR"] = "none"

serving = ExitStack()


@pytest.fixture(scope="session")
def shared():
    """The reference data beside the checkout, read in place."""
    if not SHARED.is_dir():
        pytest.skip(f"the reference data is not at {SHARED}")
    return SHARED


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests in one process, and all that use Prefect's temporary server in one.

    Those go first, and then the files in this folder, so that no long group is left to end alone.
    """
    for item in items:
        group = "prefect" if is_served(item) else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: (not is_served(item), item.path.parent != Path(__file__).parent))


def is_served(item):
    return "prefect_server" in item.fixturenames


@pytest.fixture(scope="session")
def prefect_server():
    """The URL of one temporary server, on which flows that are called in this process run."""
    from prefect.settings import get_current_settings
    from prefect.testing.utilities import prefect_test_harness

    with serving:
        serving.enter_context(prefect_test_harness(server_startup_timeout=240))
        yield get_current_settings().api.url


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(nextitem):
    """End the server after its last test, since the others expect a machine that has none."""
    try:
        return (yield)
    finally:
        if not (nextitem and is_served(nextitem)):
            serving.close()


def forbid_skipping(report):
    """Under CI, a test that lacks a program or data fails. One for other hardware still skips."""
    marks = set(getattr(report, "keywords", ()))
    is_excused = hasattr(report, "wasxfail") or marks & {"gpu", "skipif"}
    if os.environ.get("CI") and report.skipped and not is_excused:
        report.outcome, report.longrepr = "failed", f"CI allows no skip. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return forbid_skipping((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return forbid_skipping((yield))


def pytest_collection_finish():
    """Or every full collection of garbage would walk the millions of objects that imports made."""
    gc.freeze()


def pytest_runtest_setup(item):
    for marker in item.iter_markers("gpu"):
        from matformer.numerics.devices import list_gpus

        [n_needed] = marker.args or [1]
        if (n_found := len(list_gpus()[0])) < n_needed:
            pytest.skip(f"needs {n_needed} GPU{'s' * (n_needed > 1)}, and PyTorch sees {n_found}")
