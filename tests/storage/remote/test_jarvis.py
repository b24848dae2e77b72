import json
import pickle
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from matformer.errors import MatformerError, Reason
from matformer.properties import find_column
from storage.remote import open_remote
from storage.remote.datasets import DATASETS
from storage.remote.jarvis import paper_split
from tests.storage.remote.fetching import failure, fetch, fetch_until_killed, full_disk, kept_files
from tests.storage.remote.stand_ins import jarvis_records, read_rows, zipped

CURRENT = DATASETS["jarvis"].files[0]


def ids(rows):
    return [row["id"] for row in rows]


def test_structures_and_labels_arrive_in_order(jarvis, tmp_path):
    reports = []
    (batch,) = open_remote("jarvis").batches(tmp_path, lambda *report: reports.append(report))
    for fetched, served in zip(batch.table.to_pylist(), jarvis.rows, strict=True):
        np.testing.assert_allclose(fetched.pop("frac_coords"), served["frac_coords"], atol=1e-12)
        assert fetched == {name: served[name] for name in fetched}
    assert batch.table["mbj_bandgap"].null_count > 3
    (archive,) = kept_files(tmp_path)
    assert reports[-1] == (archive.stat().st_size,) * 2


@pytest.mark.parametrize("name", [name for name in DATASETS if "modulus" not in name])
def test_every_name_is_fetched_once(jarvis, tmp_path, name):
    assert open_remote(name).version()
    assert jarvis.requests == []
    assert ids(fetch(name, tmp_path)) == ids(fetch(name, tmp_path)) == ids(jarvis.rows)
    assert [request.path for request in jarvis.requests] == [f"/files/{DATASETS[name].files[0].id}"]


def test_an_unknown_name_lists_the_known():
    with pytest.raises(MatformerError, match=r"Unknown source 'jarvis-1999'.*jarvis-2021"):
        open_remote("jarvis-1999")


def test_energy_scales_are_told_apart():
    names = ("mp", "mp-2018", "jarvis", "oqmd_3d_no_cfid")
    assert len({open_remote(name).energy_scale for name in names}) == 4
    assert open_remote("jarvis-2021").energy_scale == open_remote("jarvis").energy_scale


@pytest.mark.parametrize(
    ("name", "n_rows", "sizes"),
    [
        ("jarvis-2021", 55_723, (44_578, 5_572, 5_572)),
        ("jarvis-2021", 55_371, (44_296, 5_537, 5_537)),
        ("jarvis-2021", 18_172, (14_537, 1_817, 1_817)),
        ("mp-2018", 69_239, (60_000, 5_000, 4_239)),
    ],
)
def test_split_sizes_are_the_papers(name, n_rows, sizes):
    counts = Counter(paper_split([True] * n_rows, DATASETS[name].shares))
    assert (counts["train"], counts["val"], counts["test"]) == sizes


def test_the_shuffle_is_the_papers():
    first_three = paper_split([True] * 55_723, (3, 0, 55_720))
    assert [row for row, side in enumerate(first_three) if side == "train"] == [5340, 6395, 45770]


def test_splits_count_repeated_ids_and_skip_missing_labels(jarvis, tmp_path):
    jarvis.rows.insert(5, jarvis.rows[0])
    rows = fetch("jarvis-2021", tmp_path)
    assert ids(rows) == list(dict.fromkeys(ids(jarvis.rows)))
    for column, target in DATASETS["jarvis-2021"].splits.items():
        expected = paper_split([row[target] is not None for row in jarvis.rows], (8, 1, 1))
        assert [row[column] for row in rows] == expected[:5] + expected[6:]
        assert all(row[column] is None for row in rows if row[target] is None)


def test_mp_2018_has_known_columns(jarvis, shared, tmp_path):
    jarvis.rows = read_rows(shared / "data/mp_2018.parquet", 30)
    rows = fetch("mp-2018", tmp_path)
    for target in ("formation_energy_per_atom", "band_gap"):
        column = find_column(target, list(rows[0]))
        assert [row[column] for row in rows] == [row[target] for row in jarvis.rows]
    assert {"train", "val", "test"} <= {row["split"] for row in rows}


@pytest.mark.parametrize("stored", [float, np.log10], ids=["GPa", "log10"])
def test_the_papers_moduli_keep_their_sides_and_come_in_gpa(jarvis, tmp_path, stored):
    records = jarvis_records(jarvis.rows[:3])
    files = DATASETS["mp-2018-bulk-modulus"].files
    for file, record, modulus in zip(files, records, (2.0, 100.0, 300.0), strict=True):
        jarvis.files[file.id] = pickle.dumps([record | {"bulk modulus": stored(modulus)}])
    rows = fetch("mp-2018-bulk-modulus", tmp_path)
    assert [row["split"] for row in rows] == ["train", "val", "test"]
    assert [row["bulk modulus"] for row in rows] == pytest.approx([2.0, 100.0, 300.0])


def test_a_pickle_with_more_than_plain_data_is_refused(jarvis, tmp_path):
    records = [record | {"extra": Counter()} for record in jarvis_records(jarvis.rows[:3])]
    jarvis.files[DATASETS["mp-2018-bulk-modulus"].files[0].id] = pickle.dumps(records)
    failure("mp-2018-bulk-modulus", tmp_path, "is not that data set", transient=True)
    assert kept_files(tmp_path) == []


