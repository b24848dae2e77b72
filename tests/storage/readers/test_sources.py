"""Folders, globs, compression, archives, their limits, and several cores."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile

import pyarrow as pa
import pytest
import xlsxwriter

from matformer.errors import MatformerError
from storage.readers import list_files, read_path
from storage.readers.limits import MAX_NESTING, MIB
from tests.storage.readers.samples import CIF, POSCAR, XYZ, read, table, write

FILES = {"a.cif": CIF, "run/POSCAR": POSCAR}
STRAYS = {
    "README.md": CIF,
    ".DS_Store": b"\0\1",
    "._a.cif": b"\0\5",
    "run/INCAR": "ENCUT = 520\n",
    "run/CHGCAR": POSCAR,
    "atom_init.json": '{"1": [0]}',
    "results.csv": "id,value\na.cif,1\n",
}


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(files, mode="w:gz"):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=mode) as archive:
        for name, content in files.items():
            data = content.encode() if isinstance(content, str) else content
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def test_strays_in_a_folder_are_counted_and_broken_files_rejected(tmp_path):
    write(tmp_path, FILES | STRAYS | {"run/CONTCAR": "", "workspace/workspace.json": "{}"})
    write(tmp_path, {"workspace/copy.cif": CIF})
    (tmp_path / "run/loop").symlink_to(tmp_path)
    (tmp_path / "gone.cif").symlink_to(tmp_path / "nothing")
    os.mkfifo(tmp_path / "pipe.cif")
    outcome = read(tmp_path)
    assert outcome.ids == list(FILES)
    assert [rejection.id for rejection in outcome.rejected] == ["gone.cif", "run/CONTCAR"]
    assert outcome.n_skipped == len(STRAYS) + 1
    assert all(path.stat() for path in list_files(str(tmp_path)))


def test_spaces_brackets_and_accents_in_paths(tmp_path):
    folder = write(tmp_path / "série [1] (new)", {"a[1].cif": CIF, "a1.cif": CIF, "x/b.cif": CIF})
    assert read(folder / "a[1].cif").ids == ["a[1].cif"]
    assert read(folder / "*.cif").ids == ["a1.cif", "a[1].cif"]
    assert read(folder / "**/b.*").ids == ["x/b.cif"]
    assert read(tmp_path / "*[1] (new)/x/*").ids == ["série [1] (new)/x/b.cif"]


@pytest.mark.parametrize("name", ["missing.cif", "*.cif", "."])
def test_nothing_there(tmp_path, name):
    with pytest.raises(MatformerError, match="Check the path"):
        list_files(str(tmp_path / name))


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, lambda b: pa.compress(b, "zstd", True)]
)
def test_compression_is_told_by_content(read_file, compress):
    packed = compress(CIF.encode())
    read_file("a.cif", packed).assert_cesium_chloride()
    read_file("a.cif", packed[:-12]).assert_rejected("unreadable", "cut short")


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_archives(read_file, pack):
    inner = {"in.zip": zipped({"b.xyz.gz": gzip.compress(XYZ.encode())}), "../../up.cif": CIF}
    outcome = read_file("archive", pack(FILES | STRAYS | inner))
    outcome.assert_cesium_chloride(4)
    assert sorted(outcome.ids) == ["a.cif", "in.zip/b.xyz.gz", "run/POSCAR", "up.cif"]
    assert outcome.n_skipped == len(STRAYS)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_packed_id_prop_folder_keeps_its_labels(read_file, pack):
    files = {"set/007.cif": CIF, "set/b.cif": CIF, "set/id_prop.csv": "b,2.5\ngone,1\n007,1.5\n"}
    outcome = read_file("archive", pack(files))
    assert outcome.rows == [{"id": "007", "target": 1.5}, {"id": "b", "target": 2.5}]
    assert [rejection.id for rejection in outcome.rejected] == ["gone"]


def test_large_members_are_streamed(read_file, monkeypatch):
    monkeypatch.setattr("storage.readers.archives.MAX_STRUCTURE_BYTES", 100)
    read_file(
        "a.zip", zipped({"a.csv": table([["cif"], [CIF]]), "b.xyz": XYZ * 2})
    ).assert_cesium_chloride(3)


@pytest.mark.parametrize("n_bytes", [1024, 1100])
def test_a_tar_cut_between_files_is_reported(read_file, n_bytes):
    outcome = read_file("a.tar", tarred(FILES, "w")[:n_bytes])
    assert (outcome.ids, outcome.reasons) == (["a.cif"], ["unreadable"])


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.zip": data})])
def test_limit_on_nesting(read_file, pack):
    content = CIF.encode()
    for _ in range(MAX_NESTING):
        content = pack(content)
    read_file("a.cif", content).assert_cesium_chloride()
    read_file("a.cif", pack(content)).assert_rejected("too_large", "layers")


@pytest.mark.parametrize(
    ("name", "start", "filler"),
    [
        ("a.cif.gz", b"", b"\0"),
        ("a.cif.gz", CIF.encode(), b"\n"),
        ("a.cif.gz", CIF.encode(), b"C 0 0 0\n"),
        ("POSCAR.gz", b"", b"x"),
        ("a.json.gz", b'{"a": "', b"x"),
        ("a.csv.gz", b'cif\n"', b"x" * 63 + b"\n"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_limit_on_one_structure(read_file, name, start, filler):
    bomb = gzip.compress(start) + gzip.compress(filler * (MIB // len(filler))) * 40
    read_file(name, bomb).assert_rejected("too_large", "one structure")


def test_a_gigabyte_of_small_entries_is_refused_before_any_is_parsed(read_file):
    bomb = gzip.compress(XYZ.encode()) + gzip.compress(b"1\n" * MIB) * 512
    read_file("a.xyz.gz", bomb).assert_rejected("too_large", "unpacks")


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_limit_on_unpacked_size(read_file, monkeypatch, pack):
    monkeypatch.setattr("storage.readers.inputs.UNPACKED_FLOOR", MIB)
    content = pack({f"{n}.cif": bytes(MIB) for n in range(4)})
    read_file("archive", content).assert_rejected("too_large", "unpacks")


def test_a_far_cell_does_not_make_a_huge_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "cif")
        sheet.write("XFD1048576", "x")
    read(tmp_path / "a.xlsx").assert_rejected("too_large", "cells")


def test_workers_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.readers.workers.JOBS_BEFORE_WORKERS", 0)
    monkeypatch.setattr("storage.readers.workers.CHUNK_JOBS", 4)
    files = {f"{n:02}.cif": CIF.replace("4.2", f"4.{n}") if n % 7 else "" for n in range(40)}
    files |= {"20.zip": zipped(FILES), "30.csv": table([["cif", "x"], *[[CIF, 1]] * 9])}
    write(tmp_path, files | STRAYS)
    alone, shared = (list(read_path(str(tmp_path), batch_size=10, n_workers=n)) for n in (1, 2))
    assert alone == shared
    sizes = [len(batch.table) + len(batch.rejected) for batch in shared]
    assert sum(sizes) == 51
    assert max(sizes) <= 10
