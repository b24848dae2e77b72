"""What a repeated run says is new, what left and why."""

from flows.report.changes import compare_with_earlier
from flows.report.page import render
from tests.flows.report.reading import MARKUP, words_of
from tests.libraries import column, scaled, screen, write_library

BEST_FIRST = "SELECT id FROM latest_rankings"


def reasons(moves):
    return {move.id: move.reason for move in moves}


def test_a_changed_library_is_told_crystal_by_crystal(workspace, tmp_path, rows):
    path, by_id = tmp_path / "library.parquet", {row["id"]: row for row in rows[:20]}
    first = screen(workspace, write_library(path, list(by_id.values())))
    assert compare_with_earlier(workspace, first) is None
    renamed, broken, swollen, replaced, _, *next_ones = column(workspace, BEST_FIRST)
    by_id[renamed] = by_id[renamed] | {"id": MARKUP}
    by_id[broken], by_id[swollen] = scaled(by_id[broken], 0), scaled(by_id[swollen], 2)
    by_id[replaced] = by_id.pop(next_ones[-1]) | {"id": replaced}
    second = screen(workspace, write_library(path, list(by_id.values())))

    found = compare_with_earlier(workspace, second, n_top=5)
    left, entered = reasons(found.left), reasons(found.entered)
    assert list(left) == [renamed, broken, swollen, replaced]
    assert left[renamed] == "It is no longer in the library."
    assert left[broken].startswith("It could not be read: ")
    assert "unlike the training data" in left[swollen]
    assert "It fell from rank 4" in left[replaced] and "energy changed from" in left[replaced]
    assert list(entered) == [MARKUP, *next_ones[:3]]
    assert entered[MARKUP] == "It is new in the library."
    assert entered[next_ones[0]].startswith("It rose from rank 6 to 3. Candidates above it left")
    assert found.sentence.endswith("4 crystals have entered the top 5, and 4 left it.")
    assert "The library has been updated." in found.differences

    told = words_of(render(workspace, second), '<section id="changes"', "</section>")
    assert f"It is new in the library. {MARKUP}" in told and "No longer at the top (4)" in told


def test_a_changed_condition_is_the_reason_and_the_same_question_is_preferred(workspace, library):
    first = screen(workspace, library)
    best = column(workspace, BEST_FIRST)[0]
    narrowed = screen(workspace, library, where=f"id != '{best}'")
    found = compare_with_earlier(workspace, narrowed)
    assert reasons(found.left) == {best: f"It did not meet the condition id != '{best}'."}
    assert found.differences == [f"The condition (--where) changed from none to id != '{best}'."]

    again = compare_with_earlier(workspace, screen(workspace, library))
    assert again.earlier == first and again[2:] == ([], [], [])
    assert "no crystal has entered or left" in again.sentence


def test_another_library_or_a_damaged_run_is_not_compared(workspace, library, tmp_path, rows):
    screen(workspace, library).files(workspace)["predictions"][0].unlink()
    screen(workspace, write_library(tmp_path / "other.parquet", rows[:5]))
    assert compare_with_earlier(workspace, screen(workspace, library)) is None
    replaced = screen(workspace, write_library(tmp_path / "other.parquet", rows[5:10]))
    assert compare_with_earlier(workspace, replaced) is None
