"""Chemical systems as a tree, so that a system's subsystems are found without trying them all."""

from typing import NamedTuple

import numpy as np

from matformer.crystal.compositions import Compositions
from matformer.crystal.elements import MAX_NUMBER
from matformer.numerics.arrays import Ints
from matformer.numerics.jit import kernel
from matformer.numerics.ragged import offsets_of


class Systems(NamedTuple):
    """Node 0 is empty, and a child adds a heavier element. Smaller systems have lower numbers."""

    element: Ints  # (n_nodes,) the one that the node adds
    children: Ints  # (n_nodes + 1,) node i has the nodes children[i]:children[i + 1]
    starts: Ints  # (n_nodes + 1,) into `members`
    members: Ints  # (n_formulas,) by node


def systems_of(compositions: Compositions) -> Systems:
    """Within a system the formulas come in the order of their keys: in effect a fixed shuffle."""
    sizes, width = np.diff(compositions.offsets), MAX_NUMBER + 1
    nodes, edges, n_nodes = np.zeros(len(sizes), np.int64), [np.array([-1])], 1
    for depth in range(sizes.max(initial=0)):
        deep = np.flatnonzero(sizes > depth)
        added = compositions.elements[compositions.offsets[deep] + depth]
        distinct, which = np.unique(nodes[deep] * width + added, return_inverse=True)
        nodes[deep] = n_nodes + which
        edges.append(distinct)
        n_nodes += len(distinct)
    parent, element = np.divmod(np.concatenate(edges), width)
    by_key = np.argsort(compositions.keys)
    return Systems(
        element,
        np.searchsorted(parent, np.arange(n_nodes + 1)),
        offsets_of(np.bincount(nodes, minlength=n_nodes)),
        by_key[np.argsort(nodes[by_key], kind="stable")],
    )


@kernel
def find_subsystems(systems: Systems, elements: Ints, found: Ints) -> int:
    """Write the nodes that hold only `elements`, smallest first, and return how many."""
    element, children = systems.element, systems.children
    found[0], n_found, visited = 0, 1, 0
    while visited < n_found:
        low, end = children[found[visited]], children[found[visited] + 1]
        for wanted in elements:
            high = end
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if element[middle] < wanted else (low, middle)
            if low < end and element[low] == wanted:
                found[n_found] = low
                n_found += 1
        visited += 1
    return n_found
