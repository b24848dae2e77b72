"""The two innermost loops of the convolution, written for LLVM once for each degree of harmonic.

Each takes as many channels at once as leave all its sums in the processor's registers. Arrays are
flat, and the names are those of `kernels`. A path's channels are a multiple of `CHANNELS`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from matformer.network.fused.products import register_floats
from matformer.numerics.simd import rolled_loop

CHANNELS = 32
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(64)


class _Code:
    """Vectors of `width` floats, of which `n_held` must fit the registers."""

    def __init__(self, builder: Any, n_held: int) -> None:
        self.builder = builder
        self.width = next((w for w in (32, 16) if n_held * w <= 0.8 * register_floats()), 8)
        self.kind = ir.VectorType(_FLOAT, self.width)

    def place(self, array: Any, *terms: Any) -> Any:
        """A term is an index, or a pair of them to multiply."""

        def value(term: Any) -> Any:
            if isinstance(term, tuple):
                return self.builder.mul(*map(value, term))
            return _INDEX(term) if isinstance(term, int) else term

        return self.builder.gep(array, [reduce(self.builder.add, map(value, terms))])

    def load(self, *where: Any) -> Any:
        pointer = self.builder.bitcast(self.place(*where), self.kind.as_pointer())
        return self.builder.load(pointer, align=4)

    def store(self, value: Any, *where: Any) -> None:
        pointer = self.builder.bitcast(self.place(*where), self.kind.as_pointer())
        self.builder.store(value, pointer, align=4)

    def spread(self, *where: Any) -> Any:
        number = self.builder.load(self.place(*where))
        first = self.builder.insert_element(self.kind(None), number, _INDEX(0))
        return self.builder.shuffle_vector(first, first, self._lanes([0] * self.width))

    def times(self, a: Any, b: Any, plus: Any = None) -> Any:
        product = self.builder.fmul(a, b, flags=("contract",))
        return product if plus is None else self.builder.fadd(product, plus, flags=("contract",))

    def sums(self, n: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, self.kind(None)) for _ in range(n)]

    def gather(self, total: Any, a: Any, b: Any) -> None:
        self.builder.store(self.times(a, b, self.builder.load(total)), total)

    def add_up(self, total: Any, *where: Any) -> None:
        """Adds the lanes to one number."""
        lanes, n = self.builder.load(total), self.width
        while n := n // 2:
            halves = (self._lanes(list(range(first, first + n))) for first in (0, n))
            lanes = self.builder.fadd(
                *(self.builder.shuffle_vector(lanes, lanes, h) for h in halves)
            )
        pointer, number = self.place(*where), self.builder.extract_element(lanes, _INDEX(0))
        self.builder.store(self.builder.fadd(self.builder.load(pointer), number), pointer)

    @staticmethod
    def _lanes(order: list[int]) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)


def _by_degree(write: Callable[..., None]) -> Any:
    """An intrinsic of (n_edge, arrays, sizes), which calls `write(builder, n_edge, *the rest)`."""

    def typed(_: Any, n_edge: Any, arrays: Any, sizes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            given = zip(arrays, cgutils.unpack_tuple(builder, args[1]), strict=True)
            data = [context.make_array(kind)(context, builder, each).data for kind, each in given]
            for n in (1, 3, 5, 7):
                with builder.if_then(builder.icmp_signed("==", args[0], _INDEX(n))):
                    write(builder, n, *data, *cgutils.unpack_tuple(builder, args[2]))

        return types.void(types.int64, arrays, sizes), generate

    typed.__name__ = typed.__qualname__ = write.__name__
    return intrinsic(typed)


@_by_degree
def sum_edges(builder: Any, n: int, *given: Any) -> None:
    """T (n_in, n, n_channels), of one receiver and path. `w` is room for its edges' weights."""
    x, rows, y, knots, ways, radial, w, t, n_edges, n_in, n_channels, y_stride = given
    code = _Code(builder, 4)
    with rolled_loop(builder, n_edges) as e:
        way, knot = code.spread(ways, e), (builder.load(code.place(knots, e)), 4)
        with rolled_loop(builder, n_channels, code.width) as c:
            powers = [code.load(radial, (knot, n_channels), (p, n_channels), c) for p in range(4)]
            code.store(reduce(lambda a, b: code.times(a, way, b), powers), w, (e, n_channels), c)
    code = _Code(builder, n)
    with rolled_loop(builder, n_in) as m, rolled_loop(builder, n_channels, code.width) as c:
        sums = code.sums(n)
        with rolled_loop(builder, n_edges) as e:
            feature = code.load(x, builder.load(code.place(rows, e)), (m, n_channels), c)
            sent = code.times(code.load(w, (e, n_channels), c), feature)
            for k, total in enumerate(sums):
                code.gather(total, sent, code.spread(y, (e, y_stride), k))
        for k, total in enumerate(sums):
            code.store(builder.load(total), t, ((m, n), n_channels), (k, n_channels), c)


@_by_degree
def spread_to_edges(builder: Any, n: int, *given: Any) -> None:
    """From the gradient `t` of T, adds to those of x, of Y, and of each edge's way."""
    x, rows, y, knots, ways, radial, t, d_x, d_y, d_ways, n_edges, n_in, n_channels, y_stride = (
        given
    )
    code = _Code(builder, n + 3)
    with rolled_loop(builder, n_edges) as e:
        row, knot = builder.load(code.place(rows, e)), (builder.load(code.place(knots, e)), 4)
        by_way, *by_y = code.sums(1 + (n if n > 1 else 0))  # the first harmonic is a constant
        with rolled_loop(builder, n_channels, code.width) as c:
            way = code.spread(ways, e)
            powers = [code.load(radial, (knot, n_channels), (p, n_channels), c) for p in range(4)]
            slope, weight = powers[0], code.times(powers[0], way, powers[1])
            for power in powers[2:]:
                slope, weight = code.times(slope, way, weight), code.times(weight, way, power)
            with rolled_loop(builder, n_in) as m:
                at = row, (m, n_channels), c
                feature, d_sent = code.load(x, *at), None
                sent = code.times(weight, feature)
                for k in range(n):
                    part = code.load(t, ((m, n), n_channels), (k, n_channels), c)
                    d_sent = code.times(part, code.spread(y, (e, y_stride), k), d_sent)
                    if by_y:
                        code.gather(by_y[k], sent, part)
                code.store(code.times(d_sent, weight, code.load(d_x, *at)), d_x, *at)
                code.gather(by_way, code.times(feature, slope), d_sent)
        code.add_up(by_way, d_ways, e)
        for k, total in enumerate(by_y):
            code.add_up(total, d_y, (e, y_stride), k)
