"""Choosing the processor or a GPU. A GPU is tried before it is trusted with any work."""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from matformer.errors import MatformerError
from matformer.numerics import gpus
from matformer.numerics.gpu_faults import GpuFault, cause_and_cure
from matformer.numerics.gpus import Gpu

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)

# Yields the GPUs in the order in which to try them. It is advanced only past one that failed.
Preference = Callable[[Sequence[Gpu]], Iterable[Gpu]]

_NO_GPU = (
    "PyTorch finds no GPU here. Run on a GPU worker with a CUDA build of PyTorch, or choose the "
    "device cpu."
)


class Choice:
    """A process uses one GPU, so that its threads share one copy of each model."""

    def __init__(self) -> None:
        self.preference: Preference = iter
        self._lock = threading.Lock()
        self._own: Gpu | None = None
        self._has_looked = self._has_told = False
        self._faults: list[str] = []

    def gpu(self, *, required: bool) -> Gpu | None:
        with self._lock:
            if not self._has_looked:
                self._own, self._has_looked = self._first_usable(), True
            if required and self._own is None:
                raise GpuFault(f"The device is cuda, but {(self._faults or [_NO_GPU])[0]}")
            if self._faults and not self._has_told:
                instead = f"GPU {self._own.index}" if self._own else "the processor"
                log.warning("Using %s, since %s", instead, self._faults[0])
                self._has_told = True
            return self._own

    def _first_usable(self) -> Gpu | None:
        listed, fault = list_gpus()
        self._faults += [fault] if fault else []
        for gpu in self.preference(listed):
            if not (fault := fault_of(gpu)):
                return gpu
            self._faults.append(fault)
        return None


choice = Choice()


def list_gpus() -> tuple[list[Gpu], str | None]:
    """With why there are none, if the driver is at fault. Torch only warns of that."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            listed = gpus.listed()
        except RuntimeError as error:
            return [], f"CUDA cannot start: {cause_and_cure(error)}"
    told = [each.message for each in warned if "CUDA initialization" in str(each.message)]
    if listed or not told:
        return listed, None
    return [], f"CUDA cannot start: {cause_and_cure(RuntimeError(told[0]))}"


def fault_of(gpu: Gpu) -> str | None:
    try:
        gpus.exercise(gpu)
    except RuntimeError as error:
        about = "{}, compute capability {}.{}".format(gpu.name, *gpu.capability)
        return f"GPU {gpu.index} ({about}) cannot be used: {cause_and_cure(error)}"
    return None


def means_processor(name: str) -> bool:
    """Whether `choose_device` would give the processor. With no GPU driver this needs no torch."""
    return name == "cpu" or (name == "auto" and choice.gpu(required=False) is None)


def choose_device(name: str) -> torch.device:
    """`auto` falls back to the processor with a warning, `cuda` fails, and `cuda:1` names one."""
    import torch

    if not (asked := re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,3}))?", str(name))):
        raise MatformerError(f"Unknown device '{name}'. Choose auto, cpu or cuda.")
    if name == "cpu":
        return torch.device("cpu")
    gpu = _numbered(int(asked[1])) if asked[1] else choice.gpu(required=name == "cuda")
    if gpu is None:
        return torch.device("cpu")
    gpus.enter(gpu)
    return torch.device("cuda", gpu.index)


def _numbered(index: int) -> Gpu:
    listed, fault = list_gpus()
    if index >= len(listed):
        fault = fault or (f"PyTorch sees only {len(listed)} here." if listed else _NO_GPU)
    if fault := fault or fault_of(listed[index]):
        raise GpuFault(f"The device is cuda:{index}, but {fault}")
    return listed[index]
