"""The record in each exported folder: which candidate it is, and what was promised of it."""

from typing import Self

import numpy as np
from pydantic import BaseModel, FiniteFloat, model_validator

from matformer.crystal.crystals import Crystal
from matformer.crystal.elements import MAX_NUMBER
from storage.disk.records import Record

RECORD_NAME = "matformer.json"


class StoredCell(BaseModel):
    """A crystal in JSON. Under the usual names, the readers would take it for a second input."""

    vectors: list[FiniteFloat]  # 9 values, Å
    atomic: list[int]
    fractions: list[FiniteFloat]  # 3 values an atom

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        are_elements = self.atomic and 1 <= min(self.atomic) <= max(self.atomic) <= MAX_NUMBER
        if not are_elements or (len(self.vectors), len(self.fractions)) != (
            9,
            3 * len(self.atomic),
        ):
            raise ValueError("not a crystal")
        return self

    @classmethod
    def of(cls, crystal: Crystal) -> Self:
        return cls(
            vectors=crystal.lattice.ravel().tolist(),
            atomic=crystal.numbers.tolist(),
            fractions=crystal.frac_coords.ravel().tolist(),
        )

    @property
    def crystal(self) -> Crystal:
        atomic = np.array(self.atomic, np.int16)
        return Crystal(
            np.reshape(self.vectors, (3, 3)), atomic, np.reshape(self.fractions, (-1, 3))
        )

    @property
    def composition(self) -> tuple[tuple[int, int], ...]:
        """Reduced, so that a supercell has its primitive cell's."""
        elements, counts = np.unique(self.atomic, return_counts=True)
        return tuple(
            zip(elements.tolist(), (counts // np.gcd.reduce(counts)).tolist(), strict=True)
        )


class Promise(BaseModel):
    """The ranking's figures for a formation energy, in eV/atom."""

    predicted: float | None = None
    lower: float | None = None
    upper: float | None = None
    threshold: float | None = None
    p_within: float | None = None
    p_stable: float | None = None  # it and the next only against a hull of DFT results
    hull_energy: float | None = None


class Candidate(Record):
    run_id: str
    id: str
    rank: int
    model: str
    energy_scale: str | None  # the model's
    promise: Promise
    guess: StoredCell  # as it was screened, before any force field relaxed it
    folder: str | None = None  # its name when it was exported
