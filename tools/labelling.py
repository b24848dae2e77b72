"""Guesses across the periodic table, model-labelled by relaxing them with a force field.

Each part is a function of its number and of the model that picks its guesses, and is kept, so
labelling resumes where it stopped.
"""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
import xxhash

from flows.stages.prototypes import load_prototypes
from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import MAX_NUMBER, NUMBERS
from matformer.crystal.formulas import composition_columns
from matformer.energies.unearned import unearned_corrections
from matformer.files import write_whole
from matformer.generation.candidates import Library, estimated_scales, scaled
from matformer.generation.guesses import displaced
from matformer.generation.plausibility import substitution_chances
from matformer.generation.prototypes import Prototype
from matformer.generation.systems import ANY_ELEMENT, System, system_name
from matformer.graph.builder import build_graphs
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.calibration import energy_calibration
from matformer.relaxation.catalogue import open_force_field
from matformer.trained.estimates import describe
from matformer.trained.model import Model
from storage.disk.workspace import Workspace
from storage.intake.sources import fetch_source
from tools.reference import ENERGY, crystals_of, held_out_systems, hull_of_2022, read_set

SUBSTITUTED, GENERATED = "substituted", "generated"
N_SUBSTITUTED, SCORED_A_LABEL = 3000, 3  # in a part
SYSTEMS_A_PART = 60
N_GENERATED, N_SCORED = 3000, 70  # in a system
N_BEST, N_RANDOM = 9, 3  # of those scored: the lowest above the hull, and any others
MAX_ATOMS = 40
CHEAP_ATOMS = 12  # larger cells are dear to relax, and are drawn less often
CHEAP_SITES, SITE_COST = 5, 0.03  # eV/atom for each further set of equivalent atoms
SHAKEN_SHARE = 0.04  # of the cheap cells, which then lose all symmetry, as in a structure search
TOLERANCE = 0.05  # eV/Å; looser than a user's, since the last steps gain a few meV at most
HOPELESS = 0.25  # eV/atom above the hull; a relaxation that stays there is cut short
SIZES = {2: 0.14, 3: 0.66, 4: 0.2}
ANIONS = {"O": 10, "S": 3, "F": 3, "N": 3, "H": 2, "Se": 2, "Cl": 2, "Te": 1, "Br": 1, "I": 1}
ANION_SHARE = 0.62
# Each set's share of the crystals that are substituted on.
LENDERS = {"wbm_2022": 0.6, "alexandria_2022": 0.08, "mp_2018": 0.27, "mp_2022_extra": 0.05}
OXIDE_WEIGHT, OXYGEN_STAYS = 2.5, 0.9
_RARE = [NUMBERS[symbol] for symbol in ("Tc", "Pm", "Ac", "Th", "Pa", "U", "Np", "Pu")]


def side_of(system: str) -> str:
    """By a hash of the system. Li-*-O and Na-*-S, on which the loop is judged, are all test."""
    elements = set(system.split("-"))
    if len(elements) == 3 and ({"Li", "O"} <= elements or {"Na", "S"} <= elements):
        return "test"
    return {0: "test", 1: "val"}.get(xxhash.xxh3_64_intdigest(system.encode()) % 32, "train")


def draw_systems(generator: np.random.Generator) -> Iterator[System]:
    elements = np.array(3 * ANY_ELEMENT + _RARE)
    anions = np.repeat([NUMBERS[symbol] for symbol in ANIONS], list(ANIONS.values()))
    while True:
        drawn = generator.choice(elements, generator.choice(list(SIZES), p=list(SIZES.values())))
        if generator.random() < ANION_SHARE:
            drawn[0] = generator.choice(anions)
        if len(set(drawn)) == len(drawn):
            yield tuple(sorted(drawn.tolist()))


