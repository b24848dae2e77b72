"""Counts as messages write them."""


def counted(n: int, noun: str) -> str:
    """Write a count with its noun: `1 crystal`, `1,200 crystals`."""
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}s"
