"""`report --only`, without a browser."""

from pathlib import Path

import pytest
from pymatgen.core import Composition

import matformer
from flows.report import facts, write_report
from storage.disk.reports import report_files
from tests.flows.report.reading import values_of, words_of
from tests.libraries import query, screen


def test_it_finds_ids_and_formulas_past_the_full_reports_rows(
    workspace, library, command, monkeypatch
):
    monkeypatch.setattr(facts, "N_TOP", 5)
    run = screen(workspace, library)
    full = write_report(workspace, run)
    before = full.read_bytes()
    (id, _), (_, formula) = query(
        workspace, "SELECT id, formula FROM latest_rankings WHERE rank IN (20, 50) ORDER BY rank"
    )
    backwards = "".join(f"{e}{2 * n:.0f}" for e, n in reversed([*Composition(formula).items()]))
    path = Path(command("report", "--only", backwards, "--only", id).out.strip())
    page = path.read_text(encoding="utf-8")
    assert values_of(page, "rank") == [20, 50] and "2 crystals were chosen" in words_of(page)
    assert path != full and full.read_bytes() == before
    assert write_report(workspace, run, only=[id, backwards]) == path
    assert write_report(workspace, run, only=id) != path


def test_it_replaces_only_a_page_of_its_own_kind(workspace, library, tmp_path):
    run = screen(workspace, library)
    mine, full, chosen = (tmp_path / f"{name}.html" for name in ("mine", "full", "chosen"))
    mine.write_text("<p>Notes")
    write_report(workspace, run, full)
    for id in ("own-1", "own-2"):
        write_report(workspace, run, chosen, [id])
    before = {path: path.read_bytes() for path in (mine, full, chosen)}
    for path, only, complaint in [
        (mine, ["own-1"], "is not a report"),
        (full, ["own-1"], "is a run's full report"),
        (report_files(workspace, run).page, ["own-1"], "is the place of a run's full report"),
        (chosen, [], "is a page of chosen crystals"),
    ]:
        with pytest.raises(matformer.MatformerError, match=complaint):
            write_report(workspace, run, path, only)
    assert {path: path.read_bytes() for path in before} == before
    assert values_of(chosen.read_text(encoding="utf-8"), "id") == ["own-2"]


def test_a_name_that_is_not_ranked_is_refused_with_the_reason(workspace, library, command):
    screen(workspace, library, where="id != 'own-3'")
    for name, why in [
        ("own-3", "because it did not meet the condition id != 'own-3'"),
        ("XeF7", "has the id or formula 'XeF7'"),
        ("' OR 1=1 --", "has the id or formula"),
        ("", "has the id or formula"),
    ]:
        done = command("report", "--only", name)
        assert done.code == 1 and why in done.err
    assert not (workspace.root / "reports").exists()


def test_python_writes_the_page_too(workspace, library):
    done = matformer.screen(library, min_ewt=0, hull=[], workspace=workspace.root)
    id = done.rankings["id"][7]
    assert values_of(done.write_report(only=id).read_text(encoding="utf-8"), "rank") == [8]
    assert done.write_report() == done.report
