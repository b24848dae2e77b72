"""Generated guesses across the periodic table, model-labelled by relaxing them with a force field.

Each part is a function of its number and of the model that picks its guesses, and is kept, so
labelling resumes where it stopped.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl
import xxhash

from matformer.crystal.checks import find_faults
from matformer.crystal.crystals import Crystal, Crystals
from matformer.crystal.elements import NUMBERS, SYMBOLS
from matformer.energies.corrections import mp2020_corrections
from matformer.files import write_whole
from matformer.generation.aflow import aflow_crystals
from matformer.generation.candidates import Library
from matformer.generation.guesses import displaced
from matformer.generation.prototypes import Prototype, find_prototypes
from matformer.generation.systems import ANY_ELEMENT, System, system_name
from matformer.graph.builder import build_graphs
from matformer.properties import MP_GGA
from matformer.relaxation.batches import relax_crystals
from matformer.relaxation.force_field import ForceField
from matformer.trained.model import Model
from tools.reference import crystals_of, element_energies, held_out_systems, hull_of_2022, read_set

SYSTEMS_A_PART = 60
N_GENERATED = 3000  # in a system
N_SCORED, N_SCORED_LATER = 70, 160  # of those: by a model that never saw a failure, and by others
N_BEST, N_RANDOM = 5, 4  # of those scored: the lowest above the hull, and any others
MAX_ATOMS = 40
CHEAP_ATOMS = 12  # larger cells are dear to relax, and are scored less often
SHAKEN_SHARE = 0.12  # of the cheap cells, which then lose all symmetry, as in a structure search
TOLERANCE = 0.07  # eV/Å; looser than a user's, since the last steps gain a few meV at most
HOPELESS = 0.25  # eV/atom above the hull; a relaxation that stays there is cut short
SIZES = {2: 0.14, 3: 0.66, 4: 0.2}
ANIONS = {"O": 10, "S": 3, "F": 3, "N": 3, "H": 2, "Se": 2, "Cl": 2, "Te": 1, "Br": 1, "I": 1}
ANION_SHARE = 0.62
_RARE = [NUMBERS[symbol] for symbol in ("Tc", "Pm", "Ac", "Th", "Pa", "U", "Np", "Pu")]


def side_of(system: str) -> str:
    """By a hash of the system. Li-*-O, on which the README's loop is judged, is all test."""
    if system.count("-") == 2 and {"Li", "O"} <= set(system.split("-")):
        return "test"
    return {0: "test", 1: "val"}.get(xxhash.xxh3_64_intdigest(system.encode()) % 16, "train")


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
    def __init__(self, data: Path, force_field: ForceField) -> None:
        self._data, self._force_field = data, force_field
        self._hull, self._held_out = hull_of_2022(data), held_out_systems(data)

    @cached_property
    def prototypes(self) -> list[Prototype]:
        """Of both sources that users generate from."""
        rows = read_set(self._data, "mp_2018", "train")
        crystals = crystals_of(rows)
        known = ((id, crystals[row]) for row, id in enumerate(rows["id"]))
        return find_prototypes(chain(aflow_crystals(), known), MAX_ATOMS, set(SIZES))

    def label_part(self, number: int, model: Model, folder: Path) -> Path:
        path = folder / f"part-{number:04}.parquet"
        if not path.exists():
            generator = np.random.default_rng(number)
            rows = self.label(self._shaken(self._chosen(model, generator), generator))
            with write_whole(path) as partial:
                rows.write_parquet(partial)
        return path

    def label(self, guesses: Crystals) -> pl.DataFrame:
        """`energy` is the force field's own, with the corrections of MP2020."""
        hull = self._hull.decompose(guesses)["hull_energy"].to_numpy()
        zero = element_energies(self._data, guesses) - mp2020_corrections(guesses)
        results = relax_crystals(
            guesses, self._force_field, zero + hull + HOPELESS, tolerance=TOLERANCE
        )
        relaxed = Crystals.stack(each.crystal for each in results)
        energies = np.array([each.energy for each in results]) + mp2020_corrections(relaxed)
        systems = (
            "-".join(sorted(SYMBOLS[z] for z in set(guesses[c].numbers))) for c in range(len(hull))
        )
        initial = pl.DataFrame(guesses.to_arrow()).rename(lambda name: f"initial_{name}")
        return pl.DataFrame(relaxed.to_arrow()).with_columns(
            *initial,
            energy=energies,
            hull_energy=hull,
            ending=pl.Series([str(each.ending) for each in results]),
            split=pl.Series([side_of(system) for system in systems]),
        )

    def _chosen(self, model: Model, generator: np.random.Generator) -> Crystals:
        systems: set[System] = set()
        for system in draw_systems(generator):
            name = system_name(system)
            if name not in self._held_out and side_of(name) != "test":
                systems.add(system)
            if len(systems) == SYSTEMS_A_PART:
                break
        library = Library(sorted(systems), self.prototypes, N_GENERATED * len(systems))
        n_scored = N_SCORED_LATER if model.card.source.energy_scale == MP_GGA else N_SCORED
        plan, chosen = np.concatenate(list(library.plans())), []
        for index in range(len(library.systems)):
            own = plan[plan["system"] == index]
            weights = 1 / (np.arange(len(own)) + 100)  # the likeliest most often
            weights *= np.minimum(1, (CHEAP_ATOMS / library.n_atoms(own)) ** 2)
            drawn = generator.choice(own, n_scored, replace=False, p=weights / weights.sum())
            crystals = Crystals.from_arrow(library.build(drawn))
            scores = model.score(build_graphs(crystals, model.card.graph), "fast")
            above = scores["estimate"] - self._hull.decompose(crystals)["hull_energy"]
            order = above.arg_sort().to_numpy()
            others = generator.choice(order[N_BEST:], N_RANDOM, replace=False)
            chosen += [crystals[row] for row in (*order[:N_BEST], *others)]
        return Crystals.stack(chosen)

    @staticmethod
    def _shaken(plain: Crystals, generator: np.random.Generator) -> Crystals:
        def shake(crystal: Crystal) -> Crystal:
            numbers = crystal.numbers
            numbers = generator.permutation(numbers) if generator.random() < 0.3 else numbers
            return displaced(displaced(crystal._replace(numbers=numbers), generator), generator)

        moves = (plain.n_atoms <= CHEAP_ATOMS) & (generator.random(len(plain)) < SHAKEN_SHARE)
        moved = Crystals.stack(shake(plain[c]) if moves[c] else plain[c] for c in range(len(plain)))
        faulty = find_faults(moved)
        return Crystals.stack((plain if c in faulty else moved)[c] for c in range(len(plain)))
