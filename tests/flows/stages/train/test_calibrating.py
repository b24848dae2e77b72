import json

import numpy as np
import polars as pl
import pytest

from matformer.trained.catalogue import DEFAULT_MODEL
from storage.disk.registry import resolve_model
from tests.libraries import ENERGY, GAP, column, screen, train, write_library
from tests.storage.remote.stand_ins import read_rows

CALIBRATED = f"{DEFAULT_MODEL}-calibrated"


@pytest.fixture(scope="module")
def results(shared):
    """Crystals new to the model, by a method that is noisier and 0.08 eV/atom higher."""
    rows = read_rows(shared / "data/jarvis_2021.parquet", 9000, max_atoms=12)
    rows = [row for row in rows if row["split"] != "train"]
    noise = np.random.default_rng(0).normal(0.08, 0.06, len(rows))
    return [row | {ENERGY: row[ENERGY] + each} for row, each in zip(rows, noise, strict=True)]


def test_promises_hold_again_on_other_results_of_that_kind(command, workspace, tmp_path, results):
    own = write_library(tmp_path / "own.parquet", results[:400], [ENERGY])
    fresh = write_library(tmp_path / "fresh.parquet", results[400:1400], [ENERGY])
    done = command("calibrate", DEFAULT_MODEL, own)
    assert (done.code, done.table[0]["name"]) == (0, CALIBRATED)
    before, after = (
        json.loads(command("evaluate", name, fresh, "--json").out)
        for name in (DEFAULT_MODEL, CALIBRATED)
    )
    assert before["coverage"] < 0.5
    assert after["coverage"] == pytest.approx(0.9, abs=0.05)
    assert after["median_error"] == pytest.approx(0, abs=0.015)
    assert after["mean_p_within"] == pytest.approx(after["ewt"]["0.02"], abs=0.05)

    screen(workspace, fresh, models=[CALIBRATED])
    assert column(workspace, "SELECT name FROM models") == [CALIBRATED]
    assert command("calibrate", CALIBRATED, fresh).table[0]["name"] == CALIBRATED


@pytest.mark.slow
def test_with_a_hull_the_chance_of_stability_is_fitted_too(command, shared, tmp_path):
    """By a method that puts every crystal higher, and by amounts that no shift can undo."""
    rows = pl.read_parquet(shared / "data/wbm_2022.parquet").filter(split="val")
    noise = np.random.default_rng(0).exponential(0.05, len(rows))
    rows = rows.select(
        "id", "lattice", "numbers", "frac_coords", pl.col("formation_energy_per_atom") + noise
    )
    own, fresh = tmp_path / "own.parquet", tmp_path / "fresh.parquet"
    rows[::2].write_parquet(own), rows[1::2].write_parquet(fresh)
    hull, model = ("--hull", shared / "data/mp_2022_hull.parquet"), "mp-gga-formation-energy"
    assert command("calibrate", model, own, *hull, "--name", "mine").code == 0
    before, after = (
        json.loads(command("evaluate", name, fresh, *hull, "--json").out)
        for name in (model, "mine")
    )
    assert before["sum_p_stable"] > 1.5 * before["n_stable"]
    assert after["sum_p_stable"] == pytest.approx(after["n_stable"], rel=0.25)


def test_few_results_widen_and_warn(command, workspace, tmp_path, results):
    own = write_library(tmp_path / "own.parquet", results[:45], [ENERGY])
    assert "so its intervals are widened" in command("calibrate", DEFAULT_MODEL, own).err
    assert not resolve_model(workspace, CALIBRATED).card.calibration.is_reliable


def test_what_cannot_calibrate_is_refused(command, workspace, tmp_path, jarvis_rows, results):
    seen = [row for row in jarvis_rows if row["split"] == "train"][:200]
    in_millis = [row | {ENERGY: 1000 * row[ENERGY]} for row in results[:60]]
    own = write_library(tmp_path / "own.parquet", results[:60], [ENERGY, GAP])
    train(workspace, own, name="mine")
    for arguments, told in [
        ([write_library(tmp_path / "seen.parquet", seen)], "fewer than 20 are distinct, new"),
        ([write_library(tmp_path / "meV.parquet", in_millis)], "Check its unit"),
        ([own, "--target", GAP], "Check --target"),
        ([own, "--name", "mine"], "is a trained model"),
    ]:
        done = command("calibrate", DEFAULT_MODEL, *arguments)
        assert (done.code, told in done.err) == (1, True), done.err


def test_copies_of_one_crystal_count_once(command, tmp_path, results):
    copies = [results[0] | {"id": str(n)} for n in range(150)]
    done = command("calibrate", DEFAULT_MODEL, write_library(tmp_path / "one.parquet", copies))
    assert (done.code, "are distinct" in done.err) == (1, True)
