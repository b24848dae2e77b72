"""Disordered crystals in a run: from a library to its orderings, and from their scores back."""
