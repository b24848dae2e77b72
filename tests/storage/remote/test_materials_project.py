import logging
import subprocess
import sys
import time
import traceback

import pytest
from hypothesis import given
from hypothesis import strategies as st

from matformer.errors import MatformerError, Reason
from storage.remote import TransientError, mp_client, open_remote
from storage.remote.mp_slices import Axis, narrow_slices
from tests.storage.remote.fetching import failure, fetch, fetch_until_killed, full_disk, kept_files
from tests.storage.remote.stand_ins import API_KEY, mixed, mp_document

COMPARED = ("lattice", "numbers", "frac_coords", "formation_energy_per_atom", "band_gap")


def assert_same(fetched, served):
    assert len(fetched) == len(served)
    assert {row["id"]: [row[name] for name in COMPARED] for row in fetched} == {
        row["id"]: [row[name] for name in COMPARED] for row in served
    }


def skips(mp):
    return [int(request.query["_skip"]) for request in mp.page_requests]


def test_every_row_arrives_under_its_usual_id(mp, tmp_path):
    mp.rows[0]["id"], mp.rows[1]["id"] = "mp-149", "mvc-12"
    reports = []
    (batch,) = open_remote("mp").batches(tmp_path, lambda *report: reports.append(report))
    assert_same(batch.table.to_pylist(), mp.rows)
    assert reports == [(20, 50), (40, 50), (50, 50)]
    assert skips(mp) == [0, 20, 40]


def test_energies_are_the_thermo_endpoints_and_the_mixed_ones_stand_apart(mp, tmp_path):
    mp.rows[0] |= {"energy_above_hull": 0.0}
    mp.rows[1] |= {"only_r2scan": True}
    found = {row["id"]: row for row in fetch("mp", tmp_path)}
    both, lone = (found[row["id"]] for row in mp.rows[:2])
    energy = mp.rows[0]["formation_energy_per_atom"]
    assert (both["formation_energy_per_atom"], both["energy_above_hull"]) == (energy, 0)
    assert both["mixed_formation_energy_per_atom"] == mixed(energy) != energy
    assert both["mixed_energy_above_hull"] == mixed(0)
    assert lone["formation_energy_per_atom"] is None and lone["mixed_formation_energy_per_atom"]
    assert open_remote("mp").energy_scale == "mp-gga"


def test_a_large_database_is_fetched_in_narrow_queries(mp, tmp_path, monkeypatch):
    summary, thermo = (each._replace(depth=12) for each in (mp_client.SUMMARY, mp_client.THERMO))
    monkeypatch.setattr("storage.remote.materials_project.SUMMARY", summary)
    monkeypatch.setattr("storage.remote.materials_project.THERMO", thermo)
    assert_same(fetch("mp", tmp_path), mp.rows)
    assert len(mp.page_requests) > 4 and not any(int(r.query.get("_skip", 0)) for r in mp.requests)


@given(st.lists(st.tuples(st.none() | st.integers(0, 9), st.floats(0, 1)), max_size=60))
def test_narrow_queries_hold_every_row_once(rows):
    def matching(filters):
        bounds = [(filters.get(f"{n}_min"), filters.get(f"{n}_max")) for n in "ab"]
        return [
            place
            for place, row in enumerate(rows)
            if all(
                lo is None or (v is not None and lo <= v <= hi)
                for v, (lo, hi) in zip(row, bounds, strict=True)
            )
        ]

    axes = [Axis("a", 0, 15), Axis("b", 0.0, 1.0)]
    slices = list(narrow_slices({}, len(rows), axes, 5, lambda filters: len(matching(filters))))
    assert sorted(place for f, _ in slices for place in matching(f)) == list(range(len(rows)))
    for filters, n_rows in slices:
        values = [rows[place][1] for place in matching(filters)]
        assert n_rows == len(values) and (n_rows <= 5 or max(values) - min(values) < 1e-3)


def test_a_403_is_not_blamed_on_the_key_alone(mp, tmp_path):
    mp.fail(403)
    failure("mp", tmp_path, "HTTP 403.*blocked this machine's address", transient=False)


def test_new_ids_lose_their_padding(mp, tmp_path):
    mp.rows[0]["id"] = "mp-aaahilze"
    assert "mp-hilze" in {row["id"] for row in fetch("mp", tmp_path)}


def test_deprecated_and_non_commercial_rows_stay_out(mp, tmp_path):
    mp.rows[0]["deprecated"] = mp.rows[1]["gnome"] = True
    rows = fetch("mp", tmp_path)
    assert_same(rows, mp.rows[2:])
    assert {row["license"] for row in rows} == {"BY-C"}


