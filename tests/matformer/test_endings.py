"""A command that is interrupted or killed ends, and leaves no file or process."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import pytest

from matformer import files
from tests.libraries import clean_environment, wait_until
from tests.processes import MATFORMER, descendants, run, started, wait_for_end_of

PROGRAM = """
import ctypes, subprocess, sys, tempfile, threading, time
from pathlib import Path
from matformer.files import write_whole
from matformer.numerics.ending import run_watched

def ready():
    print(flush=True)

def command():
    tempfile.mkdtemp()
    with write_whole(Path(sys.argv[1])) as partial:
        partial.write_text("half")
{}

run_watched(command)
"""
STATES = {
    "waiting": "ready(); time.sleep(600)",
    "a thread that goes on": "threading.Thread(target=time.sleep, args=(600,)).start()\n"
    "ready(); time.sleep(600)",
    "a library that swallows it": "while True:\n    try: ready(); time.sleep(600)\n"
    "    except BaseException: pass",
    "a library that rewords it": "try: ready(); time.sleep(600)\n"
    "except BaseException: raise ImportError",
    "a child that ignores it": "subprocess.Popen(['sh', '-c', "
    "'trap \"\" INT TERM; echo; exec sleep 600']).wait()",
}
HOLDING_THE_GIL = """\
mutex, libc = ctypes.create_string_buffer(128), ctypes.PyDLL(None)
libc.pthread_mutex_init(mutex, None); libc.pthread_mutex_lock(mutex)
ready(); libc.pthread_mutex_lock(mutex)"""


@contextmanager
def writing(tmp_path, state):
    """A program that is in this state half way through replacing a file."""
    (tmp_path / "output").write_text("earlier")
    program = PROGRAM.format(textwrap.indent(state, 8 * " "))
    with started(
        *(sys.executable, "-c", program, tmp_path / "output"),
        env=clean_environment(TMPDIR=str(tmp_path)),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.readline()
        assert len(list(tmp_path.iterdir())) == 3
        others = descendants(process)
        yield process
        assert process.communicate(timeout=60)[1] == ""
        wait_for_end_of(others)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("state", STATES)
def test_ctrl_c_ends_a_command_whatever_it_does(tmp_path, state):
    with writing(tmp_path, STATES[state]) as process:
        os.killpg(process.pid, signal.SIGINT)
    assert process.returncode == 130


def test_ctrl_c_ends_a_command_that_python_cannot_reach(tmp_path):
    with writing(tmp_path, HOLDING_THE_GIL) as process:
        os.killpg(process.pid, signal.SIGINT)
    assert process.returncode in (130, -signal.SIGKILL)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL, signal.SIGHUP])
def test_a_killed_command_leaves_no_hidden_file(tmp_path, ending):
    with writing(tmp_path, STATES["waiting"]) as process:
        os.killpg(process.pid, ending)
    assert process.returncode != 0


@pytest.mark.slow
def test_a_killed_generate_leaves_nothing(tmp_path):
    with started(*MATFORMER, "generate", "Li-*-*-O", "-o", tmp_path / "made.parquet") as process:
        wait_until(lambda: any(tmp_path.iterdir()), "the unfinished file", 300)
        others = descendants(process)
        process.kill()
        wait_for_end_of(others)
    assert list(tmp_path.iterdir()) == []


def test_the_next_writer_removes_only_what_a_dead_one_left(tmp_path):
    script = "import sys, pathlib, matformer.files as f\n"
    script += "f.signed_path(pathlib.Path(sys.argv[1]), '.', '.partial').touch()"
    run(sys.executable, "-c", script, tmp_path)
    [abandoned] = tmp_path.iterdir()
    other_digit = "0" if abandoned.name[20] != "0" else "1"
    lookalike = tmp_path / (abandoned.name[:20] + other_digit + abandoned.name[21:])
    in_progress = files.signed_path(tmp_path, ".", ".partial")
    for path in (lookalike, in_progress):
        path.touch()
    with files.write_whole(tmp_path / "output") as partial:
        partial.touch()
    assert set(tmp_path.iterdir()) == {lookalike, in_progress, tmp_path / "output"}
