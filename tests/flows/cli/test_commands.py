import json
import os
import signal
import sys
import threading
import tomllib
from decimal import Decimal

import pytest
import torch

from flows.cli.output import print_rows
from flows.runtime.artifacts import bullet_list
from matformer.trained.catalogue import DEFAULT_MODEL
from tests.libraries import (
    ENERGY,
    GAP,
    clean_environment,
    scaled,
    screen,
    train,
    write_library,
)
from tests.own_samples import SALT
from tests.processes import MATFORMER, ROOT, free_port, run

PREDICT_COLUMNS = (
    "id,formula,n_atoms,volume_per_atom,property,unit,value,lower,upper,p_within,in_domain"
)
IMPORTS_OF = """
import sys
from flows.cli import main
try:
    main(sys.argv[1:])
except SystemExit as end:
    print(end.code, *sys.modules)
"""
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")


def imports_of(*arguments, cwd):
    code, *names = (
        run(sys.executable, "-c", IMPORTS_OF, *arguments, cwd=cwd).stdout.splitlines()[-1].split()
    )
    assert code == "0"
    return set(names)


def test_help_imports_nothing_heavy(tmp_path):
    heavy = {"prefect", "torch", "duckdb", "numpy", "polars", "pyarrow", "pydantic", "pandas"}
    assert not heavy & imports_of("--help", cwd=tmp_path)


@pytest.mark.slow
def test_predict_needs_no_prefect_database_workspace_or_torch(tmp_path):
    SALT.write(path := tmp_path / "salt.cif")
    first, later = (imports_of("predict", path, "--device", "cpu", cwd=tmp_path) for _ in range(2))
    assert "numba" in first and "scipy.linalg" not in later  # only compiling needs that
    assert not {"prefect", "duckdb", "pandas", "mp_api", "torch"} & first
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_with_no_server_set_a_command_runs_without_prefect(library, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    asked = "screen", library, "--device", "cpu"
    assert not {"prefect", "torch"} & imports_of(*asked, cwd=tmp_path)
    assert len(list(tmp_path.glob("workspace/reports/*.html"))) == 1


@pytest.mark.slow
def test_a_server_in_prefects_profile_is_used(library, tmp_path):
    address = f"http://127.0.0.1:{free_port()}/api"
    profile = f'active = "mine"\n[profiles.mine]\nPREFECT_API_URL = "{address}"\n'
    (tmp_path / "profiles.toml").write_text(profile)
    environment = clean_environment(PREFECT_HOME=str(tmp_path))
    answer = run(*MATFORMER, "fetch", library, env=environment, cwd=tmp_path)
    assert f"No Prefect server answers at {address}" in answer.stderr


def test_the_version_is_the_packages(command):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert command("--version").out == f"matformer {project['version']}\n"


@pytest.mark.parametrize("name", ["predict", "screen"])
def test_piped_predictions_have_seven_digits(command, library, name):
    table = command(name, library).table
    numbers = [row[column] for row in table for column in ("value", "lower", "p_within")]
    assert max(len(Decimal(number).as_tuple().digits) for number in numbers) == 7


def test_predict_keeps_the_order_and_names_each_rejection(command, tmp_path, rows):
    crushed = scaled(rows[0], 0.05, id="two\nlines")
    answer = command("predict", write_library(tmp_path / "a.parquet", [crushed, *rows[:600]]))
    assert answer.code == 0
    assert answer.out.splitlines()[0] == PREDICT_COLUMNS
    assert [row["id"] for row in answer.table] == [row["id"] for row in rows[:600]]
    [line] = answer.err.splitlines()
    assert "overlapping_atoms" in line

    nothing = command("predict", write_library(tmp_path / "b.parquet", [crushed]))
    assert (nothing.code, nothing.out) == (1, "")


def test_a_trained_model_is_listed_and_used_by_name(command, workspace, tmp_path, rows, library):
    source = write_library(tmp_path / "source.parquet", rows[:200])
    outcome = train(workspace, source, GAP, name="gaps")
    listed = {row["name"]: row for row in command("models").table}
    assert listed[DEFAULT_MODEL]["status"] == "bundled"
    assert listed["mp-bulk-modulus"]["error_unit"] == "log10 GPa"
    assert (listed["gaps"]["model_id"], listed["gaps"]["unit"]) == (outcome.trained, "eV")
    assert {row["property"] for row in command("predict", library, "--model", "gaps").table} == {
        "band_gap"
    }
    assert command("sql", "SELECT mae FROM models").table == [{"mae": listed["gaps"]["mae"]}]
    assert "The workspace has: gaps" in command("predict", library, "--model", "gap").err


def test_evaluate_agrees_with_predict(command, tmp_path, rows):
    with_split = write_library(tmp_path / "split.parquet", rows[:200])
    predicted = command("predict", with_split).table
    pairs = list(zip(rows, predicted, strict=False))
    errors = [abs(float(p["value"]) - row[ENERGY]) for row, p in pairs if row["split"] == "test"]

    figures = json.loads(command("evaluate", DEFAULT_MODEL, with_split, "--json").out)
    assert figures["n"] == len(errors)
    assert figures["mae"] == pytest.approx(sum(errors) / len(errors), abs=1e-5)
    assert figures["ewt"]["0.02"] == pytest.approx(sum(e <= 0.02 for e in errors) / len(errors))
    assert {"0.01", "0.02"} <= set(figures["ewt"]) and figures["rmse"] >= figures["mae"]

    without = write_library(tmp_path / "plain.parquet", rows[:200], [ENERGY])
    assert command("evaluate", DEFAULT_MODEL, without).table[0]["n"] == "200"
    assert int(command("evaluate", DEFAULT_MODEL, without, "--split", "test").table[0]["n"]) < 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["screen", "LIBRARY", "--model", "nothing"], "Unknown model 'nothing'"),
        (["screen", "LIBRARY", "--min-ewt", "2"], "from 0 to 1"),
        (["screen", "LIBRARY", "--workspace", "LIBRARY"], "is a file"),
        (["screen", "missing.cif"], "missing.cif"),
        (["fetch", "jarvis-1999"], "Unknown source 'jarvis-1999'"),
        (["train", "LIBRARY", "--target", ENERGY, "--init", "nothing"], "Unknown model"),
        pytest.param(
            ["train", "LIBRARY", "--target", ENERGY, "--device", "cuda"], "no GPU", marks=no_gpu
        ),
        pytest.param(["screen", "LIBRARY", "--device", "cuda"], "no GPU", marks=no_gpu),
        (["evaluate", DEFAULT_MODEL, "LIBRARY", "--target", "nothing"], "no column 'nothing'"),
        (["predict", "LIBRARY", "--ewt-threshold", "-1"], "above 0"),
        (["sql", "FROM runs"], "There is no workspace"),
        (["deploy"], "No Prefect server is set"),
        (["prune"], "There is no workspace"),
    ],
)
def test_a_mistake_gets_one_line(command, library, arguments, message):
    answer = command(*(library if word == "LIBRARY" else word for word in arguments))
    assert (answer.code, answer.out) == (1, "")
    [line] = answer.err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    "arguments", [["screen"], ["train", "mp"], ["screen", "mp", "--precision", "half"], ["rank"]]
)
def test_wrong_usage_exits_2(command, arguments):
    assert command(*arguments).code == 2


