import importlib.metadata
import json
import shutil
import sys

import ase.io
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from pymatgen.core import Structure

import matformer
from flows.stages.rank.order import STABILITY_ORDER
from flows.stages.refine import runner
from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.relaxation import calibration
from matformer.relaxation.catalogue import force_field_version
from matformer.relaxation.nequip.network import NequIP
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL, find_model
from storage.disk.shards import KEY, key_array, write_shard
from storage.disk.workspace import Workspace, file_name
from tests.libraries import column, query, scaled, screen, write_library
from tests.own_samples import DISORDERED, PHASES, SALT, as_row, write_hull
from tools.reference import read_set

MODELS = [GGA_UNRELAXED_MODEL, "mp-band-gap"]


@pytest.fixture(scope="module")
def guesses(tmp_path_factory):
    path = tmp_path_factory.mktemp("guesses") / "guesses.parquet"
    matformer.generate(["Li-Al-O", "Mg-Zn-Si", "Na-S"], limit=300, max_atoms=10, output=path)
    return str(path)


@pytest.fixture(scope="module")
def hull(tmp_path_factory):
    return write_hull(tmp_path_factory.mktemp("hull") / "hull.csv")


def relax(workspace, *libraries, n=20, models=MODELS[:1], **options):
    return screen(workspace, *libraries, models=models, relax=n, **options)


def table(workspace, sql):
    return matformer.sql(sql, workspace=workspace.root)


def test_the_best_are_relaxed_spread_over_formulas_and_ranked_first(
    workspace, guesses, hull, command, tmp_path
):
    screen(workspace, guesses, models=MODELS, hull=hull, order_by=STABILITY_ORDER)
    before = table(workspace, "FROM latest_rankings")
    run = relax(workspace, guesses, models=MODELS, hull=hull)
    after, done = table(workspace, "FROM latest_rankings"), table(workspace, "FROM relaxations")
    checked, unchecked = after.filter("relaxed"), after.filter(~pl.col("relaxed"))
    assert len(done) == run.relaxation.n_computed == 20 and not before["relaxed"].any()
    assert 12 <= len(checked) == checked["rank"].max() and checked["p_stable"].is_sorted(
        descending=True
    )
    assert before.join(done, on="id")["formula"].value_counts()["count"].max() <= 3
    assert before["id"][0] in done["id"]
    figures = ["id", "value", "p_stable", "band_gap"]
    assert unchecked[figures].equals(
        before.join(done, on="id", how="anti", maintain_order="left")[figures]
    )

    both = checked.join(done, on="id", suffix="_relaxed")
    assert both["value"].equals(both["formation_energy"]) and both["value"].equals(
        both["formation_energy_relaxed"]
    )
    assert (both["value"] - both["hull_energy"]).to_numpy() == pytest.approx(both["e_above_hull"])
    opinions = both.select("force_field_energy", "network_energy")
    assert (
        both["value"]
        .is_between(opinions.min_horizontal() - 1e-9, opinions.max_horizontal() + 1e-9)
        .all()
    )
    assert (checked.group_by("formula").agg(pl.col("p_stable").sum())["p_stable"] <= 1).all()

    assert command("export", "--top", 1, "--format", "extxyz", "-o", tmp_path / "dft").code == 0
    [file], [best] = (tmp_path / "dft").glob("*.extxyz"), both.filter(rank=1).to_dicts()
    atoms = ase.io.read(file)
    assert atoms.get_volume() == pytest.approx(
        abs(np.linalg.det(np.reshape(best["lattice"], (3, 3))))
    )
    assert matformer.load("mp-band-gap").predict(atoms)["value"][0] == pytest.approx(
        best["band_gap"], abs=0.01
    )