def test_bad_records_are_rejected_and_the_rest_go_on(jarvis, tmp_path):
    records = jarvis_records(jarvis.rows)
    records[1]["atoms"]["elements"][0] = "Xx"
    records[2]["atoms"], records[3] = "na", None
    jarvis.files[CURRENT.id] = zipped(records)
    (batch,) = open_remote("jarvis").batches(tmp_path)
    assert [(each.id, each.reason) for each in batch.rejected] == [
        (records[1]["jid"], Reason.UNKNOWN_ELEMENT),
        (records[2]["jid"], Reason.UNREADABLE),
        ("jarvis#4", Reason.UNREADABLE),
    ]
    assert len(batch.table) == 47


@pytest.mark.parametrize("honours_ranges", [True, False])
def test_passing_faults_lose_nothing(jarvis, tmp_path, honours_ranges):
    jarvis.honours_ranges = honours_ranges
    jarvis.throttle()
    jarvis.truncate(times=2)
    jarvis.fail(500, times=2)
    assert ids(fetch("jarvis", tmp_path)) == ids(jarvis.rows)
    assert len(jarvis.requests) == 6


def test_a_line_that_keeps_breaking_gets_there(jarvis, tmp_path):
    jarvis.truncate(times=20, share=0.05)
    assert ids(fetch("jarvis", tmp_path)) == ids(jarvis.rows)


@pytest.mark.parametrize("status", [202, 403, 404])
def test_a_refusal_says_how_to_download_by_hand(jarvis, tmp_path, status):
    jarvis.fail(status)
    failure("jarvis", tmp_path, f"HTTP {status}.*MATFORMER_JARVIS_MIRROR", transient=False)
    assert kept_files(tmp_path) == []


def test_the_second_host_is_tried_and_redirects_are_followed(jarvis, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "storage.remote.figshare.HOSTS", (f"{jarvis.url}no/", f"{jarvis.url}files/")
    )
    monkeypatch.delenv("MATFORMER_JARVIS_MIRROR")
    jarvis.fail(302, headers={"Location": f"{jarvis.url}files/1"})
    assert ids(fetch("jarvis", tmp_path)) == ids(jarvis.rows)
    assert len(jarvis.requests) == 3


def flipped(content):
    return content[:-200] + bytes([content[-200] ^ 1]) + content[-199:]


@pytest.mark.parametrize(
    "spoil",
    [lambda good: good[:-30], flipped, lambda _: b"<html>", lambda _: zipped([{"a": 1}])],
    ids=["truncated", "one bit", "web page", "another zip"],
)
def test_a_bad_download_is_never_kept(jarvis, tmp_path, spoil):
    jarvis.files[CURRENT.id] = spoil(zipped(jarvis_records(jarvis.rows)))
    failure("jarvis", tmp_path, "is incomplete", transient=True)
    assert kept_files(tmp_path) == []


def test_a_download_that_is_always_cut_leaves_nothing(jarvis, tmp_path):
    jarvis.honours_ranges = False
    jarvis.truncate(times=99)
    failure("jarvis", tmp_path, "cut short", transient=True)
    assert kept_files(tmp_path) == []


def test_a_damaged_copy_is_downloaded_again(jarvis, tmp_path):
    rows = fetch("jarvis", tmp_path)
    (archive,) = kept_files(tmp_path)
    archive.write_bytes(flipped(archive.read_bytes()))
    assert fetch("jarvis", tmp_path) == rows


@pytest.mark.slow
def test_a_killed_download_continues(jarvis, shared, tmp_path):
    jarvis.rows = read_rows(shared / "data/jarvis_2021.parquet", 500)
    jarvis.stall()
    with fetch_until_killed("jarvis", tmp_path):
        assert jarvis.stalled.wait(60)
        deadline = time.monotonic() + 60
        while not (n_bytes := sum(path.stat().st_size for path in kept_files(tmp_path))):
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert ids(fetch("jarvis", tmp_path)) == ids(jarvis.rows)
    assert int(jarvis.requests[1].headers["range"].strip("bytes=-")) >= n_bytes
    assert kept_files(tmp_path) == [tmp_path / CURRENT.name]


def test_two_fetches_share_one_download(jarvis, tmp_path):
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(fetch, ["jarvis"] * 2, [tmp_path] * 2)
    assert ids(first) == ids(second) == ids(jarvis.rows)
    assert len(jarvis.requests) == 1


def test_a_full_disk_leaves_nothing(jarvis, tmp_path):
    with full_disk(1000):
        failure("jarvis", tmp_path, "Cannot write .* Free some space", transient=False)
    assert kept_files(tmp_path) == []


def test_a_file_downloaded_by_hand_is_checked_and_used(jarvis, tmp_path, monkeypatch):
    monkeypatch.setenv("MATFORMER_JARVIS_MIRROR", str(tmp_path))
    cache, by_hand = tmp_path / "cache", tmp_path / CURRENT.name
    failure("jarvis", cache, f"has no {CURRENT.name}", transient=False)
    by_hand.write_bytes(b"<html>")
    failure("jarvis", cache, "Replace", transient=False)
    assert by_hand.exists()
    by_hand.write_bytes(zipped(jarvis_records(jarvis.rows)))
    assert ids(fetch("jarvis", cache)) == ids(jarvis.rows)
    assert jarvis.requests == []


def test_a_sound_zip_of_cut_json_is_an_error(jarvis, tmp_path):
    jarvis.files[CURRENT.id] = zipped(json.dumps(jarvis_records(jarvis.rows))[:-1])
    failure("jarvis", tmp_path, "is incomplete.*Delete", transient=False)
