import polars as pl
from ase.build import bulk

from flows.stages.campaign.choosing import Standing, choose
from flows.stages.campaign.record import CHEMSYS, as_record
from matformer.generation.systems import parse_systems
from matformer.hull import Hull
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
    record, named = as_record(pl.DataFrame()), parse_systems(["Li-Mg-Al", "Na-Mg-Al"])
    chosen, _ = choose(Standing(Hull([]), record), pl.DataFrame(by_odds), record, named, 10)
    shares = dict(chosen.group_by(CHEMSYS).len().iter_rows())
    assert shares == {"Al-Li": 6, "Al-Li-Mg": 2, "Al-Mg-Na": 2}


def test_a_kind_of_candidate_that_only_finds_crystals_again_loses_its_odds():
    def odds_after(energies):
        mutant = candidate(["Li", "Al"]) | {"origin": "mutation", "prototype": "shaken"}
        mutant |= {"guessed": -0.15, "deviation": 0.03, "plausibility": 1.0, "surcharge": 0.0}
        relaxed = [
            mutant | {"id": f"no. {n}", "ending": "converged", "force_field_energy": energy}
            for n, energy in enumerate(energies)
        ]
        standing = Standing(Hull([]), as_record(pl.DataFrame(relaxed)))
        return standing.with_odds(pl.DataFrame([mutant]).drop("n_tried"))["odds"].item()

    different = odds_after([-0.2 + 0.001 * n for n in range(10)])
    assert odds_after([-0.2] * 10) < different - 1
