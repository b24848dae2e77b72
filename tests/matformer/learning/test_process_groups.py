"""Training on several devices, with real processes on gloo."""

import pickle
import re
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flows.stages.pipeline import Pipeline
from flows.stages.requests import ScreenRequest
from flows.stages.screening import check_screening
from matformer.errors import MatformerError
from matformer.graph.builder import build_graphs
from matformer.learning import fitting
from matformer.learning.examples import Examples
from matformer.learning.presets import PRESETS
from matformer.learning.process_group import ProcessGroup
from matformer.learning.spreading import count_ranks
from matformer.learning.step import Objective
from matformer.network.atom_features import atom_features
from matformer.network.matformer import Matformer
from matformer.network.scaling import LabelScaling
from matformer.network.shape import NetworkShape
from matformer.properties import property_of
from storage.disk.registry import resolve_model
from storage.disk.workspace import Workspace
from tests.libraries import ENERGY, clean_environment, train, write_library
from tests.matformer import samples
from tests.matformer.learning.ranks import gradient_of
from tests.matformer.learning.test_training import train as train_in_folder
from tests.pretend import gpus as pretended
from tests.processes import free_port, started, wait_for_end_of

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SMALL_PAPER = NetworkShape(width=32, n_layers=2, n_heads=2, head_width=16, edge_width=16)
CASES = {  # the preset, the crystals in the batch, and how many fit in a rank's memory
    "residual": ("compact", 48, 48),
    "batch norm": ("paper", 48, 48),
    "a rank without a crystal": ("paper", 1, 48),
    "out of memory": ("compact", 48, 10),
}


def examples_of(shared, n, preset="compact"):
    table, crystals = samples.sample(shared, "jarvis_2021", 1500)
    graphs = build_graphs(crystals.take(range(n)), PRESETS[preset].graph)
    return Examples(graphs, table[ENERGY].to_numpy()[:n], table["split"].to_numpy()[:n])


