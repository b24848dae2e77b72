import json

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition

from flows.stages.rank.scales import check_declared_scales
from flows.stages.rank.summary import summary_lines
from matformer.crystal.crystals import Crystals
from matformer.crystal.formulas import formulas
from matformer.errors import MatformerError
from matformer.trained.catalogue import DEFAULT_MODEL
from storage.disk.registry import resolve_model
from storage.intake import ingestion
from tests.libraries import (
    ENERGY,
    GAP,
    column,
    files_under,
    newest_rows,
    query,
    scaled,
    screen,
    spoil,
    train,
    write_library,
)
from tests.matformer.identity.copies import disguised, supercell

ELEMENTS = {3, 8, 9, 12, 13, 14, 16, 22}


@pytest.fixture(scope="module")
def related(shared):
    """Crystals of a few elements, so that they compete, and no two of the same formula."""
    table = pl.read_parquet(shared / "data/jarvis_2021.parquet").filter(
        pl.col("numbers").list.set_difference(list(ELEMENTS)).list.len() == 0,
        pl.col("numbers").list.len() <= 12,
        pl.col("numbers").list.n_unique() > 1,
    )
    table = table.filter(formulas(Crystals.from_arrow(table.to_arrow())).is_first_distinct())
    return table.head(130).to_dicts()


@pytest.fixture
def write(tmp_path):
    return lambda name, rows: write_library(tmp_path / f"{name}.parquet", rows)


def recelled(row, change, **changes):
    crystal = change(Crystals.from_arrow(pa.Table.from_pylist([row]))[0])
    return row | {name: part.ravel().tolist() for name, part in crystal._asdict().items()} | changes


def doubled(row, **changes):
    return recelled(row, lambda crystal: supercell(crystal, (2, 1, 1)), **changes)


def in_disguise(row, **changes):
    return recelled(row, lambda crystal: disguised(crystal, np.random.default_rng(0), 6), **changes)


def composition(numbers):
    return Composition({number: numbers.count(number) for number in set(numbers)})


def hull_energy(phases, numbers):
    within = [(atoms, energy) for atoms, energy in phases if set(atoms) <= set(numbers)]
    within += [([number], 0) for number in set(numbers)]
    entries = [PDEntry(composition(atoms), energy * len(atoms)) for atoms, energy in within]
    return PhaseDiagram(entries).get_hull_energy_per_atom(composition(numbers))


def ranked(workspace, columns):
    joined = "latest_rankings JOIN candidates USING (run_id, id, formula)"
    return query(workspace, f"SELECT {columns} FROM {joined} ORDER BY rank")


def test_the_likeliest_to_be_stable_come_first_against_every_source(
    workspace, write, related, monkeypatch
):
    monkeypatch.setattr(ingestion, "SHARD_ROWS", 10)
    own = [{"Ef": row[ENERGY]} | row | {ENERGY: None} for row in related[110:]]
    unfinished = related[0] | {"Ef": None, ENERGY: None}
    hulls = [write("database", related[40:110]), write("own", [*own, unfinished])]
    libraries = [write("a", related[:20]), write("b", related[20:40])]
    run = screen(workspace, *libraries, hull=hulls, hull_column="Ef")

    found = ranked(workspace, "numbers, value, e_above_hull, p_stable, decomposition, known")
    phases = [(row["numbers"], row[ENERGY]) for row in related[40:]]
    energies = {f"({row['id']})": row[ENERGY] for row in related[40:]}
    assert len(found) > 30 and len(run.library.shards) == 2
    for numbers, value, above, _, decomposition, known in found:
        assert above == pytest.approx(value - hull_energy(phases, numbers), abs=1e-6)
        parts = [part.split() for part in decomposition.split(" + ")]
        mixed = sum(float(part[0]) * energies[part[2]] for part in parts if len(part) == 3)
        assert mixed == pytest.approx(value - above, abs=1e-3) and known is False
    chances = [row[3] for row in found]
    assert chances == sorted(chances, reverse=True) and chances[0] > 0.5 > chances[-1]
    unrivalled = "SELECT p_stable, hull_energy, lower, upper FROM rankings WHERE rivals IS NULL"
    for chance, level, lower, upper in query(workspace, unrivalled):
        assert (chance > 0.95, chance < 0.05) == (level > upper, level < lower)
    [settings] = map(json.loads, column(workspace, "SELECT settings FROM runs"))
    used = [(each["column"], each["n_phases"]) for each in settings["hull"]["references"]]
    assert used == [(ENERGY, 70), ("Ef", len(own))]


