"""Each notebook runs from top to bottom, and then what its text claims is checked in its kernel."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.libraries import clean_environment

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[1]
CLAIMS = {
    "explore_a_ranking": """
assert len(shortlist) == len(gaps) == 10 and shortlist["chemsys"].is_unique().all()
assert shortlist["mbj_band_gap"].is_between(1, 3).all()
assert trade_off["kept"].is_sorted(descending=True) and trade_off["expected_within"].is_sorted()
""",
    "fine_tune": 'assert mae["tuned"] < mae["bundled"] / 2, mae',
    "lithium_electrolyte": """
assert "Li3ScCl6" in shortlist["formula"] and (windows["window_low"] > 0).all()
assert windows["formula"].str.extract("(Br|Cl|F)6").to_list()[:5] == ["Br", "Br", "Cl", "Cl", "F"]
""",
    "sodium_cathode": """
assert "NaCoO2" in shortlist["formula"] and 2 <= len(shortlist) < len(charged)
assert "oxidised" in run.rankings.filter(formula="NaScO2")["voltage_message"].item()
""",
    "periodic_graph": """
assert predictions["change"][:-1].abs().max() < 1e-4 < abs(predictions["change"][-1])
assert list(same_graph.values()) == [True] * 7 + [False]
drawn = edges.filter(pl.col("receiver") == "Ti", pl.col("distance") <= radius)
assert np.allclose(np.repeat(drawn["distance"], drawn["count"]), np.sort(lengths[near]), atol=1e-3)
""",
}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    own = {name: str(tmp_path_factory.mktemp("home")) for name in ("PREFECT_HOME", "IPYTHONDIR")}
    return clean_environment(PYTHONPATH=str(ROOT), **own)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_it_says(path, environment, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear its outputs."
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert not re.search(r"(from|import) (matformer\.|flows|storage)", code), "Use public names."
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path), env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert list(tmp_path.iterdir()) == []
