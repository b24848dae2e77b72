"""One rule for every --output: never an input, and never the file of another command."""

import os
import shutil

import polars as pl
import pytest

import matformer
from storage.disk.outputs import KINDS, write_output
from tests.own_samples import SALT

COMMANDS = {
    "prototypes": ["generate", "--replace", "Na=K", "--from"],
    "force_field": ["relax"],
    "checks": ["check", "--check", "elasticity"],
    "searched_against": ["search", "NaCl", "--prototypes"],
}


@pytest.fixture(scope="module")
def salt(tmp_path_factory):
    SALT.write(path := tmp_path_factory.mktemp("salt") / "salt.cif")
    return path


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """A file with the metadata of each command's."""
    folder = tmp_path_factory.mktemp("outputs")
    table = matformer.generate("NaCl", limit=2, output=folder / "prototypes.parquet").to_arrow()
    for kind in KINDS.keys() - {"prototypes"}:
        also = {"force_field": "nequix-oam"} if kind == "searched_against" else {}
        write_output(folder / f"{kind}.parquet", table, {kind: "x"} | also)
    return folder


@pytest.mark.parametrize("own", COMMANDS)
def test_no_command_replaces_the_file_of_another(command, salt, outputs, own):
    for kind in KINDS.keys() - {own}:
        before = (path := outputs / f"{kind}.parquet").read_bytes()
        done = command(*COMMANDS[own], salt, "-o", path)
        assert done.code == 1 and KINDS[kind] in done.err and path.read_bytes() == before


@pytest.mark.parametrize("own", COMMANDS)
@pytest.mark.parametrize("named", ["itself", "its folder", "a glob", "a link"])
def test_no_command_replaces_its_input(command, outputs, tmp_path, own, named):
    (folder := tmp_path / "in").mkdir()
    before = (path := shutil.copy(outputs / f"{own}.parquet", folder / "a.parquet")).read_bytes()
    os.link(path, tmp_path / "b.parquet")
    ways = {"its folder": folder, "a glob": folder / "*.parquet", "a link": tmp_path / "b.parquet"}
    done = command(*COMMANDS[own], ways.get(named, path), "-o", path)
    assert done.code == 1 and "one of this command's inputs" in done.err
    assert path.read_bytes() == before


def test_a_hull_is_an_input_too(command, salt, outputs):
    path = outputs / "force_field.parquet"
    assert "inputs" in command("relax", salt, "--hull", path, "-o", path).err


def test_a_command_replaces_its_own_file_until_the_user_changes_it(command, tmp_path):
    path = tmp_path / "out.parquet"
    for limit in (1, 2):
        assert command("generate", "NaCl", "--limit", limit, "-o", path).code == 0
        assert len(pl.read_parquet(path)) == limit
    pl.read_parquet(path).with_columns(note=1).write_parquet(path)
    assert "Name another file" in command("generate", "NaCl", "-o", path).err
