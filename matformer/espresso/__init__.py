"""Quantum ESPRESSO's pw.x: finding it, writing its input, reading its output, and running it."""
