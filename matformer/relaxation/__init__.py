"""Relaxing cells and positions with a universal force field."""
