"""What can be asked of a screening run and of training.

The order of the fields is that of the flows' parameters, so a new option goes last.
"""

from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Annotated

from flows.stages.options import Request, listed, require_positive, require_share
from matformer.choices import (
    AUTO,
    DEFAULT_MAX_ATOMS,
    DEFAULT_TIME_LIMIT,
    GraphKind,
    PresetName,
    Task,
)
from matformer.disorder import require_orderings
from matformer.errors import MatformerError
from matformer.numerics.hardware import Device, Precision

DEFAULT_MIN_EWT = 0.5
DEFAULT_CHECK_TOP = 20
MAX_SEARCH_RELAXATIONS, MAX_SEARCH_CELLS = 10_000, 20_000_000  # for each formula or system
SELF = "self"  # in place of a hull's source: the library's own predictions

Names = str | list[str] | None
_Preset = Annotated[PresetName, "The network and its recipe: default, compact or paper."]
_Epochs = Annotated[int | None, "By default, as the preset says for this many labels."]
_Device = Annotated[Device, "auto takes the GPUs if they work; cuda fails if none does."]
_Devices = Annotated[
    int | None, "Train each model on this many GPUs, or without any, in this many processes."
]
_Scheduler = Annotated[str | None, "The address of a Dask scheduler, whose cluster does the work."]
_Orderings = Annotated[
    int | None, "Represent each disordered crystal by this many ordered supercells."
]
_Workspace = Annotated[str | Path | None, "By default MATFORMER_WORKSPACE, else ./workspace."]
_ForceField = Annotated[
    str,
    "nequix-oam, sevennet-0, sevennet-l3i5, chgnet, or one that an installed package offers. "
    "auto takes nequix-oam if its weights can be had.",
]
_Checks = Annotated[
    Names, "Any of phonons, elasticity, voltage:ION and window:ION, such as voltage:Li."
]
_Exclude = Annotated[Names, "Elements or groups that no generated crystal may hold, such as Pb,Cd."]
_Full = Annotated[
    bool, "Relax fully with DFT; by default, one energy at the force field's geometry."
]
_DftSettings = Annotated[Names, "Change a default of the DFT, such as k_spacing=0.15 or spin=on."]
_TimeLimit = Annotated[float, "Give up on a DFT calculation after this many minutes."]


