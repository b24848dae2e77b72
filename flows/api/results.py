"""What the Python API gives back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from flows.report import write_report
from flows.stages.export import INDEX_NAME, CifCell, Format, export_run, ranked_structures
from flows.stages.screening import Screened
from storage.disk.engine import connect
from storage.disk.registry import TrainingOutcome
from storage.disk.workspace import Workspace
from storage.published.table_rows import run_rows, union

if TYPE_CHECKING:
    from pymatgen.core import Structure

    from matformer.trained.model import Model


class Screening:
    """A finished run. Its tables are those of the database, and are read when first used.

    Attributes:
        run_id: Names the run in SQL and in the commands.
        summary: The run in sentences, as the command's log has them.
        report: The HTML report, unless it could not be written.
        workspace: The folder that holds the run.
    """

    def __init__(self, workspace: Workspace, screened: Screened) -> None:
        self._workspace, self._run = workspace, screened.run
        self.run_id: str = screened.run.run_id
        self.summary: list[str] = screened.summary
        self.report: Path | None = screened.report
        self.workspace: Path = workspace.root

    def __repr__(self) -> str:
        return "\n".join(self.summary)

    @cached_property
    def rankings(self) -> pl.DataFrame:
        """The candidates that passed every filter, best first."""
        return self._table("rankings").sort("rank")

    @cached_property
    def predictions(self) -> pl.DataFrame:
        """A row for each usable crystal and model, ranked or not."""
        return self._table("predictions")

    @cached_property
    def candidates(self) -> pl.DataFrame:
        """Each usable crystal's cell, with the library's own columns."""
        return self._table("candidates")

    @cached_property
    def relaxations(self) -> pl.DataFrame:
        """A row for each crystal that `relax` chose, with its relaxed cell or why it has none."""
        return self._table("relaxations")

    @cached_property
    def refined_predictions(self) -> pl.DataFrame:
        """As `predictions`, of the cells that were relaxed or calculated."""
        return self._table("refined_predictions")

    @cached_property
    def check_details(self) -> pl.DataFrame:
        """What the checks found beyond their columns, such as bands and tensors, as JSON."""
        return self._table("check_details")

    @cached_property
    def calculations(self) -> pl.DataFrame:
        """A row for each crystal that `dft` chose, with its reaction or why it has no energy."""
        return self._table("calculations")

    @cached_property
    def orderings(self) -> pl.DataFrame:
        """The ordered supercells of the disordered crystals, with each model's prediction."""
        return self._table("orderings")

    @cached_property
    def rejected(self) -> pl.DataFrame:
        """The inputs that could not be scored, each with its reason."""
        return self._table("rejected")

    def structures(self, top: int = 10) -> list[Structure]:
        """The best crystals, relaxed where they were. `properties` has each one's ranking row."""
        return ranked_structures(self._workspace, self._run, top)

    def export(
        self,
        output: str | Path,
        top: int = 100,
        format: Format = "cif",
        *,
        cif_cell: CifCell | None = None,
        per_formula: int | None = None,
        per_system: int | None = None,
        include_calculated: bool = False,
        dft_settings: Sequence[str] = (),
        dft_full: bool = False,
    ) -> Path:
        """Write the best crystals to a new folder, as `matformer export` does. Gives its index."""
        export_run(
            self._workspace,
            self._run,
            Path(output),
            top,
            format,
            per_formula=per_formula,
            per_system=per_system,
            include_calculated=include_calculated,
            dft_settings=dft_settings,
            dft_full=dft_full,
            cif_cell=cif_cell,
        )
        return Path(output).expanduser() / INDEX_NAME

    def write_report(
        self, output: str | Path | None = None, only: str | Sequence[str] = ()
    ) -> Path:
        """Write the report as `matformer report` does, and give its path.

        With `only`, it is a separate page for the crystals of those ids or formulas.
        """
        return write_report(self._workspace, self._run, Path(output) if output else None, only)

    def _table(self, name: str) -> pl.DataFrame:
        with connect(None) as connection:
            return connection.sql(union(name, [run_rows(self._workspace, self._run, name)])).pl()


class TrainedModel(TrainingOutcome):
    """How training ended. In its workspace the model goes by `name`, and elsewhere by `folder`."""

    folder: Path  # of the model that was trained, or of the current one if none was due

    def load(self, device: str = "auto") -> Model:
        from matformer.trained.model import Model

        return Model(self.folder, device)
