"""How many stable crystals are found: `python -m benchmarks.discovery ranking|generation|loop`.

All is measured on `mp_candidates`, which nothing was trained or tuned on, with the prototypes and
the hull of `mp_2018`. For a model on the scale `mp-gga`, that hull is relabelled.
"""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import typer

from flows.stages.export import INDEX_NAME, export_run
from flows.stages.generating import GenerationOrder, write_library
from flows.stages.pipeline import Pipeline
from flows.stages.requests import ScreenRequest
from flows.stages.screening import run_screening
from matformer.crystal.crystals import Crystals
from matformer.crystal.formulas import composition_columns
from matformer.graph.oracle import to_structure
from matformer.properties import MP_GGA
from matformer.trained.catalogue import GGA_UNRELAXED_MODEL
from storage.disk.registry import resolve_model
from storage.disk.runs import Run
from storage.disk.workspace import Workspace
from storage.intake.sources import fetch_source
from tools.relabelling import RELABELLED, relabelled_mp

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

Data = Annotated[Path, typer.Option(help="The reference sets.")]
Seed = Annotated[int | None, typer.Option(help="Draw the systems; by default the richest 40.")]
DATA, WORK = Path("../shared/data"), Path("workspace/bundle")
N_SYSTEMS, MAX_ATOMS = 40, 20


@contextmanager
def _workspace() -> Iterator[Workspace]:
    with tempfile.TemporaryDirectory() as folder, (workspace := Workspace(folder)).in_use():
        yield workspace


def _read(path: Path) -> pl.DataFrame:
    table = pq.read_table(path)
    described = pl.DataFrame(composition_columns(Crystals.from_arrow(table)))
    return pl.DataFrame(table).with_columns(*described)


def _table(workspace: Workspace, run: Run, name: str) -> pl.DataFrame:
    return pl.read_parquet(run.files(workspace)[name])


def _screen(workspace: Workspace, data: Path, library: Path, model: str, **options: Any) -> Run:
    hull = data / "mp_2018.parquet"
    if resolve_model(workspace, model).card.source.energy_scale == MP_GGA:
        relabelled_mp(data, WORK)
        hull = WORK / RELABELLED
    asked: dict[str, Any] = {"library": str(library), "models": model, "hull": str(hull)} | options
    return run_screening(ScreenRequest(workspace=workspace.root, **asked), Pipeline()).run


@app.command()
def ranking(data: Data = DATA, model: str = "mp-formation-energy") -> None:
    """Screen the relaxed candidates against the hull of 2018."""
    library = data / "mp_candidates.parquet"
    truth = pl.read_parquet(library).select("id", stable=pl.col("hull_distance_2018") <= 0)
    with _workspace() as workspace:
        for min_ewt in (0.5, 0):
            run = _screen(workspace, data, library, model, min_ewt=min_ewt)
            ranked = _table(workspace, run, "rankings").join(truth, on="id").sort("rank")
            share, promised = ranked.head(1000).select("stable", "p_stable").mean().row(0)
            print(
                f"min_ewt {min_ewt} at {run.settings.ewt_threshold}: {len(ranked):,} ranked. Top "
                f"1,000: {share:.1%} stable, mean p_stable {promised:.1%}."
            )
    # As in Matbench Discovery, a crystal with no prediction counts as predicted unstable.
    chosen = ranked.filter(pl.col("e_above_hull") <= 0)["stable"].to_numpy()
    stable = truth["stable"].to_numpy()
    precision, recall = chosen.mean(), chosen.sum() / stable.sum()
    print(
        f"F1 {2 / (1 / precision + 1 / recall):.3f}, precision {precision:.3f}, recall "
        f"{recall:.3f}, discovery acceleration {precision / stable.mean():.2f}."
    )


def _targets(data: Path, seed: int | None) -> pl.DataFrame:
    """The small stable ternaries of 40 systems."""
    targets = _read(data / "mp_candidates.parquet").filter(
        pl.col("hull_distance_2018") <= 0,
        pl.col("elements").list.len() == 3,
        pl.col("numbers").list.len() <= MAX_ATOMS,
    )
    systems = targets.group_by("chemsys").len().sort("len", "chemsys", descending=[True, False])
    chosen = systems.head(N_SYSTEMS) if seed is None else systems.sample(N_SYSTEMS, seed=seed)
    return targets.join(chosen, on="chemsys", how="semi")


