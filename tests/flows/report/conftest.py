import shutil

import pytest

from flows.report import write_report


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
    page.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        page.on(kind, lambda event: events.append(repr(event)))

    def open_report(folder, run):
        opened.append(write_report(folder, run).as_uri())
        page.goto(opened[-1])
        return page

    yield open_report
    page.close()
    assert events == opened
