import duckdb
import pyarrow as pa
import pytest

from storage.disk import engine
from storage.disk.engine import MEMORY_VARIABLE, connect, literal


@pytest.fixture(autouse=True)
def every_use_is_brief(monkeypatch):
    monkeypatch.setattr(engine, "_BRIEF_SECONDS", float("inf"))


def test_a_connection_sees_nothing_of_an_earlier_or_an_outer_one(workspace, tmp_path):
    with connect(workspace) as first:
        first.execute("CREATE TABLE kept AS SELECT 1; CREATE TEMP TABLE brief AS SELECT 2")
        first.register("given", pa.table({"n": [3]}))
        with connect(workspace) as inner:
            assert inner.execute("SHOW ALL TABLES").fetchall() == []
        first.execute(f"ATTACH {literal(tmp_path / 'f.duckdb')}; CREATE TABLE f.t AS SELECT 4")
    with connect(workspace) as second, connect(workspace) as third:
        assert [each.execute("SHOW ALL TABLES").fetchall() for each in (second, third)] == [[], []]
    with duckdb.connect(tmp_path / "f.duckdb") as released:
        assert released.execute("FROM t").fetchall() == [(4,)]


def test_an_instance_is_started_once_for_many_uses(workspace, monkeypatch):
    with connect(workspace):
        monkeypatch.setattr(duckdb, "connect", None)
    with connect(workspace) as connection:
        assert connection.execute("SELECT 1").fetchall() == [(1,)]


def test_each_connection_spills_to_its_own_folder(workspace, monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "12MB")
    for _ in range(2):
        with connect(workspace) as connection:
            connection.execute("CREATE TABLE large AS SELECT hash(range) FROM range(2_500_000)")
            assert any(path.is_file() for path in workspace.temporary.rglob("*"))
        assert list(workspace.temporary.iterdir()) == []