def _generate(workspace: Workspace, data: Path, targets: pl.DataFrame, limit: int) -> Path:
    source = fetch_source(workspace, str(data / "mp_2018.parquet"))
    order = GenerationOrder(targets["chemsys"].unique().to_list(), limit=limit)
    started = time.perf_counter()
    n = write_library(workspace, order, source, workspace.root / "generated.parquet")
    print(f"{n:,} candidates in {time.perf_counter() - started:.0f} s, with finding prototypes.")
    return workspace.root / "generated.parquet"


def _first_matches(targets: pl.DataFrame, candidates: pl.DataFrame) -> pl.DataFrame:
    """For each target that has one, the first of the candidates that is the same structure."""
    from pymatgen.analysis.structure_matcher import StructureMatcher

    matcher, found = StructureMatcher(), []
    for target in targets.iter_slices(1):
        wanted = to_structure(Crystals.from_arrow(target.to_arrow())[0]).get_primitive_structure()
        alike = candidates.filter(pl.col("formula") == target["formula"][0])
        cells = Crystals.from_arrow(alike.to_arrow())
        rows = np.flatnonzero(cells.n_atoms % len(wanted) == 0).tolist()
        row = next((row for row in rows if matcher.fit(wanted, to_structure(cells[row]))), None)
        found.append(alike.slice(row or 0, int(row is not None)))
    return pl.concat(found)


@app.command()
def generation(data: Data = DATA, limit: int = 200_000, seed: Seed = None) -> None:
    """How many of the stable crystals are among those generated."""
    targets = _targets(data, seed)
    with _workspace() as workspace:
        library = _read(_generate(workspace, data, targets, limit))
    placed = library.with_columns(place=pl.int_range(pl.len()).over("chemsys"))
    places = _first_matches(targets, placed)["place"]
    for n in (10, 100, limit // N_SYSTEMS):
        print(f"Within {n:,} a system: {(places < n).sum()} of {len(targets)} are proposed.")


@app.command()
def loop(
    data: Data = DATA,
    limit: int = 20_000,
    seed: Seed = None,
    order_by: str | None = None,
    model: str = GGA_UNRELAXED_MODEL,
    relax: int | None = None,
) -> None:
    """How many of them come out near the top, when generated and scored unrelaxed."""
    targets = _targets(data, seed)
    with _workspace() as workspace:
        path = _generate(workspace, data, targets, limit)
        run = _screen(
            workspace,
            data,
            path,
            model,
            min_ewt=0,
            where="not known",
            order_by=order_by,
            relax=relax,
        )
        ranks = _table(workspace, run, "rankings").select("id", "rank", "p_stable")
        ranked = _read(path).join(ranks, on="id").sort("rank")
        folder = workspace.root / "dft"
        export_run(workspace, run, folder, 50, "cif", per_formula=1, per_system=3)
        exported = pl.read_csv(folder / INDEX_NAME)
    ranked = ranked.with_columns(place=pl.int_range(pl.len()).over("chemsys"))
    found = _first_matches(targets, ranked)
    print(f"Of {len(targets)} stable crystals, {len(found)} are among {len(ranked):,} ranked.")
    for n in (50, 200, 1000):
        promised = ranked["p_stable"].head(n).to_numpy().mean()
        print(f"Top {n:,}: {(found['rank'] <= n).sum()}; mean p_stable {promised:.0%}.")
    for n in (5, 10, 50):
        print(f"Top {n} of their own system: {(found['place'] < n).sum()}.")
    print(
        f"Among 50 exported, one a formula and three a system: "
        f"{len(found.join(exported, on='id', how='semi'))}, and the formula of "
        f"{len(targets.join(exported, on='formula', how='semi'))}."
    )
    print(
        f"A p_stable over 0.5: {(found['p_stable'] > 0.5).sum()}, and "
        f"{(ranked['p_stable'] > 0.5).sum():,} of all ranked."
    )


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    app()
