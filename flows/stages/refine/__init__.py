"""Refining a short list of crystals: relaxing, checking, calculating and searching."""
