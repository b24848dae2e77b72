"""Ragged arrays: flat values with row offsets, to and from Arrow lists."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, DTypeLike, NDArray


def offsets_of(lengths: ArrayLike) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def take_rows(
    offsets: NDArray[np.int64], rows: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where the values of `rows` lie, and those rows' new offsets."""
    lengths = offsets[rows + 1] - offsets[rows]
    taken = offsets_of(lengths)
    return np.repeat(offsets[rows] - taken[:-1], lengths) + np.arange(taken[-1]), taken


# Both conversions go through buffers, since pyarrow's own import pandas, which takes a second.


def flat_values(
    column: pa.ChunkedArray, dtype: DTypeLike
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """A writable copy of a list column's values, which hold no nulls, and their offsets."""
    lists = column.combine_chunks()
    values = plain_values(lists.flatten(), dtype)
    return values, offsets_of(plain_values(lists.value_lengths(), np.int64))


def plain_values(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    return np.from_dlpack(array).astype(dtype) if len(array) else np.empty(0, dtype)


def plain_array(values: NDArray[Any]) -> pa.Array:
    flat = np.ascontiguousarray(values).reshape(-1)
    kind = pa.from_numpy_dtype(flat.dtype)
    return pa.Array.from_buffers(kind, len(flat), [None, pa.py_buffer(flat)])


def list_array(values: NDArray[Any], offsets: NDArray[np.integer]) -> pa.ListArray:
    return pa.ListArray.from_arrays(plain_array(offsets.astype(np.int32)), plain_array(values))


def split_evenly(n_edges: NDArray[np.int64], n_parts: int) -> list[NDArray[np.int64]]:
    """At most `n_parts` runs of consecutive crystals, with about as many edges in each.

    A crystal goes where its middle lies, so that two or more always give two runs or more.
    """
    if not len(n_edges):
        return []
    parts = (np.cumsum(n_edges) - n_edges / 2) // (n_edges.sum() / n_parts)
    return np.split(np.arange(len(n_edges)), np.flatnonzero(np.diff(parts)) + 1)
