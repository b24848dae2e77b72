"""A force field's speed on the guesses that a real run relaxes: `python -m benchmarks.relaxation`.

Beside it runs its makers' calculator, alone and in a plain ASE loop. Nequix's is not installed with
this project; `tools/nequix_reference.py` says how to get it. All is on one core.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import typer
from ase import Atoms
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS

import matformer
from benchmarks.guesses import DATA
from benchmarks.libraries import generated
from benchmarks.released import KEPT, N_GENERATED
from matformer.crystal.crystals import Crystal, Crystals
from matformer.numerics.hardware import use_threads
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.catalogue import SEVENNETS, open_force_field
from matformer.relaxation.descent import FORCE_TOLERANCE, MAX_STEPS
from matformer.relaxation.force_field import Cell
from matformer.relaxation.published_weights import NEQUIX, weights_at_hand
from matformer.relaxation.symmetries import Symmetries
from tools.reference import crystals_of

N_TOP = 200


def top_guesses(data: Path, folder: str) -> Crystals:
    """The best guess of each of the best new formulas, in a shuffled order."""
    KEPT.mkdir(parents=True, exist_ok=True)
    path = generated(data, ["Li-*-O"], N_GENERATED, KEPT / f"generated-{N_GENERATED}.parquet")
    run = matformer.screen(
        path,
        models="mp-gga-formation-energy-unrelaxed",
        hull=str(data / "mp_2022_hull.parquet"),
        where="not known_formula",
        workspace=folder,
    )
    top = run.rankings.unique("formula", keep="first", maintain_order=True).head(N_TOP)
    rows = run.candidates.join(top, on="id", how="semi").sort("id")
    return crystals_of(rows.sample(fraction=1, shuffle=True, seed=0))


def makers_calculator(name: str, folder: str, backend: str) -> Any:
    if name in SEVENNETS:
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(SEVENNETS[name], device="cpu")
    from nequix.calculator import NequixCalculator

    (path := Path(folder, "weights.nqx")).write_bytes(weights_at_hand(name) or b"")
    return NequixCalculator(model_path=path, backend=backend, use_kernel=False)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def main(name: str = NEQUIX, n_plain: int = 20, backend: str = "torch", data: Path = DATA) -> None:
    with tempfile.TemporaryDirectory() as folder:
        guesses = top_guesses(data, folder)
        calculator = makers_calculator(name, folder, backend) if n_plain else None
    use_threads(1)
    force_field, few = open_force_field(name, "cpu"), guesses.take(range(n_plain))
    relax_crystals(guesses.take([0]), force_field)  # neither side's start-up counts
    seconds, _ = timed(lambda: relax_crystals(guesses, force_field))
    print(f"{name}: {seconds / N_TOP:.3f} s a guess, of {guesses.n_atoms.mean():.0f} atoms.")
    if not n_plain:
        return

    def as_atoms(crystal: Crystal) -> Atoms:
        lattice, numbers, places = crystal
        return Atoms(
            numbers, cell=lattice, scaled_positions=places, pbc=True, calculator=calculator
        )

    def plainly(atoms: Atoms) -> float:
        LBFGS(FrechetCellFilter(atoms), logfile=None).run(FORCE_TOLERANCE, MAX_STEPS)
        return float(atoms.get_potential_energy() / len(atoms))

    each = [few[c] for c in range(n_plain)]
    theirs = min(timed(lambda: [as_atoms(c).get_stress() for c in each])[0] for _ in range(3))
    for told, symmetries in (
        ("without", lambda crystal: Symmetries.none(len(crystal.numbers))),
        ("with", Symmetries.of),
    ):
        cells = [Cell(crystal, symmetries(crystal)) for crystal in each]
        ours = min(timed(lambda c=cells: force_field.respond(c))[0] for _ in range(3))  # type: ignore[misc]
        print(f"One call, {told} symmetry: {theirs / ours:.1f} times their rate.", flush=True)
    ours, results = timed(lambda: relax_crystals(few, force_field))
    theirs, energies = timed(lambda: [plainly(as_atoms(crystal)) for crystal in each])
    gaps = np.sort(1000 * (np.array([r.energy for r in results]) - energies))
    print(
        f"Relaxing: {theirs / ours:.0f} times their rate. Our energies less theirs, in meV/atom: "
        f"{gaps.round().astype(int).tolist()}"
    )


if __name__ == "__main__":
    typer.run(main)
