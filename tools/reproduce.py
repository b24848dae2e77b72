"""The paper's nine tasks and its graph ablations, with the `paper` preset: `make reproduce`."""

import logging
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import typer

from flows.cli.output import print_rows
from flows.stages.train.labels import find_split_column
from matformer.choices import PresetName
from matformer.graph.graphs import GraphSettings
from matformer.learning.presets import PRESETS
from matformer.learning.request import TrainingRequest
from matformer.network.shape import NetworkShape
from matformer.properties import property_of
from matformer.trained.card import ModelCard, TrainingSource, read_card
from tools.curves import draw_curve
from tools.runs import labelled_shards, read_curve, train_with_progress

log = logging.getLogger(__name__)

FEWER = "fewer crystals than the paper's"
OTHER = "Matbench's crystals, not the paper's"


class Task(NamedTuple):
    file: str
    column: str
    paper_mae: float
    note: str = ""
    graph: GraphSettings = GraphSettings()
    network: NetworkShape = NetworkShape()
    recipe: PresetName = "paper"


_ABLATED = Task("jarvis_2021", "formation_energy_peratom", 0.0337, "", GraphSettings(pattern=False))
_SMALL = _ABLATED._replace(paper_mae=0.0348, network=NetworkShape(n_layers=3, n_heads=1))
TASKS = {
    "jarvis-formation-energy": Task("jarvis_2021", "formation_energy_peratom", 0.0325),
    "jarvis-total-energy": Task("jarvis_2021", "optb88vdw_total_energy", 0.035),
    "jarvis-band-gap": Task("jarvis_2021", "optb88vdw_bandgap", 0.137),
    "jarvis-mbj-band-gap": Task("jarvis_2021", "mbj_bandgap", 0.30),
    "jarvis-ehull": Task("jarvis_2021", "ehull", 0.064, "unphysical labels; a benchmark only"),
    "mp-formation-energy": Task("mp_2018", "formation_energy_per_atom", 0.021, FEWER),
    "mp-band-gap": Task("mp_2018", "band_gap", 0.211, FEWER),
    "mp-bulk-modulus": Task("mp_elastic", "log10_bulk_modulus", 0.043, OTHER),
    "mp-shear-modulus": Task("mp_elastic", "log10_shear_modulus", 0.073, OTHER),
    "no-pattern": _ABLATED,
    "no-pattern-small": _SMALL._replace(note="3 layers of 1 head"),
    "t-fully-small": _SMALL._replace(
        paper_mae=0.0402,
        note="3 layers of 1 head",
        graph=GraphSettings(kind="t-fully", pattern=False),
    ),
}
_DEFAULT = PRESETS["default"]
# Run only when named.
VARIANTS = {
    "jarvis-formation-energy-muon": TASKS["jarvis-formation-energy"]._replace(
        note="the paper's network, the default preset's recipe", recipe="default"
    ),
    "jarvis-ehull-default": TASKS["jarvis-ehull"]._replace(
        note="the default preset", graph=_DEFAULT.graph, network=_DEFAULT.network, recipe="default"
    ),
}
KNOWN = TASKS | VARIANTS


def run_task(
    name: str, data: Path, folder: Path, epochs: int | None, rows: int | None
) -> ModelCard:
    """A task that is done is not run again, and one that was stopped resumes."""
    if (folder / "model").exists():
        return read_card(folder / "model")
    task = KNOWN[name]
    table = pq.read_table(data / f"{task.file}.parquet")
    split_column = find_split_column(task.column, table.column_names)
    assert split_column
    request = TrainingRequest(
        name=name,
        property=property_of(task.column),
        source=TrainingSource(name=task.file),
        column=task.column,
        preset=task.recipe,
        graph=task.graph,
        network=task.network,
        epochs=epochs,
    )
    labelled = _sample(table.filter(table[task.column].is_valid()), rows)
    shards = labelled_shards(labelled, task.column, split_column, task.graph)
    return train_with_progress(shards, request, folder)


def _sample(table: pa.Table, n_rows: int | None) -> pa.Table:
    return table.take(np.sort(np.random.default_rng(0).permutation(len(table))[:n_rows]))


def reproduce(
    names: Annotated[list[str] | None, typer.Argument(help=f"Of: {', '.join(KNOWN)}.")] = None,
    epochs: Annotated[int | None, typer.Option(min=1, help="By default the paper's.")] = None,
    rows: Annotated[int | None, typer.Option(min=100, help="Use a sample of each set.")] = None,
    data: Annotated[Path, typer.Option(help="The reference sets.")] = Path("../shared/data"),
    work: Annotated[Path, typer.Option(help="For checkpoints.")] = Path("workspace/reproduce"),
) -> None:
    if unknown := set(names or ()) - set(KNOWN):
        raise typer.BadParameter(f"{', '.join(unknown)}: choose from {', '.join(KNOWN)}")
    results = []
    for name in names or TASKS:
        folder = work / f"{name}-{epochs or 'all'}-epochs-{rows or 'all'}-rows"
        card, task = run_task(name, data, folder, epochs, rows), KNOWN[name]
        sizes = card.training.epochs, card.training.n_labels, card.metrics["test"].n
        errors = card.metrics["val"].mae, card.metrics["test"].mae, task.paper_mae
        hours, unit = card.training.cpu_hours, card.property.error_unit
        results.append([name, unit, *sizes, *errors, hours, task.note])
        draw_curve(read_curve(folder), name, unit, task.paper_mae, folder / "curve.png")
    header = ["task", "unit", "epochs", "n_train", "n_test", "val_mae", "mae", "paper"]
    print_rows([*header, "cpu_hours", "note"], results)
    if epochs or rows:
        log.warning("This was a shortened run, so its errors do not compare with the paper's.")


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    typer.run(reproduce)
