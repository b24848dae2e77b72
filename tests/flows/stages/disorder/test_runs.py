import ase.io
import numpy as np
import polars as pl
import pytest
from pymatgen.core import Structure

import matformer
from flows.stages.disorder.ordering import with_orderings
from flows.stages.train.labels import Labels
from matformer.generation.guesses import guessed_examples
from matformer.graph.graphs import GraphSettings
from matformer.trained.card import read_card
from matformer.trained.catalogue import GGA_MODEL, UNRELAXED_MODEL
from storage.disk.registry import version_folder
from storage.intake.sources import fetch_source
from storage.jobs.executors import LocalExecutor
from tests.libraries import column, query, screen, train, write_library

METALS = (26, 27, 28, 29, 30, 44, 45, 46, 47, 78, 79)


def alloy(id, numbers, shares, **more):
    """Two metals on the corner of a cube, and aluminium at its centre."""
    cell = {"lattice": (2.95 * np.eye(3)).ravel().tolist(), "frac_coords": [0.0] * 6 + [0.5] * 3}
    return {"id": id, "numbers": [*numbers, 13], "occupancies": [*shares, 1.0]} | cell | more


ORDERED = [alloy("FeAl", (26, 28), (1.0, 0.0)), alloy("NiAl", (26, 28), (0.0, 1.0))]
MIXED = [
    alloy("half", (26, 28), (0.5, 0.5)),
    ORDERED[0],
    alloy("again", (28, 26), (0.5, 0.5)),
    alloy("overfull", (26, 28), (0.9, 0.9)),
    alloy("dilute", (26, 28), (0.998, 0.002)),
    ORDERED[1],
]


@pytest.fixture
def mixed(tmp_path):
    rows = [row | {"batch": n} for n, row in enumerate(MIXED)]
    return write_library(tmp_path / "mixed.parquet", rows)


def test_a_crystal_is_one_row_with_the_mean_and_a_wider_interval(workspace, mixed):
    options = {"models": [UNRELAXED_MODEL], "hull": ["self"]}
    screen(workspace, mixed, **options)
    figures = "SELECT id, value, lower, upper, p_within FROM predictions WHERE id LIKE '%Al'"
    before = query(workspace, figures)
    assert column(
        workspace, "SELECT count(*) FROM rejected WHERE message LIKE '%--orderings%'"
    ) == [4]

    run = screen(workspace, mixed, orderings=3, where="composition_miss < 0.003", **options)
    own = f"run_id = '{run.run_id}'"
    assert query(workspace, f"{figures} AND {own}") == before
    facts = "id, formula, batch, n_orderings, too_dilute"
    assert query(workspace, f"SELECT {facts} FROM candidates WHERE {own} ORDER BY batch") == [
        ("half", "AlFe0.5Ni0.5", 0, 3, None),
        ("FeAl", "AlFe", 1, None, None),
        ("again", "AlFe0.5Ni0.5", 2, 3, None),
        ("dilute", "AlFe0.998Ni0.002", 4, 3, "Ni"),
        ("NiAl", "AlNi", 5, None, None),
    ]
    rejected = query(workspace, f"SELECT id, reason FROM rejected WHERE {own}")
    assert rejected == [("overfull", "overlapping_atoms")]
    assert set(column(workspace, "SELECT id FROM latest_rankings")) == {"again", "FeAl", "NiAl"}
    [(n, off, widened)] = query(
        workspace,
        """SELECT count(*), any_value(p.value) - avg(o.value),
                  any_value(p.upper - p.lower) / avg(o.upper - o.lower)
        FROM predictions p JOIN orderings o USING (run_id, id) WHERE id = 'half'""",
    )
    assert n == 3 and off == pytest.approx(0, abs=1e-7) and widened > 1
    assert screen(workspace, mixed, orderings=3, **options).work.n_scores == 0