@dataclass(frozen=True)
class ScreenRequest(Request):
    source: Annotated[str, "What the models learn from: a database's name, or a path."] = "mp"
    library: Annotated[Names, "The candidates; by default the source itself."] = None
    models: Annotated[
        Names, "Use these, and train nothing. Filters apply to the first. auto chooses one."
    ] = None
    properties: Annotated[
        Names, "What to train; by default formation energy, band gap and both moduli."
    ] = None
    preset: _Preset = "default"
    epochs: _Epochs = None
    retrain_share: Annotated[
        float, "Retrain once this share of a property's labels has changed."
    ] = 0.05
    ewt_threshold: Annotated[
        float | None, "The error that p_within refers to; by default the model's."
    ] = None
    min_ewt: Annotated[float, "Keep candidates with p_within of at least this."] = DEFAULT_MIN_EWT
    where: Annotated[
        str | None, 'A SQL condition on the candidates, such as "band_gap between 1 and 2".'
    ] = None
    order_by: Annotated[
        str | None, "SQL sort keys; by default p_stable with a hull, else the first value."
    ] = None
    hull: Annotated[
        Names,
        "Sources of known formation energies to judge stability against; self uses the "
        "library's own predictions.",
    ] = None
    hull_column: Annotated[str | None, "The hull's energies, if they have no usual name."] = None
    precision: Annotated[Precision, "fast uses 16-bit products where they are faster."] = "exact"
    device: _Device = "auto"
    train_deployment: Annotated[
        str | None, "Such as train/gpu; by default, training runs inside this run."
    ] = None
    train_device: Annotated[Device, "Where to train; cuda fails without a GPU."] = "auto"
    dask_scheduler: _Scheduler = None
    workspace: _Workspace = None
    systems: Annotated[
        Names, "Generate candidates in these, such as Li-*-O or SrTiO3, with or without a library."
    ] = None
    prototypes: Annotated[
        str | None, "Known crystals to take structure types from; by default the AFLOW set."
    ] = None
    limit: Annotated[int | None, "Generate only this many, the likeliest of each system."] = None
    subsystems: Annotated[
        bool | None, "Also generate each system's parts; by default, if the hull is self alone."
    ] = None
    max_atoms: Annotated[int, "In a generated candidate's primitive cell."] = DEFAULT_MAX_ATOMS
    relax: Annotated[
        int | None, "Relax this many of the best with a force field, and rank again."
    ] = None
    force_field: _ForceField = AUTO
    orderings: _Orderings = None
    devices: _Devices = None
    known: Annotated[
        Names, "Further sources of crystals that are not new, though the hull does not use them."
    ] = None
    checks: _Checks = None
    check_top: Annotated[int, "How many of the best to check."] = DEFAULT_CHECK_TOP
    dft: Annotated[
        int | None, "Calculate this many of the best new crystals with pw.x, and rank again."
    ] = None
    dft_full: _Full = False
    dft_settings: _DftSettings = None
    dft_time_limit: _TimeLimit = DEFAULT_TIME_LIMIT
    exclude: _Exclude = None
    ranges: Annotated[
        Names, "Such as band_gap=1.1:1.6 or slme=20:. The chance of lying in all enters the order."
    ] = None
    aims: Annotated[
        Names, "Two or three, such as max:slme and min:e_above_hull, whose Pareto front is marked."
    ] = None

    def check(self) -> None:
        if self.known and not self.hulls:
            raise MatformerError("--known adds to the crystals of a hull. Give --hull too.")
        if self.ewt_threshold is not None and not 0 < self.ewt_threshold < inf:
            raise MatformerError(f"The EwT threshold is {self.ewt_threshold}. Give one above 0.")
        require_share("min_ewt", self.min_ewt, "a probability")
        require_share("retrain_share", self.retrain_share)
        require_positive(epochs=self.epochs, relax=self.relax or None, devices=self.devices)
        require_positive(check_top=self.check_top, dft=self.dft or None)
        require_orderings(self.orderings)
        _require_minutes(self.dft_time_limit)
        if self.dft and (not self.hulls or SELF in self.hulls):
            raise MatformerError("--dft places crystals on a hull of DFT results. Give --hull.")

    @property
    def generates(self) -> bool:
        return self.systems is not None

    @property
    def libraries(self) -> list[str]:
        return list(
            dict.fromkeys(listed(self.library or (None if self.generates else self.source)))
        )

    @property
    def trains(self) -> bool:
        return not self.models and (bool(self.properties) or not self.generates)

    @property
    def hull_is_optional(self) -> bool:
        """Nobody asked for the hull, so one that does not suit the model is dropped."""
        return self.hull is None and bool(self.hulls)

    @property
    def hulls(self) -> list[str]:
        """A run that needs its source for nothing else must not need its key for a hull."""
        if self.hull is not None:
            return listed(self.hull)
        if self.trains or self.source in self.libraries:
            return [self.source]
        return [SELF] if self.generates else []

    def training_of(self, target: str) -> "TrainRequest":
        return TrainRequest(
            source=self.source,
            target=target,
            preset=self.preset,
            epochs=self.epochs,
            device=self.train_device,
            retrain_share=self.retrain_share,
            unrelaxed=self.generates,
            orderings=self.orderings,
            devices=self.devices,
        )


@dataclass(frozen=True)
class TrainRequest(Request):
    source: Annotated[str, "A database's name, or a file, folder, glob or archive."] = "mp"
    target: Annotated[str, "The column of labels, or a property's name."] = "formation_energy"
    name: Annotated[
        str | None, "Of the model; by default the property's and the source's: band-gap-mp."
    ] = None
    preset: _Preset = "default"
    epochs: _Epochs = None
    split_column: Annotated[
        str | None, "Marks rows as train, val or test; by default the source's own, else a hash."
    ] = None
    init: Annotated[str | None, "A model to start from."] = None
    device: _Device = "auto"
    seed: Annotated[int, "Of the first weights and the order of the batches."] = 0
    energy_scale: Annotated[
        str | None, "Names the method behind a file's energies, for the model's card."
    ] = None
    retrain_share: Annotated[
        float | None, "Train only if this share of the labels changed, from the model in service."
    ] = None
    workspace: _Workspace = None
    dask_scheduler: _Scheduler = None
    task: Annotated[Task, "auto takes booleans, 0 and 1, or words for classes."] = "auto"
    unrelaxed: Annotated[bool, "Make a model for cells that are not yet relaxed."] = False
    graph: Annotated[GraphKind, "radius, or with the paper preset t-fully."] = "radius"
    pattern: Annotated[bool, "Add the six self-edges that fix the cell's shape."] = True
    orderings: _Orderings = None
    devices: _Devices = None

    def check(self) -> None:
        from storage.disk.registry import check_name

        require_positive(epochs=self.epochs, devices=self.devices)
        require_orderings(self.orderings)
        require_share("retrain_share", self.retrain_share)
        if not 0 <= self.seed < 2**32:
            raise MatformerError(f"The seed is {self.seed}. Give one from 0 to {2**32 - 1}.")
        if self.graph != "radius" and (self.preset != "paper" or self.init):
            raise MatformerError(f"The {self.graph} graph needs --preset paper, and no --init.")
        if self.name is not None:
            check_name(self.name)


