"""With the real pw.x, on tiny cells at loose settings."""

import os
import signal
import subprocess
from contextlib import suppress

import numpy as np
import polars as pl
import psutil
import pytest
from ase.build import bulk

import matformer
from matformer.crystal.crystals import crystal_from_structure
from matformer.errors import MatformerError
from matformer.espresso import files, running
from matformer.espresso.installation import find_command, find_potentials
from matformer.espresso.settings import Settings
from matformer.relaxation.symmetries import primitive_with_symmetries
from storage.intake.sources import declared_scale
from tests.libraries import clean_environment, query, wait_until, write_library
from tests.own_samples import SALT, as_row, write_hull
from tests.processes import MATFORMER, descendants, started, wait_for_end_of

LOOSE = ["ecutwfc=20", "k_spacing=0.3"]
SET = [word for change in LOOSE for word in ("--set", change)]
ALLOY = bulk("LiAl", "cesiumchloride", 3.1)
ALUMINIUM = primitive_with_symmetries(crystal_from_structure(bulk("Al", a=4.2)))[0]


@pytest.fixture
def pw():
    try:
        find_command(), find_potentials()
    except MatformerError as error:
        pytest.skip(str(error))


@pytest.fixture
def hull(tmp_path):
    metals = {"li": bulk("Li", "bcc", 3.44), "al": bulk("Al"), "fe": bulk("Fe")}
    rows = [as_row(id, atoms, formation_energy=0.0) for id, atoms in metals.items()]
    rows.append(
        as_row("zintl", bulk("LiAl", "rocksalt", 5.2).repeat((1, 1, 1)), formation_energy=0.2)
    )
    return write_library(tmp_path / "hull.parquet", rows)


def test_from_a_screen_to_a_cluster_and_back_with_the_same_number(
    pw, workspace, command, hull, tmp_path
):
    asked = {
        "hull": hull,
        "dft": 1,
        "dft_settings": LOOSE,
        "min_ewt": 0,
        "workspace": workspace.root,
    }
    run = matformer.screen(
        {"it's; $(new)": ALLOY},
        models="mp-gga-formation-energy",
        where="judged_by = 'DFT'",
        **asked,
    )
    [row], [done] = run.rankings.to_dicts(), run.calculations.to_dicts()
    assert row["judged_by"] == "DFT" and row["p_stable"] > 0.95 and run.report
    assert (
        row["e_above_hull"] == pytest.approx(done["e_above_hull"]) == pytest.approx(-0.17, abs=0.08)
    )
    assert sorted(done["reaction"].split(" + ")) == ["0.5 Al (al)", "0.5 Li (li)"]
    assert query(workspace, "SELECT count(*) FROM calculations") == [(1,)]

    ALLOY.write(tmp_path / "alloy.cif")
    output = tmp_path / "dft.parquet"
    again = command("calculate", tmp_path / "alloy.cif", "--hull", hull, *SET, "-o", output)
    assert float(again.table[0]["e_above_hull"]) == pytest.approx(done["e_above_hull"], abs=1e-4)
    assert "pw.x has 3 cells" not in again.err and declared_scale(str(output)) == "mp-gga"
    assert command("evaluate", "mp-gga-formation-energy", output).code == 0

    folder = tmp_path / "clu ster"
    assert command("export", "--format", "espresso", *SET, "-o", folder).code == 0
    collected = tmp_path / "collected.parquet"
    assert "there is no" in command("collect", folder, "-o", collected).table[0]["message"]
    for job in "123":
        own = {
            "SLURM_SUBMIT_DIR": str(folder),
            "SLURM_ARRAY_TASK_ID": job,
            "MATFORMER_PW": find_command()[0],
        }
        subprocess.run(["bash", folder / "submit.sh"], env=os.environ | own, check=True)
    assert command("collect", folder, "-o", collected).code == 0
    next(folder.glob("phase-Al*/pw.out")).write_text("cut short")
    assert command("collect", folder, "-o", collected).code == 0
    assert pl.read_parquet(collected)["e_above_hull"].to_list() == [
        pytest.approx(done["e_above_hull"], abs=1e-4)
    ]
    assert not list(folder.rglob("*wfc*"))


