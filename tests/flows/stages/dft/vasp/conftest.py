import pytest

from tests.flows.stages.dft.vasp.stand_in import rows_of


@pytest.fixture(autouse=True)
def on_this_machine_alone(monkeypatch, tmp_path):
    """With no download, and none of the developer's own potentials."""
    from pymatgen.core import SETTINGS

    monkeypatch.setenv("MATFORMER_JARVIS_MIRROR", str(tmp_path / "mirror"))
    monkeypatch.delitem(SETTINGS, "PMG_VASP_PSP_DIR", raising=False)


@pytest.fixture
def collect(command, shared, tmp_path):
    """Runs `matformer collect`, and gives the file's rows by id as `rows`."""

    def run(*arguments, elements=shared / "data/mp_2022_elements.parquet"):
        output = tmp_path / "results.parquet"
        result = command("collect", *arguments, "-o", output, "--elements", elements)
        result.rows = rows_of(output) if not result.code and output.exists() else {}
        return result

    return run
