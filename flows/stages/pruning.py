"""Finding what a workspace can do without. The caller holds the workspace's lock.

Kept runs and the newest snapshot of each source that still exists refer to structures, and so to
crystal keys. Kept runs and names refer to models. Everything else is waste.
"""

import shutil
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from flows.stages.score.graph_store import has_keys
from matformer.errors import MatformerError
from matformer.files import PARTIAL_SUFFIX
from matformer.trained.card import read_card
from storage.disk.engine import connect, scan
from storage.disk.registry import list_names, version_folder, version_folders
from storage.disk.reports import report_files
from storage.disk.runs import Run, list_runs
from storage.disk.shards import KEY, is_whole, list_shards
from storage.disk.snapshots import Snapshot
from storage.disk.workspace import Workspace
from storage.intake.sources import check_source


class Waste(NamedTuple):
    kind: str
    what: str
    paths: list[Path]
    n_bytes: int


def find_waste(workspace: Workspace, n_runs_kept: int, all_graphs: bool = False) -> list[Waste]:
    """In an order of deletion that never leaves a reference to something deleted."""
    runs = list_runs(workspace)
    old_runs, kept_runs = runs[:-n_runs_kept], runs[-n_runs_kept:]
    sources, gone = _sources(workspace)
    snapshots = [*sources, *(run.library for run in kept_runs)]
    structures = {p for s in snapshots for p in s.paths(workspace) if is_whole(p)}
    referred = {p for s in snapshots for p in s.all_paths(workspace)}
    models = _models_in_use(workspace, kept_runs)
    unused_models = [folder for folder in version_folders(workspace) if folder not in models]
    score_folders = [workspace.scores / folder.name for folder in models]
    graph_folders = [] if all_graphs else _graph_folders(workspace, models)
    searches = {run.copies for run in kept_runs}

    def unused(root: Path, pattern: str, in_use: list[Path]) -> list[Path]:
        shards = [shard for folder in in_use for shard in sorted(folder.glob(pattern))]
        others = [folder for folder in root.glob("*/") if folder not in in_use]
        return others + _without_live_keys(workspace, shards, sorted(structures))

    found = [
        *(("run", run.run_id, _files_of(workspace, run)) for run in old_runs),
        *(("source", f"{name}, which is gone", [path]) for path, name in gone.items()),
        *(("model", folder.name, [folder]) for folder in unused_models),
        (
            "structures",
            "unused",
            [p for p in list_shards(workspace.structures) if p not in referred],
        ),
        (
            "graphs",
            "all" if all_graphs else "unused",
            unused(workspace.graphs, "*.parquet", graph_folders),
        ),
        ("scores", "unused", unused(workspace.scores, "*/*.parquet", score_folders)),
        (
            "relaxed",
            "unused",
            _without_live_keys(
                workspace, sorted(workspace.relaxed.glob("*/*.parquet")), sorted(structures)
            ),
        ),
        (
            "copies",
            "unused",
            [p for p in workspace.copies.glob("[!.]*/") if p.name not in searches],
        ),
        ("leftovers", "of killed runs", _leftovers(workspace)),
    ]
    return [Waste(kind, what, paths, _size(paths)) for kind, what, paths in found if paths]


def delete_waste(waste: Iterable[Waste], approved: Collection[Path]) -> None:
    for path in (path for each in waste for path in each.paths if path in approved):
        if path.is_dir():
            # Renamed first, so that a kill leaves a leftover and not half a run or model.
            shutil.rmtree(path.rename(path.with_name(f".{path.name}{PARTIAL_SUFFIX}")))
        else:
            path.unlink(missing_ok=True)


def _files_of(workspace: Workspace, run: Run) -> list[Path]:
    reports = [path for path in report_files(workspace, run) if path.exists()]
    return [*reports, run.folder(workspace)]


def _sources(workspace: Workspace) -> tuple[list[Snapshot], dict[Path, str]]:
    """The snapshots of the sources that still exist, and the records of the others."""
    present, gone = [], {}
    for path in sorted(workspace.sources.glob("*.json")):
        if snapshot := Snapshot.read_if_whole(path):
            try:
                for name in snapshot.origin.parts or [snapshot.origin.name]:
                    check_source(name)
                present.append(snapshot)
            except MatformerError:
                gone[path] = snapshot.origin.name
    return present, gone


def _models_in_use(workspace: Workspace, runs: Sequence[Run]) -> set[Path]:
    ids = {model.model_id for run in runs for model in run.settings.models}
    ids |= {entry.in_service for entry in list_names(workspace)}
    return {version_folder(workspace, model_id) for model_id in ids}


def _graph_folders(workspace: Workspace, models: Iterable[Path]) -> list[Path]:
    digests = {read_card(folder).graph.digest for folder in models if folder.exists()}
    return [workspace.graphs / digest for digest in sorted(digests)]


def _without_live_keys(
    workspace: Workspace, shards: list[Path], structures: list[Path]
) -> list[Path]:
    readable = [shard for shard in shards if has_keys(shard)]
    live = set()
    if readable and structures:
        query = f"""
            SELECT DISTINCT file_index FROM {scan(readable)}
            WHERE {KEY} IN (SELECT {KEY} FROM {scan(structures)})
        """
        with connect(None) as connection:
            live = {readable[index] for (index,) in connection.execute(query).fetchall()}
    return [shard for shard in shards if shard not in live]


def _leftovers(workspace: Workspace) -> list[Path]:
    partial = workspace.root.rglob(f".*{PARTIAL_SUFFIX}")
    outside = [path for path in partial if not path.is_relative_to(workspace.temporary)]
    return [*workspace.temporary.glob("*"), *outside]


def _size(paths: Iterable[Path]) -> int:
    return sum(f.stat().st_size for path in paths for f in (path, *path.rglob("*")) if f.is_file())
