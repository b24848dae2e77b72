import logging
from pathlib import Path

import pytest

from flows.report import try_report
from flows.report.text import file_names, percent
from storage.disk.reports import report_files
from tests.libraries import files_under, screen, spoil


def test_it_reports_the_newest_or_the_named_run_without_the_database(
    workspace, library, command, tmp_path
):
    old, new = screen(workspace, library), screen(workspace, library)
    workspace.database.unlink()
    before = files_under(workspace.runs)
    page = Path(command("report").out.strip())
    assert page == workspace.root / "reports" / f"{new.run_id}.html"
    assert new.run_id in page.read_text()
    elsewhere = tmp_path / "new folder" / "old.html"
    assert command("report", old.run_id, "--output", elsewhere).out == f"{elsewhere}\n"
    assert old.run_id in elsewhere.read_text()
    assert files_under(workspace.runs) == before


def test_a_fault_is_one_line_and_leaves_no_file(workspace, library, command, tmp_path):
    def refusal(*arguments):
        done = command("report", *arguments)
        assert (done.code, done.out, done.err.count("\n")) == (1, "", 1)
        return done.err

    assert "There is no workspace" in refusal()
    run = screen(workspace, library)
    assert "There is no run 'other'" in refusal("other")
    assert "is not a file" in refusal("--output", tmp_path)
    assert "Check the path" in refusal("--output", f"{library}/report.html")
    spoil(run.files(workspace)["predictions"][0])
    assert "is missing or damaged" in refusal()
    assert not report_files(workspace, run).page.parent.exists()


def test_a_run_only_warns_if_its_report_cannot_be_written(workspace, library, caplog):
    run = screen(workspace, library)
    report_files(workspace, run).page.parent.write_text("in the way")
    with caplog.at_level(logging.WARNING):
        assert try_report(workspace, run) is None
    assert f"`matformer report {run.run_id}` failed" in caplog.text


def test_prune_removes_the_reports_of_the_runs_that_it_removes(workspace, library, command):
    runs = [screen(workspace, library, hull=["self"]) for _ in range(2)]
    folder = [try_report(workspace, run) for run in runs][-1].parent
    (folder / "mine.html").touch()
    assert len(list(folder.iterdir())) == 5
    assert command("prune", "--keep", 1, "--yes").code == 0
    assert set(folder.iterdir()) == {*report_files(workspace, runs[1]), folder / "mine.html"}


@pytest.mark.parametrize(
    ("source", "shown"),
    [("mp", "mp"), ("/a/b, c/d.cif", "d.cif"), ("/a/b.zip, mp, /c/d", "b.zip, mp, d")],
)
def test_a_title_names_files_without_their_folders(source, shown):
    assert file_names(source) == shown


def test_a_chance_is_never_rounded_to_a_certainty():
    assert [*map(percent, (0, 1e-5, 0.99999, 1))] == ["0.0%", "<0.1%", ">99.9%", "100.0%"]
