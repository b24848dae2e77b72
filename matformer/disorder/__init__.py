"""Crystals with shared or partly empty sites, represented by ordered supercells."""
