"""Splitting a source that brings no split of its own."""

import numpy as np
from numpy.typing import NDArray

from matformer.graph.graphs import Graphs

_BY_TENTH = np.array(["train"] * 8 + ["val", "test"])


def hash_split(graphs: Graphs) -> NDArray[np.str_]:
    """80% train, 10% val, 10% test, by a coarse hash of formula, volume and bond length.

    A crystal keeps its side as the source grows, and its copies in other cells share that side.
    """
    return _BY_TENTH[graphs.split_hash % len(_BY_TENTH)]
