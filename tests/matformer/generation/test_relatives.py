import numpy as np
import polars as pl
import pytest
from ase.build import bulk

from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.crystal.formulas import formulas
from matformer.generation.relatives import Relatives
from matformer.generation.symmetry import space_group_of
from matformer.generation.systems import parse_systems, system_name
from tests.own_samples import perovskite


def relatives_of(atoms, *patterns, max_atoms=12):
    systems = [each for each in parse_systems(patterns, subsystems=True) if len(each) > 1]
    jobs = Relatives([("parent", crystal_from_structure(atoms))], systems, max_atoms).jobs()
    rows = pl.concat(pl.DataFrame(job()) for job in jobs)
    cells = Crystals.from_arrow(rows.to_arrow())
    assert cells.n_atoms.max() <= max_atoms and set(rows["substituted_from"]) == {"parent"}
    made = {system_name(tuple(np.unique(cells[c].numbers))) for c in range(len(cells))}
    assert made <= set(map(system_name, systems))
    groups = [space_group_of(cells[c]) for c in range(len(cells))]
    return set(zip(rows["prototype"], formulas(cells), groups, strict=True))


@pytest.mark.parametrize(
    ("parent", "systems", "relative"),
    [
        (perovskite("Sr"), ["Sr-Ti-O", "Ba-Zr-O"], ("substitution", "BaZrO3", 221)),
        (perovskite("Sr"), ["Sr-Ti-O"], ("vacancy", "TiO3", 221)),  # the type of ReO3
        (
            bulk("NiAl", "cesiumchloride", 2.88),
            ["Ni-Al-Ti"],
            ("ordering", "TiAlNi2", 225),
        ),  # Heusler
        (bulk("ZnP", "zincblende", 5.8), ["Li-Zn-P"], ("insertion", "LiZnP", 216)),  # half-Heusler
    ],
)
def test_a_textbook_relative_is_proposed(parent, systems, relative):
    assert relative in relatives_of(parent, *systems)
