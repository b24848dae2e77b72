"""`calculate`, `screen --dft`, `export` and `collect`, with recorded outputs in place of pw.x."""

import errno
import gzip
import json
import os
import re
import shutil
import subprocess

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from ase.build import bulk

import matformer
from matformer.errors import MatformerError
from storage.intake.sources import SCALE_KEY, declared_scale
from tests.flows.stages.dft.vasp.stand_in import salt, vasprun, write
from tests.libraries import query
from tests.matformer.espresso.record import ATOMS, LOOSE
from tests.matformer.espresso.stand_in import energy, output, write_potential
from tests.own_samples import SALT, as_row, write_hull

SET = [word for change in LOOSE for word in ("--set", change)]
ALLOY = energy("LiAl") - (energy("Li") + energy("Al")) / 2
SULFIDE = energy("Li2S") - (2 * energy("Li") + energy("S")) / 3


def write_phases(path, scale="mp-gga"):
    """The elements, and compounds too high to be on the hull."""
    elements = {name.lower(): ATOMS[name] for name in ("Li", "Al", "S")} | {"fe": bulk("Fe")}
    rows = [as_row(id, atoms, formation_energy=0.0) for id, atoms in elements.items()]
    for formula, length in (("LiAl", 5.2), ("LiS", 5.0)):
        rows.append(as_row(formula, bulk(formula, "rocksalt", length), formation_energy=0.2))
    table = pa.Table.from_pylist(rows)
    pq.write_table(table.replace_schema_metadata({SCALE_KEY: scale} if scale else {}), path)
    return str(path)


@pytest.fixture
def hull(tmp_path):
    return write_phases(tmp_path / "hull.parquet")


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results.parquet"


@pytest.fixture
def calculate(replay, workspace, hull):
    def run(crystals, **options):
        usual = {"hull": hull, "settings": LOOSE, "workspace": workspace.root}
        return matformer.calculate(crystals, **usual | options)

    return run


@pytest.fixture
def screened(replay, workspace, hull):
    return matformer.screen(
        {"it's; $(new)": ATOMS["LiAl"]},
        models="mp-gga-formation-energy",
        hull=hull,
        dft=1,
        dft_settings=LOOSE,
        min_ewt=0,
        workspace=workspace.root,
    )


@pytest.fixture
def exported(screened, command, tmp_path):
    folder = tmp_path / "clu ster"
    assert command("export", "--format", "espresso", *SET, "-o", folder).code == 0
    return folder


def submit(folder, replay, jobs="123"):
    def run(job):
        own = {"SLURM_SUBMIT_DIR": str(folder), "SLURM_ARRAY_TASK_ID": job}
        environment = os.environ | own | {"MATFORMER_PW": str(replay.program)}
        command = "bash", folder / "submit.sh"
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return [run(job) for job in jobs]


def energies_in(path):
    return dict(pl.read_parquet(path).select("id", "formation_energy").rows())


@pytest.mark.parametrize(("scale", "on_sulfur"), [("mp-gga", -0.503), ("mp-2018", -0.66346)])
def test_a_reaction_gets_the_corrections_of_its_hull(
    calculate, tmp_path, results, scale, on_sulfur
):
    hull = write_phases(tmp_path / "other.parquet", scale)
    rows = calculate({"sulfide": ATOMS["Li2S"], "alloy": ATOMS["LiAl"]}, hull=hull, output=results)
    right = {"sulfide": SULFIDE + on_sulfur / 3, "alloy": ALLOY}
    assert dict(rows["id", "e_above_hull"].rows()) == pytest.approx(right, abs=1e-5)
    assert energies_in(results) == pytest.approx(right, abs=1e-5)
    assert declared_scale(str(results)) == scale


def test_a_hull_of_2018_that_states_no_scale_is_recognised(calculate, shared, tmp_path, results):
    numbers, path = pl.col("numbers"), tmp_path / "others.parquet"
    small = pl.scan_parquet(shared / "data/mp_2018.parquet").filter(
        numbers.list.len() < 9, ~numbers.list.contains(3), ~numbers.list.contains(16)
    )
    columns = "id", "lattice", "numbers", "frac_coords", "formation_energy_per_atom"
    small.select(columns).collect().sample(300, seed=0).write_parquet(path)
    hulls = [str(path), write_phases(tmp_path / "unstated.parquet", None)]
    rows = calculate({"sulfide": ATOMS["Li2S"]}, hull=hulls, output=results)
    assert rows["e_above_hull"].item() == pytest.approx(SULFIDE - 0.66346 / 3, abs=1e-5)
    assert declared_scale(str(results)) == "mp-2018"


