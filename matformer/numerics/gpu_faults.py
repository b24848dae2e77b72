"""Errors of CUDA as one line, with the cause and the cure."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from matformer.errors import MatformerError
from matformer.numerics.gpus import TORCH_INDEX

_OF_A_GPU = re.compile(
    r"CUDA (?:driver |unknown )?error|CUDA out of memory|CUBLAS_STATUS|CUSOLVER_STATUS|cuDNN error"
    r"|NCCL error|NVIDIA driver|CUDA driver initialization|cudaGetDeviceCount"
)
_OLDER_BUILD = (
    "Install a build of PyTorch that suits it. For an old GPU or driver: "
    f"pip install --force-reinstall 'torch<2.15' --index-url {TORCH_INDEX}/cu126"
)
_CURES = {
    "no kernel image|ARCH_MISMATCH|unsupported toolchain|too old|driver version": _OLDER_BUILD,
    "out of memory|ALLOC_FAILED": "End what else runs on it, or take a GPU with more memory.",
    "busy or unavailable": "Another process has it to itself. Name others in CUDA_VISIBLE_DEVICES.",
    "": "Check it with `matformer doctor` and `nvidia-smi`.",
}


class GpuFault(MatformerError):
    """A GPU cannot be used, or failed in a run."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return GpuFault, self.args  # the class that `reporting_gpu_faults` makes has no import path


def is_gpu_fault(error: BaseException) -> bool:
    torch = sys.modules.get("torch")
    if torch and isinstance(error, torch.OutOfMemoryError | torch.AcceleratorError):
        return True
    return isinstance(error, RuntimeError) and bool(_OF_A_GPU.search(str(error)))


def is_out_of_memory(error: BaseException) -> bool:
    """Of the processor or a GPU. Torch raises a plain `RuntimeError` for the first."""
    said = "out of memory|can't allocate memory|not enough memory|ALLOC_FAILED"
    is_torchs = isinstance(error, RuntimeError) and bool(re.search(said, str(error)))
    return isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError" or is_torchs


def cause_and_cure(error: BaseException) -> str:
    """Torch follows its first sentence with lines on debugging torch, which are left out."""
    text = str(error).strip() or type(error).__name__
    cause = re.split(r"\n|\. ", text)[0].rstrip(". ")
    cure = next(cure for sign, cure in _CURES.items() if re.search(sign, text))
    return f"{cause}. {cure}"


def fault_in_a_run(error: BaseException) -> str:
    return f"The GPU failed; finished work is kept for the next run. {cause_and_cure(error)}"


@contextmanager
def reporting_gpu_faults() -> Iterator[None]:
    """The fault keeps the class that torch gave it too, for programs that catch that."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, GpuFault) or not is_gpu_fault(error):
            raise
        both = type(GpuFault.__name__, (GpuFault, type(error)), {})
        raise both(fault_in_a_run(error)) from error
