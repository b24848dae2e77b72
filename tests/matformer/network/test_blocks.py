"""The kernel that scores, against the readable layer and numpy."""

import platform
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from matformer.crystal.crystals import Crystals
from matformer.errors import MatformerError
from matformer.graph.builder import build_graphs
from matformer.graph.graphs import Graphs, GraphSettings
from matformer.network.fused.packing import BLOCK_NODES, BlockNetwork, runs_in_blocks
from matformer.network.fused.products import ROWS_AT_ONCE, Rounding, multiply, pack, rounding_pays
from matformer.trained.inference import run_network
from tests.libraries import clean_environment
from tests.matformer import samples
from tests.matformer.network.test_network import twin_networks
from tests.processes import run

FOR_ANOTHER_PROCESSOR = """
import numba, numpy as np
from matformer.network.fused.products import Rounding, multiply, pack
x = np.ones((12, 16), np.float32)
arguments = x, 0, 12, pack(x.T @ x, None, rounded=False), x, Rounding(np.ones(1, np.int16), x[0])
compiled = numba.njit(multiply.py_func)
compiled.compile(tuple(map(numba.typeof, arguments)))
print(compiled.inspect_asm(compiled.signatures[0]))
"""


@pytest.fixture(scope="module")
def graphs(shared):
    """Of several blocks, with one crystal that is larger than a block."""
    real = samples.each(samples.sample(shared, "jarvis_2021", 40)[1])
    large = samples.repeat(samples.ROCK_SALT, (4, 4, 4))
    steps = np.random.default_rng(0).normal(0, 0.003, large.frac_coords.shape)
    large = large._replace(frac_coords=large.frac_coords + steps)
    graphs = build_graphs(
        Crystals.stack([*real, large, samples.COPPER]), GraphSettings(angles=True)
    )
    assert np.diff(graphs.node_offsets).max() > max(BLOCK_NODES, ROWS_AT_ONCE)
    return graphs


@pytest.mark.parametrize(("rounded", "tolerance"), [(False, 2e-5), (True, 3e-3)])
@pytest.mark.parametrize("preset", ["default", "compact"])
def test_it_agrees_with_the_readable_layer(graphs, preset, rounded, tolerance):
    readable, fused = twin_networks(preset)
    assert runs_in_blocks(fused) and not runs_in_blocks(readable)
    expected = run_network(readable, graphs, torch.float32)
    found = run_network(fused, graphs, torch.float32, rounded=rounded)
    alone = BlockNetwork(fused.shape, {k: w.numpy() for k, w in fused.state_dict().items()})
    without_torch = alone.read_out(alone.pooled(graphs, rounded=rounded))
    for ours, theirs in zip([*found, *without_torch], 2 * expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("rounded", [False, True])
def test_features_do_not_depend_on_the_other_crystals(graphs, rounded):
    network, order = twin_networks("compact")[1], np.random.default_rng(0).permutation(len(graphs))
    together, shuffled, none = (
        run_network(network, each, torch.float32, rounded=rounded).features
        for each in (graphs, graphs.take(order), Graphs.none())
    )
    np.testing.assert_array_equal(together[order], shuffled)
    assert none.shape == (0, network.shape.width)


def test_weights_that_change_in_place_are_used(graphs):
    readable, fused = twin_networks("compact")
    before = run_network(fused, graphs, torch.float32).value
    for network in (readable, fused):
        network.layers[0].D.weight.data *= 2
    expected, found = (run_network(n, graphs, torch.float32).value for n in (readable, fused))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.abs(found - before).max() > 1e-3


def test_graphs_of_other_settings_are_refused():
    graphs = build_graphs(Crystals.stack([samples.COPPER]), GraphSettings())
    with pytest.raises(MatformerError, match="not built with the settings"):
        run_network(twin_networks("compact")[1], graphs, torch.float32)


@given(
    sizes=st.tuples(st.integers(1, 200), st.sampled_from([16, 48, 512]), st.sampled_from([16, 48])),
    scale=st.sampled_from([0, 1e-8, 1, 1e8]),
    kind=st.sampled_from(["random", "parallel", "one large"]),
    rounded=st.booleans(),
)
def test_products_are_right_at_any_scale_and_never_overflow(sizes, scale, kind, rounded):
    (n_rows, n_inputs, n_outputs), rounded = sizes, rounded and rounding_pays()
    draw = np.random.default_rng(sizes).normal
    x, weight = draw(size=(n_rows + 15, n_inputs + 16)), draw(size=(n_outputs, n_inputs))
    if kind == "parallel":
        x, weight = np.ones_like(x), -np.ones_like(weight)
    if kind == "one large":
        x[:, 0] = weight[:, 0] = 1e4
    x, bias = (scale * x).astype(np.float32), scale * draw(size=n_outputs)
    out = np.empty((n_rows + 12, n_outputs), np.float32)
    room = np.zeros(ROWS_AT_ONCE * n_inputs, np.int16), np.zeros(ROWS_AT_ONCE * rounded, np.float32)
    multiply(x, 3, n_rows, pack(weight, bias, rounded=rounded), out, Rounding(*room))
    read = x[3 : 3 + n_rows, :n_inputs].astype(float)
    largest = np.outer(np.linalg.norm(read, axis=1), np.linalg.norm(weight, axis=1))
    errors = np.abs(out[:n_rows] - read @ weight.T - bias)
    assert (errors <= (1e-3 if rounded else 1e-5) * largest).all()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="compiles for other x86 processors")
@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [
        ("skylake-avx512", "+avx2,+avx512bw", {"zmm"}),
        ("znver4", "+avx2,+avx512bw,+avx512vnni", {"zmm"}),
        ("haswell", "+avx2", {"ymm"}),
        ("nehalem", "", set()),
    ],
)
@pytest.mark.slow
def test_it_compiles_for_other_processors(name, features, expected):
    machine = clean_environment(NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)
    done = run(sys.executable, "-c", FOR_ANOTHER_PROCESSOR, env=machine)
    assert done.returncode == 0, done.stderr
    products = [line for line in done.stdout.splitlines() if "maddwd" in line or "dpwssd" in line]
    assert {line.rpartition("%")[2][:3] for line in products} == expected
