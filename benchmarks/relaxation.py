"""A force field's speed on the guesses that a real run relaxes: `python -m benchmarks.relaxation`.

Beside it runs its makers' calculator, alone and in a plain ASE loop. Nequix's is not installed with
this project; `tools/nequix_reference.py` says how to get it. All is on one core.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import typer
from ase import Atoms
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS

import matformer
from benchmarks.guesses import DATA
from benchmarks.libraries import generated
from benchmarks.released import KEPT, N_GENERATED, N_TURNS
from benchmarks.stages import product_rate
from matformer.crystal.crystals import Crystal, Crystals
from matformer.numerics.hardware import n_cores, use_threads
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.catalogue import SEVENNETS, open_force_field
from matformer.relaxation.descent import FORCE_TOLERANCE, MAX_STEPS
from matformer.relaxation.force_field import Cell
from matformer.relaxation.nequip.bonds import find_bonds
from matformer.relaxation.nequip.nequix import read_nequix
from matformer.relaxation.nequip.sevennet import read_sevennet
from matformer.relaxation.published_weights import NEQUIX, weights_at_hand
from matformer.relaxation.symmetries import Symmetries
from tools.reference import crystals_of

N_TOP, N_IN_BATCH = 200, 12
COMPILING = 1.5  # seconds; no compiled call takes so long
CPU = torch.device("cpu")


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


def makers_calculators(name: str, folder: str) -> dict[str, Any]:
    if name in SEVENNETS:
        from sevenn.calculator import SevenNetCalculator

        return {"torch": SevenNetCalculator(SEVENNETS[name], device="cpu")}
    from nequix.calculator import NequixCalculator

    (path := Path(folder, "weights.nqx")).write_bytes(weights_at_hand(name) or b"")
    return {
        backend: NequixCalculator(model_path=path, backend=backend, use_kernel=False)
        for backend in ("jax", "torch")
    }


class Clock:
    """CPU seconds, less those in which JAX compiles, as it does for every new size of cell."""

    def __init__(self) -> None:
        self._compiling = 0.0

    def watch(self, calculator: Any) -> None:
        calculate = calculator.calculate

        def again_if_it_compiled(*given: Any) -> None:
            started = time.process_time()
            calculate(*given)
            if (seconds := time.process_time() - started) > COMPILING:
                self._compiling += seconds
                calculate(*given)

        calculator.calculate = again_if_it_compiled

    def timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        started = time.process_time() - self._compiling
        result = work()
        return time.process_time() - self._compiling - started, result

    def best(self, work: Callable[[], Any]) -> float:
        return min(self.timed(work)[0] for _ in range(N_TURNS))


def as_atoms(crystal: Crystal, calculator: Any) -> Atoms:
    lattice, numbers, places = crystal
    return Atoms(numbers, cell=lattice, scaled_positions=places, pbc=True, calculator=calculator)


def stresses(crystals: list[Crystal], calculator: Any) -> list[Any]:
    return [as_atoms(crystal, calculator).get_stress() for crystal in crystals]


def plainly_relaxed(atoms: Atoms) -> float:
    LBFGS(FrechetCellFilter(atoms), logfile=None).run(FORCE_TOLERANCE, MAX_STEPS)
    return float(atoms.get_potential_energy() / len(atoms))


def multiplications(force_field: str, cells: list[Cell]) -> float:
    """Those that the kernels need for these cells, forwards and backwards."""
    is_sevennet = force_field in SEVENNETS
    weights = (
        read_sevennet(SEVENNETS[force_field])
        if is_sevennet
        else read_nequix(weights_at_hand(force_field) or b"")
    )
    bonds, a_bond, an_atom = find_bonds(cells, weights.cutoff), 0, 0
    for layer in weights.layers:
        for path in layer.paths:
            n_in, n_edge, _ = path.coupling.shape
            a_bond += path.radial.shape[2] * (8 + n_in * (3 * n_edge + 5))
        for matrices in (layer.own, layer.before, layer.after):
            an_atom += sum(2 * (2 * n + 1) * each.numel() for n, each in enumerate(matrices))
    return a_bond * len(bonds.senders) + an_atom * len(bonds.receivers)


def main(name: str = NEQUIX, n_plain: int = 100, data: Path = DATA) -> None:
    """`n_plain` guesses are relaxed by ASE too. With 0, the makers' code is not needed."""
    with tempfile.TemporaryDirectory() as folder:
        guesses = top_guesses(data, folder)
        calculators = makers_calculators(name, folder) if n_plain else {}
    use_threads(1)
    force_field, clock = open_force_field(name, "cpu"), Clock()
    relax_crystals(guesses.take([0]), force_field)
    seconds, _ = clock.timed(lambda: relax_crystals(guesses, force_field))
    print(f"{name}: {seconds / N_TOP:.3f} s a guess, of {guesses.n_atoms.mean():.0f} atoms.")
    if not n_plain:
        return

    if "jax" in calculators:
        clock.watch(calculators["jax"])
    batch = [guesses[c] for c in range(N_IN_BATCH)]
    theirs = {key: clock.best(partial(stresses, batch, c)) for key, c in calculators.items()}
    fastest = min(theirs, key=theirs.__getitem__)
    plain = [Cell(crystal, Symmetries.none(len(crystal.numbers))) for crystal in batch]
    symmetric = [Cell(crystal, Symmetries.of(crystal)) for crystal in batch]
    without, ours = (clock.best(partial(force_field.respond, c)) for c in (plain, symmetric))
    peak = product_rate(torch.float32, CPU) / n_cores()
    share = 2 * multiplications(name, plain) / without / peak
    print(
        f"One call on {N_IN_BATCH} of them, in seconds: theirs {theirs}. Ours is "
        f"{theirs[fastest] / ours:.1f} times as fast, and with no symmetry "
        f"{theirs[fastest] / without:.1f} times, at {share:.0%} of the matrix-product rate.",
        flush=True,
    )
    few = guesses.take(range(n_plain))
    ours, results = clock.timed(lambda: relax_crystals(few, force_field))
    slowly = (plainly_relaxed(as_atoms(few[c], calculators[fastest])) for c in range(n_plain))
    seconds, energies = clock.timed(lambda: list(slowly))
    gaps = np.sort(1000 * (np.array([r.energy for r in results]) - energies))
    print(
        f"Relaxing: {seconds / ours:.0f} times their rate. Our energies less theirs, in meV/atom: "
        f"{gaps.round().tolist()}"
    )


if __name__ == "__main__":
    typer.run(main)
