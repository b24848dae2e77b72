"""The stages of a run on a terminal. The display is erased when the run ends."""

import sys
from collections.abc import Callable, Sequence
from threading import Event

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar as Bar
from rich.table import Table
from rich.text import Text

from storage.jobs.progress import WRITING, ProgressBar, duration

SECONDS_BETWEEN_FRAMES = 0.25
N_FINISHED, N_MESSAGES = 12, 2  # the latest of each are shown
LABEL_WIDTH, BAR_WIDTH, MESSAGE_LENGTH = 32, 10, 280


def draw_until(closed: Event, open_bars: Callable[[], Sequence[ProgressBar]]) -> None:
    """Draw the open bars on standard error. What is printed meanwhile appears above them."""
    live = Live(
        console=Console(stderr=True, markup=False, highlight=False, emoji=False),
        auto_refresh=False,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    with WRITING:
        live.start()
    try:
        while bars := open_bars():
            with WRITING:
                live.update(frame(bars), refresh=True)
            if closed.wait(SECONDS_BETWEEN_FRAMES):
                return
    finally:
        with WRITING:
            live.stop()


def frame(bars: Sequence[ProgressBar]) -> RenderableType:
    """List the finished stages, then those under way, then the latest messages."""
    table = Table.grid(padding=(0, 1))
    table.add_column(width=LABEL_WIDTH, no_wrap=True)
    table.add_column(width=BAR_WIDTH)
    table.add_column()
    under_way = {bar.label for bar in bars}
    finished = [each for each in [*bars[0].finished.items()] if each[0] not in under_way]
    for label, seconds in finished[-N_FINISHED:]:
        table.add_row(_text(label), "done", duration(seconds), style="dim")
    for bar in [*bars[1:], bars[0]]:
        line = Bar(bar.total, bar.done, BAR_WIDTH) if bar.total else ""
        table.add_row(_text(bar.label), line, _text(bar.status()))
    messages = (_text(each[:MESSAGE_LENGTH]) for each in bars[0].messages[-N_MESSAGES:])
    return Group(table, *messages)


def _text(words: str) -> Text:
    """A file's name in a label must not steer the terminal."""
    return Text("".join(c if c.isprintable() else "?" for c in words))
