import shutil
import subprocess

import pytest

from tests.processes import ROOT


def install(tmp_path, system, processor, **programs):
    """Run the script where only these stand-ins, each a line of shell, are on the path."""
    programs["uname"] = f'[ "$1" = -s ] && echo {system} || echo {processor}'
    for name, line in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    command = [shutil.which("sh"), ROOT / "tools/install_espresso.sh", tmp_path / "q e"]
    return subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("system", "processor", "platform"),
    [("Linux", "x86_64", "linux-64"), ("Darwin", "arm64", "osx-64")],
)
def test_it_asks_for_a_build_that_exists(tmp_path, system, processor, platform):
    done = install(tmp_path, system, processor, arch="true", micromamba='echo "$@"')
    assert done.returncode == 0 and f"q e --platform {platform} -c conda-forge qe" in done.stdout


@pytest.mark.parametrize(
    ("system", "processor", "programs", "cause"),
    [
        ("Darwin", "arm64", {"arch": "false", "micromamba": "true"}, "--install-rosetta"),
        ("Linux", "riscv64", {"micromamba": "true"}, "no Quantum ESPRESSO for Linux riscv64"),
        ("Linux", "x86_64", {}, "not on the PATH"),
        ("Linux", "x86_64", {"micromamba": "false"}, "for the reason above"),
    ],
)
def test_it_names_the_real_cause(tmp_path, system, processor, programs, cause):
    done = install(tmp_path, system, processor, **programs)
    assert done.returncode == 1 and cause in done.stderr
