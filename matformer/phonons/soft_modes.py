"""The softest mode, with no trust in interpolation.

Force constants are exact only at the wave vectors that fit their supercell. At the zone's boundary,
and wherever else interpolation turns imaginary, waves are frozen into a cell that does fit them,
and Davidson's method looks for the softest, with the interpolated matrix as its guide. What it
finds is an upper bound, so an imaginary frequency is always the force field's own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import units
from ase.data import atomic_masses
from numpy.typing import NDArray

from matformer.crystal.crystals import Crystal
from matformer.crystal.supercells import commensurate_superlattice, repeated
from matformer.numerics.arrays import Floats
from matformer.relaxation.batches import Calculation, together
from matformer.relaxation.force_field import Cell
from matformer.relaxation.symmetries import Symmetries

THZ = units.s / (2e12 * np.pi)  # of the root of a stiffness over a mass, in eV, Å and amu
N_BOUNDARY, N_INNER = 4, 2  # wave vectors that are searched at most, the softest first
STIFF = 3.0  # THz; interpolation is never so wrong that such a mode is soft
GUIDE_ERROR = 3.0  # THz², about that of the interpolated matrix
# The search can rest on a stiffer mode for several steps before it finds the softest.
LEAST_STEPS, MOST_STEPS, CALM_STEPS = 12, 30, 4
AMPLITUDE = 0.02  # Å

Complex = NDArray[np.complex128]


class Mode(NamedTuple):
    frequency: float  # THz; an imaginary one is negative
    wave_vector: Floats  # in fractions of the reciprocal cell
    pattern: Complex  # (n_atoms, 3): the displacements in the first cell


def frozen(cell: Crystal, modes: Sequence[Mode]) -> tuple[Crystal, Floats]:
    """The smallest cell that all fit, and its atoms' moves, of which each mode's largest is 1."""
    wide, phases = _wave(cell, np.array([mode.wave_vector for mode in modes]))
    moves = [
        (m.pattern[:, None] * p).real.reshape(-1, 3) for m, p in zip(modes, phases, strict=True)
    ]
    return wide, np.sum([each / np.linalg.norm(each, axis=1).max() for each in moves], axis=0)


def moved(crystal: Crystal, moves: Floats) -> Crystal:
    return crystal._replace(
        frac_coords=crystal.frac_coords + moves @ np.linalg.inv(crystal.lattice)
    )


def softest_modes(cell: Crystal, model: Any) -> Calculation[list[Mode]]:
    """The softest, then the softest other that at most doubles the cell, if there is one.

    `model` is a `Phonopy` of that cell.
    """
    from phonopy.harmonic.dynmat_to_fc import get_commensurate_points

    def softest_between(size: int) -> list[tuple[float, Floats]]:
        mesh = model.run_mesh([size] * 3, is_gamma_center=True)
        pairs = zip(mesh.frequencies[:, 0], mesh.qpoints, strict=True)
        return [(f, q) for f, q in pairs if not _is_whole(q @ model.supercell_matrix)]

    fitting = get_commensurate_points(model.supercell_matrix)
    _, unlike = np.unique(model.run_qpoints(fitting).frequencies[:, 0].round(3), return_index=True)
    exact = []
    for wave_vector in fitting[unlike]:
        squares, vectors = np.linalg.eigh(_matrix(cell, model, wave_vector))
        exact.append(_mode(cell, squares[0], wave_vector, vectors[:, 0]))
    inner = (each for n in (3, 4) for each in softest_between(n) if not _is_whole(2 * each[1]))
    doubted = [
        *[q for f, q in sorted(softest_between(2), key=lambda p: p[0]) if f < STIFF][:N_BOUNDARY],
        *[q for f, q in sorted(inner, key=lambda p: p[0]) if f < -0.1][:N_INNER],
    ]
    found = yield from together([_search(cell, q, _matrix(cell, model, q)) for q in doubted])
    first, *others = sorted([*exact, *found], key=lambda mode: mode.frequency)
    return [first, *[mode for mode in others if _is_whole(2 * mode.wave_vector)][:1]]


def _search(cell: Crystal, wave_vector: Floats, guide: Complex) -> Calculation[Mode]:
    squares, vectors = np.linalg.eigh(guide)
    softened = vectors / (squares - squares[0] + GUIDE_ERROR) @ vectors.conj().T
    # Some of every soft mode, or the search would never leave the first one's symmetry.
    mixed = softened @ softened @ softened @ np.random.default_rng(0).normal(size=len(guide))
    trial = vectors[:, 0] + 0.8 * mixed / np.linalg.norm(mixed)
    basis = images = guide[:, :0]
    squares_found: list[float] = []
    for n_steps in range(1, min(MOST_STEPS, len(guide)) + 1):
        trial = trial - basis @ (basis.conj().T @ trial)
        if (size := np.linalg.norm(trial)) < 1e-6:
            break
        basis = np.column_stack([basis, trial / size])
        images = np.column_stack(
            [images, (yield from _times_matrix(cell, wave_vector, basis[:, -1]))]
        )
        small = basis.conj().T @ images
        values, weights = np.linalg.eigh((small + small.conj().T) / 2)
        lowest, best = values[0], basis @ weights[:, 0]
        squares_found.append(lowest)
        if n_steps >= LEAST_STEPS and squares_found[-1 - CALM_STEPS] - lowest < 0.05 * abs(lowest):
            break
        trial = softened @ (images @ weights[:, 0] - lowest * best)
    return _mode(cell, lowest, wave_vector, best)


def _times_matrix(cell: Crystal, wave_vector: Floats, vector: Complex) -> Calculation[Complex]:
    """The true dynamical matrix, in THz², on one vector.

    Forces of even order have another wave vector and drop out, except in a cell of three.
    """
    (wide, phases), roots = (
        _wave(cell, wave_vector[None]),
        np.sqrt(atomic_masses[cell.numbers])[:, None],
    )
    pattern = vector.reshape(-1, 3) / roots
    scale = AMPLITUDE / np.abs(pattern).max()
    moves, free = scale * (pattern[:, None] * phases).real, Symmetries.none(len(wide.numbers))
    signs = (1, -1) if phases.shape[1] == 3 else (1,)
    answers = yield [Cell(moved(wide, sign * moves.reshape(-1, 3)), free) for sign in signs]
    forces = np.mean([s * a.forces for s, a in zip(signs, answers, strict=True)], axis=0)
    pull = -(forces.reshape(moves.shape) * phases.conj()).mean(axis=1)
    pull = pull.real if phases.shape[1] == 2 else 2 * pull
    return np.ravel(pull / roots) * THZ**2 / scale


def _matrix(cell: Crystal, model: Any, wave_vector: Floats) -> Complex:
    """Interpolated, in THz², with the phases of cells where phonopy has those of atoms."""
    [matrix] = model.run_qpoints([wave_vector], with_dynamical_matrices=True).dynamical_matrices
    phases = np.exp(2j * np.pi * model.primitive.scaled_positions @ wave_vector).repeat(3)
    shifts = np.rint(cell.frac_coords - model.primitive.scaled_positions)
    phases = phases * np.exp(2j * np.pi * shifts @ wave_vector).repeat(3)
    matrix = phases[:, None] * matrix * phases.conj() * THZ**2
    return np.asarray(matrix.real if _is_whole(2 * wave_vector) else matrix)


def _wave(cell: Crystal, wave_vectors: Floats) -> tuple[Crystal, Complex]:
    """The supercell, and the phases (n_waves, n_cells, 1) of its cells."""
    form = commensurate_superlattice(wave_vectors)
    shifts = np.indices(tuple(form.diagonal())).reshape(3, -1)
    return repeated(cell, form), np.exp(2j * np.pi * wave_vectors @ shifts)[:, :, None]


def _mode(cell: Crystal, square: float, wave_vector: Floats, vector: Complex) -> Mode:
    pattern = vector.reshape(-1, 3) / np.sqrt(atomic_masses[cell.numbers])[:, None]
    return Mode(round(float(np.sign(square) * abs(square) ** 0.5), 3) + 0.0, wave_vector, pattern)


def _is_whole(values: Floats) -> bool:
    return bool(np.allclose(values, np.rint(values)))