@pytest.fixture(scope="module")
def found_by_two(shared, tmp_path_factory):
    folder, cases = tmp_path_factory.mktemp("ranks"), {}
    torch.manual_seed(0)
    for name, (preset, n, memory) in CASES.items():
        network = Matformer(
            SMALL_PAPER if preset == "paper" else PRESETS[preset].network, fused=True
        )
        network.inputs.elements.copy_(torch.from_numpy(atom_features()))
        objective = Objective(property_of(ENERGY), LabelScaling(mean=0, scale=1), True, n)
        cases[name] = network, objective, examples_of(shared, n, preset), memory
    (folder / "cases").write_bytes(pickle.dumps(cases))
    program, env = (sys.executable, "-m", "tests.matformer.learning.ranks"), clean_environment()
    with ExitStack() as stack:
        ranks = [
            stack.enter_context(started(*program, folder, r, 2, env=env | LOOPBACK)) for r in (0, 1)
        ]
        assert [rank.wait(300) for rank in ranks] == [0, 0]
    return cases, [pickle.loads((folder / f"found-{rank}").read_bytes()) for rank in (0, 1)]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_two_ranks_find_the_gradient_of_one(found_by_two, name):
    cases, (first, second) = found_by_two
    gradients, statistics, n_edges = gradient_of(*cases[name])
    assert max(gradient.abs().max() for gradient in gradients) > 0.1
    torch.testing.assert_close(first[name][:2], (gradients, statistics), atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(first[name][:2], second[name][:2], atol=0, rtol=0)
    assert first[name][2] + second[name][2] == n_edges
    assert first[name][2] == (n_edges if CASES[name][1] == 1 else pytest.approx(n_edges / 2, 0.02))


@given(st.lists(st.integers(1, 3000), max_size=60), st.integers(1, 9))
def test_shares_hold_each_crystal_once_and_are_even_in_edges(sizes, n_ranks):
    n_edges = np.array(sizes, np.int64)
    shares = [ProcessGroup(rank, n_ranks).share(n_edges) for rank in range(n_ranks)]
    assert sorted(np.concatenate(shares)) == list(range(len(sizes)))
    loads = [n_edges[rows].sum() for rows in shares]
    heaviest = n_edges[shares[np.argmax(loads)]]
    assert max(loads) - min(loads) <= min(heaviest, default=0)


@pytest.mark.slow
def test_a_killed_rank_ends_the_rest_and_the_run_resumes_on_another_number(
    shared, tmp_path, monkeypatch
):
    monkeypatch.setattr(fitting, "CHECKPOINT_SECONDS", 0)
    data, before, ranks, steps = examples_of(shared, 1500), psutil.Process().children(), [], []

    def kill_one(progress):
        if not ranks and progress.step > 0.4 * progress.n_steps:
            new = (child for child in psutil.Process().children() if child not in before)
            ranks.extend(child for child in new if "popen_loky" in " ".join(child.cmdline()))
            ranks[-1].kill()

    with pytest.raises(MatformerError, match="A training process died"):
        train_in_folder(data, tmp_path / "a", on_progress=kill_one, epochs=5, devices=3)
    assert len(ranks) == 3
    wait_for_end_of(ranks)
    resumed = train_in_folder(data, tmp_path / "a", on_progress=steps.append, epochs=5, devices=2)
    assert steps[0].step > 0.4 * steps[0].n_steps
    alone = train_in_folder(data, tmp_path / "b", epochs=5)
    assert resumed.metrics["val"].mae == pytest.approx(alone.metrics["val"].mae, rel=0.05)
    assert resumed.metrics["val"].mae < 0.3 * data.labels.std()


@pytest.mark.slow
def test_torchrun_spans_two_nodes_and_only_the_first_writes(tmp_path, rows):
    library, port = write_library(tmp_path / "labels.parquet", rows[:400]), free_port()
    meeting = ("--nnodes", 2, "--master-addr", "127.0.0.1", "--master-port", port)
    job = ("train", library, "--target", ENERGY, "--preset", "compact", "--epochs", 2)
    options = {
        "env": clean_environment(PREFECT_HOME=str(tmp_path / "prefect"), **LOOPBACK),
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    with ExitStack() as stack:
        nodes = []
        for node in (0, 1):
            torchrun = (
                sys.executable,
                "-m",
                "torch.distributed.run",
                *meeting,
                "--node-rank",
                node,
            )
            own = ("--workspace", tmp_path / f"node-{node}", "--device", "cpu")
            nodes.append(
                stack.enter_context(started(*torchrun, "-m", "matformer", *job, *own, **options))
            )
        (table, told), (silence, more) = (node.communicate(timeout=400) for node in nodes)
        assert [node.returncode for node in nodes] == [0, 0], told + more
    assert "(cpu, 2 processes)" in told and len(table.splitlines()) == 2
    assert not re.search(r"\wWarning:", told + more)  # as from a deprecated call into torch
    assert not silence and not (tmp_path / "node-1").exists()
    name = train(alone := Workspace(tmp_path / "alone"), library, epochs=2, device="cpu").name
    ours, one = (resolve_model(w, name).card for w in (Workspace(tmp_path / "node-0"), alone))
    assert ours.metrics["val"].mae == pytest.approx(one.metrics["val"].mae, rel=0.05)


def test_more_devices_than_gpus_are_refused(monkeypatch):
    pretended.install(["A100"] * 2, monkeypatch.setattr)
    assert count_ranks(2, torch.device("cuda")) == 2
    with pytest.raises(MatformerError, match="devices is 4, but PyTorch sees only 2"):
        count_ranks(4, torch.device("cuda"))
    with pytest.raises(MatformerError, match="devices is 4"):  # before anything is fetched
        check_screening(ScreenRequest(source="jarvis", devices=4), Pipeline())


@pytest.mark.parametrize("devices", [pytest.param(n, marks=pytest.mark.gpu(n)) for n in (1, 2)])
def test_real_gpus_train_as_well_as_the_processor(shared, tmp_path, devices):
    data = examples_of(shared, 1500)
    on_gpus = train_in_folder(data, tmp_path / "a", epochs=5, device="cuda", devices=devices)
    on_cpu = train_in_folder(data, tmp_path / "b", epochs=5)
    assert on_gpus.training.device == "cuda"
    assert on_gpus.metrics["val"].mae == pytest.approx(on_cpu.metrics["val"].mae, rel=0.1)
