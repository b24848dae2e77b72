"""Ctrl-C during a DuckDB query, which on its own notices late and reports a `RuntimeError`."""

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENDINGS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def interrupted_by_signals(interrupt: Callable[[], None]) -> Iterator[None]:
    """Call `interrupt` as soon as a signal comes, and let its own handler end the block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    reader, writer = socket.socketpair()

    def watch() -> None:
        while numbers := reader.recv(1):
            if numbers[0] in _ENDINGS:
                received.append(numbers[0])
                interrupt()

    writer.setblocking(False)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(writer.fileno())
    try:
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            writer.close()
            watcher.join()
            reader.close()
    except RuntimeError:
        if received:  # DuckDB ran the handler and dropped what it raised
            signal.raise_signal(received[0])
        raise
