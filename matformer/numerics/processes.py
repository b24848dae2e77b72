"""Worker processes that cannot outlive the one that started them."""

import os
import threading
import time
from contextlib import suppress

import psutil


def end_with_parent(parent: int) -> None:
    """A killed parent cannot stop its workers, so each watches for that itself."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