def test_what_cannot_be_placed_says_why(pw, workspace, hull, tmp_path):
    crystals = {"u": bulk("FeO", "rocksalt", 4.3), "lacking": SALT, "slow": ALLOY}
    table = write_hull(tmp_path / "table.csv", {"Na3Cl": -1.5, "FeO": -1.4})
    asked = {"settings": LOOSE, "workspace": workspace.root}
    rows = matformer.calculate(crystals, hull=[hull, table], time_limit=1e-4, **asked)
    assert rows["formation_energy"].count() == 0
    for message, why in zip(
        rows["message"], ("Hubbard U", "Add it with --known", "time limit"), strict=True
    ):
        assert why in message
    assert not list(workspace.results.glob("espresso*/*"))  # so a longer limit tries again
    with pytest.raises(MatformerError, match="Add their structures with --known"):
        matformer.calculate(crystals, hull=table, **asked)


@pytest.mark.parametrize(
    ("changes", "fault", "mend"),
    [
        (["electron_maxstep=1"], files.Fault.ELECTRONS, "mixing_beta=0.2"),
        (["full=true", "nstep=2"], files.Fault.IONS, "continued"),
    ],
)
def test_a_run_that_did_not_converge_gives_no_energy_and_is_mended(
    pw, monkeypatch, changes, fault, mend
):
    settings, texts, run = Settings.parsed([*LOOSE, *changes]), [], running._run
    monkeypatch.setattr(running, "_run", lambda *given: texts.append(run(*given)) or texts[-1])
    how = ALUMINIUM, settings, settings.cutoffs([13])
    outcome, mended = running.calculate(*how, 300)
    assert files.read_output(texts[0], *how)[1:3] == (None, fault) and mend in mended[0]
    assert outcome.energy == pytest.approx(-537.4, abs=0.2) and len(mended) == len(texts) - 1
    if settings.full:
        assert np.cbrt(4 * np.linalg.det(outcome.crystal.lattice)) == pytest.approx(4.04, abs=0.06)
    assert files.read_output(texts[-1][: texts[-1].rindex("!")], *how).energy is None
    assert (
        files.read_output(
            texts[-1], ALUMINIUM, settings, settings.cutoffs([13])._replace(density=99)
        ).energy
        is None
    )


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_no_pw_outlives_the_command(pw, workspace, hull, tmp_path, ending):
    ALLOY.write(tmp_path / "alloy.cif")
    asked = "calculate", tmp_path / "alloy.cif", "--hull", hull, "--set", "k_spacing=0.03"
    own = {
        name: os.environ[name]
        for name in ("MATFORMER_PW", "MATFORMER_PSEUDO")
        if name in os.environ
    }
    environment = clean_environment(
        MATFORMER_WORKSPACE=str(workspace.root), TMPDIR=str(tmp_path), **own
    )

    def programs():
        with suppress(psutil.NoSuchProcess):
            return [each for each in descendants(process) if each.name() == "pw.x"]

    with started(*MATFORMER, *asked, env=environment) as process:
        found = wait_until(programs, "pw.x to start")
        process.send_signal(ending)
        process.wait(30)
        wait_for_end_of(found)


def test_the_defaults_are_an_experts():
    usual = Settings()
    assert usual.cutoffs([3, 8, 26]) == (90, 1080) and usual.cutoffs([47, 13]) == (50, 240)
    tin, symmetries = primitive_with_symmetries(
        crystal_from_structure(bulk("In", "bct", 3.25, c=4.95))
    )
    assert len(set(usual.k_grid(tin.lattice, symmetries.rotations))) == 1
    spins = {"Fe": True, "Al": False}
    for symbol, has_spin in spins.items():
        cell = crystal_from_structure(bulk(symbol))
        assert (
            "nspin = 2" in files.input_text(cell, usual, usual.cutoffs(cell.numbers))
        ) == has_spin
    for wrong in ("smearing=cold' /", "outdir=/", "ecutwfc=nan", "k_spacing"):
        with pytest.raises(MatformerError, match="The DFT setting"):
            Settings.parsed([wrong])


def test_a_machine_without_it_is_told_the_command(command, library, monkeypatch):
    monkeypatch.setenv("MATFORMER_PW", "no-such-pw.x")
    [line] = command("screen", library, "--hull", library, "--dft", 1).err.splitlines()
    assert "-c conda-forge qe sssp" in line
