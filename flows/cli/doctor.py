from __future__ import annotations

import os
import platform
import shlex
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

from flows.messages import printable
from matformer.errors import MatformerError

if TYPE_CHECKING:
    from matformer.learning.comparison import Yardstick

LIBRARIES = (
    "torch-geometric",
    "numba",
    "numpy",
    "pymatgen",
    "ase",
    "phonopy",
    "duckdb",
    "polars",
    "prefect",
)
EXTRAS = {"relax": "sevenn", "dask": "prefect-dask"}


def doctor() -> None:
    """Check the installation, and that each CPU or GPU gives correct results."""
    import torch

    from matformer.learning.comparison import Yardstick
    from matformer.numerics.devices import fault_of, list_gpus

    for label, text in _facts():
        _show(label, text)
    yardstick = Yardstick()
    _show("cpu", _processor())
    failed = [] if _agrees(yardstick, "cpu") else ["cpu"]
    gpus, fault = list_gpus()
    if not gpus:
        build = "PyTorch finds none" if torch.version.cuda else "this PyTorch is built without CUDA"
        _show("gpus", fault or f"none: {build}")
        failed += ["cuda"] * bool(fault)
    for gpu in gpus:
        name, capability = f"cuda:{gpu.index}", "{}.{}".format(*gpu.capability)
        _show(name, f"{gpu.name}, {gpu.memory / 2**30:.0f} GiB, compute capability {capability}")
        if fault := fault_of(gpu):
            _show("", f"FAILED: {fault}")
        failed += [name] if fault or not _agrees(yardstick, name) else []
    if failed:
        raise MatformerError(f"Do not trust {', '.join(failed)}. The causes are above.")


def _show(label: str, text: str) -> None:
    print(f"{label:<11} {printable(text)}", flush=True)


def _facts() -> Iterator[tuple[str, str]]:
    import torch

    yield "matformer", version("matformer")
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    yield "torch", f"{torch.__version__}, CUDA {torch.version.cuda or 'none'}"
    yield "libraries", ", ".join(f"{name} {_version(name)}" for name in LIBRARIES)
    for extra, package in EXTRAS.items():
        lacking = f"not installed: pip install '.[{extra}]' in a clone"
        yield f"extra {extra}", f"{package} {found}" if (found := _version(package)) else lacking
    yield "key", _key()
    yield from _espresso()


def _espresso() -> Iterator[tuple[str, str]]:
    from matformer.espresso.installation import find_command, find_potentials

    try:
        yield "pw.x", shlex.join(find_command())
        potentials = list(find_potentials().values())
        yield "potentials", f"{len(potentials)} elements in {potentials[0].path.parent}"
    except MatformerError as error:
        yield "dft", f"not ready, and needed only by calculate and --dft. {error}"


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _key() -> str:
    from storage.remote.mp_client import find_key

    try:
        find_key(None)
    except MatformerError as error:
        return f"none usable (one stored in Prefect is not looked for). {error}"
    where = "MP_API_KEY" if os.environ.get("MP_API_KEY") else "pymatgen's PMG_MAPI_KEY"
    return f"set, in {where}"


def _processor() -> str:
    import torch

    from matformer.numerics.hardware import n_cores

    name = torch.cpu.get_capabilities().get("cpu_name") or platform.processor()
    return f"{name}, {n_cores()} cores, {torch.backends.cpu.get_cpu_capability()}"


def _agrees(yardstick: Yardstick, device: str) -> bool:
    from matformer.numerics.devices import choose_device
    from matformer.numerics.gpu_faults import cause_and_cure, is_gpu_fault

    try:
        checks = yardstick.compare(choose_device(device))
    except RuntimeError as error:
        if not is_gpu_fault(error):
            raise
        _show("", f"FAILED: {cause_and_cure(error)}")
        return False
    for check in checks:
        verdict = "ok" if check.passes else "FAILED"
        figures = f"off by {check.difference:.1e} {check.unit} (limit {check.limit:g})"
        _show("", f"{verdict}: {check.name}, {figures}")
    return all(check.passes for check in checks)
