"""For a cluster: pw.x's inputs for a run's best and their competitors, and reading them back."""

import logging
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl
import xxhash

from flows.stages.dft.candidate import Cell
from flows.stages.dft.job_script import write_script
from flows.stages.espresso.files import check_results_file, write_results_file
from flows.stages.espresso.placing import describe_placed, placed_rows
from flows.stages.espresso.reactions import Reaction, plan_reactions, require_structures
from flows.stages.espresso.stage import has_corrections
from flows.stages.force_fields import choose_force_field
from flows.stages.rank.references import HullSources, Reference
from flows.stages.rank.stability import build_hull
from matformer.choices import AUTO
from matformer.crystal.crystals import Crystal, Crystals
from matformer.errors import MatformerError
from matformer.espresso.files import INPUT, OUTPUT, input_text, read_output
from matformer.espresso.installation import find_potentials
from matformer.espresso.settings import Cutoffs, Settings
from matformer.methods import Measured
from matformer.methods.espresso import calculated_values
from matformer.properties import MP_GGA
from storage.disk.locks import hold_folder
from storage.disk.records import Record
from storage.disk.registry import resolve_model
from storage.disk.runs import Run
from storage.disk.workspace import Workspace
from storage.intake.sources import declared_scale, stored_snapshot
from storage.jobs.executors import LocalExecutor

log = logging.getLogger(__name__)

MANIFEST = "espresso.json"


class Manifest(Record):
    settings: Settings
    energy_scale: str
    is_corrected: bool
    reactions: list[Reaction]
    folders: dict[str, str]  # by `_key`


class EspressoInputs:
    """Gathers the candidates of one export, and then writes them all."""

    def __init__(self, workspace: Workspace, run: Run, settings: Settings) -> None:
        self._workspace, self._settings = workspace, settings
        self._sources = require_structures(_sources_of(workspace, run))
        self._card = resolve_model(workspace, run.settings.models[0].model_id).card
        self._force_field = run.relaxation.force_field if run.relaxation else AUTO
        self._candidates: list[tuple[str, str, Crystal]] = []

    def write(self, folder: Path, atoms: Any, guess: Cell, row: dict[str, Any]) -> None:
        crystal = Crystal(atoms.cell[:], atoms.numbers, atoms.get_scaled_positions())
        self._candidates.append((folder.name, row["id"], crystal))

    def finish(self, folder: Path) -> None:
        workspace, settings, scale = self._workspace, self._settings, self._card.source.energy_scale
        names, ids, cells = zip(*self._candidates, strict=True)
        rows = pl.DataFrame(Crystals.stack(cells).to_arrow()).with_columns(id=pl.Series(ids))
        how = settings, choose_force_field(self._force_field, "auto"), LocalExecutor()
        with workspace.in_use():
            hull = build_hull(workspace, self._sources, is_corrected=scale == MP_GGA)
            reactions = plan_reactions(workspace, rows, self._sources, hull, *how)
        folders: dict[str, str] = {}
        for name, reaction in zip(names, reactions, strict=True):
            if reaction.refusal:
                log.warning("No input for %s. %s", reaction.id, reaction.refusal)
            owners = [name, *(f"phase-{each.formula}" for each in reaction.competitors)]
            for owner, cell in zip(owners, reaction.cells, strict=False):
                if (key := _key(cell, reaction.cutoffs)) not in folders:
                    folders[key] = name if owner == name else f"{owner}-{key[:6]}"
                    (folder / folders[key]).mkdir()
                    text = input_text(cell.crystal, settings, reaction.cutoffs)
                    (folder / folders[key] / INPUT).write_text(text, encoding="ascii")
        if not folders:
            raise MatformerError("pw.x can place none of these crystals, for the reasons above.")
        Manifest(
            settings=settings,
            energy_scale=scale or "",
            is_corrected=has_corrections(self._card),
            reactions=reactions,
            folders=folders,
        ).write(folder / MANIFEST)
        write_script(folder, "espresso.sh", list(folders.values()))
        with suppress(MatformerError):  # the script then asks for them
            potentials = find_potentials()
            (folder / "potentials").mkdir()
            for number in {z for r in reactions if r.cells for z in r.cell.atomic} & {*potentials}:
                shutil.copy(potentials[number].path, folder / "potentials")


def exports_in(folders: Sequence[Path]) -> list[Path]:
    """The folders of `export --format espresso` among these, or just under them."""
    found = [
        [*top.expanduser().glob(MANIFEST), *sorted(top.expanduser().glob(f"*/{MANIFEST}"))]
        for top in folders
    ]
    if any(found) and not all(found):
        raise MatformerError("Only some of these are of pw.x. Collect each code into its own file.")
    return [path.parent for paths in found for path in paths]


def collect_exports(exports: Sequence[Path], output: Path) -> pl.DataFrame:
    """An energy that the file has already stays, if its output has since been lost."""
    manifests = [Manifest.read(folder / MANIFEST) for folder in exports]
    with hold_folder(output):
        check_results_file(output)
        scales = {each.energy_scale for each in manifests}
        parts = [_rows(*each) for each in zip(exports, manifests, strict=True)]
        if output.exists() and output.stat().st_size:
            scales.add(declared_scale(str(output)) or "")
            parts.append(pl.read_parquet(output.read_bytes()))
        if len(scales) > 1:
            raise MatformerError(
                f"These are on the scales {sorted(scales)}. Give each its own file."
            )
        rows = pl.concat(parts).sort(pl.col("formation_energy").is_null(), maintain_order=True)
        rows = rows.unique(["id", "formula"], keep="first", maintain_order=True)
        log.info("%s", describe_placed(rows))
        write_results_file(output, rows, scales.pop(), manifests[0].settings)
    return rows


def _rows(folder: Path, manifest: Manifest) -> pl.DataFrame:
    def lookup(cell: Cell, cutoffs: Cutoffs) -> Measured:
        path = folder / Path(manifest.folders[_key(cell, cutoffs)]).name / OUTPUT
        if not path.is_file():
            return {"message": f"there is no {path} yet."}
        text = path.read_text("utf-8", errors="replace")
        return calculated_values(read_output(text, cell.crystal, manifest.settings, cutoffs))

    return placed_rows(manifest.reactions, lookup, is_corrected=manifest.is_corrected)


def _key(cell: Cell, cutoffs: Cutoffs) -> str:
    return xxhash.xxh3_64_hexdigest(f"{cell.model_dump_json()}{list(map(float, cutoffs))}".encode())


def _sources_of(workspace: Workspace, run: Run) -> HullSources | None:
    if not (hull := run.settings.hull):
        return None

    def reference(name: str, column: str) -> Reference:
        source = stored_snapshot(workspace, name)
        if not (source and source.is_whole(workspace) and column in ("", *source.columns)):
            raise MatformerError(f"The workspace no longer has {name} as it was. Screen again.")
        return Reference(source, column)

    references = [reference(each.name, each.column) for each in hull.references]
    return HullSources(references, hull.relative, [reference(name, "") for name in hull.known])
