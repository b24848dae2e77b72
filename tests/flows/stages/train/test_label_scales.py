"""Energies keep to one scale through evaluate, calibrate, train and the hull."""

import polars as pl
import pyarrow.parquet as pq
import pytest

from matformer.crystal.crystals import Crystals
from matformer.energies.other_corrections import shifts_to_2018
from storage.disk.registry import resolve_model
from storage.intake.sources import SCALE_KEY

MODEL, ENERGY = "mp-formation-energy", "formation_energy_per_atom"
OTHER = "seem to have the MP2020 corrections"


@pytest.fixture(scope="module")
def compounds(shared):
    """Small crystals that the corrections move, with their energies of 2018 and of 2022."""
    new = pl.scan_parquet(shared / "data/mp_2022_labels.parquet").select("id", new=ENERGY)
    old = pl.scan_parquet(shared / "data/mp_2018.parquet").filter(pl.col("numbers").list.len() < 7)
    rows = old.drop("split").join(new, on="id").sort("id").collect()
    return rows.filter(abs(shifts_to_2018(Crystals.from_arrow(rows.to_arrow()))) > 0.02)


@pytest.fixture
def labelled(compounds, tmp_path):
    def write(name, energy=pl.col(ENERGY), scale=None):  # noqa: B008
        table = compounds.sample(40, seed=0).with_columns(energy.alias(ENERGY)).drop("new")
        stated = {SCALE_KEY: scale} if scale else {}
        (path := tmp_path / "sources" / f"{name}.parquet").parent.mkdir(exist_ok=True)
        pq.write_table(table.to_arrow().replace_schema_metadata(stated), path)
        return path

    return write


def test_the_shift_from_the_formula_is_the_one_between_the_two_releases(compounds):
    true = (compounds[ENERGY] - compounds["new"]).to_numpy()
    left = pl.Series(true - shifts_to_2018(Crystals.from_arrow(compounds.to_arrow()))).abs()
    assert left.median() < 0.01 < 0.05 < pl.Series(true).abs().median()


def test_every_mixing_of_declared_scales_is_refused(command, labelled):
    old, new = labelled("old", scale="mp-2018"), labelled("new", scale="mp-gga")
    for arguments in (
        ("evaluate", MODEL, new),
        ("calibrate", MODEL, new),
        ("evaluate", MODEL, old, "--hull", new),
        ("screen", old, "--model", MODEL, "--hull", old.parent),
        ("train", new, "--target", ENERGY, "--energy-scale", "mp-2018"),
        ("train", old.parent / "*.parquet", "--target", ENERGY),
    ):
        result = command(*arguments)
        assert (result.code, "on the energy scale" in result.err) == (1, True), arguments
    assert command("evaluate", "mp-band-gap", new).code == 0


def test_undeclared_energies_with_the_other_corrections_get_a_warning(command, labelled):
    old, new = labelled("old"), labelled("new", pl.col("new"))
    assert OTHER not in command("evaluate", MODEL, old, "--hull", old).err
    assert OTHER in command("evaluate", MODEL, new).err
    few = pl.read_parquet(new).head(15)
    few.write_parquet(new)
    assert OTHER in command("evaluate", MODEL, old, "--hull", new).err


def test_a_table_of_formulas_is_set_against_a_source_that_states_its_scale(command, labelled):
    from matformer.crystal.formulas import formulas

    stated = labelled("stated", scale="mp-2018")
    for name, energy, is_warned in (("a", ENERGY, False), ("b", "new", True)):
        rows = pl.read_parquet(path := labelled(name, pl.col(energy)))
        rows.select(ENERGY, formulas(Crystals.from_arrow(rows.to_arrow()))).write_parquet(path)
        result = command("evaluate", MODEL, stated, "--hull", stated, "--hull", path)
        assert (result.code, OTHER in result.err) == (0, is_warned)


@pytest.mark.parametrize(
    ("energy", "stated", "kept"),
    [
        (pl.col(ENERGY), None, "mp-2018"),
        (pl.col("new"), "mp-gga", "mp-gga"),
        (pl.col("new"), None, None),
        (pl.col(ENERGY) + 0.5, None, None),
    ],
    ids=["the same", "stated", "other corrections", "shifted"],
)
def test_fine_tuning_keeps_the_credit_and_the_scale_unless_the_labels_have_another(
    command, labelled, workspace, energy, stated, kept
):
    source = labelled("mine", energy, stated)
    options = "--target", ENERGY, "--init", MODEL, "--name", "mine", "--epochs", 1
    result = command("train", source, *options)
    tuned, parent = (resolve_model(workspace, name).card.source for name in ("mine", MODEL))
    assert (tuned.energy_scale, tuned.credit) == (kept, parent.credit)
    assert ("--energy-scale" in result.err) == (kept is None)
