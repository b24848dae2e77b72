import re
import shlex
import sys

import polars as pl
import pytest
from ase.build import bulk

from flows.demo import Compound, compared
from flows.terminal.screening import _grouped
from tests.libraries import write_library
from tests.own_samples import SALT, write_hull


@pytest.fixture
def on_a_terminal(command, monkeypatch, tmp_path):
    def run(*arguments):
        for stream in (sys.stdout, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: True)
        monkeypatch.setattr("storage.jobs.progress.SECONDS_BEFORE_BAR", 600)
        monkeypatch.setenv("COLUMNS", "100")
        monkeypatch.setenv("TERM", "dumb")
        monkeypatch.chdir(tmp_path)
        answer = command(*arguments)
        assert answer.code == 0, answer.err
        return answer

    return run


def fits(answer):
    lines = (answer.out + answer.err).splitlines()
    return len(lines) <= 33 and max(map(len, lines)) <= 100


def test_a_screening_ends_on_one_screen_with_a_command_that_works(on_a_terminal, rows, tmp_path):
    odd = [row | {"id": f"[red]\x1b[2J{'x' * 200}-{n}"} for n, row in enumerate(rows[:30])]
    library = write_library(tmp_path / f"{'long' * 40}.parquet", odd)
    asked = "screen", library, "--model", "jarvis-formation-energy", "--model", "mp-band-gap"
    answer = on_a_terminal(*asked, "--min-ewt", 0)
    assert fits(answer) and not answer.err and "\x1b" not in answer.out
    assert re.findall(r"(?m)^ +(\d+)  ", answer.out) == [str(n) for n in range(1, 11)]
    assert all(each in answer.out for each in ("(eV/atom)", "(eV)", "[red]", "not by DFT"))

    on_a_terminal(*shlex.split(answer.out.splitlines()[-1].partition("matformer ")[2]))
    assert len(list(tmp_path.glob("best/*.cif"))) == 10
    assert "predictions were reused" in on_a_terminal(*asked, "--verbose").err


def test_hopeless_crystals_do_not_lead_and_their_export_warns(on_a_terminal, tmp_path):
    for kind, length in (("rocksalt", 4.25), ("cesiumchloride", 2.66)):
        bulk("MgO", kind, length).write(tmp_path / f"{kind}.cif")
    bulk("OMg2", "fluorite", 5.2).write(tmp_path / "antifluorite.cif")
    hull = write_hull(tmp_path / "hull.csv")
    answer = on_a_terminal("screen", *tmp_path.glob("*.cif"), "--hull", hull, "--min-ewt", 0)
    words = " ".join(answer.out.split())
    assert words.startswith("MgO leads the ranking") and "so their order says little" in words
    warning = on_a_terminal("export", "--top", 3, "-o", "best").err.partition("to be stable: ")[2]
    assert {"Mg2O", "MgO"} == set(re.findall(r"\w+", warning.splitlines()[0]))


def test_generating_ends_with_the_command_that_screens(on_a_terminal):
    answer = on_a_terminal("generate", "NaCl", "--limit", 1, "-o", "my salts.parquet")
    assert "Wrote 1 unrelaxed candidate to" in answer.err
    assert "matformer screen 'my salts.parquet' --hull mp-gga --relax 50" in answer.err


def test_an_empty_ranking_says_which_filter_emptied_it(on_a_terminal, rows, tmp_path):
    library = write_library(tmp_path / "few.parquet", rows[:5])
    answer = on_a_terminal("screen", library, "--min-ewt", 0, "--where", "n_atoms < 0")
    assert "not meeting the condition n_atoms < 0" in " ".join(answer.out.split())


def test_a_caution_is_told_once_with_the_ranks_that_have_it():
    a, b, c = ({"rank": n, "formula": formula} for n, formula in enumerate(["EuO", "C", "CeS"], 1))
    told = [(a, "It contains Eu, whose f."), (b, "It is layered."), (c, "It contains Ce, whose f.")]
    assert list(_grouped(told)) == [
        "Rank 1, EuO (also rank 3): It contains Eu, whose f.",
        "Rank 2, C: It is layered.",
    ]


def test_predictions_and_models_fit_with_their_units(on_a_terminal, tmp_path):
    SALT.write(tmp_path / "salt.cif")
    predicted, models = on_a_terminal("predict", "salt.cif"), on_a_terminal("models")
    assert fits(predicted) and "(eV/atom)" in predicted.out and "NaCl" in predicted.out
    assert fits(models) and "mp-gga-formation-energy-unrelaxed " in models.out


@pytest.mark.slow
def test_a_check_ends_with_its_values_and_units(on_a_terminal, tmp_path):
    SALT.write(tmp_path / "salt.cif")
    answer = on_a_terminal("check", "salt.cif", "--check", "elasticity")
    assert fits(answer) and "1 is elastically stable" in answer.out and "(GPa)" in answer.out


@pytest.mark.parametrize(
    ("formula", "group", "result"),
    [
        ("FeO", 225, "found"),
        ("FeO", 221, "missed: too high"),
        ("FeO", 186, "missed: other forms only"),
        ("LiO", 194, "missed: ranked too low"),
        ("Li5FeO4", 61, "missed: not generated"),
    ],
)
def test_the_demo_finds_only_the_right_structure_near_the_hull(formula, group, result):
    relaxed = pl.DataFrame(
        {"rank": [1, 2], "formula": "FeO", "space_group": [225, 221], "e_above_hull": [0.01, 0.3]}
    )
    assert compared(Compound("", "", formula, group), relaxed, {"FeO", "LiO"})["result"] == result