def test_a_screen_ranks_by_dft_and_calculate_reuses_its_results(
    screened, calculate, replay, workspace
):
    [row], [done] = screened.rankings.to_dicts(), screened.calculations.to_dicts()
    assert row["judged_by"] == "DFT" and row["p_stable"] > 0.95
    assert [row["e_above_hull"], done["e_above_hull"]] == pytest.approx([ALLOY] * 2, abs=1e-5)
    assert sorted(done["reaction"].split(" + ")) == ["0.5 Al (al)", "0.5 Li (li)"]
    assert query(workspace, "SELECT count(*) FROM calculations") == [(1,)]
    assert calculate({"again": ATOMS["LiAl"]})["e_above_hull"].item() == pytest.approx(ALLOY)
    [asked] = replay.inputs("Al")
    assert f"! in {workspace.temporary}" in asked and not list(workspace.temporary.iterdir())


def test_a_screen_keeps_the_models_energy_where_dft_gives_none(replay, workspace, hull):
    replay.plan("Al", "Al-pbesol")
    asked = {"models": "mp-gga-formation-energy", "dft": 1, "dft_settings": LOOSE, "min_ewt": 0}
    asked |= {"hull": hull, "workspace": workspace.root}
    run = matformer.screen({"alloy": ATOMS["LiAl"]}, **asked)
    assert run.rankings["judged_by"].item() != "DFT"
    assert "competitor Al" in run.calculations["message"].item()
    assert matformer.screen({"known": ATOMS["Al"]}, **asked).calculations.is_empty()


def test_what_cannot_be_placed_says_why(calculate, replay, workspace, hull, tmp_path):
    crystals = {"u": bulk("FeO", "rocksalt", 4.3), "lacking": SALT, "slow": ATOMS["LiAl"]}
    crystals |= {"alone": bulk("LiZn", "cesiumchloride", 3.1), "no file": ATOMS["Li2S"]}
    table = write_hull(tmp_path / "table.csv", {"Na3Cl": -1.5, "FeO": -1.4})
    (replay.potentials / "S.test.UPF").unlink()
    rows = calculate(crystals, hull=[hull, table], time_limit=1e-9)
    assert rows["formation_energy"].count() == 0
    causes = "Hubbard U", "with --known", "time limit", "no compound of Zn", "no potential for S"
    for message, why in zip(rows["message"], causes, strict=True):
        assert why in message
    assert not list(workspace.results.glob("espresso*/*"))  # so a longer limit tries again
    with pytest.raises(MatformerError, match="Add their structures with --known"):
        calculate(crystals, hull=table)


def test_the_command_fails_if_it_places_nothing(replay, command, hull, tmp_path):
    ATOMS["LiAl"].write(path := tmp_path / "alloy.cif")
    replay.runs("echo 'srun: error: Unable to allocate resources' >&2; exit 1")
    refused = command("calculate", path, "--hull", hull, *SET)
    assert refused.code == 1 and "Unable to allocate resources" in refused.table[0]["message"]
    replay.runs(replay.command)
    assert command("calculate", path, "--hull", hull, *SET).code == 0


def test_the_potentials_decide_the_cutoffs_and_must_be_pbe(replay, command, hull, tmp_path):
    ATOMS["LiAl"].write(path := tmp_path / "alloy.cif")
    asked = "calculate", path, "--hull", hull, "--set", "k_spacing=0.6"
    assert command(*asked).code == 0 and "ecutrho = 120" in replay.inputs("Al")[-1]
    (replay.potentials / "SSSP.json").unlink()
    assert "No table gives the cutoffs of Li.test.UPF, Al.test.UPF" in command(*asked).err
    assert "ecutwfc = 100" in replay.inputs("Al")[-1]
    write_potential(replay.potentials, "Al", "PZ")
    [line] = command(*asked).err.splitlines()
    assert "functional PZ (LDA)" in line


