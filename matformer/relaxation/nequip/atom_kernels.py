"""The work on each atom's features between two convolutions, and its gradient.

A row holds an atom's features by degree, then component, then channel, in whole lanes.
"""

import numpy as np

from matformer.network.fused.products import aligned, multiply_tiles
from matformer.numerics.jit import kernel
from matformer.numerics.simd import LANES, Array, add_to, load, sigmoid, spread, store, sum_of

ROWS_AT_ONCE = 48


@kernel
def mix(x: Array, blocks: Array, packed: Array, out: Array) -> None:
    """A linear map of the channels, for each component. Both arrays have padded rows.

    A row of `blocks`: the first column of `x`, that of `out`, the first weight, and the numbers of
    inputs and of outputs.
    """
    no_scales = packed[:0]
    for top in range(0, len(x), ROWS_AT_ONCE):
        n_rows, stride = min(ROWS_AT_ONCE, len(x) - top), x.shape[1]
        for b in range(len(blocks)):
            first, depth, width = blocks[b, 2], blocks[b, 3] + 2, blocks[b, 4]
            weights = packed[first : first + depth * width].reshape(width // LANES, depth, LANES)
            start, columns = top * stride + blocks[b, 0], out[:, blocks[b, 1] :]
            multiply_tiles(x, start, stride, n_rows, no_scales, weights, columns, top)


@kernel
def turn(x: Array, sources: Array, turns: Array, firsts: Array, targets: Array, out: Array) -> None:
    """Adds each source's row to its target's, with the components mixed by one of the `turns`.

    `firsts` has the first column of each degree, and then the row's length.
    """
    for a in range(len(sources)):
        for degree in range(len(firsts) - 1):
            n, corner = 2 * degree + 1, degree * degree
            width = (firsts[degree + 1] - firsts[degree]) // n
            source = sources[a] * firsts[-1] + firsts[degree]
            target = targets[a] * firsts[-1] + firsts[degree]
            for i in range(n):
                for j in range(n):
                    factor = turns[a, corner + i, corner + j]
                    if abs(factor) > 1e-5:
                        for c in range(0, width, LANES):
                            part = spread(factor) * load(x, source + j * width + c)
                            add_to(out, target + i * width + c, part)


@kernel
def gate(
    z: Array, norm: Array, gates: Array, gain: float, out: Array, d_out: Array, d_z: Array
) -> None:
    """An RMS norm, SiLU on the scalars, and the last of those as gates on the higher degrees.

    `norm` has a row of each column's weight in the mean square, and a row of gains; with no weights
    there is no norm. `gates` has the gate's column for each lane past the scalars. If `d_out` has
    rows, the gradient by `z` is written too.
    """
    width, one, lift = z.shape[1], spread(1.0), spread(np.float32(gain))
    n_gated, least = LANES * len(gates), np.float32(1e-12 if norm[0, 0] else 1)
    n_scalars, n_kept = width - n_gated, out.shape[1] - n_gated
    u, opened, slope, d_u = aligned(width), aligned(width), aligned(width), aligned(width)
    for row in range(len(z)):
        at, to, squares = row * width, row * out.shape[1], spread(0.0)
        for c in range(0, width, LANES):
            squares = squares + load(norm, c) * load(z, at + c) * load(z, at + c)
        scale = spread(np.float32(1) / np.sqrt(sum_of(squares) + least))
        for c in range(0, width, LANES):
            store(u, c, load(z, at + c) * scale * load(norm, width + c))
        for c in range(0, n_scalars, LANES):
            share = sigmoid(load(u, c))
            store(opened, c, lift * load(u, c) * share)
            store(slope, c, lift * share * (one + load(u, c) * (one - share)))
        for c in range(0, n_kept, LANES):
            store(out, to + c, load(opened, c))
        for c in range(0, n_gated, LANES):
            store(out, to + n_kept + c, load(u, n_scalars + c) * load(opened, gates[c // LANES]))
        if len(d_out) == 0:
            continue
        for c in range(0, n_scalars, LANES):
            store(d_u, c, load(d_out, to + c) * load(slope, c) if c < n_kept else spread(0.0))
        for c in range(0, n_gated, LANES):
            pull, g = load(d_out, to + n_kept + c), gates[c // LANES]
            store(d_u, n_scalars + c, pull * load(opened, g))
            add_to(d_u, g, pull * load(u, n_scalars + c) * load(slope, g))
        along = spread(0.0)
        for c in range(0, width, LANES):
            along = along + load(d_u, c) * load(u, c)
        shrink = spread(sum_of(along)) * scale * scale
        for c in range(0, width, LANES):
            direct = load(d_u, c) * scale * load(norm, width + c)
            store(d_z, at + c, direct - shrink * load(norm, c) * load(z, at + c))
