"""From crystals to the periodic graphs that the network reads."""