def test_a_machine_without_it_is_told_the_command(command, hull, monkeypatch):
    monkeypatch.setenv("MATFORMER_PW", "no-such-pw.x")
    [line] = command("screen", hull, "--hull", hull, "--dft", 1).err.splitlines()
    assert "-c conda-forge qe sssp" in line


def test_a_cluster_gives_the_same_number_and_repeats_only_what_is_unfinished(
    exported, replay, command, results
):
    assert "there is no" in command("collect", exported, "-o", results).table[0]["message"]
    assert [job.returncode for job in submit(exported, replay)] == [0, 0, 0]
    [lithium], [aluminium] = (exported.glob(f"phase-{name}-*/pw.out") for name in ("Li", "Al"))
    lithium.with_name("pw.out.gz").write_bytes(gzip.compress(lithium.read_bytes()))
    lithium.unlink()
    aluminium.write_text(output("Al-unconverged") + aluminium.read_text(), newline="\r\n")
    submit(exported, replay)
    assert len(replay.inputs("Li")) == len(replay.inputs("Al")) == 2  # the screen's, and one job's
    [row] = command("collect", exported, "-o", results).table
    assert float(row["e_above_hull"]) == pytest.approx(ALLOY)

    aluminium.write_text(re.sub(r"sum: \w+", f"sum: {'0' * 32}", aluminium.read_text()))
    assert "different potentials for Al" in command("collect", exported, "-o", results).err
    lithium.with_name("pw.out.gz").write_bytes(b"\x1f\x8b\x08 and no more")
    assert "is unreadable" in command("collect", exported, "-o", results).err
    assert energies_in(results) == pytest.approx({"it's; $(new)": ALLOY})


def test_the_job_script_and_collect_name_a_launchers_faults(exported, replay, command, results):
    scripts = {
        "separate copies": f"{replay.command}; {replay.command}",
        "not enough slots": "echo 'There are not enough slots' >&2; exit 1",
    }
    for cause, script in scripts.items():
        replay.runs(script)
        [job] = submit(exported, replay, "1")
        assert job.returncode == 1 and cause in job.stderr
        assert cause in command("collect", exported, "-o", results).table[0]["message"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("good", None),
        ("appended", None),
        ("other-functional", "PBEsol"),
        ("other-grid", "another grid"),
        ("other-cell", "another cell"),
    ],
)
def test_real_exports_of_an_earlier_release(command, shared, results, name, cause):
    folder = shared / "faults/checks-and-dft/exports" / name
    [row] = command("collect", folder, "-o", results).table
    if cause:
        assert not row["e_above_hull"] and cause in row["message"]
    else:
        assert float(row["e_above_hull"]) == pytest.approx(0.293, abs=5e-4) and not row["message"]


def test_results_are_only_added_to(calculate, replay, results, tmp_path):
    calculate({"a": ATOMS["LiAl"], "u": bulk("FeO", "rocksalt", 4.3)}, output=results)
    calculate({"a": ATOMS["Li2S"]}, output=results, time_limit=1e-9)
    assert energies_in(results) == {"a": pytest.approx(ALLOY), "a#2": None, "u": None}
    calculate({"a": ATOMS["Li2S"]}, output=results)
    replay.plan("Al", "Al-dense-quiet")  # gives no energy, and so takes none away
    calculate({"a": ATOMS["LiAl"]}, output=results, settings=[*LOOSE, "nstep=9"])
    replay.runs(f"{replay.command} | sed 's/^\\(!.*\\)-39\\./\\1-38./'")
    for _ in range(2):
        calculate({"a": ATOMS["LiAl"]}, output=results, settings=[*LOOSE, "nstep=8"])
    right = {"a": ALLOY, "a#2": SULFIDE - 0.503 / 3, "a#3": ALLOY - 13.605693 / 2, "u": None}
    assert energies_in(results) == pytest.approx(right, abs=1e-5)
    settings = dict(pl.read_parquet(results)["id", "settings"].rows())
    assert [json.loads(settings[id])["nstep"] for id in ("a", "a#3")] == [50, 8]


