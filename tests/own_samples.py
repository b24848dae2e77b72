"""Crystals and hulls that need no reference data. Labels of `own_rows` are a bundled model's."""

import numpy as np
import polars as pl
from ase import Atoms
from ase.build import bulk

import matformer
from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.graph.builder import build_graphs
from matformer.trained.catalogue import DEFAULT_MODEL
from tests.libraries import ENERGY, GAP

CATIONS = ("Li", "Na", "K", "Mg", "Ca", "Ba", "Al", "Ti", "Zr", "Fe", "Ni", "Cu", "Zn", "Y")
SYSTEMS = [f"{cation}-*" for cation in CATIONS[::2]] + [f"{a}-*-O" for a in CATIONS[1::4]]
SYSTEMS += ["Sr-*-Si", "Rb-*-F", "Sc-*-Al"]
# eV/atom, about the Materials Project's.
PHASES = {
    **{"Li2O": -2.06, "Li2O2": -1.65, "LiF": -3.18, "Li2S": -1.5, "Na2S": -1.29, "NaS2": -0.83},
    **{"Al2O3": -3.43, "LiAl": -0.18, "MgO": -3.05, "Mg2Si": -0.14, "MgZn2": -0.13},
    **{"CaO": -3.31, "SrO": -3.08, "TiO2": -3.5, "TiS2": -1.72, "NaCl": -2.1, "CoO2": -1.0},
}


def own_rows(n_rows):
    """Likely substitutions on AFLOW's types, with the columns of the JARVIS set."""
    made = matformer.generate(SYSTEMS, limit=3 * n_rows, max_atoms=12)
    cells, ids = Crystals.from_arrow(made.to_arrow()), made["id"].to_list()
    model, generator = matformer.load(DEFAULT_MODEL), np.random.default_rng(0)
    energies = model.predict_crystals(cells, ids)
    is_new = ~model.score(build_graphs(cells, model.card.graph))["seen_in_training"]
    width = energies["upper"] - energies["lower"]
    rows = made.select("lattice", "numbers", "frac_coords", width=width).with_columns(
        (energies["value"] + width / 5 * generator.laplace(size=len(ids))).alias(ENERGY),
        matformer.load("jarvis-band-gap").predict_crystals(cells, ids)["value"].alias(GAP),
        split=generator.choice(["train", "val", "test"], len(ids), p=[0.8, 0.1, 0.1]),
    )
    rows = rows.filter(energies["in_domain"] & is_new & energies["formula"].is_first_distinct())
    rows = rows.sort("width", maintain_order=True).head(n_rows).drop("width")
    rows = rows[generator.permutation(len(rows))]
    return rows.select(pl.format("own-{}", pl.int_range(pl.len())).alias("id"), pl.all()).to_dicts()


def as_mp_rows(rows):
    """With the ids and columns of the Materials Project."""
    return [
        {name: row[name] for name in ("lattice", "numbers", "frac_coords", "split")}
        | {"id": f"mp-{1000 + n}", "formation_energy_per_atom": row[ENERGY], "band_gap": row[GAP]}
        for n, row in enumerate(rows)
    ]


def as_jarvis_rows(rows):
    """With made-up values for JARVIS's other labels, some of which only every third row has."""
    rare = ("mbj_bandgap", "bulk_modulus_kv", "shear_modulus_gv")
    return [
        row
        | {"optb88vdw_total_energy": row[ENERGY] - 3, "ehull": n / 100}
        | dict.fromkeys(rare, None if n % 3 else 5.0 + n)
        for n, row in enumerate(rows)
    ]


def write_hull(path, phases=PHASES):
    pl.DataFrame({"formula": list(phases), "formation_energy": list(phases.values())}).write_csv(
        path
    )
    return str(path)


def perovskite(a="Ca", b="Ti", x="O", length=3.89):
    places = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms([a, b, x, x, x], scaled_positions=places, cell=[length] * 3, pbc=True)


def layered(ion="Li"):
    """TiS2, with an ion between its layers or with none."""
    places = [(0, 0, 0), (1 / 3, 2 / 3, 0.24), (2 / 3, 1 / 3, 0.76), (0, 0, 0.5)]
    symbols = ["Ti", "S", "S", *filter(None, [ion])]
    cell = [3.43, 3.43, 6.15, 90, 90, 120]
    return Atoms(symbols, scaled_positions=places[: len(symbols)], cell=cell, pbc=True)


def as_row(id, atoms, **columns):
    crystal = crystal_from_structure(atoms)
    return {"id": id, **{k: v.ravel().tolist() for k, v in crystal._asdict().items()}, **columns}


SALT = bulk("NaCl", "rocksalt", 5.64)
DISORDERED = """data_x
_cell_length_a 3.6
_cell_length_b 3.6
_cell_length_c 3.6
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Cu1 0 0 0 0.5
Au1 0 0 0 0.5
"""
