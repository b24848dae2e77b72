"""Graphs and scores for the crystals that lack them, stored by key."""
