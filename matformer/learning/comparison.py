"""Whether a device computes what the processor does: a prediction, and a few steps of training.

The yardstick is the readable layer in float32 on the processor. So the processor's own fused
kernels can be checked in the same way as a GPU.
"""

from typing import NamedTuple

import numpy as np
import torch

from matformer.crystal.crystals import Crystals, crystal_from_structure
from matformer.graph.builder import build_graphs
from matformer.learning.examples import Examples
from matformer.learning.optimiser import Optimiser
from matformer.learning.presets import PRESETS
from matformer.learning.step import Gradient, Objective
from matformer.network.matformer import Matformer
from matformer.numerics.arrays import Floats
from matformer.numerics.hardware import fast_dtype, training_dtype
from matformer.trained.card import read_card
from matformer.trained.catalogue import DEFAULT_MODEL, find_model
from matformer.trained.folder import read_network
from matformer.trained.inference import run_network

N_STEPS = 4
RATE_SHARE = 0.05  # of the recipe's rate: enough to move the predictions, and too little for chaos
# In eV/atom; for training, as a share of how far the steps moved the predictions.
EXACT_LIMIT, FAST_LIMIT, TRAINING_LIMIT = 1e-4, 0.01, 0.1
_CRYSTALS = (
    ("NaCl", "rocksalt", 5.64),
    ("MgO", "rocksalt", 4.21),
    ("GaAs", "zincblende", 5.65),
    ("CaF2", "fluorite", 5.46),
    ("NiAl", "cesiumchloride", 2.88),
    ("ZnO", "wurtzite", 3.25),
)


class Check(NamedTuple):
    name: str
    difference: float
    limit: float
    unit: str

    @property
    def passes(self) -> bool:
        return self.difference <= self.limit


class Yardstick:
    def __init__(self) -> None:
        self._folder = find_model(DEFAULT_MODEL)
        self._card = read_card(self._folder)
        self._graphs = build_graphs(_rattled_crystals(), self._card.graph)
        network = read_network(self._folder, self._card, fused=False)
        self._before = self._predict(network, torch.float32)
        self._after = self._train(network, torch.float32)

    def compare(self, device: torch.device) -> list[Check]:
        network = read_network(self._folder, self._card, fused=device.type == "cpu").to(device)
        exact, fast = (
            float(np.abs(self._predict(network, dtype) - self._before).max())
            for dtype in (torch.float32, fast_dtype(device))
        )
        astray = np.abs(self._train(network, training_dtype(device)) - self._after).mean()
        moved = np.abs(self._after - self._before).mean()
        return [
            Check("exact prediction", exact, EXACT_LIMIT, "eV/atom"),
            Check("fast prediction", fast, FAST_LIMIT, "eV/atom"),
            Check(f"{N_STEPS} training steps", astray / moved, TRAINING_LIMIT, "of their effect"),
        ]

    def _predict(self, network: Matformer, dtype: torch.dtype) -> Floats:
        values = run_network(network.eval(), self._graphs, dtype).value
        return self._card.scaling.restore(values, self._graphs)

    def _train(self, network: Matformer, dtype: torch.dtype) -> Floats:
        """The predictions after steps towards labels that are 1 eV/atom higher."""
        n, card, recipe = len(self._graphs), self._card, PRESETS["default"].recipe
        examples = Examples(self._graphs, self._before + 1, np.full(n, "train"))
        gradient = Gradient(network.train(), Objective(card.property, card.scaling, False, n), 1)
        gradient.dtype, optimiser = dtype, Optimiser(network, recipe, N_STEPS)
        for parts in gradient.lessons(iter([examples] * N_STEPS)):
            gradient.find(parts)
            optimiser.step(1 - RATE_SHARE)
        return self._predict(network, torch.float32)


def _rattled_crystals() -> Crystals:
    from ase.build import bulk

    cells = [bulk(*each) * (2, 1, 1) for each in _CRYSTALS]
    for seed, atoms in enumerate(cells):
        atoms.rattle(0.05, seed=seed)
    return Crystals.stack(map(crystal_from_structure, cells))
