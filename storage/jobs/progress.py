"""Progress with a rate and the time left: a bar on a terminal, else an occasional log line."""

import logging
import sys
import time
from typing import Self

from tqdm import tqdm

log = logging.getLogger(__name__)

SECONDS_BEFORE_BAR = 1.0
SECONDS_BETWEEN_LINES = 20.0


class ProgressBar:
    def __init__(self, label: str, total: int | None = None, unit: str = "crystals") -> None:
        self._label, self._total, self._unit = label, total, f" {unit}"
        self._done = 0
        self._resumed_at = 0
        self._started = self._logged = time.monotonic()
        self._bar = None
        if sys.stderr.isatty():
            self._bar = tqdm(
                desc=label,
                total=total,
                unit=self._unit,
                delay=SECONDS_BEFORE_BAR,
                smoothing=0.05,
                leave=False,
                dynamic_ncols=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        self._show(self._done + count, "")

    def move_to(self, done: int, total: int | None, note: str = "") -> None:
        """For work that knows its own position, and may have resumed part of the way in."""
        self._total = total
        if self._bar is not None:
            self._bar.total = total
        if not self._done:
            self._done = self._resumed_at = done
            self._started = time.monotonic()
            if self._bar is not None:
                self._bar.n = self._bar.last_print_n = self._bar.initial = done
        self._show(done, note)

    def _show(self, done: int, note: str) -> None:
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._done)
        elif now - self._logged >= SECONDS_BETWEEN_LINES:
            self._logged = now
            rate = (done - self._resumed_at) / max(now - self._started, 1e-9)
            log.info("%s: %s", self._label, self._line(done, rate, note))
        self._done = done

    def _line(self, done: int, rate: float, note: str) -> str:
        share = f"{done:,} of {self._total:,}" if self._total else f"{done:,}"
        pace = f"{rate:,.{0 if rate >= 10 else 1}f} a second"
        parts = [share + self._unit, f"{1 / rate:,.0f} s each" if 0 < rate < 0.5 else pace]
        if self._total and rate > 0:
            parts.append(f"{tqdm.format_interval((self._total - done) / rate)} left")
        return ", ".join(filter(None, [*parts, note]))
