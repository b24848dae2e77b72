import datetime
import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matformer.errors import MatformerError
from storage.disk.batch import Batch, Rejection
from storage.disk.own_columns import ColumnNames
from storage.disk.plans import job_rows
from storage.disk.shards import read_shard
from storage.disk.snapshots import Origin
from storage.intake import ingestion
from storage.intake.ingestion import write_snapshot
from storage.intake.sources import describe_snapshot, fetch_source
from tests.libraries import STRUCTURE, column, query, scaled, screen, write_library
from tests.storage.remote.stand_ins import JarvisStandIn

POSCAR = "MgO\n1.0\n0 2.1 2.1\n2.1 0 2.1\n2.1 2.1 0\nMg O\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n"


def bare(row, **columns):
    return {name: row[name] for name in STRUCTURE} | columns


def stored(workspace, snapshot):
    return pa.concat_tables(map(read_shard, snapshot.paths(workspace)))


def test_repeated_ids_are_kept_apart_and_reported(workspace, tmp_path, rows):
    ids = ["007", "x", "x", "x#2", "x", "it's"]
    first = [row | {"id": name} for row, name in zip(rows, ids, strict=False)]
    second = [rows[10] | {"id": "007"}, scaled(rows[11], 0.05, id="it's")]
    run = screen(
        workspace,
        write_library(tmp_path / "a.parquet", first),
        write_library(tmp_path / "b.parquet", second),
    )
    found = dict(query(workspace, "SELECT id, lattice FROM candidates"))
    assert len(found) == 7
    assert found["x"] == rows[1]["lattice"] and found["x#2"] == rows[3]["lattice"]
    assert found["007"] == rows[0]["lattice"] and found["007#2"] == rows[10]["lattice"]
    assert column(workspace, "SELECT id FROM rejected") == ["it's#2"]
    assert "4 repeated ids" in describe_snapshot(run.library)


@pytest.mark.parametrize("shard_rows", [1, 100])
def test_columns_that_differ_between_batches_share_one_type(
    workspace, rows, monkeypatch, shard_rows
):
    monkeypatch.setattr(ingestion, "SHARD_ROWS", shard_rows)
    parts = [
        bare(rows[0], count=1, note=5, late=None, tags=["a"], gap=float("nan")),
        bare(rows[1], count=2.5, note="five", late=True, tags="b", nested={"a": 1}),
    ]
    batches = [Batch(pa.Table.from_pylist([part])) for part in parts]
    batches.append(Batch(batches[0].table[:0], [Rejection("z", "unreadable", "why")], n_skipped=3))
    with workspace.in_use():
        snapshot = write_snapshot(workspace, Origin(name="parts", version="1"), batches)
    assert stored(workspace, snapshot).select(list(snapshot.columns)).to_pydict() == {
        "count": [1.0, 2.5],
        "note": ["5", "five"],
        "late": [None, True],
        "tags": ['["a"]', "b"],
        "gap": [None, None],
        "nested": [None, '{"a": 1}'],
    }
    assert (snapshot.n_rejected, snapshot.n_skipped_files) == (1, 3)


def test_a_users_columns_reach_the_database_whatever_their_names(workspace, tmp_path, rows):
    own = {
        "Formula": "mine",
        "run_id": 7,
        "file_index": 8,
        "filename": "f",
        "value": 1.5,
        'a "b"; drop': "text",
        "made": datetime.date(2026, 1, 2),
    }
    library = write_library(tmp_path / "own.parquet", [bare(row, **own) for row in rows[:3]])
    screen(workspace, library, where="library_value = 1.5")
    names = 'library_Formula, library_run_id, library_file_index, filename, value, "a ""b""; drop"'
    assert query(workspace, f"SELECT DISTINCT {names}, made FROM candidates") == [(*own.values(),)]
    assert column(workspace, "SELECT count(*) FROM latest_rankings") == [3]


def test_labels_are_found_under_each_sources_own_name(workspace, tmp_path, rows):
    screen(
        workspace,
        write_library(tmp_path / "a.parquet", [bare(rows[0], e_form=-1.0), bare(rows[1])]),
        write_library(tmp_path / "b.parquet", [bare(rows[2], formation_energy_per_atom=-2.0)]),
    )
    assert column(workspace, "SELECT label FROM predictions") == [-1, None, -2]


def test_a_folder_may_hold_stray_files_and_the_workspace(tmp_path, workspace):
    (tmp_path / "MgO.vasp").write_text(POSCAR)
    (tmp_path / "README.md").write_text("My crystals.")
    first, again = screen(workspace, str(tmp_path)), screen(workspace, str(tmp_path))
    assert (first.library.n_crystals, first.library.n_rejected) == (1, 0)
    assert "other files skipped" in describe_snapshot(first.library)
    assert again.library == first.library


def test_a_file_that_was_only_touched_takes_no_more_space(workspace, library):
    first = fetch_source(workspace, library)
    os.utime(library, (1, 1))
    again = fetch_source(workspace, library)
    assert again.origin.version != first.origin.version
    assert again.shards == first.shards


def test_a_download_is_made_once_and_a_refused_one_leaves_nothing(workspace, rows, monkeypatch):
    with JarvisStandIn(rows[:30]) as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        server.fail(403, times=100)
        with pytest.raises(MatformerError, match="403"):
            fetch_source(workspace, "jarvis")
        assert not workspace.sources.exists() and not workspace.structures.exists()

        server.recover()
        server.throttle(times=2)
        first = fetch_source(workspace, "jarvis")
        n_requests = len(server.requests)
        assert fetch_source(workspace, "jarvis") == first
        assert len(server.requests) == n_requests
    assert first.n_crystals == 30 and first.origin.energy_scale
    assert list(workspace.downloads.iterdir()) == []


@given(st.lists(st.text("aA_ \0é", max_size=3) | st.sampled_from(["ID", "library_id"])))
def test_stored_names_are_distinct_in_sql(names):
    stored_names = ColumnNames(["id"])
    chosen = [stored_names[name].lower() for name in dict.fromkeys(names)]
    assert len({"id", *chosen}) == len(chosen) + 1
    assert all(chosen)


@given(st.lists(st.integers(1, 2000), min_size=1, max_size=60), st.data())
def test_jobs_cover_the_rows_and_are_cut_alike_after_a_kill(sizes, data):
    n_atoms = np.array(sizes)
    jobs = [job.tolist() for job in job_rows(np.arange(len(sizes)), n_atoms, 0)]
    assert [row for job in jobs for row in job] == list(range(len(sizes)))
    undone = [job for job in jobs if data.draw(st.booleans())]
    left = np.array([row for job in undone for row in job], dtype=np.int64)
    assert [job.tolist() for job in job_rows(left, n_atoms, 0)] == undone


def test_a_small_library_gives_every_core_a_job():
    assert len(list(job_rows(np.arange(5000), np.full(5000, 10), 50_000))) >= 32
