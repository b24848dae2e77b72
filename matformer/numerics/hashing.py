"""Hashing inside compiled kernels."""

import numpy as np

from matformer.numerics.jit import kernel


@kernel
def mix(a: int, b: int) -> int:
    """A 64-bit hash of two integers (SplitMix64's finaliser). Stored fingerprints depend on it."""
    x = np.uint64(a) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(b)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]
