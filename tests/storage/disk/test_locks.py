import subprocess
import sys
import threading

import pytest

from storage.disk import locks
from storage.disk.locks import Busy, hold_lock
from tests.processes import started

HOLDER = """
import pathlib, sys
from storage.disk import locks
locks.fcntl = locks.fcntl if sys.argv[2] == "flock" else None
with locks.hold_lock(pathlib.Path(sys.argv[1]), None):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(params=["flock", "filelock"], autouse=True)
def kind(request, monkeypatch):
    if request.param == "filelock":
        monkeypatch.setattr(locks, "fcntl", None)
    return request.param


@pytest.mark.parametrize(("first", "second"), [(True, False), (False, True), (False, False)])
def test_only_shared_locks_go_together(tmp_path, first, second):
    path = tmp_path / "lock"
    with hold_lock(path, None, first), pytest.raises(Busy), hold_lock(path, None, second):
        pass
    with hold_lock(path, None, shared=True), hold_lock(path, None, shared=True):
        pass


def test_a_killed_holder_lets_in_one_that_waits(tmp_path, kind):
    path, entered = tmp_path / "lock", threading.Event()

    def wait():
        with hold_lock(path, "its work"):
            entered.set()

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started(sys.executable, "-c", HOLDER, path, kind, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        threading.Thread(target=wait, daemon=True).start()
        assert not entered.wait(0.5)
        holder.kill()
        assert entered.wait(30)
