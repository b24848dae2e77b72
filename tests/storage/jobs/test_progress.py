import logging
import re
import sys
import time

from storage.jobs import progress
from storage.jobs.progress import ProgressBar


def test_a_log_gets_occasional_lines_with_the_rate_and_the_time_left(monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with caplog.at_level(logging.INFO, "storage"), ProgressBar("Scoring", 100_000) as bar:
        for _ in range(30):
            clock[0] += 1
            bar.advance(1000)
    assert caplog.messages == ["Scoring: 20,000 of 100,000 crystals, 1,000 a second, 01:20 left"]


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", 0)
    with ProgressBar("Scoring", 10) as bar:
        time.sleep(0.15)  # a bar is drawn ten times a second at most
        bar.advance(4)
        assert re.search(r"Scoring:  40%.* 4/10", capsys.readouterr().err)
        time.sleep(0.15)
        bar.move_to(18, 20, "epoch 3")
        assert re.search(r"Scoring:  90%.* 18/20.*epoch 3", capsys.readouterr().err)
