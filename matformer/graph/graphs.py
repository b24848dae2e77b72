"""A batch of crystal graphs, and the settings that decide how they are built."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from matformer.choices import GraphKind
from matformer.crystal.crystals import Crystals
from matformer.numerics.ragged import (
    flat_values,
    list_array,
    offsets_of,
    plain_array,
    plain_values,
    take_rows,
)

ANGLE_SCALE = 32767  # angle features lie in [-1, 1] and are kept as 16-bit integers


class GraphSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    version: Literal[1] = Field(
        default=1, description="Of the algorithm, its tolerances and the columns."
    )
    n_neighbours: int = Field(default=12, ge=1, le=64, description="Sets each atom's radius.")
    pattern: bool = Field(
        default=True, description="Add the six self-edges that fix the cell's shape."
    )
    angles: bool = Field(default=False, description="Summarise bond angles on edges and atoms.")
    folded: bool = Field(
        default=True, description="Keep one of each class of equal atoms and edges."
    )
    kind: GraphKind = "radius"
    estimated_volume: bool = Field(
        default=False, description="Scale each cell to the volume that its elements should have."
    )

    @model_validator(mode="after")
    def _angles_need_neighbours(self) -> Self:
        if self.angles and self.kind != "radius":
            raise ValueError("only the radius graph has bond angles")
        return self

    @property
    def digest(self) -> str:
        """Names the graphs that these settings make."""
        # Defaults are left out, so that a new setting does not orphan stored graphs.
        text = f"{self.version}{self.model_dump_json(exclude_defaults=True)}"
        return hashlib.sha256(text.encode()).hexdigest()[:16]


_CRYSTAL_COLUMNS: dict[str, Any] = {"fingerprint": np.int64, "split_hash": np.int64}
_NODE_COLUMNS: dict[str, Any] = {
    "numbers": np.int16,
    "multiplicity": np.int32,
    "degree": np.int32,
    "sites": np.float32,
}
_EDGE_COLUMNS: dict[str, Any] = {
    "source": np.int32,
    "count": np.int16,
    "distance": np.float32,
    "angles": np.int16,
}
_MATRICES = ("sites", "angles")


@dataclass(frozen=True)
class Graphs:
    """Graphs in flat arrays. Nodes lie crystal by crystal, and edges by the node they enter."""

    fingerprint: NDArray[np.int64]  # (n_crystals,) the same for one crystal in any cell
    split_hash: NDArray[np.int64]  # (n_crystals,) coarser: near-duplicates share it too
    node_offsets: NDArray[np.int64]  # (n_crystals + 1,)
    numbers: NDArray[np.int16]  # (n_nodes,)
    multiplicity: NDArray[np.int32]  # (n_nodes,) atoms that each node stands for
    degree: NDArray[np.int32]  # (n_nodes,) stored edges into each node
    sites: NDArray[np.float32]  # (n_nodes, N_SITE or 0)
    source: NDArray[np.int32]  # (n_edges,) the sender, counted within its crystal
    count: NDArray[np.int16]  # (n_edges,) edges into one atom that each stands for
    distance: NDArray[np.float32]  # (n_edges,) Å
    angles: NDArray[np.int16]  # (n_edges, N_ANGLES or 0) times ANGLE_SCALE

    def __len__(self) -> int:
        return len(self.fingerprint)

    @cached_property
    def edge_offsets(self) -> NDArray[np.int64]:
        return offsets_of(self.degree)[self.node_offsets]

    @property
    def n_edges(self) -> NDArray[np.int64]:
        return np.diff(self.edge_offsets)

    @cached_property
    def crystal_of_node(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(len(self)), np.diff(self.node_offsets))

    @property
    def senders(self) -> NDArray[np.int64]:
        """(n_edges,) `source`, counted over the whole batch."""
        return np.repeat(self.node_offsets[:-1], self.n_edges) + self.source

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """(n_nodes,) the part of its crystal's atoms that each node stands for."""
        n_atoms = np.diff(offsets_of(self.multiplicity)[self.node_offsets])
        return self.multiplicity / n_atoms[self.crystal_of_node]

    def mean(self, on_nodes: NDArray[Any]) -> NDArray[Any]:
        """(n_nodes,) -> (n_crystals,): the mean over each crystal's atoms."""
        return np.bincount(self.crystal_of_node, self.shares * on_nodes, minlength=len(self))

    def atoms(self) -> Crystals:
        """Each crystal's atoms with no cell and no places: enough for its formula, or a hull."""
        offsets = offsets_of(self.multiplicity)[self.node_offsets]
        return Crystals.bare(self.numbers.repeat(self.multiplicity), offsets)

    def take(self, indices: Sequence[int] | NDArray[np.integer]) -> Graphs:
        chosen = np.asarray(indices, dtype=np.int64)
        nodes, node_offsets = take_rows(self.node_offsets, chosen)
        edges, _ = take_rows(self.edge_offsets, chosen)
        groups = ((_CRYSTAL_COLUMNS, chosen), (_NODE_COLUMNS, nodes), (_EDGE_COLUMNS, edges))
        arrays = {
            name: getattr(self, name).take(rows, axis=0) for names, rows in groups for name in names
        }
        return Graphs(node_offsets=node_offsets, **arrays)

    @classmethod
    def none(cls) -> Graphs:
        kinds = _CRYSTAL_COLUMNS | _NODE_COLUMNS | _EDGE_COLUMNS
        arrays = {n: np.empty((0, 0) if n in _MATRICES else 0, kind) for n, kind in kinds.items()}
        return cls(node_offsets=np.zeros(1, np.int64), **arrays)

    @classmethod
    def concat(cls, parts: Sequence[Graphs]) -> Graphs:
        parts = [part for part in parts if len(part)] or parts[:1]
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)
        }
        n_nodes = np.concatenate([np.diff(part.node_offsets) for part in parts])
        arrays["node_offsets"] = offsets_of(n_nodes)
        return cls(**arrays)

    def to_arrow(self) -> pa.Table:
        """One row a crystal."""
        columns = {name: plain_array(getattr(self, name)) for name in _CRYSTAL_COLUMNS}
        for names, offsets in (
            (_NODE_COLUMNS, self.node_offsets),
            (_EDGE_COLUMNS, self.edge_offsets),
        ):
            for name in names:
                values = getattr(self, name)
                width = values.shape[1] if name in _MATRICES else 1
                columns[name] = list_array(values, width * offsets)
        return pa.table(columns)

    @classmethod
    def from_arrow(cls, table: pa.Table) -> Graphs:
        """From the columns of `to_arrow`; others are ignored."""
        arrays = {
            name: plain_values(table[name].combine_chunks(), dtype)
            for name, dtype in _CRYSTAL_COLUMNS.items()
        }
        offsets = {}
        for name, dtype in (_NODE_COLUMNS | _EDGE_COLUMNS).items():
            arrays[name], offsets[name] = flat_values(table[name], dtype)
        for name, n_rows in (("sites", len(arrays["numbers"])), ("angles", len(arrays["source"]))):
            arrays[name] = arrays[name].reshape(n_rows, len(arrays[name]) // max(n_rows, 1))
        return cls(node_offsets=offsets["numbers"], **arrays)
