"""Showing large cells to the network less often than small ones.

A cell of 2,000 edges costs as much as a hundred of 20 and has one label, whose error is mostly
averaged away. On the Materials Project this makes an epoch more than twice as fast.
"""

import numpy as np
from numpy.typing import NDArray

from matformer.graph.graphs import Graphs

ALWAYS_SHOWN = 80  # edges
# Thinning is for sets that are slow to train on because of their large cells.
MIN_LABELS, MIN_MEAN_EDGES = 10_000, 120


def is_worth_thinning(n_labels: int, n_edges: int) -> bool:
    return n_labels >= MIN_LABELS and n_edges >= MIN_MEAN_EDGES * n_labels


def times_shown(graphs: Graphs, n_epochs: int) -> NDArray[np.int64]:
    """In how many of the first `n_epochs` each crystal takes part. Its turns are evenly spaced."""
    share = np.minimum(1, (ALWAYS_SHOWN / graphs.n_edges) ** 0.6)
    phase = graphs.fingerprint % 1021 / 1021
    return np.floor(n_epochs * share + phase).astype(np.int64)


def rows_shown(graphs: Graphs, epoch: int) -> NDArray[np.int64]:
    return np.flatnonzero(times_shown(graphs, epoch + 1) > times_shown(graphs, epoch))
