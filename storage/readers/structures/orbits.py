"""The atoms that symmetry operations make of a cell's sites, in compiled loops."""

import numpy as np
from numpy.typing import NDArray

from matformer.crystal.lattice import combined_length, dot, invert
from matformer.numerics.arrays import Floats, Ints
from matformer.numerics.jit import kernel

# Images of a site that are nearer than this are one atom, whose coordinates were rounded.
_SAME_SITE = 0.1  # Å
_LISTED_TWICE = 0.02  # Å
_SAME_IMAGE = 1e-6  # of the cell's vectors
_CELL_TOLERANCE = 0.02


@kernel
def keep_cell(rotations: Floats, lattice: Floats) -> bool:
    """Whether the (n, 3, 3) rotations keep this cell's lengths and angles."""
    turned = np.empty((3, 3))
    for rotation in rotations:
        for i in range(3):
            for k in range(3):
                turned[i, k] = dot(rotation[:, i], lattice[:, k])
            for j in range(i + 1):
                scale = np.sqrt(dot(lattice[i], lattice[i]) * dot(lattice[j], lattice[j]))
                change = dot(turned[i], turned[j]) - dot(lattice[i], lattice[j])
                if not abs(change) <= _CELL_TOLERANCE * scale:
                    return False
    return True


@kernel
def fill_orbits(
    lattice: Floats,
    numbers: NDArray[np.int16],
    sites: Floats,
    rotations: Floats,
    translations: Floats,
    coords: Floats,
    origins: Ints,
) -> int:
    """Write each atom's coordinates and its site's index until `coords` is full; their count.

    A site that is an image of an earlier one adds nothing: some files list every atom and the
    symmetry too.
    """
    inverse, _ = invert(lattice)
    reach = _LISTED_TWICE * np.sqrt(dot(inverse[:, 0], inverse[:, 0]))  # along the first vector
    images = np.empty((len(rotations), 3))
    n_atoms = 0
    for index in range(len(sites)):
        site = sites[index]
        _snap(site, lattice, rotations, translations, images)
        is_new = True
        for atom in range(n_atoms):
            x = _wrapped(coords[atom, 0] - site[0])
            if abs(x) < reach and numbers[origins[atom]] == numbers[index]:
                y, z = _wrapped(coords[atom, 1] - site[1]), _wrapped(coords[atom, 2] - site[2])
                if combined_length(lattice, x, y, z) < _LISTED_TWICE:
                    is_new = False
                    break
        first = n_atoms
        for image in range(len(images) if is_new else 0):
            if not _is_among(images[image], coords[first:n_atoms]):
                if n_atoms == len(coords):
                    return n_atoms
                for k in range(3):
                    coords[n_atoms, k] = images[image, k] % 1
                origins[n_atoms] = index
                n_atoms += 1
    return n_atoms


@kernel
def _snap(
    site: Floats, lattice: Floats, rotations: Floats, translations: Floats, images: Floats
) -> None:
    """Move a site onto the special position that it was rounded from, and write its images."""
    for n_moves in range(4):
        step_x, step_y, step_z, n_same = 0.0, 0.0, 0.0, 0
        for n in range(len(rotations)):
            for k in range(3):
                images[n, k] = dot(rotations[n, k], site) + translations[n, k]
            x = _wrapped(images[n, 0] - site[0])
            y = _wrapped(images[n, 1] - site[1])
            z = _wrapped(images[n, 2] - site[2])
            if combined_length(lattice, x, y, z) < _SAME_SITE:
                step_x, step_y, step_z, n_same = step_x + x, step_y + y, step_z + z, n_same + 1
        if n_moves == 3 or not abs(step_x) + abs(step_y) + abs(step_z) > 1e-12 * n_same:
            return
        site[0] += step_x / n_same
        site[1] += step_y / n_same
        site[2] += step_z / n_same


@kernel
def _is_among(point: Floats, others: Floats) -> bool:
    for n in range(len(others)):
        for k in range(3):
            if abs(_wrapped(others[n, k] - point[k])) > _SAME_IMAGE:
                break
        else:
            return True
    return False


@kernel
def _wrapped(shift: float) -> float:
    return shift - np.rint(shift)
