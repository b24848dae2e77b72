"""Searching for the lowest structures of a formula or a system."""