def test_an_interrupted_run_keeps_its_relaxations_and_gives_the_same_rows(
    workspace, guesses, hull, monkeypatch, tmp_path
):
    calls, relax_job = [], runner.measure_job

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return relax_job(*arguments)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(runner, "measure_job", failing)
        relax(workspace, guesses, n=6, hull=hull)
    assert 0 < relax(workspace, guesses, n=6, hull=hull).relaxation.n_computed < 6
    first = query(workspace, "SELECT * EXCLUDE (run_id) FROM latest_rankings")
    assert relax(workspace, guesses, n=6, hull=hull).relaxation.n_computed == 0
    assert query(workspace, "SELECT * EXCLUDE (run_id) FROM latest_rankings") == first
    relax(unbroken := Workspace(tmp_path / "unbroken"), guesses, n=6, hull=hull)
    assert query(unbroken, "SELECT * EXCLUDE (run_id) FROM latest_rankings") == first


def test_guesses_that_relax_into_one_crystal_or_a_known_one_are_found(workspace, shared, tmp_path):
    rows = read_set(shared / "data", "mp_2022_extra")
    small = rows.filter(
        pl.col("numbers").list.len().is_between(2, 4), pl.col("energy_above_hull") == 0
    )
    known, new = small.unique("formula", keep="first", maintain_order=True).head(2).to_dicts()
    guesses = [scaled(known, 1.04, id="old"), scaled(new, 0.97, id="a"), scaled(new, 1.04, id="b")]
    library = write_library(tmp_path / "guesses.parquet", guesses, [])
    hull = write_library(tmp_path / "known.parquet", [known], ["formation_energy_per_atom"])
    screen(workspace, library, models=MODELS[:1], hull=hull)
    assert column(workspace, "SELECT known FROM latest_rankings") == [False] * 3
    relax(workspace, library, hull=hull)
    found = query(workspace, "SELECT id = 'old', known_as FROM latest_rankings ORDER BY 1")
    assert found == [(False, None), (True, known["id"])]
    run = relax(workspace, library, hull=hull, where="not known")
    assert [(step.name, step.left) for step in run.funnel[-2:]] == [
        ("relaxed_where", 2),
        ("relaxed_duplicates", 1),
    ]


def test_a_calculator_from_python_gives_the_cells_and_its_faults_stop_nothing(workspace):
    crystals = {"copper": bulk("Cu", a=3.9), "salt": bulk("NaCl", "rocksalt", 5.6)}
    run = matformer.screen(
        crystals, relax=5, force_field=EMT(), min_ewt=0, workspace=workspace.root
    )
    done = run.relaxations.sort("id")
    assert done.select("force_field", "ending", "force_field_energy").rows() == [
        ("EMT", "converged", None),
        ("EMT", "failed", None),
    ]
    assert run.rankings.select("id", "relaxed").rows() == [("copper", True), ("salt", False)]
    [copper] = run.structures(top=1)
    assert isinstance(copper, Structure) and np.cbrt(4 * copper.volume) == pytest.approx(
        3.59, abs=0.02
    )
    assert "alone predicted" in repr(run) and not workspace.relaxed.exists()