def test_absurd_moduli_become_null(mp, tmp_path):
    moduli = [-5.0, 0.0, 0.5, 800.0, 801.0, None]
    for row, modulus in zip(mp.rows, moduli, strict=False):
        row["bulk_modulus"] = modulus
    found = {row["id"]: row["bulk_modulus"] for row in fetch("mp", tmp_path)}
    assert [found[row["id"]] for row in mp.rows[:6]] == [None, None, 0.5, 800.0, None, None]


def test_bad_crystals_are_rejected_and_the_rest_go_on(mp, tmp_path):
    disordered = mp_document(mp.rows[0])["structure"]
    disordered["sites"][0]["species"][0]["occu"] = 0.5
    mp.rows[0]["structure"], mp.rows[1]["structure"] = disordered, None
    (batch,) = open_remote("mp").batches(tmp_path)
    assert {each.id: each.reason for each in batch.rejected} == {
        mp.rows[0]["id"]: Reason.DISORDERED,
        mp.rows[1]["id"]: Reason.UNREADABLE,
    }
    assert_same(batch.table.to_pylist(), mp.rows[2:])


def test_the_version_is_one_fresh_request_without_the_key(mp):
    source = open_remote("mp")
    assert source.version() == "2026.04.13"
    mp.version = "2026.12.01"
    assert source.version() == "2026.12.01"
    assert [request.path for request in mp.requests] == ["/heartbeat"] * 2
    assert API_KEY not in repr(mp.requests)


@pytest.mark.slow
def test_the_version_check_imports_no_client(mp):
    script = "import sys, storage.remote as r; print(r.open_remote('mp').version(), *sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert words[0] == mp.version
    assert not {"mp_api", "pymatgen"} & set(words)


def test_a_withheld_version_is_dated(mp, tmp_path):
    mp.heartbeat_status = 403
    assert open_remote("mp").version().startswith("unknown-20")
    assert_same(fetch("mp", tmp_path), mp.rows)


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda mp: mp.throttle(times=5, after=2), id="429"),
        pytest.param(lambda mp: mp.fail(500, times=5, after=2), id="500"),
        pytest.param(lambda mp: mp.fail(503, times=2), id="503 for the count"),
        pytest.param(lambda mp: mp.fail(200, after=1, body=b"<html>"), id="no JSON"),
        pytest.param(lambda mp: mp.fail(200, after=1, body=b"[]"), id="other JSON"),
        pytest.param(lambda mp: mp.truncate(times=2, after=2), id="cut connection"),
        pytest.param(lambda mp: mp.short_pages(after=1), id="short page"),
        pytest.param(lambda mp: mp.short_pages(after=2, keep=slice(1, None)), id="page with a gap"),
        pytest.param(lambda mp: mp.short_pages(after=3, keep=slice(0)), id="empty page"),
        pytest.param(lambda mp: setattr(mp, "max_rows", 7), id="all pages short"),
    ],
)
def test_passing_faults_lose_nothing(mp, tmp_path, fault):
    fault(mp)
    assert_same(fetch("mp", tmp_path), mp.rows)
    assert len(mp.requests) > 10  # undisturbed: two versions, and twice a count and three pages


def test_a_silent_server_times_out(mp, tmp_path, monkeypatch):
    monkeypatch.setattr("storage.remote.mp_client.TIMEOUT", 1.0)
    mp.stall(after=1)
    assert_same(fetch("mp", tmp_path), mp.rows)
    assert skips(mp)[:2] == [0, 0]


