import logging
import sys
import time

from rich.console import Console

from storage.jobs import progress
from storage.jobs.progress import ProgressBar, count_step, show_message
from storage.jobs.stage_display import frame


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_status_has_the_rate_and_counts_the_time_left_down(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    bar = ProgressBar("Scoring", 100_000)
    clock[0] = 20
    bar.advance(20_000)
    assert bar.status() == "20,000 of 100,000 crystals, 1,000 a second, 01:20 left"
    clock[0] = 30
    assert bar.status().endswith("1,000 a second, 01:10 left")
    clock[0] = 4000
    assert bar.status().endswith("1:06:40 so far")


def test_resumed_work_does_not_count_towards_the_rate(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    bar = ProgressBar("Training")
    bar.move_to(80, 100)
    clock[0] = 40
    bar.move_to(90, 100, "epoch 3")
    assert bar.status() == "90 of 100 crystals, 4 s each, 00:40 left, epoch 3"


def test_a_log_hears_from_the_middle_of_a_job_and_from_between_stages(monkeypatch, caplog):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    with caplog.at_level(logging.INFO, "storage"), ProgressBar("Screening"):
        with ProgressBar("Relaxing", 1):
            count_step()
            wait_for(lambda: "Relaxing: 0 of 1 crystals, step 1, " in caplog.text)
        caplog.clear()
        wait_for(lambda: "Screening: 00:0" in caplog.text)
    caplog.clear()
    time.sleep(0.05)
    assert not caplog.messages


def test_the_display_lists_stages_and_keeps_names_as_text():
    with ProgressBar("Screening") as run:
        with ProgressBar("Reading [red]\x1b[2J.cif"):
            show_message("[bold]a :smile:")
        with ProgressBar("Scoring", 10) as scoring:
            scoring.advance(4)
            with (console := Console(width=100, color_system=None)).capture() as drawn:
                console.print(frame([run, scoring]))
    reading, scored, _, message = drawn.get().splitlines()
    assert reading.split() == ["Reading", "[red]?[2J.cif", "done", "00:00"]
    assert "4 of 10 crystals" in scored and message == "[bold]a :smile:"


def test_a_terminal_gets_the_display_and_its_streams_back(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", 0)
    streams = sys.stdout, sys.stderr
    with ProgressBar("Scoring", 10):
        wait_for(lambda: "0 of 10 crystals" in capsys.readouterr().err)
        assert sys.stdout is streams[0] and sys.stderr.isatty()
    assert (sys.stdout, sys.stderr) == streams
