"""DFT's labels on the scale `mp-gga`: the first model of them, and the last calibration."""

from pathlib import Path

import numpy as np
import polars as pl

from matformer.crystal.crystals import STRUCTURE_SCHEMA
from matformer.learning.presets import PRESETS
from matformer.learning.request import TrainingRequest
from matformer.properties import MP_GGA, property_of
from matformer.trained.card import ModelCard, TrainingSource
from matformer.trained.catalogue import BUNDLED, GGA_MODEL, find_model
from storage.remote.datasets import JARVIS_CREDIT, MP_CREDIT
from tools.calibrating import write_calibrated
from tools.error_head import write_warier
from tools.reference import ENERGY, crystals_of, from_our_elements, hull_of_2022, read_set
from tools.relabelling import relabelled_mp
from tools.runs import labelled_shards, train_with_progress

# How often an epoch shows each training crystal. The hypothetical ones are few, small, and what
# the model is for.
TIMES_SHOWN = {"wbm_2022": 4, "alexandria_2022": 2}
# JARVIS-DFT holds many more small intermetallics than the Materials Project. Starting from its
# model lowers the error on hypothetical crystals by a quarter, though it is on another scale.
BASE, EPOCHS, RATE_SHARE = "jarvis-formation-energy", 13, 0.4
CREDIT = (
    f"{MP_CREDIT}; WBM (Wang, Botti and Marques 2021), CC BY 4.0; Alexandria (Schmidt et al.), "
    f"CC BY 4.0; {JARVIS_CREDIT}"
)
# Added to the error head's output, whose exponent the calibration then fits. Chosen on validation.
WBM_RAISE, OXIDE_RAISE = 2.0, 0.4
HYPOTHETICAL = ("wbm_2022", "alexandria_2022")
COLUMNS = (*STRUCTURE_SCHEMA.names, ENERGY, "split")


def relaxed_rows(data: Path, work: Path) -> pl.DataFrame:
    """The converted labels are good enough to learn from, but not to be judged by."""
    is_training = pl.col("split") == "train"
    parts = [relabelled_mp(data, work).filter(is_training | ~pl.col("is_converted"))]
    parts = [from_our_elements(data, rows) for rows in (*parts, read_set(data, "mp_2022_extra"))]
    for name, times in TIMES_SHOWN.items():
        rows = read_set(data, name)
        parts += [rows, *[rows.filter(is_training)] * (times - 1)]
    return pl.concat([part.select(COLUMNS) for part in parts], how="vertical_relaxed")


def train_on_dft(data: Path, work: Path) -> Path:
    """The folder of the model that distilling starts from."""
    folder = work / GGA_MODEL
    if not (folder / "model").exists():
        graph, rows = PRESETS["default"].graph, relaxed_rows(data, work)
        request = TrainingRequest(
            name=GGA_MODEL,
            property=property_of(ENERGY),
            source=TrainingSource(name="mp-wbm-alexandria", energy_scale=MP_GGA, credit=CREDIT),
            graph=graph,
            epochs=EPOCHS,
            init=find_model(BASE),
            rate_share=RATE_SHARE,
            repeats=True,
        )
        shards = labelled_shards(rows.to_arrow(), ENERGY, "split", graph)
        train_with_progress(shards, request, folder)
    return folder / "model"


def bundle_relaxed(data: Path, trained: Path) -> ModelCard:
    """Calibrated and measured on hypothetical crystals, which are what it will rank."""
    if not (warier := trained.with_name("warier")).exists():
        wbm, alexandria = (read_set(data, name, "train").select(COLUMNS) for name in HYPOTHETICAL)
        of_wbm = WBM_RAISE + OXIDE_RAISE * wbm["numbers"].list.contains(8).to_numpy()
        both = crystals_of(pl.concat([wbm, alexandria], how="vertical_relaxed"))
        write_warier(trained, warier, both, np.append(of_wbm, np.zeros(len(alexandria))))
    splits = {}
    for split in ("val", "test"):
        wbm, alexandria = (read_set(data, name, split).select(COLUMNS) for name in HYPOTHETICAL)
        # WBM is what a real library looks like, so it counts for more in the calibration.
        parts = [wbm, alexandria.gather_every(2 if split == "val" else 1)]
        rows = pl.concat(parts, how="vertical_relaxed")
        splits[split] = crystals_of(rows), rows[ENERGY].to_numpy()
    return write_calibrated(warier, BUNDLED / GGA_MODEL, hull_of_2022(data), splits)