def test_a_force_field_is_named_by_an_entry_point_and_by_nothing_else(
    command, tmp_path, monkeypatch
):
    about = tmp_path / "mine-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[matformer.force_fields]\nemt = mine:make\n")
    (tmp_path / "mine.py").write_text(
        "from ase.calculators.emt import EMT\ndef make(device): return EMT()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    bulk("Cu").write(tmp_path / "POSCAR")
    asked = ("relax", tmp_path / "POSCAR", "-o", tmp_path / "out.parquet", "--force-field")
    refused = command(*asked, "mine:make")
    assert "Unknown force field 'mine:make'" in refused.err and "emt" in refused.err
    assert "mine" not in sys.modules
    assert command(*asked, "emt").table[0]["ending"] == "converged"


def test_relaxed_files_are_a_library_that_states_its_scale(command, tmp_path, library):
    for name, atoms in {
        "salt": bulk("NaCl", "rocksalt", 5.2),
        "heavy": bulk("Am", "fcc", 4.9),
    }.items():
        atoms.write(tmp_path / f"{name}.cif")
    output = tmp_path / "relaxed.parquet"
    done = command("relax", tmp_path / "salt.cif", tmp_path / "heavy.cif", "--output", output)
    assert [row["ending"] for row in done.table] == ["converged", "unknown_element"]
    salt, heavy = pl.read_parquet(output).to_dicts()
    assert (
        salt["formation_energy"] == pytest.approx(-2.1, abs=0.1)
        and heavy["formation_energy"] is None
    )
    assert salt["volume_change"] == pytest.approx((5.68 / 5.2) ** 3 - 1, abs=0.06)
    assert (
        json.loads(command("evaluate", "mp-gga-formation-energy", output, "--json").out)["n"] == 1
    )
    other = command("screen", library, "--hull", output, "--model", "jarvis-formation-energy")
    assert "on the energy scale 'mp-gga'" in other.err
    fitting = command("screen", library, "--hull", output).err
    assert "Models: mp-gga-formation-energy (" in fitting and "The report is" in fitting
    assert "holds no relaxed cells" in command("relax", output, "--output", library).err


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--model", "mp-formation-energy-unrelaxed"], "is on 'mp-2018'"),
        (["--model", "mp-band-gap"], "--relax needs formation energies"),
        (["--hull", "mp-2018"], "mp-2018 is on the energy scale 'mp-2018'"),
        (["--force-field", "os:system"], "Unknown force field"),
    ],
)
def test_what_is_on_another_scale_is_refused_before_any_work(
    command, workspace, library, options, told
):
    [line] = command("screen", library, "--relax", 5, *options).err.splitlines()
    assert told in line and not workspace.root.exists()


def test_without_the_extra_one_line_says_what_to_install(command, library, monkeypatch):
    monkeypatch.setattr(
        "matformer.relaxation.catalogue.version",
        lambda _: importlib.metadata.version("not-installed"),
    )
    [line] = command(
        "screen", library, "--relax", 5, "--force-field", "sevennet-0"
    ).err.splitlines()
    assert "pip install 'sevenn" in line and "extra `relax`" in line


