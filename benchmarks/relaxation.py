"""The force fields' accuracy and speed: `python -m benchmarks.relaxation choice|speed`.

Both use validation crystals, and one core.
"""

import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import matformer
from benchmarks.guesses import DATA, Data, within_formula
from flows.stages.relax.shortlist import SURPRISING
from matformer.crystal.crystals import Crystal
from matformer.energies.corrections import mp2020_corrections
from matformer.numerics.hardware import use_threads
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import CHGNET, SEVENNETS, open_force_field
from matformer.relaxation.descent import FORCE_TOLERANCE, MAX_STEPS
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
from matformer.trained.estimates import describe
from tools.calibrating import scores_of
from tools.reference import ENERGY, crystals_of, element_energies, read_set

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
Size = Annotated[int, typer.Option(help="Crystals in the sample.")]


@app.command()
def choice(data: Data = DATA, n_wbm: Size = 100, n_nrel: Size = 60) -> None:
    """Each force field alone, with no fitted offsets and no second attempts."""
    use_threads(1)
    wbm = read_set(data, "wbm_2022", "val").sample(n_wbm, seed=0)
    nrel = read_set(data, "nrel_guesses", "val")
    nrel = nrel.filter(nrel["initial_numbers"].list.len() <= 12).sample(n_nrel, seed=0)
    for name in (*SEVENNETS, CHGNET):
        force_field, cells = open_force_field(name, "cpu"), crystals_of(wbm)
        energies = np.array([each.energy for each in relax_crystals(cells, force_field)])
        energies += 0 if name == CHGNET else mp2020_corrections(cells)  # CHGNet learned them
        errors = energies - element_energies(data, cells) - wbm[ENERGY].to_numpy()
        started = time.process_time()
        results = relax_crystals(crystals_of(nrel, "initial_"), force_field)
        seconds = (time.process_time() - started) / n_nrel
        misses = within_formula(nrel, np.array([each.energy for each in results]))
        print(
            f"{name}: WBM MAE {np.nanmean(np.abs(errors)):.3f}; NREL MAE {misses.mean():.3f}, "
            f"median {np.median(misses):.3f}; {seconds:.3f} s a guess",
            flush=True,
        )


@app.command()
def speed(data: Path = DATA, size: Size = 20, name: str = "sevennet-0") -> None:
    """Beside a plain ASE loop with the makers' own calculator, to the same tolerance."""
    from sevenn.calculator import SevenNetCalculator

    use_threads(1)
    rows = read_set(data, "nrel_guesses", "val")
    rows = rows.filter(rows["initial_numbers"].list.len() <= 10).sample(size, seed=1)
    guesses = crystals_of(rows, "initial_")
    force_field = open_force_field(name, "cpu")
    calculator = SevenNetCalculator(SEVENNETS[name], device="cpu")
    model, opinions = matformer.load(GGA_UNRELAXED_MODEL), energy_calibration(name)
    assert opinions
    scores_of(model, guesses.take([0]))
    relax_crystals(guesses.take([0]), force_field)  # neither side's start-up counts
    _plainly(guesses[0], calculator, 2)
    started = time.process_time()
    expected = describe(model.card, scores_of(model, guesses))["upper"].to_numpy() + SURPRISING
    expected -= opinions.formation_energies(guesses, mp2020_corrections(guesses))
    ours = np.array([r.energy for r in relax_crystals(guesses, force_field, None, expected)])
    between = time.process_time()
    plain = np.array([_plainly(guesses[c], calculator, MAX_STEPS) for c in range(size)])
    own_time, plain_time = between - started, time.process_time() - between
    print(
        f"{own_time / size:.3f} s a crystal against {plain_time / size:.1f} s: "
        f"{plain_time / own_time:.0f} times the rate. Our energies less theirs, in meV/atom: "
        f"{np.sort(1000 * (ours - plain)).round().astype(int).tolist()}"
    )


def _plainly(crystal: Crystal, calculator: Any, n_steps: int) -> float:
    from ase import Atoms
    from ase.filters import FrechetCellFilter
    from ase.optimize import LBFGS

    lattice, numbers, frac_coords = crystal
    atoms = Atoms(numbers, cell=lattice, scaled_positions=frac_coords, pbc=True)
    atoms.calc = calculator
    LBFGS(FrechetCellFilter(atoms), logfile=None).run(FORCE_TOLERANCE, n_steps)
    return atoms.get_potential_energy() / len(atoms)


if __name__ == "__main__":
    app()
