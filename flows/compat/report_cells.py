"""The top crystals as balls and sticks, as the reports of earlier releases embedded them."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ase.data import covalent_radii
from ase.data.colors import jmol_colors

from flows.report.facts import Row, rows_of
from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import SYMBOLS
from matformer.crystal.neighbours import find_neighbours, make_grid
from matformer.numerics.arrays import Floats
from matformer.relaxation.symmetries import conventional_cell
from storage.disk.engine import literal
from storage.disk.runs import Run
from storage.disk.workspace import Workspace
from storage.published.table_rows import run_rows

if TYPE_CHECKING:
    from storage.disk.engine import Connection

N_DRAWN = 6
MAX_ATOMS = 400  # of a cell that is drawn
BOND_SLACK = 1.15  # a bond is at most this much longer than the shortest of either of its atoms
ON_A_FACE = 0.02  # of a lattice vector; such an atom is drawn on the opposite face too


class Drawn(NamedTuple):
    row: Row  # of the ranking
    views: dict[str, str]  # by title: the guess, and the relaxed cell if there is one, as JSON
    colours: dict[str, str]  # by element


def top_cells(
    connection: Connection, workspace: Workspace, run: Run, top: Sequence[Row]
) -> list[Drawn]:
    """The best crystal of each of the first formulas, compounds before elements."""
    best = list({row["formula"]: row for row in reversed(top)}.values())
    best.sort(key=lambda row: (row["formula"] in SYMBOLS, row["rank"]))
    if not (best := best[:N_DRAWN]) or not run.library.is_whole(workspace):
        return []
    wanted = f"id IN ({', '.join(literal(row['id']) for row in best)})"
    given, relaxed = (
        {
            row.pop("id"): _crystal(**row)
            for row in rows_of(connection, f"SELECT id, lattice, numbers, frac_coords FROM {rows}")
        }
        for rows in (
            f"({run_rows(workspace, run, 'candidates')}) WHERE {wanted}",
            f"relaxations WHERE {wanted} AND formation_energy IS NOT NULL",
        )
    )
    drawn = []
    for row in best:
        first, last = given[row["id"]], relaxed.get(row["id"])
        cells = {"as guessed": first, "relaxed": last} if last else {"as given": first}
        if len(first.numbers) <= MAX_ATOMS:
            views = {title: _view(conventional_cell(cell)) for title, cell in cells.items()}
            drawn.append(Drawn(row, views, {SYMBOLS[z]: _colour(z) for z in first.numbers}))
    return drawn


def _crystal(lattice: list[float], numbers: list[int], frac_coords: list[float]) -> Crystal:
    cell, places = np.reshape(lattice, (3, 3)), np.reshape(frac_coords, (-1, 3))
    return Crystal(cell, np.array(numbers, np.int16), places)


def _colour(number: int) -> str:
    shades = jmol_colors[min(number, len(jmol_colors) - 1)]
    return "#" + "".join(f"{round(235 * shade):02x}" for shade in shades)


def _view(crystal: Crystal) -> str:
    """In Å about the cell's middle: its corners, its atoms, and the bonds between those."""
    lattice, numbers, frac_coords = crystal
    shifts = np.array(list(product((-1, 0, 1), repeat=3)))
    images = (frac_coords % 1)[:, None] + shifts
    atoms, which = np.nonzero((np.abs(images - 0.5) < 0.5 + ON_A_FACE).all(axis=2))
    places = (images[atoms, which] - 0.5) @ lattice
    found = find_neighbours(make_grid(lattice, frac_coords), 1)
    longest = BOND_SLACK * found.vectors[found.starts[:-1], 3][atoms]
    lengths = np.linalg.norm(places[:, None] - places, axis=2)
    is_bond = np.triu(lengths <= np.maximum(longest[:, None], longest), 1)
    view = {
        "corners": _rounded((np.array(list(product((0, 1), repeat=3))) - 0.5) @ lattice),
        "places": _rounded(places),
        "radii": _rounded(0.15 + 0.25 * covalent_radii[numbers[atoms]]),
        "colours": [_colour(number) for number in numbers[atoms]],
        "bonds": np.argwhere(is_bond).tolist(),
    }
    return json.dumps(view, separators=(",", ":"))


def _rounded(values: Floats) -> list[float]:
    return values.round(2).tolist()