def test_the_commands_agree_warn_and_export_the_lowest(command, workspace, mixed, tmp_path):
    options = ("--orderings", 3, "--model", "mp-band-gap")
    predicted = command("predict", mixed, *options)
    assert [row["id"] for row in predicted.table] == ["half", "FeAl", "again", "dilute", "NiAl"]
    screened = command("screen", mixed, *options, "--min-ewt", 0, "--order-by", "id = 'again' DESC")
    for words in ("Ni in dilute", "not calibrated on disorder", "not relaxed", "miss by at most"):
        assert words in predicted.err and words in screened.err
    stored = dict(query(workspace, "SELECT id, upper FROM predictions"))
    printed = {row["id"]: float(row["upper"]) for row in predicted.table}
    assert printed == pytest.approx(stored, abs=1e-4)

    assert command("export", "--output", tmp_path / "out", "--format", "extxyz").code == 0
    [(coords, is_lowest)] = query(
        workspace,
        "SELECT frac_coords, is_lowest FROM orderings WHERE id = 'again' ORDER BY energy LIMIT 1",
    )
    [path] = (tmp_path / "out").glob("*again*")
    shifts = ase.io.read(path).get_scaled_positions() - np.reshape(coords, (-1, 3))
    assert is_lowest and np.abs(shifts - shifts.round()).max() < 1e-6
    assert "Give from 1 to" in command("predict", mixed, "--orderings", 0).err


def test_the_python_api_takes_structures(workspace):
    places = [[0, 0, 0], [0.5, 0.5, 0.5]]
    given = [
        Structure(2.95 * np.eye(3), [site, "Al"], places, properties={"batch": n})
        for n, site in enumerate([{"Fe": 0.5, "Ni": 0.5}, "Fe"])
    ]
    model = matformer.load(UNRELAXED_MODEL)
    table = model.predict(given, orderings=2)
    assert table["formula"].to_list() == ["AlFe0.5Ni0.5", "AlFe"]
    assert (
        table[1:].select(table.columns[:-4]).drop("id").equals(model.predict(given[1]).drop("id"))
    )
    with pytest.raises(matformer.MatformerError, match=r"structure 0: .* orderings=N"):
        model.predict(given)
    run = matformer.screen(given, models=UNRELAXED_MODEL, orderings=2, workspace=workspace.root)
    assert run.predictions.sort("id")["value"].to_list() == pytest.approx(table["value"], abs=1e-5)
    assert len(run.orderings) == 2 and run.candidates.sort("id")["batch"].to_list() == [0, 1]
    assert "not calibrated on disorder" in run.report.read_text()


def test_the_lowest_ordering_is_relaxed(workspace, tmp_path):
    from ase.calculators.emt import EMT

    path = write_library(tmp_path / "alloy.parquet", [alloy("a", (28, 29), (0.5, 0.5))])
    options = {"orderings": 3, "relax": 1, "force_field": EMT(), "min_ewt": 0}
    run = matformer.screen(path, models=GGA_MODEL, workspace=workspace.root, **options)
    assert run.rankings.select("id", "formula", "relaxed").rows() == [("a", "AlCu0.5Ni0.5", True)]
    lowest = run.orderings.sort("energy")["frac_coords"][0]
    assert len(run.relaxations) == 1 and run.candidates["frac_coords"][0].equals(lowest)


@pytest.fixture
def labelled(tmp_path):
    pairs = [(a, b) for a in METALS for b in METALS if a < b]
    rows = [alloy(f"{a}-{b}", (a, b), (0.5, 0.25), y=a + b / 100) for a, b in pairs]
    return write_library(tmp_path / "labelled.parquet", rows)


def test_orderings_share_their_label_and_their_side(workspace, labelled):
    source = with_orderings(workspace, fetch_source(workspace, labelled), 3)
    labels, settings = Labels(workspace, source, "y"), GraphSettings()
    plain = [shard() for shard in labels.examples(settings, LocalExecutor())]
    jobs = guessed_examples(
        *labels.crystals(), settings, only="displaced", kinship=labels.kinship()
    )
    for parts in (plain, [job() for job in jobs]):
        rows = pl.concat(
            pl.DataFrame({"y": each.labels, "side": each.split, "hash": each.graphs.split_hash})
            for each in parts
        )
        assert rows["y"].value_counts()["count"].to_list() == [3] * 55
        sided = rows.filter(pl.col("side") != "")
        assert len(sided.unique()) == 55 and sided["side"].n_unique() == 3


def test_a_held_out_crystal_counts_once_and_the_model_suits_orderings(workspace, labelled, command):
    outcome = train(workspace, labelled, "y", orderings=3)
    card = read_card(version_folder(workspace, outcome.trained))
    n_held_out = sum(metrics.n for metrics in card.metrics.values())
    assert card.training.n_labels == 3 * (55 - n_held_out)
    done = command("predict", labelled, "--model", outcome.name, "--orderings", 1)
    assert len(done.table) == 55 and "not relaxed" not in done.err
