"""Relaxing the best candidates with a force field, and ranking again."""
