"""Crystals with shared or partly empty sites, represented by ordered supercells."""

from matformer.errors import MatformerError

MAX_ORDERINGS = 256


def require_orderings(n_orderings: int | None) -> None:
    if n_orderings is not None and n_orderings not in range(1, MAX_ORDERINGS + 1):
        raise MatformerError(f"orderings is {n_orderings}. Give from 1 to {MAX_ORDERINGS}.")
