"""How far `fast` moves each bundled model."""

from functools import cache, partial
from pathlib import Path

from benchmarks.libraries import read_crystals
from benchmarks.tables import print_table
from matformer import load
from matformer.graph.builder import build_graphs
from matformer.trained.catalogue import bundled_names


def compare_precisions(data: Path, device: str) -> None:
    """An MAE cannot move by more than the mean shift of the predictions."""
    crystals = read_crystals(data / "jarvis_2021.parquet", "test").take(range(2000))
    graphs_for, rows = cache(partial(build_graphs, crystals)), []
    for name in bundled_names():
        model = load(name, device=device)
        graphs = graphs_for(model.card.graph)
        shifts = model.score(graphs, "fast")["estimate"] - model.score(graphs, "exact")["estimate"]
        shift = shifts.abs().to_numpy().mean()
        rows.append([name, f"{shift:.1e}", f"{shift / model.card.metrics['val'].mae:.2%}"])
    print_table(["model", "mean shift by `fast`", "of its validation MAE"], rows)
