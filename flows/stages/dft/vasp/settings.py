"""Whether a finished VASP run is on the scale `mp-gga`, and if not, why."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from matformer.energies.corrections import usual_entry
from matformer.energies.potentials import FAMILY, POTENTIALS

CUTOFF = 520  # eV
_MAGNETIC = {"V", "Cr", "Mn", "Fe", "Co", "Ni", "Eu", "Gd"}
_MOVING = {0: "molecular dynamics"} | dict.fromkeys((5, 6, 7, 8), "a phonon run")  # by IBRION
# Å: the mean and the least width of the supercell that a grid of k-points stands for. MPRelaxSet
# aims at 25, and rounds down to as little as half of that.
K_LENGTH, K_WIDTH = 11, 6.5


def departures(run: Any, n_neutral: float | None) -> Iterator[str]:
    """`run` is a `Vasprun`, and `n_neutral` the number of valence electrons of its atoms."""
    settings = {**run.parameters, **run.incar}
    # pymatgen calls it PBE where INCAR names the functional, and GGA where the potentials do.
    functional = run.run_type.replace("+U", "").replace("+vdW-no-correction", "")
    if functional not in ("GGA", "PBE"):
        yield f"another functional: {functional}, where the scale has PBE"
    yield from _other_potentials(run.potcar_symbols)
    yield from _other_u(run, settings)
    n_electrons = run.parameters.get("NELECT", settings.get("NELECT"))
    if n_neutral and n_electrons and abs(n_electrons - n_neutral) > 1e-3:
        yield f"a charged cell: NELECT is {n_electrons:g}, where {n_neutral:g} is neutral"
    cutoff = settings.get("ENCUT") or settings.get("ENMAX")
    if cutoff and cutoff < CUTOFF - 0.5:
        yield f"too low a cutoff: ENCUT is {cutoff:g} eV, where the scale has {CUTOFF}"
    if settings.get("LSORBIT"):
        yield "spin-orbit coupling, which the scale lacks"
    elif settings.get("ISPIN") == 1 and (magnetic := _MAGNETIC & set(run.atomic_symbols)):
        yield f"no spin polarisation for {', '.join(sorted(magnetic))}: the scale has ISPIN = 2"
    if settings.get("PSTRESS"):
        yield f"under pressure: PSTRESS is {settings['PSTRESS']:g} kbar"
    if settings.get("ICHARG", 0) >= 10:
        yield f"not self-consistent: ICHARG is {settings['ICHARG']}"
    moves = settings.get("NSW", 0) > 0 or settings.get("IBRION") in (7, 8)
    if moves and (kind := _MOVING.get(settings.get("IBRION", 2))):
        yield f"{kind}, and no relaxation"
    yield from _few_k_points(run)
    if functional in ("GGA", "PBE") and not settings.get("PSTRESS") and (gap := _added(run)):
        yield f"a dispersion correction (IVDW) of {gap:.3g} eV, which the scale lacks"


def _few_k_points(run: Any) -> Iterator[str]:
    kpoints, lattice = getattr(run, "kpoints", None), run.final_structure.lattice
    if kpoints is None:
        return
    if kpoints.style.name in ("Gamma", "Monkhorst"):
        grid = np.array(kpoints.kpts[0])
        widths = grid / np.array(lattice.reciprocal_lattice_crystallographic.abc)
        n_points, told = grid.prod(), "×".join(map(str, grid))
    else:  # a list, whose lightest point counts once or more
        weights = np.array(
            [w for w in getattr(run, "actual_kpoints_weights", ()) if w > 0] or [1e-9]
        )
        widths, n_points, told = np.array([np.inf]), 1 / weights.min(), f"{len(weights)} listed"
        n_points *= 48 if len(weights) > 1 else 1
    if np.cbrt(n_points * lattice.volume) < K_LENGTH or widths.min() < K_WIDTH:
        yield f"too few k-points: {told}, far under the density of MPRelaxSet"


def _added(run: Any) -> float:
    """VASP 5 lists no IVDW. But an ionic step's energy is then that of no electronic step."""
    step = run.ionic_steps[-1]
    own = [each["e_fr_energy"] for each in step["electronic_steps"] if "e_fr_energy" in each]
    is_response = any(run.parameters.get(key) for key in ("LEPSILON", "LCALCEPS", "LCHIMAG"))
    gaps = [step["e_fr_energy"] - energy for energy in (own if is_response else own[-1:])]
    gap = min(gaps, key=abs, default=0)
    return gap if abs(gap) > 1e-4 * len(run.final_structure) else 0


def _other_potentials(titles: list[str]) -> Iterator[str]:
    for title in dict.fromkeys(titles):
        family, name = title.split()[:2]
        element = name.partition("_")[0]
        if element not in POTENTIALS:
            yield f"another potential: the scale has none like {name}"
        elif (family, name) != (FAMILY, POTENTIALS[element]):
            usual = f"{FAMILY} {POTENTIALS[element]}"
            yield f"another potential: {family} {name}, where the scale has {usual}"


def _other_u(run: Any, settings: dict[str, Any]) -> Iterator[str]:
    usual = usual_entry(run.final_structure).parameters["hubbards"]
    for element in dict.fromkeys(run.atomic_symbols):
        used, wanted = run.hubbards.get(element, 0), usual.get(element, 0)
        if abs(used - wanted) > 1e-3:
            yield f"another U: {used:g} eV on {element}, where the scale has {wanted:g}"
    if usual and run.is_hubbard:
        kind, shells = settings.get("LDAUTYPE", 2), settings.get("LDAUL", [])
        pairs = zip(run.potcar_symbols, shells, strict=False)
        if kind not in (2, [2]) or any(
            shell != 2 and title.split()[1].partition("_")[0] in usual for title, shell in pairs
        ):
            yield "another U: the scale has LDAUTYPE = 2, on the d shell"
