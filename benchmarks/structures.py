"""Finding a formula's structure: `python -m benchmarks.structures prototypes|random`.

The test is CSPBench. Settings were chosen on `--split val`, stable crystals of `mp_2022_extra`.
The formulas of both are taken out of the prototypes.
"""

import logging
import time
from pathlib import Path
from typing import Literal

import polars as pl
import typer
from pymatgen.analysis.structure_matcher import StructureMatcher

import matformer
from flows.stages.force_fields import choose_force_field
from flows.stages.refine.relax import relax_rows
from matformer.choices import AUTO
from matformer.crystal.crystals import structure_of
from matformer.crystal.formulas import formulas
from matformer.methods.relaxation import Relaxation
from storage.disk.workspace import Workspace
from storage.jobs.executors import LocalExecutor
from tools.reference import crystals_of, read_set

N_VALIDATION = 40
CLEARLY_LOWER = 0.002  # eV/atom


def main(
    start: Literal["prototypes", "random"],
    split: str = "test",
    relax: int = 40,
    sift: int = 1000,
    size: int | None = None,
    data: Path = Path("../shared/data"),
    work: Path = Path("workspace/structures"),
) -> None:
    test = pl.read_parquet(data / "cspbench.parquet")
    listed = test["formula"].to_list()
    test = test.drop_nulls("lattice")
    test = test.with_columns(formula=pl.Series(formulas(crystals_of(test))))
    val = read_set(data, "mp_2022_extra", "val").filter(
        pl.col("energy_above_hull") == 0, pl.col("numbers").list.len().is_between(6, 30)
    )
    val = val.unique("formula", maintain_order=True).sample(N_VALIDATION, seed=0)
    known, source = read_set(data, "mp_2018"), work / "prototypes.parquet"
    if not source.exists():
        work.mkdir(parents=True, exist_ok=True)
        held_out = pl.col("formula").is_in([*listed, *test["formula"], *val["formula"]])
        known.filter(~held_out).select("id", "lattice", "numbers", "frac_coords").write_parquet(
            source
        )
    rows = {"test": test, "val": val}[split].select(
        "id", "formula", "lattice", "numbers", "frac_coords"
    )
    if start == "random":
        rows = rows.filter(pl.col("numbers").list.len() <= 20)
    if size:
        rows = rows.sample(size, seed=0)
    if start == "prototypes":  # or the clock would count finding them
        matformer.generate(rows["formula"].to_list(), prototypes=source, limit=1, workspace=work)

    began = time.process_time()
    prototypes = str(source) if start == "prototypes" else "none"
    found = matformer.search(
        rows["formula"].to_list(), relax=relax, sift=sift, prototypes=prototypes, workspace=work
    )
    seconds = (time.process_time() - began) / len(rows)
    with (workspace := Workspace(work)).in_use():
        starts = rows.with_columns(ceiling=float("inf"), expected=float("inf"))
        how = choose_force_field(AUTO, "cpu"), LocalExecutor(), Relaxation(is_guess=False)
        energies = relax_rows(workspace, starts, *how)[0]["force_field_energy"]

    matcher, verdicts = StructureMatcher(ltol=0.2, stol=0.3, angle_tol=5), []
    for row, energy in zip(rows.iter_slices(1), energies, strict=True):
        own, formula = found.filter(formula=row["formula"][0]).head(5), row["formula"][0]
        ours = [structure_of(crystals_of(own)[c]) for c in range(len(own))]
        polymorphs = crystals_of(known.filter(formula=formula))
        others = [structure_of(polymorphs[c]) for c in range(len(polymorphs))]
        fits = [matcher.fit(structure_of(crystals_of(row)[0]), each) for each in ours]
        is_right = any(fits[:1]) or any(
            matcher.fit(each, other) for each in ours[:1] for other in others
        )
        gap = own["formation_energy"][0] - energy if len(own) and energy is not None else 1.0
        verdicts.append((is_right, any(fits[:1]), any(fits), not is_right and gap < -CLEARLY_LOWER))
        if not is_right:
            print(f"{formula}: {len(row['numbers'][0])} atoms, {gap:+.3f} eV/atom, {fits}")
    names = [
        "any known polymorph",
        "the listed one",
        "it is in the top five",
        "a miss that is lower",
    ]
    print(
        f"{len(rows)} formulas, {seconds:.1f} CPU s each:",
        pl.DataFrame(verdicts, names, orient="row").sum().row(0, named=True),
    )


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    typer.run(main)
