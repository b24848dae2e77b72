"""Cells and atoms: checks, formulas, lattices and neighbours."""
