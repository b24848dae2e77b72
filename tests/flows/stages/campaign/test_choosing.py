import polars as pl
from ase.build import bulk

from flows.stages.campaign.choosing import Standing, choose
from flows.stages.campaign.record import CHEMSYS, as_record
from matformer.crystal.written_formulas import bare_atoms, parse_formula
from matformer.generation.systems import parse_systems
from matformer.hull import Hull, phase_table
from tests.own_samples import as_row


def candidate(symbols):
    cell = bulk("Al").repeat((len(symbols), 1, 1))
    cell.symbols = symbols
    formula = cell.get_chemical_formula()
    return as_row(formula, cell) | {"formula": formula, "origin": "prototype", "n_tried": 0}


def test_the_likeliest_are_chosen_in_subsystems_too_after_each_named_systems_share():
    by_odds = [
        candidate([*first, *["Al"] * n])
        for first in (["Li"], ["Li", "Mg"], ["Na", "Mg"])
        for n in range(1, 9)
    ]
    names = pl.Series(["Li", "Na", "Mg", "Al"])
    hull = Hull([phase_table(bare_atoms(map(parse_formula, names)), [0.0] * 4, names, names)])
    record, named = as_record(pl.DataFrame()), parse_systems(["Li-Mg-Al", "Na-Mg-Al"])
    chosen, _ = choose(Standing(hull, record), pl.DataFrame(by_odds), record, named, 10)
    shares = dict(chosen.group_by(CHEMSYS).len().iter_rows())
    assert shares == {"Al-Li": 6, "Al-Li-Mg": 2, "Al-Mg-Na": 2}