@pytest.mark.slow
def test_a_server_that_does_not_answer_gets_one_line(library, tmp_path):
    address = f"http://127.0.0.1:{free_port()}/api"
    environment = clean_environment(PREFECT_API_URL=address, PREFECT_HOME=str(tmp_path))
    answer = run(*MATFORMER, "fetch", library, env=environment, cwd=tmp_path)
    [line] = answer.stderr.splitlines()
    assert answer.returncode == 1 and f"No Prefect server answers at {address}" in line


def test_sql_prints_csv_and_only_reads(command, workspace, library):
    screen(workspace, library)
    answer = command("sql", "SELECT 'a,\"b' AS x, [1, 2] AS x, NULL AS y, true AS z, 0.1::DOUBLE")
    assert answer.out.splitlines()[1] == '"a,""b","[1, 2]",,true,0.1'
    assert command("sql", "SELECT id FROM rejected").out == "id\n"
    assert len(command("sql", "FROM range(10000)").table) == 10000
    for mistake in (
        "FROM nothing",
        "SELEC 1",
        "SELECT id::INT FROM rankings",
        "DROP TABLE runs",
        "",
    ):
        answer = command("sql", mistake)
        assert (answer.code, answer.out, len(answer.err.splitlines())) == (1, "", 1), mistake


def test_ctrl_c_ends_a_long_query(command, workspace):
    with workspace.in_use():
        timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        answer = command("sql", "SELECT sum(hash(range)) FROM range(5_000_000_000)")
        timer.cancel()
    assert (answer.code, answer.out) == (130, "")


def test_a_terminal_gets_aligned_columns_and_no_control_codes(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    print_rows(["id", "value"], [["\x1b[2J", -1.23456], ["b", 10.0], ["c", None]])
    assert capsys.readouterr().out.splitlines() == [
        "id         value",
        "\\x1b[2J  -1.2346",
        "b        10.0000",
        "c",
    ]


def test_an_id_stays_text_in_an_artifact():
    assert bullet_list(["[a](b) <i>|band_gap"]) == r"- \[a\](b) \<i\>\|band_gap"


def test_predict_takes_several_models(command, library):
    rows = command("predict", library, "--model", "mp-band-gap", "--model", "jarvis-slme").table
    assert [row["property"] for row in rows[:4]] == ["band_gap", "slme"] * 2 and len(rows) == 120


def test_a_carriage_return_in_an_id_stays_in_its_cell(command, rows, tmp_path):
    path = write_library(tmp_path / "odd.parquet", [rows[0] | {"id": "a\rb"}])
    assert '\n"a\rb",' in command("predict", path).out


def test_running_out_of_memory_says_what_to_lower(command, library, monkeypatch):
    def full(*_):
        raise MemoryError

    monkeypatch.setattr("flows.stages.screening.run_screening", full)
    [line] = command("screen", library).err.splitlines()
    assert "MATFORMER_CORES" in line


@pytest.mark.slow
def test_help_sql_and_export_import_no_torch(workspace, library, tmp_path):
    screen(workspace, library)
    program = "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules))\n"
    program += "from flows.cli import main; main()"
    here = "--workspace", workspace.root
    for asked in (
        ["--help"],
        ["sql", "FROM runs", *here],
        ["export", "-o", tmp_path / "out", *here],
    ):
        done = run(sys.executable, "-c", program, *asked)
        assert (done.returncode, done.stdout.split()[-1]) == (0, "False")
