"""Lattice dynamics on a batched force field."""
