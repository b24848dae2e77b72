import shutil
from types import SimpleNamespace

import polars as pl
import pytest

from flows.report import write_report
from storage.disk.workspace import Workspace
from tests.flows.report.reading import MARKUP
from tests.libraries import scaled, screen, write_library

MODELS = ["jarvis-formation-energy", "mp-bulk-modulus"]
SYSTEMS = "chemsys IN ('O-Ti', 'Li-O-Ti', 'Li-O-P-Ti', 'Ti')"


@pytest.fixture(scope="module")
def browser():
    """For a module only: Playwright holds the thread's event loop, which Prefect needs."""
    from playwright.sync_api import sync_playwright

    found = shutil.which("chromium") or shutil.which("chromium-browser")
    if not found:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=found, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture
def show(browser):
    """Opens a run's report, which must neither complain nor ask for anything."""
    page, events, opened = browser.new_page(offline=True), [], []
    page.set_default_timeout(60_000)
    page.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(repr(event)))

    def open_report(folder, run, only=(), *, unfolded=True):
        opened.append(write_report(folder, run, only=only).as_uri())
        page.goto(opened[-1])
        if run.n_ranked:
            page.wait_for_selector("body[data-ready]")
        if unfolded:
            page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
        return page

    yield open_report
    page.close()
    assert events == opened


@pytest.fixture(scope="session")
def oxides(shared):
    """Small crystals of Li, O, P and Ti: a third and the quaternaries are new, the rest known."""
    numbers = pl.col("numbers").list
    table = pl.read_parquet(shared / "data/jarvis_2021.parquet").filter(
        numbers.set_difference([3, 8, 15, 22]).list.len() == 0, numbers.len() <= 16
    )
    is_new = (pl.int_range(pl.len()) % 3 == 0) | (numbers.n_unique() == 4)
    new, known = (table.sort("id").filter(rows).to_dicts() for rows in (is_new, ~is_new))
    new = [row | {"id": row["id"] + MARKUP * (n % 2)} for n, row in enumerate(new)]
    return SimpleNamespace(new=new, known=known)


@pytest.fixture(scope="session")
def full(tmp_path_factory, oxides):
    """A run in which every filter removes something, against a hull of two sources."""
    folder, first = tmp_path_factory.mktemp("full"), oxides.new[0]
    odd = [
        scaled(first, 0, id=MARKUP),
        scaled(first, 1.6, id="swollen"),
        *(row | {"id": f"copy-{n}"} for n, row in enumerate(oxides.new[:12])),
        *oxides.known[:12],
    ]
    workspace = Workspace(folder / "workspace")
    run = screen(
        workspace,
        write_library(folder / "<b>library.parquet", oxides.new + odd),
        models=MODELS,
        hull=[write_library(folder / f"<b>{n}.parquet", oxides.known[n::2]) for n in (0, 1)],
        min_ewt=0.255,
        where=f"{SYSTEMS} AND id != '<img src=x>'",
        order_by="p_stable DESC -- <img src=x>",
    )
    return workspace, run