def test_a_known_crystal_is_judged_by_its_lowest_dft_energy(workspace, write, related):
    phases = [(row["numbers"], row[ENERGY]) for row in related]
    rerun = doubled(related[0], id="rerun", **{ENERGY: related[0][ENERGY] + 0.01})
    library = [in_disguise(row, id=f"new-{row['id']}") for row in related[:15]]
    library += [row | {"id": f"new-{row['id']}"} for row in related[15:30]]
    library.append(scaled(related[1], 1.01, id="strained"))
    library, hull = write("library", library), [write("reference", [rerun, *related])]
    run = screen(workspace, library, hull=hull, where="known")

    by_id = {row["id"]: row for row in related}
    found = ranked(workspace, "id, known_as, e_above_hull, p_stable")
    for name, known_as, above, chance in found:
        row = by_id[known_as]
        true = row[ENERGY] - hull_energy(phases, row["numbers"])
        assert (name, chance) == (f"new-{known_as}", true < 1e-9)
        assert above == pytest.approx(true, abs=1e-6)
    assert {row[3] for row in found} == {0, 1} and run.n_known == len(found) > 25
    assert [row[2] for row in found] == sorted(row[2] for row in found)
    assert related[0]["id"] in [row[1] for row in found]
    screen(workspace, library, hull=hull, where="not known", order_by="e_above_hull")
    assert column(workspace, "SELECT id FROM latest_rankings") == ["strained"]


def test_a_system_with_no_known_compound_is_flagged(workspace, write, related):
    oxides = [row for row in related if 8 in row["numbers"]]
    run = screen(workspace, write("library", related[:30]), hull=[write("oxides", oxides)])
    found = ranked(workspace, "numbers, no_known_compounds, e_above_hull = value")
    for numbers, flagged, against_elements in found:
        assert flagged == (not any(set(row["numbers"]) <= set(numbers) for row in oxides))
        assert against_elements or not flagged
    assert 0 < run.n_without_compounds == sum(row[1] for row in found) < len(found)
    assert any("no known compound" in line for line in summary_lines(run))


def test_a_hull_of_the_library_itself_is_relative(workspace, write, related):
    unusable = scaled(related[0], 0.7, id="squeezed")
    twins = [doubled(row, id=f"twin-{row['id']}") for row in related[:40]]
    library = write("library", [*twins, *related[:40], unusable])
    run = screen(workspace, library, hull=["self"])

    found = ranked(workspace, "id, numbers, value, e_above_hull")
    phases = [row[1:3] for row in found]
    for _, numbers, value, above in found:
        assert above == pytest.approx(value - hull_energy(phases, numbers), abs=1e-6)
    assert any("It is relative" in line for line in summary_lines(run))
    on_hull = {f"twin-{row[0]}" for row in found if row[3] == 0}
    screen(workspace, library, hull=["self"], where="id LIKE 'twin%' AND e_above_hull = 0")
    assert set(column(workspace, "SELECT id FROM latest_rankings")) == on_hull != set()


def test_the_same_crystal_is_ranked_once_and_a_polymorph_stays(
    workspace, write, related, monkeypatch
):
    monkeypatch.setattr(ingestion, "SHARD_ROWS", 2)
    first, second = related[0] | {"id": "small"}, related[1] | {"id": "other"}
    libraries = [
        write("a", [second, doubled(first, id="double")]),
        write("b", [scaled(first, 1.01, id="strained"), first, doubled(first, id="twice")]),
    ]
    run = screen(workspace, *libraries)
    assert {row[0] for row in ranked(workspace, "id")} == {"other", "small", "strained"}
    assert (run.funnel[-1].name, run.funnel[-1].removed) == ("duplicates", 2)
    assert dict(query(workspace, "SELECT id, duplicate_of FROM predictions")) == {
        **dict.fromkeys(["other", "small", "strained"]),
        **dict.fromkeys(["double", "twice"], "small"),
    }
    screen(workspace, *libraries, where="id != 'small'")
    assert {row[0] for row in ranked(workspace, "id")} == {"other", "double", "strained"}