def test_dask_workers_give_the_same_relaxations(workspace, guesses, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    asked = {"relax": 4, "min_ewt": 0}
    workers, run_batched = [], runner.run_batched

    def on_a_worker(*arguments):
        workers.append(distributed.get_worker())  # raises anywhere else
        return run_batched(*arguments)

    with (
        monkeypatch.context() as patched,
        distributed.LocalCluster(n_workers=1, protocol="tcp", **local) as cluster,
    ):
        patched.setattr(runner, "run_batched", on_a_worker)
        there = matformer.screen(
            guesses, dask_scheduler=cluster.scheduler_address, workspace=workspace.root, **asked
        )
    assert workers and there.relaxations["converged"].sum() == 4
    here = matformer.screen(guesses, workspace=tmp_path / "other", **asked)
    assert there.relaxations["formation_energy"].to_numpy() == pytest.approx(
        here.relaxations["formation_energy"], abs=1e-3
    )


def test_a_users_own_model_judges_the_relaxed_cells_and_other_models_keep_intervals(
    workspace, guesses, tmp_path
):
    mine = shutil.copytree(find_model(GGA_UNRELAXED_MODEL), tmp_path / "mine")
    card = json.loads((mine / "card.json").read_text()) | {
        "name": "mine",
        "model_id": "mine-0123456789ab",
    }
    (mine / "card.json").write_text(json.dumps(card))
    run = relax(workspace, guesses, n=3, models=[str(mine), "mp-band-gap"], where="relaxed")
    assert run.relaxation.network == "mine" and 0 < run.n_ranked <= 3
    intervals = query(
        workspace, "SELECT property, count(lower) FROM refined_predictions GROUP BY 1 ORDER BY 1"
    )
    assert intervals == [("band_gap", 3), ("formation_energy", 3)]


def test_a_new_correction_reaches_stored_energies_and_recomputes_nothing(workspace, monkeypatch):
    def relaxed():
        run = matformer.screen([SALT], relax=1, min_ewt=0, workspace=workspace.root)
        return run.relaxations["force_field_energy"][0]

    before = relaxed()
    corrections = calibration.mp2020_corrections
    monkeypatch.setattr(calibration, "mp2020_corrections", lambda cells: corrections(cells) + 0.1)
    monkeypatch.setattr(runner, "measure_job", None)
    assert relaxed() == pytest.approx(before + 0.1)


def test_a_lack_of_memory_is_tried_again(workspace, monkeypatch):
    def endings():
        return matformer.screen([SALT], relax=1, min_ewt=0, workspace=workspace.root).relaxations[
            "ending"
        ][0]

    def full(*_):
        raise MemoryError

    with monkeypatch.context() as patched:
        patched.setattr(NequIP, "respond", full)
        assert endings() == "failed"
    assert endings() == "converged"


def test_relaxations_that_the_release_stored_are_taken_over(workspace, monkeypatch):
    """Its energies had the corrections in them."""
    cells = Crystals.stack([crystal_from_structure(SALT)])
    stored = cells.to_arrow().to_pydict() | {
        "ending": ["converged"],
        "n_steps": [77],
        "message": [""],
    }
    stored |= {"energy": [-3.39 - 0.614 / 2], "ceiling": [np.inf], KEY: key_array(cells.keys())}
    with workspace.in_use():
        write_shard(
            workspace.relaxed / file_name(force_field_version("sevennet-0")), pa.table(stored)
        )
    monkeypatch.setattr(runner, "measure_job", None)
    run = matformer.screen(
        [SALT], relax=1, force_field="sevennet-0", min_ewt=0, workspace=workspace.root
    )
    assert run.relaxations.select("n_steps", "force_field_energy").rows() == [
        (77, pytest.approx(-2.12, abs=0.03))
    ]


def test_one_command_calibrates_a_force_field(command, workspace, shared, tmp_path):
    rows = read_set(shared / "data", "wbm_2022", "val").filter(pl.col("numbers").list.len() <= 4)
    rows = rows.sort(pl.col("numbers").list.len(), maintain_order=True)
    rows.head(110).write_parquet(source := tmp_path / "dft.parquet")
    [row] = command("calibrate-force-field", "sevennet-0", source).table
    assert int(row["n"]) > 100 and len(list(workspace.force_fields.iterdir())) == 1


def test_a_disordered_crystal_is_relaxed_as_its_lowest_ordering(command, tmp_path):
    (tmp_path / "mixed.cif").write_text(DISORDERED)
    done = command(
        "relax", tmp_path / "mixed.cif", "--orderings", 2, "-o", tmp_path / "out.parquet"
    )
    assert [row["ending"] for row in done.table] == ["converged"]


def test_a_metal_far_from_its_oxygen_is_not_lowered_by_the_correction_for_u(workspace, tmp_path):
    heights = [0.0, 1.43, 2.86, 5.2, 7.2, 8.2, 9.2, 11.2]  # Å; iron, then Li2O between lithium
    places = [(1.43 * (n % 2), 1.43 * (n % 2), z) for n, z in enumerate(heights)]
    slabs = Atoms("Fe3Li2OLi2", places, cell=[2.86, 2.86, 13.5], pbc=True)
    rows = [as_row("slabs", slabs), as_row("FeO", bulk("FeO", "rocksalt", 4.35))]
    library = write_library(tmp_path / "two.parquet", rows)
    relax(workspace, library, n=2, min_ewt=0, hull=write_hull(tmp_path / "hull.csv"))
    found = (
        "SELECT id, judged_by, force_field_energy IS NULL FROM rankings JOIN relaxations USING (id)"
    )
    assert sorted(query(workspace, found)) == [
        ("FeO", "force field", False),
        ("slabs", "network", True),
    ]
    [energy] = column(workspace, "SELECT value FROM rankings WHERE id = 'slabs'")
    assert energy > 3 / 8 * PHASES["Li2O"]  # over Li2O, Li and Fe
