"""Set up `.venv` with the pinned dependencies, and a build of torch that suits the machine.

This runs before anything is installed, so it needs only the standard library.
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

TORCH_INDEX = "https://download.pytorch.org/whl"
# PyPI's build for Linux has CUDA 13, which dropped older GPUs such as the V100 and P100.
OLDEST_ON_PYPI, FOR_OLDER_GPUS = 7.5, "cu126"
PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
# Pip would make the bytecode on one core, and of the packages' own tests too.
INSTALL = (*PIP, "install", "--no-compile")
COMPILE = ("-m", "compileall", "-qq", "-j", "0", "-x", r"[/\\]tests[/\\]", ".venv")


def gpu_capabilities() -> list[float]:
    """Of each NVIDIA GPU. A driver that is too old to give it is too old for CUDA 13."""
    listed = re.findall(r"^GPU \d", _nvidia_smi("--list-gpus"), re.MULTILINE)
    answer = _nvidia_smi("--query-gpu=compute_cap", "--format=csv,noheader")
    return [float(n) for n in re.findall(r"^\d+\.\d+$", answer, re.MULTILINE)] or [0] * len(listed)


def _nvidia_smi(*arguments: str) -> str:
    try:
        done = subprocess.run(
            ["nvidia-smi", *arguments], capture_output=True, text=True, timeout=60, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout


def choose_build() -> str:
    """`pypi`, or the name of a build in torch's own index."""
    if sys.platform != "linux":
        return "pypi"  # which has no CUDA there
    if not (capabilities := gpu_capabilities()):
        _say("No NVIDIA GPU here, so torch is installed for the processor.")
        _say("For GPUs elsewhere, as from a login node: make install TORCH=pypi")
        return "cpu"
    return FOR_OLDER_GPUS if min(capabilities) < OLDEST_ON_PYPI else "pypi"


def install_torch(python: Path, pin: str, asked: str, index: str) -> None:
    """Without its dependencies. The lock brings those, and PyPI's torch if there is none yet."""
    find = "from importlib.metadata import version; print(version('torch'))"
    present = subprocess.run([python, "-c", find], capture_output=True, text=True).stdout.strip()
    version, _, present_build = present.partition("+")
    if asked == "auto" and pin == f"torch=={version}":
        return
    build = choose_build() if asked == "auto" else asked
    if build == "pypi":
        if present_build:
            subprocess.run([python, *PIP, "uninstall", "--yes", "torch"], check=True)
        return
    source = ("--no-deps", "--retries", "1", "--index-url", f"{index}/{build}")
    command = [str(python), *INSTALL, *source, f"{pin}+{build}"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode and asked != "auto":
        sys.exit(f"{done.stderr}Error: {index}/{build} did not give {pin}+{build}.")
    if done.returncode:
        _say(f"{index}/{build} cannot be reached. The usual index's torch may bring GBs of CUDA.")


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", default="auto", help="auto, pypi, cpu, or a build like cu126")
    parser.add_argument("--torch-index", default=TORCH_INDEX, help="or a mirror of it")
    options = parser.parse_args()
    python = Path(".venv", "Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    _say(f"Setting up .venv with Python {sys.version.split()[0]}, which takes a few minutes.")
    if Path(sys.prefix).resolve() != Path(".venv").resolve():
        _make_environment(python)
    lock = Path("requirements.lock")
    [pin] = (line for line in lock.read_text("utf-8").splitlines() if line.startswith("torch=="))
    install_torch(python, pin, options.torch, options.torch_index)
    ours = ("--no-deps", "--no-build-isolation", "--editable", ".")
    for wanted in (("--requirement", str(lock)), ours):
        if subprocess.run([python, *INSTALL, *wanted]).returncode:
            sys.exit("Error: pip failed, for the reason above. Run again to go on from there.")
    subprocess.run([python, "-W", "ignore", *COMPILE])  # a file that fails is only slower to import


def _make_environment(python: Path) -> None:
    """One that another Python made is replaced, since its packages would not fit."""
    ask = [str(python), "-c", "import sys; print(sys.version)"]
    is_ours = python.exists() and subprocess.check_output(ask, text=True).strip() == sys.version
    command = [sys.executable, "-m", "venv", *([] if is_ours else ["--clear"]), ".venv"]
    if subprocess.run(command).returncode:
        shutil.rmtree(".venv", ignore_errors=True)  # or the next try would take it for whole
        sys.exit("Error: this Python cannot make .venv. On Debian or Ubuntu, install python3-venv.")


if __name__ == "__main__":
    main()