def test_an_unchanged_run_is_not_searched_or_sampled_again(workspace, write, related, monkeypatch):
    library = write("library", [*related[:10], doubled(related[0], id="twin")])
    hull = [write("reference", related[5:40])]
    screen(workspace, library, hull=hull)
    before, rows = files_under(workspace.copies), newest_rows(workspace)
    with monkeypatch.context() as patched:
        patched.setattr("flows.stages.rank.copies.find_copies", None)
        patched.setattr("flows.stages.score.scoring.load_model", None)
        screen(workspace, library, hull=hull)
    assert files_under(workspace.copies) == before
    spoil(*before)
    screen(workspace, library, hull=hull)
    assert newest_rows(workspace) == rows
    write("reference", related[10:40])
    assert screen(workspace, library, hull=hull).n_known == 0


@pytest.mark.parametrize(
    ("n_rows", "change"),
    [(100, lambda energy: energy - 0.2), (2, lambda energy: energy - 5)],
    ids=["shifted", "a few total energies"],
)
def test_another_scale_is_refused_before_the_library_is_scored(
    workspace, write, related, library, n_rows, change
):
    other = write("other", [row | {ENERGY: change(row[ENERGY])} for row in related[:n_rows]])
    with pytest.raises(MatformerError, match=r"other.parquet is not on the energy scale of jarvis"):
        screen(workspace, library, hull=[other])
    assert screen(workspace, library).work.n_scores >= 55


def test_the_materials_project_is_refused_for_a_jarvis_model(workspace, shared, write, library):
    table = pl.read_parquet(shared / "data/mp_2018.parquet", n_rows=20_000).gather_every(200)
    with pytest.raises(MatformerError, match="not on the energy scale"):
        screen(workspace, library, hull=[write("mp", table.to_dicts())])


def test_a_few_surprising_results_are_taken_with_a_warning(workspace, write, related, caplog):
    own = [row | {ENERGY: row[ENERGY] + 0.4} for row in related[:12]]
    run = screen(workspace, write("library", related[12:18]), hull=[write("own", own)])
    assert run.settings.hull.references[0].n_phases == 12
    assert "Check that" in caplog.text


def test_the_training_source_is_not_sampled_and_declared_scales_must_agree(
    workspace, write, related, monkeypatch
):
    source = write("source", related)
    name = train(workspace, source, energy_scale="mp-2018").name
    monkeypatch.setattr("flows.stages.rank.scales.score_library", None)
    run = screen(workspace, source, models=[name], hull=[source])
    assert run.n_known == run.n_ranked > 100

    card = resolve_model(workspace, name).card
    check_declared_scales(card, ["mp-2018", source])
    with pytest.raises(MatformerError, match=r"jarvis is on .*'jarvis-optb88vdw'.* on 'mp-2018'"):
        check_declared_scales(card, ["jarvis"])


def test_a_hull_that_cannot_be_is_refused(workspace, tmp_path, rows, library, gap_model):
    bare = write_library(tmp_path / "bare.parquet", rows[:5], [GAP, "split"])
    for criteria, message in [
        ({"hull": ["self"], "models": [gap_model, DEFAULT_MODEL]}, "predicts band_gap"),
        ({"hull": [bare]}, "has no formation energies.*--hull-column"),
        ({"hull": [bare], "hull_column": GAP}, "holds band_gap"),
        ({"hull": [bare], "hull_column": "split"}, "holds no number"),
        ({"hull": [library], "hull_column": "typo"}, "has a column 'typo'"),
        ({"hull": ["self"], "hull_column": ENERGY}, "Give that with --hull"),
        ({"hull": ["nowhere"]}, "Unknown source"),
    ]:
        with pytest.raises(MatformerError, match=message):
            screen(workspace, library, **criteria)
    assert not workspace.scores.exists()


def test_sql_on_a_missing_hull_gets_a_warning(workspace, library, caplog):
    screen(workspace, library, order_by="P_STABLE desc")
    assert "Without --hull these columns are empty: p_stable." in caplog.text


def test_unnamed_labels_are_of_the_target_and_evaluate_warns_of_another(
    workspace, tmp_path, rows, command
):
    unnamed = [row | {"target": row[GAP]} for row in rows[:60]]
    source = write_library(tmp_path / "unnamed.parquet", unnamed, ["target"])
    name = train(workspace, source, "band_gap").name
    assert resolve_model(workspace, name).card.property.unit == "eV"
    assert "Check --target" not in command("evaluate", name, source).err
    wrong = command("evaluate", name, source, "--target", "formation_energy")
    assert wrong.code == 0 and "predicts band_gap, but" in wrong.err
