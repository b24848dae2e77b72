import asyncio
import inspect
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from pymatgen.core import Lattice, Structure

import matformer
from flows.stages.requests import ScreenRequest, TrainRequest
from tests.libraries import ENERGY, newest_rows, screen
from tests.processes import run


def test_importing_matformer_imports_nothing_heavy():
    imported = run(
        sys.executable, "-c", "import sys, matformer; print(*sys.modules)"
    ).stdout.split()
    assert "matformer" in imported
    assert not {"numpy", "pydantic", "polars", "torch", "flows", "storage"} & set(imported)


def test_a_run_is_the_commands_run_as_frames_and_structures(workspace, library, rows, command):
    asked = {"hull": "self", "min_ewt": 0, "where": "n_atoms > 2", "workspace": workspace.root}
    done = matformer.screen(Path(library), **asked)
    first = newest_rows(workspace)
    command("screen", library, "--hull", "self", "--min-ewt", 0, "--where", "n_atoms > 2")
    assert newest_rows(workspace) == first
    assert done.rankings.drop("run_id").rows() == first[0] != []
    assert (len(done.predictions), len(done.candidates), len(done.rejected)) == (60, 60, 0)
    assert done.report.is_file() and "It is relative" in repr(done)

    best = done.structures(top=3)
    assert [each.properties["id"] for each in best] == done.rankings["id"][:3].to_list()
    [given] = [row for row in rows if row["id"] == best[0].properties["id"]]
    assert list(best[0].atomic_numbers) == given["numbers"]
    assert best[0].lattice.matrix.ravel() == pytest.approx(given["lattice"])


def test_structures_in_memory_are_screened_inside_an_event_loop(workspace):
    alloy = Structure(Lattice.cubic(3.6), [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])
    salt, copper = bulk("NaCl", "rocksalt", 5.64), bulk("Cu")
    salt.info |= {"id": "salt", "batch": np.int64(7)}
    crystals = [copper, salt, alloy, molecule("H2O")]

    async def in_a_notebook():
        return matformer.screen(crystals, min_ewt=0, workspace=workspace.root)

    torch.set_num_threads(2)
    done = asyncio.run(in_a_notebook())
    assert torch.get_num_threads() == 2
    assert done.rankings["id"].to_list() == ["salt", "0"]
    assert done.candidates["batch"].to_list() == [None, 7]
    assert done.rejected.select("id", "reason").rows() == [("2", "disordered"), ("3", "no_lattice")]

    by_id = matformer.screen({"a": bulk("Al"), "b": salt}, min_ewt=0, workspace=workspace.root)
    assert by_id.rankings.select("id", "formula").rows() == [("b", "NaCl"), ("a", "Al")]
    assert "made 1 predictions" in repr(by_id)


def test_a_generated_table_is_screened_as_it_is(workspace, tmp_path):
    guesses = matformer.generate("Mg-O", limit=20, output=tmp_path / "kept.parquet")
    assert len(guesses) == 20 and guesses.equals(pl.read_parquet(tmp_path / "kept.parquet"))
    model = "mp-formation-energy-unrelaxed"
    done = matformer.screen(guesses, models=model, min_ewt=0, workspace=workspace.root)
    assert done.candidates["id"].equals(guesses["id"]) and "prototype" in done.candidates
    assert done.rankings["formula"][0] == "MgO"


def test_a_model_is_trained_on_structures_listed_and_loaded(workspace, rows):
    crystals = [
        Atoms(
            row["numbers"],
            cell=np.reshape(row["lattice"], (3, 3)),
            scaled_positions=np.reshape(row["frac_coords"], (-1, 3)),
            pbc=True,
            info={"e_form": row[ENERGY]},
        )
        for row in rows[:80]
    ]
    options = {"preset": "compact", "epochs": 1, "name": "mine", "workspace": workspace.root}
    trained = matformer.train(crystals, "e_form", **options)
    assert trained.status == "promoted" and trained.load().card.model_id == trained.in_service
    listed = matformer.models(workspace=workspace.root)
    assert listed.filter(status="in service")["name"].to_list() == ["mine"]
    assert "jarvis-band-gap" in listed.filter(status="bundled")["name"]


def test_sql_gives_a_frame_and_a_mistake_one_line(workspace, library):
    screen(workspace, library)
    counted = matformer.sql("SELECT count(*) AS n FROM candidates", workspace=workspace.root)
    assert counted.to_dicts() == [{"n": 60}]
    with pytest.raises(matformer.MatformerError, match="nothing does not exist"):
        matformer.sql("FROM nothing", workspace=workspace.root)


@pytest.mark.parametrize(
    ("library", "options", "kind", "told"),
    [
        (None, {}, matformer.MatformerError, "nothing to screen"),
        ([], {}, matformer.MatformerError, "library is empty"),
        ([3], {}, matformer.MatformerError, "int is not a pymatgen Structure"),
        ("a.cif", {"model": "x"}, TypeError, "Did you mean models"),
        ("a.cif", {"precision": "half"}, matformer.MatformerError, "'exact' or 'fast'"),
        ("a.cif", {"min_ewt": "most"}, matformer.MatformerError, "min_ewt is 'most'"),
    ],
)
def test_a_mistake_names_its_cause(workspace, library, options, kind, told):
    with pytest.raises(kind, match=told):
        matformer.screen(library, workspace=workspace.root, **options)


@pytest.mark.parametrize(("name", "request_"), [("screen", ScreenRequest), ("train", TrainRequest)])
def test_each_option_of_a_request_is_a_documented_argument(name, request_):
    function = getattr(matformer, name)
    assert set(inspect.signature(function).parameters) == set(request_.options())
    assert f"epochs: {request_.meaning('epochs')}" in function.__doc__
