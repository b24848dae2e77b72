"""Splitting a source that brings no split of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matformer.graph.graphs import Graphs

_BY_TENTH = np.array(["train"] * 8 + ["val", "test"])


class OrderingGroups(NamedTuple):
    """Which rows are orderings of one disordered crystal."""

    family: NDArray[np.int64]  # a hash that they share; -1 for an ordered crystal
    is_further: NDArray[np.bool_]  # after the crystal's first ordering

    def on_one_side(self, graphs: Graphs) -> Graphs:
        return replace(graphs, split_hash=np.where(self.family < 0, graphs.split_hash, self.family))


def hash_split(graphs: Graphs) -> NDArray[np.str_]:
    """80% train, 10% val, 10% test, by a coarse hash of formula, volume and bond length.

    A crystal keeps its side as the source grows, and its copies in other cells share that side.
    """
    return _BY_TENTH[graphs.split_hash % len(_BY_TENTH)]
