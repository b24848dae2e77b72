import logging
import shlex
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from flows.messages import to_standard_error
from flows.terminal.ending import MAX_LINES, Ending, command, lines_of, working
from flows.terminal.listings import print_listing
from flows.terminal.quantities import column_of
from flows.terminal.tables import fit, plain_column

log = logging.getLogger("flows.test")
texts = st.builds(lambda text, n: text * n, st.text(max_size=12), st.integers(1, 40))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(texts, st.lists(texts, min_size=1, max_size=12), st.lists(texts, max_size=6))
def test_any_ending_fits_the_screen_as_plain_text(found, names, warnings):
    table = [column_of([{name: name}] * 10, name) for name in names]
    lines = lines_of(Ending(found, table, found, warnings, ["Next: this"]), warnings, 100)
    assert len(lines) <= MAX_LINES and lines[-1].plain == "Next: this"
    assert all(cell_len(line.plain) <= 100 and line.plain.isprintable() for line in lines)


def test_three_warnings_are_shown_and_verbose_has_the_rest():
    ending = Ending("Found.", warnings=["b", "c", "d"])
    brief, whole = (
        [line.plain for line in lines_of(ending, ["a", "e"], 100, verbose=verbose)][2:]
        for verbose in (False, True)
    )
    assert brief == ["Warning: a", "Warning: b", "Warning: c", "--verbose shows 2 more."]
    assert whole == [f"Warning: {each}" for each in "abcde"]


def test_long_text_is_cut_before_a_column_is_left_out():
    columns = [plain_column("id", ["a" * 80 + "-17"]), plain_column("value", [1.5])]
    _, [row], left_out, is_shortened = fit(columns, 40)
    assert row == "a" * 14 + "..." + "a" * 12 + "-17  1.5000" and is_shortened and not left_out


def test_the_least_important_column_goes_first():
    rows = [dict.fromkeys("abc", "x" * 20)]
    columns = [column_of(rows, name, n) for name, n in zip("abc", (0, 5, 1), strict=True)]
    assert fit(columns, 50).left_out == ["b"]


def test_a_wide_listing_names_what_it_leaves_out(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    names = [f"column_{n}" for n in range(6)]
    print_listing(names, [range(6)] * 2)
    out, err = capsys.readouterr()
    assert out.split()[:5] == [*names[:4], "0"] and "no room for column_4, column_5" in err
    print_listing(names, [range(6)])
    assert capsys.readouterr().out.splitlines() == [f"column_{n}  {n}" for n in range(6)]


def test_a_suggested_command_quotes_the_users_words():
    assert command("check", "a b;c", workspace="w s") == "matformer check 'a b;c' --workspace 'w s'"
    assert command("sql", "FROM 'a.parquet'") == "matformer sql \"FROM 'a.parquet'\""
    assert command("FROM '$(a)'") == "matformer " + shlex.quote("FROM '$(a)'")


def test_a_terminal_keeps_warnings_for_the_ending_unless_the_work_fails(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("storage.jobs.progress.SECONDS_BEFORE_BAR", 60)
    with to_standard_error():
        with working("Testing") as held:
            log.info("A fact.")
            log.warning("A doubt.")
        assert held == ["A doubt."] and not capsys.readouterr().err
        with pytest.raises(KeyError), working("Testing"):
            log.warning("A cause.")
            raise KeyError
        with working("Testing", verbose=True):
            log.info("A fact.")
    assert capsys.readouterr().err == "Warning: A cause.\nA fact.\n"
