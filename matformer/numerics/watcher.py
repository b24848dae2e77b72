"""The process that watches a command. `ending.py` runs it as a script, with no site packages.

Its input has the numbers of the signals that the command gets, one byte each, and lines that say,
in hexadecimal, how the paths of its unfinished files begin. The input ends when the command does.
"""

import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

SECONDS_TO_UNWIND = 1.1  # then the command is told to end at once
SECONDS_TO_OBEY = 0.7  # then it is killed, as when a library holds the GIL
OBEYING = b"!"
_ENDINGS = bytes([signal.SIGINT, signal.SIGTERM])


def watch(command: int) -> None:
    heard = bytearray()

    def listen(until: bytes, seconds: float | None = None) -> None:
        """Return after one of these bytes or that long. Raise `EOFError` if the command ends."""
        started = time.monotonic()
        while not any(byte in heard for byte in until):
            left = None if seconds is None else max(0, started + seconds - time.monotonic())
            if not select.select([0], [], [], left)[0]:
                return
            if not (more := os.read(0, 1 << 16)):
                raise EOFError
            heard.extend(more)

    with suppress(EOFError):
        listen(_ENDINGS)
        listen(b"", SECONDS_TO_UNWIND)
        with suppress(OSError):
            os.write(1, bytes(byte for byte in heard if byte in _ENDINGS))
        listen(OBEYING, SECONDS_TO_OBEY)
        if OBEYING not in heard and os.getppid() == command:
            os.kill(command, signal.SIGKILL)
        listen(b"")
    for line in bytes(byte for byte in heard if byte in b"0123456789abcdef;").split(b";")[:-1]:
        remove_unfinished(Path(os.fsdecode(bytes.fromhex(line.decode()))))


def remove_unfinished(start: Path) -> None:
    """Remove all in a folder whose path begins so. That beginning names one process."""
    with suppress(OSError):
        for path in start.parent.iterdir():
            if not path.name.startswith(start.name):
                continue
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)


if __name__ == "__main__":
    for number in _ENDINGS:  # a batch system sends these to every process of a job
        signal.signal(number, signal.SIG_IGN)
    watch(int(sys.argv[1]))
