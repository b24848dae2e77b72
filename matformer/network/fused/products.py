"""Matrix products for kernels, on rows that are still in the cache.

A linear map is packed as (n_outputs / LANES, depth + 2, LANES): for each panel of outputs, the
weights of each input, then the biases, then the outputs' scales.

Rounded products are in 16-bit integers, of which x86 multiplies twice as many at once as floats.
Two inputs then share a word, which halves the depth. Each row and each column is scaled to the
length `FULL`, so that by Cauchy and Schwarz no sum can overflow.
"""

from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from matformer.numerics.jit import kernel
from matformer.numerics.simd import (
    FLOATS,
    LANES,
    WORDS,
    Array,
    broadcast,
    load,
    rolled_loop,
    spread,
    store_rounded,
    sum_of,
)

FULL = 32_000
ROWS_AT_ONCE = 96
PADDING = 12  # rows past the last may be read and written, up to a multiple of this


class Rounding(NamedTuple):
    """Room for rounded rows. With none, products are in float32."""

    words: Array  # (ROWS_AT_ONCE * the most inputs,) int16
    scales: Array  # (ROWS_AT_ONCE or 0,)


@cache
def _features() -> frozenset[str]:
    """Of the processor that numba compiles for."""
    return frozenset(cpu_target.target_context.codegen().magic_tuple()[2].split(","))


def rounding_pays() -> bool:
    return "+avx2" in _features()


def register_floats() -> int:
    """How many floats all vector registers hold."""
    return 512 if "+avx512f" in _features() else 128


def _tile_height() -> int:
    """As many rows as have their sums in registers."""
    return 12 if "+avx512bw" in _features() else 6


def _tile_widths() -> tuple[int, ...]:
    """In panels, widest first. Each input that is read then serves that many products."""
    return (2, 1) if "+avx512bw" in _features() else (1,)


@kernel
def aligned(n_floats: int) -> Array:
    """Room that starts a line of the cache, since a vector across two lines costs two reads."""
    room = np.empty(n_floats + LANES, np.float32)
    start = -np.int64(room.ctypes.data // 4) % LANES
    return room[start : start + n_floats]


def pack(weight: Array, bias: Array | None, *, rounded: bool) -> Array:
    """`weight` is (n_outputs, n_inputs), as torch has it."""
    weight, scales = weight.astype(np.float32), np.ones(len(weight), np.float32)
    if rounded:
        scales = np.linalg.norm(weight, axis=1) / FULL + np.float32(1e-30)
        whole = np.rint(np.nan_to_num(weight / scales[:, None]))
        weight = np.ascontiguousarray(whole, np.int16)
    ends = np.stack([np.zeros_like(scales) if bias is None else bias, scales], 1, dtype=np.float32)
    rows = np.hstack([np.ascontiguousarray(part).view(np.int32) for part in (weight, ends)])
    return rows.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1).copy().view(np.float32)


def _add_pairs(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """To each word of `total`, the products of its two halves in `a` and `b`."""
    if "+avx512vnni" in _features():
        kind, name = ir.FunctionType(WORDS, [WORDS] * 3), "llvm.x86.avx512.vpdpwssd.512"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, name), [total, a, b]
        )
    if "+avx512bw" in _features():
        name, n_words = "llvm.x86.avx512.pmaddw.d.512", LANES
    else:
        name, n_words = "llvm.x86.avx2.pmadd.wd", LANES // 2
    halves, words = (
        ir.VectorType(ir.IntType(16), 2 * n_words),
        ir.VectorType(WORDS.element, n_words),
    )
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(words, [halves, halves]), name
    )
    parts = []
    for first in range(0, LANES, n_words):
        lanes = ir.Constant(words, list(range(first, first + n_words)))
        pair = [builder.bitcast(builder.shuffle_vector(x, x, lanes), halves) for x in (a, b)]
        parts.append(builder.call(function, pair))
    lanes = ir.Constant(WORDS, list(range(LANES)))
    return builder.add(total, builder.shuffle_vector(parts[0], parts[-1], lanes))