class Labeller:
    def __init__(self, data: Path, work: Path, force_field: str) -> None:
        self._data, self._work = data, work
        self._force_field = open_force_field(force_field)
        self._calibration = energy_calibration(force_field)
        self._hull, self._held_out = hull_of_2022(data), held_out_systems(data)

    def label_part(self, path: Path, seed: int, picker: Model, surprises: Crystals | None) -> None:
        """A third of the substitutions start from the `surprises`, if there are any."""
        generator = np.random.default_rng(seed)
        guesses = {
            SUBSTITUTED: self._substituted(picker, surprises, generator),
            GENERATED: _shaken(self._generated(picker, generator), generator),
        }
        parts = (self._label(cells).with_columns(kind=pl.lit(k)) for k, cells in guesses.items())
        with write_whole(path) as partial:
            pl.concat(parts).write_parquet(partial)

    def _label(self, guesses: Crystals) -> pl.DataFrame:
        assert self._calibration
        hull = self._hull.decompose(guesses)["hull_energy"].to_numpy()
        zero = self._calibration.on_scale(guesses, np.zeros(len(guesses)))
        results = relax_crystals(
            guesses, self._force_field, hull + HOPELESS - zero, tolerance=TOLERANCE
        )
        relaxed = Crystals.stack(each.crystal for each in results)
        # Only oxygen's and sulfur's corrections depend on the geometry.
        bonded = [c for c in range(len(relaxed)) if {8, 16} & set(relaxed[c].numbers.tolist())]
        zero[bonded] = self._calibration.on_scale(relaxed.take(bonded), np.zeros(len(bonded)))
        initial = pl.DataFrame(guesses.to_arrow()).rename(lambda name: f"initial_{name}")
        return pl.DataFrame(relaxed.to_arrow()).with_columns(
            *initial,
            pl.Series(ENERGY, zero + [each.energy for each in results]),
            hull_energy=hull,
            ending=pl.Series([str(each.ending) for each in results]),
            split=pl.Series(map(side_of, _systems(guesses))),
        )

    def _is_free(self, system: str) -> bool:
        return system not in self._held_out and side_of(system) != "test"

    def _promise(self, picker: Model, crystals: Crystals) -> np.ndarray:
        """Lower for a guess that is near the hull, that the picker is unsure of, or is cheap."""
        scores = picker.score(graphs := build_graphs(crystals, picker.card.graph), "fast")
        cost = SITE_COST * np.maximum(np.diff(graphs.node_offsets) - CHEAP_SITES, 0)
        said = describe(picker.card, scores).select((pl.col("value") + pl.col("lower")) / 2)
        level = self._hull.decompose(crystals)["hull_energy"].to_numpy()
        return said.to_series().to_numpy() + unearned_corrections(crystals) - level + cost

    @cached_property
    def _lenders(self) -> tuple[Crystals, np.ndarray]:
        parts = []
        for name, share in LENDERS.items():
            n_atoms, is_oxide = pl.col("numbers").list.len(), pl.col("numbers").list.contains(8)
            weight = (CHEAP_ATOMS / n_atoms).clip(0, 1) ** 2 * OXIDE_WEIGHT ** is_oxide.cast(int)
            rows = read_set(self._data, name, "train").filter(n_atoms <= MAX_ATOMS)
            chance = share * weight / weight.sum()
            parts.append(rows.select("lattice", "numbers", "frac_coords", chance=chance))
        rows = pl.concat(parts, how="vertical_relaxed")
        return crystals_of(rows), rows["chance"].to_numpy()

    def _substituted(
        self, picker: Model, surprises: Crystals | None, generator: np.random.Generator
    ) -> Crystals:
        (known, chances), n = self._lenders, SCORED_A_LABEL * N_SUBSTITUTED
        lenders = [known[c] for c in generator.choice(len(known), n, p=chances)]
        if surprises:
            lenders[::3] = [surprises[c] for c in generator.integers(len(surprises), size=n // 3)]
        odds = substitution_chances() ** 0.7 * (1 - np.eye(MAX_NUMBER + 1))
        odds *= np.isin(np.arange(MAX_NUMBER + 1), [*ANY_ELEMENT, *_RARE])
        cells = Crystals.stack(_replaced(each, odds, generator) for each in lenders)
        cells = cells.take(np.flatnonzero([*map(self._is_free, _systems(cells))]))
        cells = scaled(cells, estimated_scales(cells))
        cells = cells.take(np.setdiff1d(range(len(cells)), list(find_faults(cells))))
        noisy = self._promise(picker, cells) + generator.normal(0, 0.07, len(cells))
        return cells.take(np.argsort(noisy)[:N_SUBSTITUTED])

    @cached_property
    def _prototypes(self) -> list[Prototype]:
        """Of both sources that users generate from."""
        with (workspace := Workspace(self._work / "prototypes")).in_use():
            if not (path := self._work / "mp_2018_train.parquet").exists():
                read_set(self._data, "mp_2018", "train").write_parquet(path)
            sources = None, fetch_source(workspace, str(path))
            return [p for s in sources for p in load_prototypes(workspace, s, MAX_ATOMS, SIZES)]

    def _generated(self, picker: Model, generator: np.random.Generator) -> Crystals:
        systems: set[System] = set()
        for system in draw_systems(generator):
            if self._is_free(system_name(system)):
                systems.add(system)
            if len(systems) == SYSTEMS_A_PART:
                break
        library = Library(sorted(systems), self._prototypes, N_GENERATED * len(systems))
        plan, drawn = np.concatenate(list(library.plans())), []
        for index in range(len(library.systems)):
            own = plan[plan["system"] == index]
            weights = 1 / (np.arange(len(own)) + 100)  # the likeliest most often
            weights *= np.minimum(1, (CHEAP_ATOMS / library.n_atoms(own)) ** 3)
            drawn.append(generator.choice(own, N_SCORED, replace=False, p=weights / weights.sum()))
        cells = Crystals.from_arrow(library.build(np.concatenate(drawn)))
        order = self._promise(picker, cells).reshape(-1, N_SCORED).argsort(axis=1)
        others = generator.permuted(order[:, N_BEST:], axis=1)[:, :N_RANDOM]
        chosen = np.hstack([order[:, :N_BEST], others]) + N_SCORED * np.arange(len(order))[:, None]
        return cells.take(chosen.ravel())


def _systems(crystals: Crystals) -> list[str]:
    return composition_columns(crystals)["chemsys"].to_pylist()


def _replaced(crystal: Crystal, odds: np.ndarray, generator: np.random.Generator) -> Crystal:
    """With one to three of its elements changed, most often for like ones."""
    table, elements = np.arange(len(odds), dtype=np.int16), np.unique(crystal.numbers)
    if len(elements) > 1 and generator.random() < OXYGEN_STAYS:
        elements = elements[elements != 8]
    for old in generator.permutation(elements)[: generator.choice([1, 2, 2, 3])]:
        table[old] = np.searchsorted(totals := odds[old].cumsum(), generator.random() * totals[-1])
    return crystal._replace(numbers=table[crystal.numbers])


def _shaken(plain: Crystals, generator: np.random.Generator) -> Crystals:
    def shake(crystal: Crystal) -> Crystal:
        numbers = crystal.numbers
        numbers = generator.permutation(numbers) if generator.random() < 0.3 else numbers
        return displaced(displaced(crystal._replace(numbers=numbers), generator), generator)

    moves = (plain.n_atoms <= CHEAP_ATOMS) & (generator.random(len(plain)) < SHAKEN_SHARE)
    moved = Crystals.stack(shake(plain[c]) if moves[c] else plain[c] for c in range(len(plain)))
    faulty = find_faults(moved)
    return Crystals.stack((plain if c in faulty else moved)[c] for c in range(len(plain)))
