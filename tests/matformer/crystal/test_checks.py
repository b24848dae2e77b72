import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from matformer.crystal.checks import MAX_ATOMS, find_faults
from matformer.crystal.crystals import Crystals
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import GraphSettings
from tests.matformer.samples import COPPER, crystal

BOX, ORIGIN = np.eye(3) * 4, [[0, 0, 0]]
FAULTS = {
    "no atoms": (crystal(BOX, [], np.empty((0, 3))), "unreadable", "no atoms"),
    "nan in the cell": (crystal(BOX * np.nan, [1], ORIGIN), "unreadable", "finite"),
    "infinite position": (crystal(BOX, [1], [[0, np.inf, 0]]), "unreadable", "finite"),
    "far position": (crystal(BOX, [1], [[0, 1e30, 0]]), "unreadable", "atom 1 lies far"),
    "no cell": (crystal(BOX * 0, [1], ORIGIN), "no_lattice", "flat"),
    "flat": (crystal([[4, 0, 0], [0, 4, 0], [4, 4, 1e-4]], [1], ORIGIN), "no_lattice", "flat"),
    "number 0": (crystal(BOX, [0], ORIGIN), "unknown_element", "number 0"),
    "number 119": (crystal(BOX, [119], ORIGIN), "unknown_element", "number 119"),
    "across a face": (
        crystal(BOX, [8, 1], [[0.01, 0, 0], [0.96, 0, 0]]),
        "overlapping_atoms",
        "atom 1 (O) is 0.20 Å from atom 2 (H)",
    ),
    "same place": (crystal(BOX, [8, 8], ORIGIN * 2), "overlapping_atoms", "0.00 Å from atom 2"),
    "own image": (crystal(np.diag([0.4, 4, 4]), [1], ORIGIN), "overlapping_atoms", "own image"),
    "long": (crystal(np.diag([4, 4, 1e9]), [1], ORIGIN), "too_large", "limit is 100,000 Å"),
    "many": (crystal(BOX, [1] * (MAX_ATOMS + 1), ORIGIN * (MAX_ATOMS + 1)), "too_large", "50,001"),
}


@pytest.mark.parametrize(("faulty", "reason", "detail"), FAULTS.values(), ids=FAULTS)
def test_each_fault_is_named(faulty, reason, detail):
    faults = find_faults(Crystals.stack([COPPER, faulty, COPPER]))
    assert list(faults) == [1]
    assert faults[1].reason == reason
    assert detail in faults[1].message


NUMBERS = st.floats() | st.floats(-10, 10) | st.sampled_from([0.0, 0.6, 3.0, 5e4])


@settings(max_examples=300)
@given(arrays(float, (3, 3), elements=NUMBERS), arrays(float, (2, 3), elements=NUMBERS))
@example(np.diag([5e4, 5e4, 5e4]), np.array([[0, 0, 0], [2e-5, 0, 0]]))
@example(np.diag([0.6, 0.6, 9e4]), np.array([[0, 0, 0], [0, 0, 0.5]]))
def test_whatever_passes_has_a_finite_graph(lattice, frac_coords):
    crystals = Crystals.stack([crystal(lattice, [8, 8], frac_coords)])
    if not find_faults(crystals):
        graphs = build_graphs(crystals, GraphSettings(angles=True))
        assert np.isfinite(graphs.sites).all()
        assert graphs.distance.min() >= 0.5
        assert graphs.count.sum() >= 12
