"""Periodic graph transformers for crystals."""
