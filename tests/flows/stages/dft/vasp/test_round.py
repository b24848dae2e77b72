"""From a chemical system to the second round, with a force field in the place of VASP."""

import csv
import json

import polars as pl
import pytest
from pymatgen.core import Structure

from matformer.crystal.crystals import Crystals, crystal_from_structure, structure_of
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.catalogue import open_force_field
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL
from storage.disk.registry import resolve_model
from tests.flows.stages.dft.vasp.stand_in import finish
from tests.libraries import STRUCTURE

N_CALCULATED = 40


def calculate(folders):
    starts = (crystal_from_structure(Structure.from_file(each / "POSCAR")) for each in folders)
    results = relax_crystals(Crystals.stack(starts), open_force_field("sevennet-0"), tolerance=0.2)
    for folder, result in zip(folders, results, strict=True):
        cell = structure_of(result.crystal).get_sorted_structure()
        finish(folder, result.energy * len(cell), lambda _, cell=cell: cell)


def exported(folder):
    with (folder / "index.csv").open() as index:
        return {row["id"]: row for row in csv.DictReader(index)}


def test_the_whole_round(command, collect, shared, workspace, tmp_path, monkeypatch):
    def run(line):
        result = command(*line.split())
        assert not result.code, result.err
        return result

    def mae(model, source):
        return json.loads(run(f"evaluate {model} {source} --json").out)["mae"]

    monkeypatch.chdir(tmp_path)
    small = pl.col("numbers").list.len() <= 3
    known = pl.scan_parquet(shared / "data/mp_2022_extra.parquet").filter(small).head(150).collect()
    known.write_parquet("known.parquet", metadata={"energy_scale": "mp-gga"})
    screen = f"screen candidates.parquet --model {GGA_UNRELAXED_MODEL} --hull known.parquet"
    run("generate Li-* --prototypes known.parquet --limit 150 --output candidates.parquet")
    run(f"{screen} --min-ewt 0 --relax 2")
    run(f"export --top {N_CALCULATED} --per-formula 1 --format vasp --output dft")
    first = exported(tmp_path / "dft")
    calculate(sorted((tmp_path / "dft").glob("*/")))
    (tmp_path / "dft").rename("back from the cluster")

    result = collect("back from the cluster", "--hull", "known.parquet")
    rows = result.rows
    assert rows.keys() == first.keys()
    assert f"{N_CALCULATED} of {N_CALCULATED} calculations finished" in result.err
    stable = [
        first[id] for id in rows if rows[id]["formation_energy"] <= float(first[id]["hull_energy"])
    ]
    assert f"{len(stable)} of {N_CALCULATED} are stable against known.parquet" in result.err
    assert f"DFT finds {sum(bool(each['p_stable']) for each in stable)}." in result.err
    guesses = pl.read_parquet("candidates.parquet").filter(pl.col("id").is_in(list(rows)))
    for guess in guesses.iter_rows(named=True):
        assert rows[guess["id"]]["initial_lattice"] == guess["lattice"]

    # Each model is given the cells that it is for.
    results = pl.read_parquet("results.parquet").select(*STRUCTURE, "formation_energy")
    results.write_parquet("relaxed.parquet")
    guesses = guesses.select(STRUCTURE).join(results.select("id", "formation_energy"), on="id")
    guesses.write_parquet("guesses.parquet")
    for model, cells in ((GGA_UNRELAXED_MODEL, "guesses.parquet"), (GGA_MODEL, "relaxed.parquet")):
        assert mae(model, "results.parquet") == pytest.approx(mae(model, cells), abs=1e-5)
    assert mae(GGA_MODEL, "results.parquet") < 0.15

    assert "as guessed" in run(f"calibrate {GGA_UNRELAXED_MODEL} results.parquet").err
    tune = f"--target formation_energy --init {GGA_UNRELAXED_MODEL} --name mine --epochs 1"
    run(f"train results.parquet {tune}")
    tuned, parent = (resolve_model(workspace, n).card.source for n in ("mine", GGA_UNRELAXED_MODEL))
    assert (tuned.energy_scale, tuned.credit) == ("mp-gga", parent.credit)

    # In another workspace, the hull alone tells what was calculated.
    monkeypatch.setenv("MATFORMER_WORKSPACE", "elsewhere")
    run(f"{screen} --hull results.parquet --min-ewt 0")
    assert "Skipped" in run("export --top 150 --output second").err
    second = exported(tmp_path / "second")
    assert second
    assert not second.keys() & first.keys()
