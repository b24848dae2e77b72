"""The cost of a run's report: the time to write it, its size, and how quickly it responds.

python -m benchmarks.report WORKSPACE

All times are CPU times. Those in the browser are of its main thread, and need `chromium`.
"""

import argparse
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

from flows.report import write_report
from storage.disk.runs import find_run
from storage.disk.workspace import Workspace

N_REPEATS = 5


def time_writing(workspace: Workspace, path: Path) -> None:
    run, seconds = find_run(workspace), []
    for _ in range(1 + N_REPEATS):
        started = time.process_time()
        write_report(workspace, run, path)
        seconds.append(time.process_time() - started)
    print(f"{run.n_ranked:,} ranked, {path.stat().st_size / 1e6:.1f} MB")
    print(f"write: {median(seconds[1:]):.2f} s, and {seconds[0]:.2f} s with the imports")


def time_reading(path: Path) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy() -> float:
            metrics = tools.send("Performance.getMetrics")["metrics"]
            return float(next(each["value"] for each in metrics if each["name"] == "TaskDuration"))

        def open_page() -> None:
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready]")

        actions: dict[str, Callable[[], object]] = {
            "open": open_page,
            "sort": lambda: page.evaluate("document.querySelector('#table th button').click()"),
            "filter and redraw": lambda: page.evaluate("byId('with').value = 'O'; applyFilters()"),
            "open a card": lambda: page.evaluate("openCards([page.crystals[0]])"),
        }
        for name, action in actions.items():
            before = busy()
            action()
            page.wait_for_timeout(1000)  # for the plot, which waits for a pause in typing
            print(f"{name}: {busy() - before:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workspace", type=Path, help="its newest run is reported")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        time_writing(Workspace(parser.parse_args().workspace), path)
        time_reading(path)


if __name__ == "__main__":
    main()
