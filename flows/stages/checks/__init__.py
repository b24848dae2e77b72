"""Checks on the top of a ranking, and on given files."""