@dataclass(frozen=True, kw_only=True)
class FileRequest(Request):
    """What the commands share that write one Parquet file, and publish no run."""

    output: Annotated[str | Path | None, "The Parquet library to write."] = None
    hull: Annotated[Names, "Sources of known formation energies."] = None
    hull_column: Annotated[str | None, "The hull's energies, if they have no usual name."] = None
    force_field: _ForceField = AUTO
    device: _Device = "auto"
    dask_scheduler: _Scheduler = None
    workspace: _Workspace = None

    @property
    def hulls(self) -> list[str]:
        return listed(self.hull)

    @property
    def output_path(self) -> Path | None:
        return Path(self.output).expanduser() if self.output else None


@dataclass(frozen=True)
class _OnCrystals(FileRequest):
    library: Annotated[Names, "Files, folders, globs or archives."] = None
    orderings: _Orderings = None

    def check(self) -> None:
        require_orderings(self.orderings)

    @property
    def paths(self) -> list[str]:
        if not self.library:
            raise MatformerError("There are no crystals. Give a library.")
        return listed(self.library)


@dataclass(frozen=True)
class RelaxRequest(_OnCrystals):
    keep_cell: Annotated[bool, "Move only the atoms."] = False


@dataclass(frozen=True)
class CheckRequest(_OnCrystals):
    checks: _Checks = None


@dataclass(frozen=True)
class CalculateRequest(_OnCrystals):
    known: Annotated[Names, "Structures for the phases of a hull that has only formulas."] = None
    full: _Full = False
    settings: _DftSettings = None
    time_limit: _TimeLimit = DEFAULT_TIME_LIMIT

    def check(self) -> None:
        super().check()
        _require_minutes(self.time_limit)

    @property
    def changes(self) -> list[str]:
        return listed(self.settings)


@dataclass(frozen=True)
class SearchRequest(FileRequest):
    targets: Annotated[Names, "Formulas such as SrTiO3, or systems such as Li-Fe-O."] = None
    relax: Annotated[int, "The budget of relaxations, for each formula or system named."] = 40
    prototypes: Annotated[
        str | None, "Known crystals to start from; by default the AFLOW set. none starts from none."
    ] = None
    sift: Annotated[int, "Random cells that the network scores for each one relaxed."] = 1000
    max_atoms: Annotated[int, "In a primitive cell."] = DEFAULT_MAX_ATOMS
    exclude: _Exclude = None
    seed: Annotated[int, "The same seed gives the same search."] = 0

    def check(self) -> None:
        if not self.targets:
            raise MatformerError("There is nothing to search. Give formulas or systems.")
        require_positive(relax=self.relax, sift=self.sift, max_atoms=self.max_atoms)
        if self.relax > MAX_SEARCH_RELAXATIONS or self.relax * self.sift > MAX_SEARCH_CELLS:
            raise MatformerError(
                f"--relax {self.relax} with --sift {self.sift} is too large a search. Give at most "
                f"{MAX_SEARCH_RELAXATIONS:,} relaxations, and {MAX_SEARCH_CELLS:,} for the two "
                "multiplied. A few hundred relaxations are usually enough."
            )
        if self.seed < 0:
            raise MatformerError(f"The seed is {self.seed}. Give 0 or more.")

    @property
    def uses_prototypes(self) -> bool:
        return self.prototypes != "none"

    @property
    def prototype_source(self) -> str | None:
        return self.prototypes if self.uses_prototypes else None


@dataclass(frozen=True)
class GenerateRequest(Request):
    systems: Annotated[Names, "Systems such as Li-*-O, or formulas such as SrTiO3."] = None
    output: Annotated[str | Path | None, "The Parquet library to write."] = None
    prototypes: Annotated[str | None, ScreenRequest.meaning("prototypes")] = None
    limit: Annotated[int | None, ScreenRequest.meaning("limit")] = None
    subsystems: Annotated[bool, "Add each system's parts, for a hull of self."] = False
    max_atoms: Annotated[int, ScreenRequest.meaning("max_atoms")] = DEFAULT_MAX_ATOMS
    from_: Annotated[Names, "Your own crystals, to substitute on."] = None
    replace: Annotated[
        Names, "Such as Ti=Zr,Hf or Sr=alkaline-earth; for a share of the sites, Sr=Ba:1/4."
    ] = None
    exclude: _Exclude = None
    workspace: _Workspace = None


def _require_minutes(limit: float) -> None:
    if not limit > 0:
        raise MatformerError(f"The time limit is {limit}. Give a number of minutes above 0.")