@intrinsic
def multiply_tiles(
    _: Any,
    x: Any,
    start: Any,
    stride: Any,
    n_rows: Any,
    scales: Any,
    weights: Any,
    out: Any,
    at: Any,
) -> Any:
    """Rows of `x` from the word `start` on, into rows of `out` from `at` on."""
    is_rounded = x.dtype == types.int16
    kind = WORDS if is_rounded else FLOATS

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if is_rounded and not rounding_pays():
            return  # never reached there, and LLVM could not compile it
        x, scales, weights, out = (
            context.make_array(signature.args[n])(context, builder, args[n]) for n in (0, 4, 5, 6)
        )
        start, stride, n_rows, at = (args[n] for n in (1, 2, 3, 7))
        n_panels, height, _ = cgutils.unpack_tuple(builder, weights.shape)
        number, rows = n_rows.type, range(_tile_height())
        depth = builder.sub(height, number(2))
        width = builder.sdiv(builder.extract_value(out.strides, 0), number(4))
        inputs = builder.gep(builder.bitcast(x.data, kind.element.as_pointer()), [start])

        def lanes(pointer: Any, index: Any, of: Any = FLOATS) -> Any:
            place = builder.gep(pointer, [builder.mul(index, number(LANES))])
            return builder.load(builder.bitcast(place, of.as_pointer()), align=4)

        def add_products(panels: list[Any], tile: list[Any], sums: list[Any], k: Any) -> None:
            columns = [lanes(panel, k, kind) for panel in panels]
            for row, *totals in zip(tile, *sums, strict=True):
                value = builder.load(
                    builder.gep(inputs, [builder.add(builder.mul(row, stride), k)])
                )
                values = broadcast(builder, value)
                for column, total in zip(columns, totals, strict=True):
                    if is_rounded:
                        more = _add_pairs(builder, builder.load(total), column, values)
                    else:
                        product = builder.fmul(values, column, flags=("contract",))
                        more = builder.fadd(builder.load(total), product, flags=("contract",))
                    builder.store(more, total)

        def write(panel: Any, tile: list[Any], sums: list[Any], column: Any) -> None:
            bias, scale = lanes(panel, depth), lanes(panel, builder.add(depth, number(1)))
            for row, total in zip(tile, sums, strict=True):
                value = builder.load(total)
                if is_rounded:
                    own = broadcast(builder, builder.load(builder.gep(scales.data, [row])))
                    value = builder.fmul(builder.sitofp(value, FLOATS), own)
                    value = builder.fmul(value, scale, flags=("contract",))
                place = builder.add(builder.mul(builder.add(at, row), width), column)
                pointer = builder.bitcast(builder.gep(out.data, [place]), FLOATS.as_pointer())
                builder.store(builder.fadd(value, bias, flags=("contract",)), pointer, align=4)

        def down_the_rows(first: Any, n_wide: int) -> None:
            columns = [
                builder.mul(builder.add(first, number(n)), number(LANES)) for n in range(n_wide)
            ]
            panels = [builder.gep(weights.data, [builder.mul(each, height)]) for each in columns]
            sums = [[cgutils.alloca_once(builder, kind) for _ in rows] for _ in panels]
            with cgutils.for_range_slice(builder, number(0), n_rows, number(len(rows))) as (top, _):
                tile = [builder.add(top, number(row)) for row in rows]
                for total in chain(*sums):
                    builder.store(ir.Constant(kind, None), total)
                with rolled_loop(builder, depth) as step:
                    add_products(panels, tile, sums, step)
                for panel, own, column in zip(panels, sums, columns, strict=True):
                    write(panel, tile, own, column)

        done = number(0)
        for n_wide in _tile_widths():
            end = builder.sub(n_panels, builder.srem(n_panels, number(n_wide)))
            with cgutils.for_range_slice(builder, done, end, number(n_wide)) as (first, _):
                down_the_rows(first, n_wide)
            done = end

    n = types.intp
    return types.void(x, n, n, n, scales, weights, out, n), generate


@kernel
def multiply(
    x: Array, first: int, n_rows: int, weights: Array, out: Array, rounding: Rounding
) -> None:
    """Write the map of rows of `x` from `first` on. Columns past its inputs are left out."""
    stride, depth = x.shape[1], weights.shape[1] - 2
    words, scales = rounding.words, rounding.scales
    for at in range(0, n_rows, ROWS_AT_ONCE):
        start, n = (first + at) * stride, min(ROWS_AT_ONCE, n_rows - at)
        if scales.size == 0:
            multiply_tiles(x, start, stride, n, scales, weights, out, at)
            continue
        for row in range(n):
            squares = spread(0.0)
            for c in range(0, 2 * depth, LANES):
                values = load(x, start + row * stride + c)
                squares = squares + values * values
            scales[row] = np.sqrt(sum_of(squares) + np.float32(1e-30)) * np.float32(1 / FULL)
        for row in range(n):
            factor = spread(np.float32(1) / scales[row])
            for c in range(0, 2 * depth, LANES):
                store_rounded(
                    words, row * 2 * depth + c, load(x, start + row * stride + c) * factor
                )
        multiply_tiles(words, 0, depth, n, scales, weights, out, at)


def mapped(x: Array, weight: Array, bias: Array | None = None) -> Array:
    """`x @ weight.T + bias` on the calling thread alone, where numpy's would take every core."""
    n_spare = -len(weight) % LANES
    offsets = None if bias is None else np.pad(bias, (0, n_spare))
    packed = pack(np.pad(weight, ((0, n_spare), (0, 0))), offsets, rounded=False)
    rows = np.zeros((len(x) + PADDING, x.shape[1]), np.float32)
    rows[: len(x)], out = x, np.empty((len(rows), len(weight) + n_spare), np.float32)
    multiply(rows, 0, len(x), packed, out, Rounding(np.empty(0, np.int16), np.empty(0, np.float32)))
    return out[: len(x), : len(weight)]
