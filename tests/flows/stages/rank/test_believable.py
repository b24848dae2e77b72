"""What keeps absurd crystals off the top, and makes a row say what is true."""

import json

import polars as pl
import pytest
from ase import Atoms
from ase.build import bulk

import matformer
from flows.stages.rank.competition import compete
from matformer.crystal.compositions import element_shares
from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.crystal.oxidation import oxidation_columns
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.energies.corrections import mp2020_corrections
from matformer.energies.element_references import ANCHORS, anchors, reference_gaps
from matformer.energies.unearned import unearned_corrections
from matformer.hull import Hull
from storage.disk.runs import find_run
from tests.libraries import write_library
from tests.own_samples import SALT, as_row, write_hull
from tools.reference import ENERGY, crystals_of, hull_of_2022, read_set


def bare(*formulas):
    return bare_atoms(map(parse_formula, formulas))


@pytest.mark.parametrize(
    ("formula", "unearned"),
    [
        *(
            (formula, 0)
            for formula in ("Na2S", "LiFePO4", "Li2O2", "KO2", "BaTeS3", "Mg2Si", "CuAu")
        ),
        ("NaS4", 0.503 * 3.5 / 5),
        ("NaTe6S12", 0.503 * 10.5 / 19),
    ],
)
def test_an_anion_keeps_only_the_correction_that_its_electrons_earn(formula, unearned):
    assert unearned_corrections(bare(formula))[0] == pytest.approx(unearned, abs=1e-3)


@pytest.mark.slow
def test_known_stable_phases_stay_near_the_strict_hull(shared):
    rows = read_set(shared / "data", "mp_2022_extra").filter(energy_above_hull=0).head(1500)
    cells = crystals_of(rows)
    level = hull_of_2022(shared / "data", strict=True).decompose(cells)["hull_energy"]
    assert (rows[ENERGY] + unearned_corrections(cells) - level <= 0.025).mean() > 0.99


def test_a_weak_anion_is_corrected_as_the_labels_are():
    places = [(i / 6, i * 2 / 6 % 1, i * 3 / 6 % 1) for i in range(6)]
    telluride = Atoms("ZrTe5", scaled_positions=places, cell=[6, 6, 6], pbc=True)
    cells = Crystals.stack([crystal_from_structure(telluride)])
    assert mp2020_corrections(cells)[0] == pytest.approx(-0.422 * 5 / 6)


def test_oxidation_states_are_a_chemists_and_a_metal_has_none():
    assert oxidation_columns(bare("Fe3O4", "LiFePO4", "NaCl2", "CuAu")).rows() == [
        (True, "Fe+2.67 O-2"),
        (True, "Li+1 Fe+2 P+5 O-2"),
        (False, None),
        (None, None),
    ]


def test_one_that_decomposes_into_better_candidates_is_not_stable():
    rows = pl.DataFrame(
        {"id": list("abc"), "formula": ["NaCl3", "NaCl", "Na3Cl"], "value": [-2.0, -1.0, -2.0]}
    )
    rows = rows.with_columns(
        lower=pl.col("value") - 0.03,
        upper=pl.col("value") + 0.03,
        hull_energy=0.0,
        p_stable=0.99,
        e_above_hull="value",
        e_above_hull_strict="value",
    )
    found = compete(Hull([]), rows, are_checked=True)
    assert found["e_above_rivals"].to_list() == [None, pytest.approx(1), None]
    assert found["p_stable"].to_list() == pytest.approx([0.99, 0, 0.99])


def test_a_row_says_what_is_new_of_it_and_where_the_hull_is_blind(workspace, tmp_path):
    known = write_library(tmp_path / "known.parquet", [as_row("halite", SALT)])
    crystals = {
        "known crystal": SALT.repeat((2, 1, 1)),
        "new polymorph": bulk("NaCl", "cesiumchloride", 3.5),
        "new formula": bulk("NaCl2", "fluorite", 6.3),
        "new system": bulk("YbO", "rocksalt", 4.8),
    }
    hull = write_hull(tmp_path / "hull.csv")
    asked = {"models": "mp-gga-formation-energy", "min_ewt": 0, "workspace": workspace.root}
    run = matformer.screen(crystals, hull=hull, known=known, **asked)
    assert (
        len(run.rankings) == 4 and run.rankings["novelty"].to_list() == run.rankings["id"].to_list()
    )
    last = run.rankings.row(-1, named=True)
    assert last["p_stable"] is None and "no compound of Yb" in last["caution"]
    assert "known.parquet" in last["compared_with"] and run.report


@pytest.mark.parametrize("gap", [0, 0.08])
def test_a_hull_that_counts_from_a_lower_bromine_makes_no_bromide_stable(gap, workspace, tmp_path):
    atoms, energies = anchors()
    higher = energies + gap * element_shares(atoms)[:, 35]
    hull = write_hull(
        tmp_path / "hull.csv", dict(zip(json.loads(ANCHORS.read_text()), higher, strict=True))
    )
    crystals = {"bromide": bulk("RbBr", "cesiumchloride", 4.3), "chloride": SALT}
    asked = {"models": "mp-gga-formation-energy", "min_ewt": 0, "workspace": workspace.root}
    rows = matformer.screen(crystals, hull=hull, **asked).rankings.sort("id")
    added = rows["e_above_hull_strict"] - rows["e_above_hull"]
    assert added.to_list() == pytest.approx([gap / 2, 0], abs=2e-3)
    assert any("Br by 0.08" in note for note in find_run(workspace).notes) == bool(gap)


@pytest.mark.slow
def test_the_hull_of_2022_has_other_forms_of_three_elements(shared):
    gaps = reference_gaps(hull_of_2022(shared / "data"))
    assert gaps.nonzero()[0].tolist() == [35, 53, 83]
    assert gaps[[35, 53, 83]] == pytest.approx([0.084, 0.051, 0.046], abs=0.005)


def test_a_hull_that_lacks_a_binary_salt_promises_nothing_there(workspace, tmp_path):
    phases = {"NaCl": -2.1, "MgO": -3.05, "SrO": -3.08, "MgCl2": -2.1}
    crystals = {"lacking": bulk("SrCl2", "fluorite", 7.0), "held": bulk("MgCl2", "fluorite", 6.2)}
    asked = {"models": "mp-gga-formation-energy", "min_ewt": 0, "workspace": workspace.root}
    hull = write_hull(tmp_path / "hull.csv", phases)
    rows = matformer.screen(crystals, hull=hull, relax=2, **asked).rankings
    assert rows["id"].to_list() == ["held", "lacking"] and rows["p_stable"].count() == 1
    assert "no compound of Sr with Cl" in rows["caution"][1]


def test_a_lone_nitrogen_is_a_nitride():
    [states] = oxidation_columns(bare_atoms([parse_formula("Ba2Cr2N5")]))["oxidation_states"]
    assert states == "Ba+2 Cr+5.5 N-3"