def test_a_file_of_an_earlier_release_is_added_to_and_its_magnets_are_marked(
    calculate, results, tmp_path
):
    calculate({"a": ATOMS["LiAl"]}, output=results)
    table = pq.read_table(results).drop_columns("settings")
    rows = [*table.to_pylist(), table.to_pylist()[0] | {"id": "magnet", "numbers": [25, 13]}]
    stated = table.schema.metadata | {b"matformer_columns": json.dumps(table.column_names)}
    pq.write_table(pa.Table.from_pylist(rows, table.schema.with_metadata(stated)), results)
    calculate({"b": ATOMS["LiAl"]}, output=results)
    assert energies_in(results) == pytest.approx(dict.fromkeys(("a", "magnet", "b"), ALLOY))
    assert pl.read_parquet(results).drop_nulls("message")["id"].to_list() == ["magnet"]


def test_a_file_that_cannot_be_added_to_is_refused_before_any_work(
    calculate, replay, command, results, tmp_path
):
    calculate({"a": ATOMS["LiAl"]}, output=results)
    table = pq.read_table(results)
    pq.write_table(table.append_column("mine", [["note"]]), edited := tmp_path / "edited.parquet")
    jobs = write(tmp_path / "jobs/vasprun.xml", vasprun(salt(), -12)).parent
    elements = "--elements", write(tmp_path / "e.csv", "element,energy_per_atom\nMg,-1\nO,-5\n")
    vasp = tmp_path / "vasp.parquet"
    assert command("collect", jobs, *elements, "-o", vasp).code == 0
    before = {path: path.read_bytes() for path in (results, edited, vasp)}
    refusals = {
        "scale mp-gga": {"hull": write_phases(tmp_path / "h.parquet", "mp-2018")},
        "this command's inputs": {"known": str(results)},
        "left it": {"output": edited},
        "results of VASP": {"output": vasp},
    }
    for cause, options in refusals.items():
        with pytest.raises(MatformerError, match=cause):
            calculate({"b": ATOMS["Li2S"]}, **{"output": results} | options)
    assert "results of pw.x" in command("collect", jobs, *elements, "-o", results).err
    assert before == {path: path.read_bytes() for path in before} and not replay.inputs("Li2S")


def test_exports_of_two_scales_or_codes_are_not_mixed(exported, command, results, tmp_path):
    manifest = shutil.copytree(exported, tmp_path / "older") / "espresso.json"
    manifest.write_text(manifest.read_text().replace('"mp-gga"', '"mp-2018"'))
    both = command("collect", exported, manifest.parent, "-o", results)
    assert "mp-2018 and mp-gga" in both.err
    (tmp_path / "vasp").mkdir()
    assert "Collect each code" in command("collect", exported, tmp_path / "vasp", "-o", results).err
    assert not results.exists()


def test_the_ewt_filter_spares_what_dft_calculated(replay, workspace, hull, monkeypatch):
    monkeypatch.setattr("flows.stages.refine.judge.DFT_DEVIATION", 0.1)  # wider than the model's
    asked = {"models": "mp-gga-formation-energy", "hull": hull, "ewt_threshold": 0.005}
    asked |= {"library": {"alloy": ATOMS["LiAl"]}, "workspace": workspace.root}
    [least] = matformer.screen(min_ewt=0, **asked).rankings["p_within"]
    ranked = matformer.screen(min_ewt=least, dft=1, dft_settings=LOOSE, **asked).rankings
    assert ranked["judged_by"].to_list() == ["DFT"] and ranked["p_within"][0] < least


def test_a_full_disk_is_told_in_one_sentence(screened, command, tmp_path, monkeypatch):
    def failing(number):
        def fail(*_, **__):
            raise OSError(number, os.strerror(number))

        return fail

    def move_to_a_full_disk(source, target, move=shutil.move):
        with monkeypatch.context() as other_disk:
            other_disk.setattr(os, "rename", failing(errno.EXDEV))
            return move(source, target, failing(errno.ENOSPC))

    monkeypatch.setattr(shutil, "move", move_to_a_full_disk)
    done = command("export", "--format", "espresso", *SET, "-o", tmp_path / "out")
    assert done.code == 1 and "its disk is full" in done.err.splitlines()[-1]
    assert "[(" not in done.err and not (tmp_path / "out").exists()
