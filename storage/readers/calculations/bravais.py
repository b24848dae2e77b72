"""The cells that Quantum ESPRESSO builds from `ibrav`, which ASE leaves out."""

from collections.abc import Sequence

import numpy as np

from matformer.numerics.arrays import Floats
from storage.readers.found import unreadable


def bravais_cell(ibrav: int, celldm: Sequence[float]) -> Floats:
    """(3, 3) row vectors in units of a, from celldm(2) to celldm(6): b/a, c/a and three cosines."""
    b, c, cos4, cos5, cos6 = celldm
    sin4, sin5, sin6 = np.sqrt(1 - np.square([cos4, cos5, cos6]))
    x, y, z = np.sqrt([(1 - cos4) / 2, (1 - cos4) / 6, (1 + 2 * cos4) / 3])
    u, v = (z - 2 * np.sqrt(2) * y) / np.sqrt(3), (z + np.sqrt(2) * y) / np.sqrt(3)
    height = np.sqrt(1 + 2 * cos4 * cos5 * cos6 - cos4**2 - cos5**2 - cos6**2) / sin6
    cells: dict[int, list[list[float]]] = {
        1: [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        2: [[-0.5, 0, 0.5], [0, 0.5, 0.5], [-0.5, 0.5, 0]],
        3: [[0.5, 0.5, 0.5], [-0.5, 0.5, 0.5], [-0.5, -0.5, 0.5]],
        -3: [[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]],
        4: [[1, 0, 0], [-0.5, np.sqrt(3) / 2, 0], [0, 0, c]],
        5: [[x, -y, z], [0, 2 * y, z], [-x, -y, z]],
        -5: [[u, v, v], [v, u, v], [v, v, u]],
        6: [[1, 0, 0], [0, 1, 0], [0, 0, c]],
        7: [[0.5, -0.5, c / 2], [0.5, 0.5, c / 2], [-0.5, -0.5, c / 2]],
        8: [[1, 0, 0], [0, b, 0], [0, 0, c]],
        9: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [0, 0, c]],
        -9: [[0.5, -b / 2, 0], [0.5, b / 2, 0], [0, 0, c]],
        91: [[1, 0, 0], [0, b / 2, -c / 2], [0, b / 2, c / 2]],
        10: [[0.5, 0, c / 2], [0.5, b / 2, 0], [0, b / 2, c / 2]],
        11: [[0.5, b / 2, c / 2], [-0.5, b / 2, c / 2], [-0.5, -b / 2, c / 2]],
        12: [[1, 0, 0], [b * cos4, b * sin4, 0], [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], [c * cos5, 0, c * sin5]],
        13: [[0.5, 0, -c / 2], [b * cos4, b * sin4, 0], [0.5, 0, c / 2]],
        14: [
            [1, 0, 0],
            [b * cos6, b * sin6, 0],
            [c * cos5, c * (cos4 - cos5 * cos6) / sin6, c * height],
        ],
    }
    if ibrav not in cells:  # the axes of -13 depend on the version
        raise unreadable(f"ibrav = {ibrav} is not read. Give CELL_PARAMETERS, or the output.")
    return np.array(cells[ibrav], dtype=np.float64)
