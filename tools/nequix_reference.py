"""What Nequix's makers' code answers on a few cells, which the tests compare ours with.

It needs their package, and nothing of this project, so give it an environment of its own:

    pip install --no-deps nequix==0.4.5
    pip install jax e3nn-jax equinox jraph h5py optax ase-db-backends matscipy pyyaml tqdm
    python tools/nequix_reference.py nequix-oam-1.nqx > tests/matformer/relaxation/nequix.json
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal


def cells() -> Iterator[Atoms]:
    """With and without mirrors, an inversion, or any symmetry; none is at its minimum."""
    yield bulk("ZnO", "wurtzite", a=3.1, c=5.3, u=0.36)
    yield crystal("TiO", [(0, 0, 0), (0.29, 0.29, 0)], spacegroup=136, cellpar=[4.5, 4.5, 3.1])
    yield crystal("Se", [(0.23, 0, 1 / 3)], spacegroup=152, cellpar=[4.2, 4.2, 5, 90, 90, 120])
    shaken = bulk("NaCl", "rocksalt", a=5.2, cubic=True)
    shaken.symbols[:4] = ["Li", "F", "U", "H"]
    shaken.rattle(0.25, seed=0)
    yield shaken


def answer(atoms: Atoms, calculator: Any) -> dict[str, Any]:
    atoms.calc = calculator
    arrays = {
        "lattice": atoms.cell[:],
        "numbers": atoms.numbers,
        "frac_coords": atoms.get_scaled_positions(),
        "forces": atoms.get_forces().astype(float).round(6),
        "stress": atoms.get_stress(voigt=False).astype(float).round(7),
    }
    listed = {name: values.ravel().tolist() for name, values in arrays.items()}
    return listed | {"energy": atoms.get_potential_energy()}


if __name__ == "__main__":
    from nequix.calculator import NequixCalculator

    makers = NequixCalculator(model_path=sys.argv[1], use_kernel=False)
    print(json.dumps([answer(atoms, makers) for atoms in cells()]))
