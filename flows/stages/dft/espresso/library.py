"""The file of pw.x's results, which `calculate` and `collect` only ever add to."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from flows.stages.dft.espresso.energies import SCHEMA
from flows.stages.dft.naming import CODE_KEY, listed, unused_id
from flows.stages.refine.shortlist import INITIAL
from matformer.errors import MatformerError
from matformer.espresso.settings import Settings
from matformer.methods import cell_in
from storage.disk.locks import hold_folder
from storage.disk.outputs import check_output, write_output
from storage.intake.sources import SCALE_KEY, declared_scale

log = logging.getLogger(__name__)

ESPRESSO_KEY = "espresso"  # in the file's metadata: the latest settings
SETTINGS = "settings"  # the column with each row's own, as JSON
SAME_ENERGY = 1e-4  # eV/atom; two runs of one input differ by less
DOUBTFUL = (
    "An earlier release calculated this, without checking its bands and perhaps without spin, "
    "so it may be too high."
)

Row = dict[str, Any]


def check_results_file(output: Path, scale: str | None = None, inputs: Iterable[Path] = ()) -> None:
    """Refuse a file that results of pw.x, on this scale, cannot be added to."""
    check_output(output, "is not as `calculate` or `collect` left it", ESPRESSO_KEY, inputs=inputs)
    stated = declared_scale(str(output))
    if scale is not None and stated not in (None, scale):
        raise MatformerError(
            f"{output} holds energies on the scale {stated}, and these are on {scale}. "
            "Name another file."
        )


def with_settings(rows: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    return rows.with_columns(pl.lit(settings.model_dump_json()).alias(SETTINGS))


def add_results(output: Path, rows: pl.DataFrame, scale: str) -> pl.DataFrame:
    """Add rows that have their settings to the file, and give all that it then holds.

    Every energy in it stays, under its id. Another energy for the same id gets `#2` after it.
    """
    with hold_folder(output):
        check_results_file(output, scale)
        merged = _merged(_earlier_rows(output), rows.to_dicts())
        table = pa.Table.from_pylist(merged, SCHEMA.append(pa.field(SETTINGS, pa.string())))
        stated = {SCALE_KEY: scale, CODE_KEY: "espresso", ESPRESSO_KEY: rows[SETTINGS][-1]}
        write_output(output, table, stated)
    n_energies = sum(map(_has_energy, merged))
    log.info("Wrote %s. It holds %s energies, on the scale %s.", output, f"{n_energies:,}", scale)
    return pl.DataFrame(table)


def _earlier_rows(output: Path) -> list[Row]:
    if not output.exists() or not output.stat().st_size:
        return []
    with pq.ParquetFile(output) as file:
        rows, stated = file.read().to_pylist(), file.metadata.metadata
    for row in (each for each in rows if SETTINGS not in each):
        row[SETTINGS] = stated[ESPRESSO_KEY.encode()].decode()
        if _has_energy(row) and Settings().magnetic(cell_in(row)):
            row["message"] = " ".join(filter(None, [row["message"], DOUBTFUL]))
    return rows


def _merged(earlier: list[Row], new: list[Row]) -> list[Row]:
    """A row without an energy gives way to any later row of its crystal, and never to no row."""
    by_name: dict[str, list[Row]] = {}
    for row in earlier:
        by_name.setdefault(_name(row), []).append(row)
    taken, renamed = {row["id"] for row in earlier}, []
    for row in new:
        namesakes = by_name.setdefault(_name(row), [])
        same = [each for each in namesakes if _is_same_crystal(each, row)]
        if known := next((each for each in same if _says_no_more(row, each)), None):
            if _has_energy(row) and DOUBTFUL in (known["message"] or ""):
                known["message"] = row["message"]  # the energy is confirmed
        elif waiting := next((each for each in same if not _has_energy(each)), None):
            waiting.update(row, id=waiting["id"])
        else:
            added = row | {"id": unused_id(row["id"], taken)}
            taken.add(added["id"])
            namesakes.append(added)
            if added["id"] != row["id"]:
                renamed.append(added["id"])
    if renamed:
        log.warning(
            "The file has other results under the same ids. Those stay, and the new ones are %s.",
            listed(renamed),
        )
    rows = [row for namesakes in by_name.values() for row in namesakes]
    return sorted(rows, key=lambda row: not _has_energy(row))


def _name(row: Row) -> str:
    """Its id, without the number that tells it from its namesakes."""
    name, _, number = str(row["id"]).rpartition("#")
    return name if name and number.isdigit() else row["id"]


def _has_energy(row: Mapping[str, Any]) -> bool:
    return row["formation_energy"] is not None


def _is_same_crystal(earlier: Row, row: Row) -> bool:
    if row["id"] not in (earlier["id"], _name(earlier)):
        return False
    pairs = ((earlier[name] or [], row[name] or []) for name in INITIAL)
    return all(len(a) == len(b) and np.allclose(a, b, atol=1e-5) for a, b in pairs)


def _says_no_more(row: Row, earlier: Row) -> bool:
    if not _has_energy(earlier):
        return False
    if not _has_energy(row):
        return True
    names = "formation_energy", "e_above_hull", "espresso_energy"
    return all(abs(row[name] - earlier[name]) < SAME_ENERGY for name in names)
