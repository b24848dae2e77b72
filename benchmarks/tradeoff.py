"""Error against time on WBM's test split, for our models and for force fields.

`python -m benchmarks.tradeoff` draws `workspace/tradeoff.png`. Each is given the cells that DFT
relaxed, through its makers' own interface, and one core.
"""

import contextlib
import io
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer
from ase import Atoms

import matformer
from benchmarks.tables import print_table
from matformer.crystal.crystals import Crystals
from matformer.energies.corrections import mp2020_corrections
from matformer.numerics.arrays import Floats
from matformer.numerics.hardware import Precision, use_threads
from matformer.relaxation.catalogue import SEVENNETS
from matformer.trained.catalogue import GGA_MODEL, GGA_UNRELAXED_MODEL
from tools.reference import ENERGY, crystals_of, element_energies, read_set

Energies = Callable[[Sequence[Atoms]], Floats]  # eV/atom


class Point(NamedTuple):
    name: str
    is_ours: bool
    milliseconds: float
    mae: float
    spread: float  # the standard error of the MAE


def _ours(name: str, precision: Precision) -> Energies:
    model = matformer.load(name, device="cpu")
    return lambda cells: model.predict(cells, precision=precision)["value"].to_numpy()


def _chgnet() -> Energies:
    """In batches and without forces, which is its fastest."""
    from chgnet.model import CHGNet
    from pymatgen.io.ase import AseAtomsAdaptor

    with contextlib.redirect_stdout(io.StringIO()):
        model = CHGNet.load(use_device="cpu")
    model.graph_converter.set_isolated_atom_response("ignore")

    def energies(cells: Sequence[Atoms]) -> Floats:
        structures = [AseAtomsAdaptor.get_structure(atoms) for atoms in cells]
        return np.array([each["e"] for each in model.predict_structure(structures, task="e")])

    return energies


def _sevennet(name: str) -> Energies:
    """Its calculator always finds the forces too."""
    from sevenn.calculator import SevenNetCalculator

    calculator = SevenNetCalculator(SEVENNETS[name], device="cpu")
    return lambda cells: np.array([calculator.get_potential_energy(a) / len(a) for a in cells])


def _entrants(data: Path, cells: Crystals) -> Iterator[tuple[str, Callable[[], Energies], Any]]:
    """Each with what turns its energies into formation energies."""
    yield GGA_MODEL, partial(_ours, GGA_MODEL, "exact"), 0
    yield f"{GGA_MODEL}, fast", partial(_ours, GGA_MODEL, "fast"), 0
    yield GGA_UNRELAXED_MODEL, partial(_ours, GGA_UNRELAXED_MODEL, "exact"), 0
    elements = element_energies(data, cells)
    yield "CHGNet", _chgnet, -elements  # it learned the corrections
    for name in SEVENNETS:
        title = name.replace("sevennet", "SevenNet")
        yield title, partial(_sevennet, name), mp2020_corrections(cells) - elements


def measure(data: Path, size: int | None) -> list[Point]:
    use_threads(1)
    warnings.filterwarnings("ignore", "No tensor product accelerator")  # those are for GPUs
    rows = read_set(data, "wbm_2022", "test")
    rows = rows.sample(size, seed=0) if size else rows
    crystals, points = crystals_of(rows), []
    each = (crystals[c] for c in range(len(crystals)))
    cells = [Atoms(z, cell=cell, scaled_positions=at, pbc=True) for cell, z, at in each]
    for name, load, shift in _entrants(data, crystals):
        (energies := load())(cells[-8:])  # start-up does not count
        start = time.process_time()
        found = energies(cells)
        milliseconds = 1000 * (time.process_time() - start) / len(cells)
        errors = np.abs(found + shift - rows[ENERGY].to_numpy())
        spread = errors.std() / np.sqrt(len(errors))
        points.append(Point(name, name.startswith("mp-"), milliseconds, errors.mean(), spread))
    return points


def draw(points: list[Point], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name, is_ours, milliseconds, mae, spread in points:
        colour, is_fast = "#1f6fb2" if is_ours else "#b5541c", name.endswith("fast")
        face = "white" if is_fast else colour
        axes.errorbar(milliseconds, mae, spread, fmt="o", color=colour, markerfacecolor=face)
        offset, side = ((-8, -3), "right") if is_fast else ((8, -3), "left")
        label, place = "fast" if is_fast else name, (milliseconds, mae)
        axes.annotate(label, place, offset, textcoords="offset points", ha=side, color=colour)
    times = [point.milliseconds for point in points]
    axes.set(xscale="log", xlim=(min(times) / 3, max(times) * 8))
    axes.set(ylim=(0, 1.25 * max(point.mae for point in points)))
    axes.set(xlabel="Time a crystal on one core, ms", ylabel="MAE of the formation energy, eV/atom")
    axes.set_title("WBM's test split, on the cells that DFT relaxed", loc="left")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.savefig(path)


def main(
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
    size: Annotated[int | None, typer.Option(min=8, help="Use a sample of the split.")] = None,
    output: Path = Path("workspace/tradeoff.png"),
) -> None:
    points = measure(data, size)
    rows = ([p.name, f"{p.milliseconds:.3g}", f"{p.mae:.4f} ± {p.spread:.4f}"] for p in points)
    print_table(["model", "ms a crystal", "MAE, eV/atom"], rows)
    output.parent.mkdir(parents=True, exist_ok=True)
    draw(points, output)


if __name__ == "__main__":
    typer.run(main)
