import json
import logging

import polars as pl
import pytest

import matformer
from flows.report.page import render
from flows.stages.generating import GenerationOrder, generate_snapshot
from flows.stages.rank.summary import summary_lines
from matformer.crystal.elements import SYMBOLS
from matformer.trained.catalogue import UNRELAXED_MODEL
from storage.disk.registry import resolve_model
from tests.libraries import column, query, scaled, screen, train, write_library


def test_a_generated_library_is_screened_with_its_prototypes(command, workspace, tmp_path, caplog):
    library = tmp_path / "new [1].parquet"
    done = command("generate", "Li-O", "--subsystems", "--limit", 90, "--output", library)
    assert done.code == 0
    assert done.err.startswith("Generating 90 candidates")
    assert not workspace.root.exists()

    with caplog.at_level(logging.WARNING):
        screen(workspace, str(library), models=[UNRELAXED_MODEL], hull=["self"])
        assert not caplog.text
        assert query(workspace, "SELECT n_candidates, n_rejected FROM runs") == [(90, 0)]
        assert column(workspace, "SELECT count(prototype) FROM candidates") == [90]
        on_hull = "SELECT formula FROM latest_rankings WHERE e_above_hull <= 0"
        assert "Li2O" in column(workspace, on_hull)
        assert column(workspace, "SELECT max(upper - lower) FROM latest_rankings")[0] <= 1
        screen(workspace, str(library))
        assert f"--model {UNRELAXED_MODEL}" in caplog.text


def test_a_sources_own_crystals_come_back_as_known(command, workspace, tmp_path, rows):
    source, library = write_library(tmp_path / "known.parquet", rows[:200]), tmp_path / "a.parquet"
    binary = next(row for row in rows if len(set(row["numbers"])) == 2)
    system = "-".join(SYMBOLS[number] for number in set(binary["numbers"]))
    assert command("generate", system, "--prototypes", source, "--output", library).code == 0
    assert set(pl.read_parquet(library)["substituted_from"]) <= {row["id"] for row in rows[:200]}
    screen(workspace, str(library), hull=[source])
    assert binary["id"] in column(workspace, "SELECT known_as FROM latest_rankings")


@pytest.mark.slow
def test_processes_find_the_same_prototypes(tmp_path, rows, monkeypatch):
    source = write_library(tmp_path / "known.parquet", rows[:300])

    def generated(name):
        return matformer.generate("Li-Ti-O", prototypes=source, workspace=tmp_path / name)

    alone = generated("alone")
    monkeypatch.setattr("flows.stages.prototypes.CRYSTALS_PER_PROCESS", 150)
    monkeypatch.setattr("flows.stages.prototypes.n_cores", lambda: 2)
    monkeypatch.setattr("matformer.generation.prototypes._with_derivatives", None)  # not here
    assert len(alone) > 100 and generated("spread").equals(alone)


def test_guesses_against_a_dft_hull_are_ordered_with_their_plausibility(
    command, workspace, tmp_path, rows, library
):
    known, guesses = write_library(tmp_path / "known.parquet", rows[:200]), tmp_path / "a.parquet"
    assert command("generate", "Li-O", "--limit", 60, "--output", guesses).code == 0
    ranked = """
        SELECT p_stable, coalesce(plausibility, 0) * p_stable ** 3 FROM latest_rankings
        JOIN candidates USING (run_id, id) ORDER BY rank
    """

    def falling(*libraries, **criteria):
        run = screen(workspace, *map(str, libraries), **criteria)
        columns = zip(*query(workspace, ranked), strict=True)
        return run, [list(each) == sorted(each, reverse=True) for each in columns]

    run, orders = falling(guesses, hull=[known])
    assert orders == [False, True]
    assert "The order allows for that." in " ".join(summary_lines(run))
    page = render(workspace, run)
    assert page.count("too high for the implausible") == 2  # as a caution, and in the summary
    assert "are expected on or below" not in page

    run, orders = falling(guesses, hull=[known], order_by="p_stable DESC")
    assert orders == [True, False]
    assert "The order allows" not in " ".join(summary_lines(run))
    assert falling(guesses, hull=["self"])[1] == [True, False]
    table = tmp_path / "phases.csv"
    table.write_text("formula,formation_energy\nLi2O,-2.06\n")
    newer = ["mp-gga-formation-energy-unrelaxed"]
    assert falling(guesses, hull=[str(table)], models=newer)[1] == [False, True]
    assert falling(guesses, library, hull=[known])[1] == [True, False]


def test_only_a_generated_library_is_overwritten(command, tmp_path, library):
    before, output = pl.read_parquet(library), tmp_path / "out.parquet"
    for path, told in [
        (library, "is not a generated library"),
        (tmp_path, "is a Parquet file"),
        (tmp_path / "out.csv", "such as out.parquet"),
    ]:
        done = command("generate", "Fe", "--output", path)
        assert (done.code, told in done.err) == (1, True)
    assert pl.read_parquet(library).equals(before)
    for limit in (3, 5):
        assert command("generate", "Fe", "--limit", limit, "--output", output).code == 0
        assert len(pl.read_parquet(output)) == limit
    done = command("generate", "Fe-Oo", "--output", output)
    assert (done.code, len(pl.read_parquet(output))) == (1, 5)


def test_the_flows_library_is_generated_once_for_one_order(workspace, caplog):
    with caplog.at_level(logging.INFO), workspace.in_use():
        orders = [GenerationOrder(["Fe-O"], limit=limit) for limit in (10, 10, 12)]
        sizes = [generate_snapshot(workspace, order, None).n_crystals for order in orders]
    assert sizes == [10, 10, 12]
    assert caplog.text.count("Generating") == 2


def test_one_option_trains_a_model_that_ignores_the_volume(command, workspace, tmp_path, rows):
    source = write_library(tmp_path / "source.parquet", rows[:120])
    name = train(workspace, source, unrelaxed=True).name
    card = resolve_model(workspace, name).card
    assert (name, card.threshold) == ("formation-energy-source-unrelaxed", 0.05)
    assert card.calibration.n_labels <= sum(row["split"] == "val" for row in rows[:120])

    sizes = [scaled(rows[0], factor, id=str(factor)) for factor in (0.95, 1, 1.2)]
    predicted = command("predict", write_library(tmp_path / "a.parquet", sizes), "--model", name)
    values = [float(row["value"]) for row in predicted.table]
    assert values == pytest.approx([values[0]] * 3, abs=1e-4)

    plain, shaken = (
        json.loads(command("evaluate", name, source, "--json", *option).out)
        for option in ((), ("--unrelaxed", "displaced"))
    )
    assert plain["n"] == shaken["n"]
    assert plain["mae"] != shaken["mae"]

    tuned = train(workspace, source, name="tuned", init=name)
    assert resolve_model(workspace, tuned.name).card.graph == card.graph


@pytest.mark.slow
def test_the_bundled_model_sees_through_a_guess(command, shared, tmp_path):
    source = tmp_path / "known.parquet"
    known = pl.read_parquet(shared / "data/mp_2018.parquet")
    known.filter(pl.col("numbers").list.len() <= 4).write_parquet(source)
    for guess in ("rebuilt", "displaced"):
        plain, adapted = (
            json.loads(command("evaluate", name, source, "--json", "--unrelaxed", guess).out)
            for name in ("mp-formation-energy", UNRELAXED_MODEL)
        )
        assert adapted["mae"] < min(0.05, 0.8 * plain["mae"])
        assert adapted["coverage"] == pytest.approx(0.9, abs=0.08)
