"""One small library and its hull, scored once, for the programs of every release."""

from contextlib import ExitStack
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from ase.build import bulk

from matformer.methods import cell_values
from matformer.methods.espresso import Espresso
from tests.libraries import write_library
from tests.own_samples import as_row, write_hull

GUESSES = {
    "salt": bulk("NaCl", "rocksalt", 5.4),
    "salt-twice": bulk("NaCl", "rocksalt", 5.4).repeat((2, 1, 1)),
    "magnesia": bulk("MgO", "rocksalt", 4.25),
    "lime": bulk("CaO", "rocksalt", 4.8),
    "alloy": bulk("LiAl", "cesiumchloride", 3.1),
}
KNOWN = {
    "li": (bulk("Li", "bcc", 3.44), 0.0),
    "al": (bulk("Al"), 0.0),
    "periclase": (GUESSES["magnesia"], -3.05),
}
TABLE = {"NaCl": -2.0, "CaO": -3.31, "Li2O": -2.06, "Al2O3": -3.43}


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """`known` has structures and `table` only formulas. Together they are `hull`."""
    folder = tmp_path_factory.mktemp("released")
    rows = [as_row(id, atoms) for id, atoms in GUESSES.items()]
    phases = [as_row(id, atoms, formation_energy=e) for id, (atoms, e) in KNOWN.items()]
    known = write_library(folder / "known.parquet", phases)
    table = write_hull(folder / "table.csv", TABLE)
    return SimpleNamespace(
        guesses=write_library(folder / "guesses.parquet", rows),
        salt=write_library(folder / "salt.parquet", rows[:1]),
        alloy=write_library(folder / "alloy.parquet", rows[-1:]),
        known=known,
        table=table,
        hull=[known, table],
    )


@pytest.fixture(scope="session")
def scored(tmp_path_factory, files):
    """What a program has in hand before it ranks. Its tests share one workspace."""
    from flows.stages.rank.references import open_hull
    from flows.stages.score.scoring import score_library
    from storage.disk.registry import keep_model, resolve_model
    from storage.disk.workspace import Workspace
    from storage.intake.sources import fetch_source
    from storage.jobs.executors import LocalExecutor

    workspace, executor = Workspace(tmp_path_factory.mktemp("scored")), LocalExecutor()
    with workspace.in_use():
        library = fetch_source(workspace, files.guesses)
        model = resolve_model(workspace, "mp-gga-formation-energy-unrelaxed")
        models = [keep_model(workspace, model)]
        sources = open_hull(workspace, files.hull, None, lambda n: fetch_source(workspace, n))
        work = score_library(workspace, library, models, executor, "exact", "cpu")
    return SimpleNamespace(
        workspace=workspace,
        library=library,
        models=models,
        sources=sources,
        executor=executor,
        rest=(work, datetime.now(UTC), sources),
    )


@pytest.fixture
def draft(scored):
    """Calls `draft_run` with a request of these options, and any further arguments."""
    from flows.stages.rank.run import draft_run
    from flows.stages.requests import ScreenRequest

    def make(*further, sources=scored.sources, **options):
        scratch = stack.enter_context(scored.workspace.scratch())
        first = scored.workspace, scored.library, scored.models, ScreenRequest(min_ewt=0, **options)
        return draft_run(*first, *scored.rest[:2], sources, scratch, *further)

    with ExitStack() as stack:
        yield make


@pytest.fixture
def made_up_dft(monkeypatch, tmp_path):
    """In place of pw.x: an element has -5 eV/atom, and every compound -5.25."""
    (potentials := tmp_path / "potentials").mkdir()
    for symbol in ("Li", "Al"):
        (potentials / f"{symbol}.upf").write_text('z_valence="3"')
    monkeypatch.setenv("MATFORMER_PSEUDO", str(potentials))
    monkeypatch.setenv("MATFORMER_PW", "true")

    def measure(self, crystal, force_field, cutoffs=None, **_):
        energy = -5.0 if len(set(crystal.numbers)) == 1 else -5.25
        facts = {"message": None, "cutoffs": cutoffs, "mended": [], "seconds": 1.0}
        return cell_values(crystal) | {"energy": energy} | facts

    monkeypatch.setattr(Espresso, "measure", measure)