def test_retry_after_is_obeyed(mp, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    monkeypatch.setenv("MATFORMER_RETRY_SECONDS", "100")
    mp.throttle(retry_after=30)
    assert_same(fetch("mp", tmp_path), mp.rows)
    mp.throttle(retry_after=3600)
    assert failure("mp", tmp_path, "HTTP 429", transient=True).retry_after == 3600
    assert waits == [30]


def test_rows_that_never_come_are_an_error(mp, tmp_path):
    mp.short_pages(times=99, after=3, keep=slice(0))
    failure("mp", tmp_path, "only 0 of the 10 materials", transient=True)


def test_rows_are_counted_against_the_total(mp, tmp_path):
    mp.rows = [row | {"id": f"mp-{n + 1}"} for n, row in enumerate(mp.rows)]
    mp.rows[20]["id"] = mp.rows[19]["id"]
    failure("mp", tmp_path, "49 of its 50", transient=True)
    assert kept_files(tmp_path) == []


def test_a_rerun_after_an_outage_fetches_only_what_is_left(mp, tmp_path):
    mp.fail(500, times=99, after=3)
    failure("mp", tmp_path, "HTTP 500", transient=True)
    mp.recover()
    mp.requests.clear()
    assert_same(fetch("mp", tmp_path), mp.rows)
    assert skips(mp) == [40]


@pytest.mark.slow
def test_a_rerun_after_a_kill_fetches_only_what_is_left(mp, tmp_path):
    mp.stall(after=2)
    with fetch_until_killed("mp", tmp_path, "remote.mp_pages.PAGE_SIZE = 20"):
        assert mp.stalled.wait(180)
    mp.requests.clear()
    resumed = fetch("mp", tmp_path)
    assert skips(mp) == [20, 40]
    assert resumed == fetch("mp", tmp_path / "undisturbed")


def test_damaged_and_deleted_pages_are_fetched_again(mp, tmp_path):
    rows = fetch("mp", tmp_path)
    first, _, last = sorted(tmp_path.glob("mp-page-*"))
    first.write_bytes(first.read_bytes()[:-9])
    last.unlink()
    mp.requests.clear()
    assert fetch("mp", tmp_path) == rows
    assert skips(mp) == [0, 40]


def test_a_new_version_replaces_the_old_pages(mp, tmp_path):
    fetch("mp", tmp_path)
    mp.rows[3]["band_gap"], mp.version = 12.5, "2026.12.01"
    assert_same(fetch("mp", tmp_path), mp.rows)
    assert len(kept_files(tmp_path)) == 4  # three pages, and the energies


def test_two_versions_are_never_mixed(mp, tmp_path):
    def release(n_done, _):
        if n_done == 20:
            mp.rows = [row | {"band_gap": 12.5} for row in mp.rows]
            mp.version = "2026.12.01"

    source = open_remote("mp")
    with pytest.raises(TransientError, match="changed during the download"):
        next(source.batches(tmp_path, release))
    (batch,) = source.batches(tmp_path)
    assert_same(batch.table.to_pylist(), mp.rows)


def test_a_full_disk_leaves_no_half_page(mp, tmp_path):
    with full_disk(1000):
        failure("mp", tmp_path, "Cannot write .* Free some space", transient=False)
    assert kept_files(tmp_path) == []
    assert_same(fetch("mp", tmp_path), mp.rows)


def test_a_missing_key_is_reported_before_any_request(mp, monkeypatch):
    monkeypatch.delenv("MP_API_KEY")
    monkeypatch.setattr("pymatgen.core.SETTINGS", {})
    with pytest.raises(MatformerError, match=r"needs an API key\. Set MP_API_KEY"):
        open_remote("mp").version()
    assert mp.requests == []


def test_the_key_comes_from_the_argument_then_the_environment_then_pymatgen(
    mp, tmp_path, monkeypatch
):
    monkeypatch.setattr("pymatgen.core.SETTINGS", {"PMG_MAPI_KEY": API_KEY})
    monkeypatch.setenv("MP_API_KEY", "x" * 32)
    assert len(fetch("mp", tmp_path, api_key=API_KEY + "\n")) == 50
    failure("mp", tmp_path, "refused the API key", transient=False)
    monkeypatch.delenv("MP_API_KEY")
    assert len(fetch("mp", tmp_path)) == 50


@pytest.mark.parametrize(
    ("key", "match"),
    [
        ("SECRET" + "x" * 26, "refused the API key"),
        ("SECRET", "32 plain characters"),
        ("SECRET\n" + "x" * 25, "32 plain characters"),
        ("SECRETé" + "x" * 25, "32 plain characters"),
    ],
)
def test_a_wrong_key_is_not_retried_or_shown(mp, tmp_path, caplog, key, match):
    caplog.set_level(logging.DEBUG)
    error = failure("mp", tmp_path, match, transient=False, api_key=key)
    assert "SECRET" not in "".join(traceback.format_exception(error)) + caplog.text
    assert len(mp.requests) <= 2
    assert kept_files(tmp_path) == []


def test_a_key_that_the_server_quotes_is_not_passed_on(mp, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    mp.fail(500, times=99, after=2, body=f"failed for {API_KEY}".encode())
    error = failure("mp", tmp_path, "HTTP 500", transient=True)
    assert "Retrying" in caplog.text
    assert API_KEY not in "".join(traceback.format_exception(error)) + caplog.text


def test_the_key_follows_no_redirect(mp, tmp_path):
    mp.fail(302, headers={"Location": mp.url + "elsewhere"})
    failure("mp", tmp_path, "HTTP 302", transient=False)
    assert "/elsewhere" not in [request.path for request in mp.requests]


@pytest.mark.parametrize(
    ("variable", "value"), [("MP_API_ENDPOINT", "127.0.0.1"), ("MATFORMER_RETRY_SECONDS", "soon")]
)
def test_a_bad_setting_is_named(mp, tmp_path, monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    failure("mp", tmp_path, variable, transient=False)
