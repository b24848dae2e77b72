import pickle
import warnings

import pytest
import torch

from matformer.errors import MatformerError
from matformer.learning.local_ranks import is_lost_peer
from matformer.numerics import gpus
from matformer.numerics.devices import choose_device
from matformer.numerics.gpu_faults import GpuFault, reporting_gpu_faults
from tests.pretend import gpus as pretended


@pytest.fixture
def machine(monkeypatch):
    return lambda *names: pretended.install(names, monkeypatch.setattr)


def test_without_a_gpu_auto_is_silent_and_cuda_fails(machine, caplog):
    machine()
    assert choose_device("auto").type == "cpu" and not caplog.records
    with pytest.raises(MatformerError, match="finds no GPU"):
        choose_device("cuda")
    with pytest.raises(MatformerError, match="Unknown device 'tpu'"):
        choose_device("tpu")


def test_a_gpu_without_kernels_gets_one_line_with_the_cause_and_the_cure(machine, caplog):
    machine("V100", "V100")
    assert [choose_device("auto").type for _ in range(3)] == ["cpu"] * 3
    [line] = caplog.messages
    with pytest.raises(GpuFault) as refusal:
        choose_device("cuda")
    assert line.startswith("Using the processor, since GPU 0 (V100, compute capability 7.0)")
    for told in (line, str(refusal.value)):
        assert "no kernel image" in told and "whl/cu126" in told and "\n" not in told


def test_a_bad_gpu_is_passed_over_unless_it_is_named(machine, caplog):
    machine("V100", "A100")
    assert choose_device("cuda") == choose_device("cuda:1") == torch.device("cuda", 1)
    assert caplog.messages[0].startswith("Using GPU 1, since GPU 0")
    with pytest.raises(GpuFault, match="no kernel image"):
        choose_device("cuda:0")
    with pytest.raises(GpuFault, match="sees only 2"):
        choose_device("cuda:2")


def test_an_old_driver_is_named_though_torch_only_warns(machine, monkeypatch, caplog):
    def listed():
        warnings.warn(
            "CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1
        )
        return []

    machine()
    monkeypatch.setattr(gpus, "listed", listed)
    assert choose_device("auto").type == "cpu"
    assert "driver on your system is too old. Install a build" in caplog.text


@pytest.mark.parametrize(
    ("error", "cure"),
    [
        (torch.AcceleratorError("CUDA error: uncorrectable ECC error\nSearch for"), "nvidia-smi"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"), "more memory"),
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB."), "more memory"),
        (torch.distributed.DistBackendError("NCCL error in: x.cpp\nLast error:"), "nvidia-smi"),
    ],
)
def test_a_fault_in_a_run_is_one_line(error, cure):
    with pytest.raises(GpuFault, match=cure) as told, reporting_gpu_faults():
        raise error
    assert "\n" not in str(told.value) and isinstance(told.value, type(error))
    assert not is_lost_peer(told.value)
    with pytest.raises(GpuFault) as again, reporting_gpu_faults():
        raise told.value
    assert str(pickle.loads(pickle.dumps(again.value))) == str(told.value)


def test_a_bug_is_not_blamed_on_the_gpu():
    with pytest.raises(RuntimeError, match="shapes"), reporting_gpu_faults():
        raise RuntimeError("shapes cannot be multiplied: cuda:0")
