import numpy as np
import polars as pl
import pytest

import matformer
from flows.stages import prototypes
from flows.stages.refine import relax
from matformer.crystal.crystals import Crystals
from matformer.crystal.formulas import formulas
from matformer.errors import MatformerError
from matformer.generation.random_cells import _cells, _group
from matformer.relaxation.symmetries import Symmetries
from tests.own_samples import perovskite, write_hull

SMALL = {"relax": 10, "sift": 40, "max_atoms": 6}


def formulas_in(table):
    return sorted(formulas(Crystals.from_arrow(table.to_arrow())))


def test_every_combination_is_made_and_no_other(command, tmp_path):
    perovskite("Sr").write(tmp_path / "mine.cif")
    asked = "generate", "--from", tmp_path / "mine.cif", "-o", tmp_path / "out.parquet"
    done = command(
        *asked, "--replace", "Ti=Zr,Hf", "--replace", "Sr=alkaline-earth", "--exclude", "Be,Mg"
    )
    made = pl.read_parquet(tmp_path / "out.parquet")
    assert formulas_in(made) == sorted(
        f"{a}{b}O3" for a in ("Ca", "Sr", "Ba") for b in ("Zr", "Hf")
    )
    assert "Generating 6 candidates" in done.err and set(made["space_group"]) == {221}
    lengths = dict(zip(made["id"].str.head(4), made["lattice"].list.first(), strict=True))
    assert lengths["CaZr"] < lengths["BaZr"] == pytest.approx(4.23, abs=0.1)
    for wrong, told in [
        (["--replace", "Ba=Ca"], "has no Ba to replace; it has O, Ti, Sr"),
        (["--replace", "Sr=alkalis,earths"], "'earths' is not an element or group"),
        (["--replace", "Sr=Ba:2"], "the share must be"),
        (["--replace", "Sr=Ba", "--exclude", "Ti"], "would keep its Ti"),
        ([], "Say what to replace"),
    ]:
        assert told in command(*asked, *wrong).err


def test_a_share_gives_each_distinct_ordering_once(workspace):
    made = matformer.generate(
        from_=perovskite("Sr"), replace={"Sr": "Ba:1/2"}, workspace=workspace.root
    )
    # Layers, columns and the rock-salt order: all that a doubled simple cubic lattice has.
    assert formulas_in(made) == ["BaSrTi2O6"] * 3 and sorted(made["space_group"]) == [123, 123, 225]


def test_a_formula_goes_on_the_types_that_fit_it_the_likest_first():
    made = matformer.generate("Sr2Ti2O6")
    assert set(formulas_in(made)) == {"SrTiO3"} and {5, 10, 20} <= set(made["numbers"].list.len())
    assert any(name.startswith("AB3C_cP5_221") for name in made["substituted_from"].head(3))
    assert not any(
        "Pb" in name for name in formulas_in(matformer.generate("*-O", exclude="Pb", limit=200))
    )
    with pytest.raises(MatformerError, match="use matformer search"):
        matformer.generate("Sr7Ti11O29")


def test_a_sources_prototypes_are_found_once(workspace, library, monkeypatch):
    asked = {"prototypes": library, "workspace": workspace.root}
    first = matformer.generate("Mg-O", **asked)
    monkeypatch.setattr(prototypes, "find_prototypes", None)
    assert len(first) and matformer.generate("Mg-O", **asked).equals(first)


def test_random_cells_have_their_formula_and_their_groups_symmetry():
    is_symmetric = []
    for number in range(1, 231, 3):
        group, n_units = _group(number), 2 + 2 * (number % 2)
        for cell in _cells({8: 2, 22: 1}, n_units, group, np.random.default_rng(number))[:3]:
            assert sorted(cell.numbers) == [8] * 2 * n_units + [22] * n_units
            is_symmetric.append(len(Symmetries.of(cell).rotations) >= len(group.turns))
    assert len(is_symmetric) > 80 and np.mean(is_symmetric) > 0.97


def test_rock_salt_is_found_from_nothing_and_a_killed_search_goes_on(
    workspace, tmp_path, monkeypatch
):
    asked = SMALL | {"prototypes": "none"}
    whole = matformer.search("MgO", workspace=tmp_path / "other", **asked)
    best = whole.row(0, named=True)
    assert (best["space_group"], best["origin"], best["new_type"]) == (225, "random", False)
    assert best["formation_energy"] == pytest.approx(-3.05, abs=0.1) and best["e_above_hull"] == 0
    assert whole["formation_energy"].is_sorted() and whole["n_found"].sum() <= SMALL["relax"]

    calls, relax_rows = [], relax.relax_rows

    def killed_at_the_second(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return relax_rows(*arguments)

    monkeypatch.setattr(relax, "relax_rows", killed_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        matformer.search("MgO", workspace=workspace.root, **asked)
    assert matformer.search("MgO", workspace=workspace.root, **asked).equals(whole)


def test_a_system_is_searched_against_a_hull(command, tmp_path):
    options = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
    hull, output = write_hull(tmp_path / "hull.csv"), tmp_path / "found.parquet"
    done = command("search", "Li-F", *options, "--hull", hull, "-o", output)
    found = pl.read_parquet(output)
    assert "round 4 of 4" in done.err and "prototype" in found["origin"]
    assert found["formula"][0] == "LiF" and abs(found["e_above_hull"][0]) < 0.05
    assert found["formula"].n_unique() > 1 and command("screen", output).code == 0
