"""Cubic Hermite interpolation on a tensor grid, whose slopes never overshoot a kink or a cliff.

The slope at a point is a harmonic mean of the secants beside it (Fritsch and Butland 1984, "A
method for constructing local monotone piecewise cubic interpolants"), which is exact for -1 / x.
That would flatten a smooth peak, so there it is the parabola's (Dougherty, Edelman and Hyman 1989).
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from . import _interpolate, _lagrange
from ._gradients import partial_jvp
from ._indexing import pick, ravel
from ._stencil import stencil

_DAMPING = 0.2  # the share of a gap that is closed, which about halves a zigzag
_STEEPEST_END = 3  # times the secant, beyond which a cubic is not monotone


@stencil(reach=2)
def slopes(grid: Array, values: Array, axis: int) -> Array:
    """The slopes of `values` along an `axis`, which has at least three points."""

    def part(x: Array, start: int | None, stop: int | None) -> Array:
        return lax.slice_in_dim(x, start, stop, axis=axis)

    widths = jnp.diff(grid).reshape(-1, *[1] * (values.ndim - axis - 1))
    secants = jnp.diff(values, axis=axis) / widths
    left, right = part(secants, None, -1), part(secants, 1, None)
    near = widths[1:] / (widths[1:] + widths[:-1])
    parabola, alike = near * left + (1 - near) * right, left * right > 0
    harmonic = left * (right / jnp.where(alike, near * right + (1 - near) * left, 1.0)) * alike
    bend = right - left
    bends = jnp.concatenate([0 * part(bend, 0, 1), bend, 0 * part(bend, 0, 1)], axis)
    before, after = part(bends, None, -2), part(bends, 2, None)
    convex = jnp.minimum(bend, jnp.minimum(before, after))
    concave = -jnp.maximum(bend, jnp.maximum(before, after))
    least = jnp.maximum(jnp.maximum(convex, concave), 0.0)
    at_peak = jnp.clip(parabola, -least, least)
    inner = jnp.where(jnp.abs(at_peak) > jnp.abs(harmonic), at_peak, harmonic)

    def at_end(start: int | None, stop: int | None) -> Array:
        secant, beside = part(secants, start, stop), part(inner, start, stop)
        steep = _STEEPEST_END * beside * secant <= secant**2
        return secant * jnp.where(steep, _STEEPEST_END, secant / jnp.where(steep, 1.0, beside))

    return jnp.concatenate([at_end(None, 1), inner, at_end(-1, None)], axis)


@stencil(reach=3)
def without_zigzags(grid: Array, values: Array, axis: int) -> Array:
    """`values`, with any zigzag along an `axis` damped. Smooth data stay exactly as they are.

    A zigzag has no slope at the points, so a cubic that is read near them time after time, as in
    value iteration, would never shed it. A point's gap is its distance from the cubic through its
    four neighbours, and counts only as far as theirs have the other sign. Shapiro (1970),
    "Smoothing, filtering, and boundary effects".
    """
    if len(grid) < 5:
        return values

    def shifted(x: Array, width: int, axis: int = axis) -> list[Array]:
        count = x.shape[axis] - width + 1
        return [lax.slice_in_dim(x, i, i + count, axis=axis) for i in range(width)]

    def padded(x: Array, by: int) -> Array:
        return jnp.pad(x, [(by * (i == axis),) * 2 for i in range(x.ndim)])

    x, y, others = shifted(grid, 5, 0), shifted(values, 5), (0, 1, 3, 4)
    gap = jnp.zeros_like(y[2])
    for j, weight in zip(others, _lagrange.basis([x[j] for j in others], x[2]), strict=True):
        gap += (y[2] - y[j]) * jnp.reshape(weight, (-1, *[1] * (values.ndim - axis - 1)))
    before, _, after = shifted(padded(gap, 1), 3)
    room = jnp.minimum(jnp.abs(y[2] - y[1]), jnp.abs(y[2] - y[3]))
    opposite = jnp.clip(-(before + after), -room, room)
    gap = jnp.clip(gap, jnp.minimum(opposite, 0.0), jnp.maximum(opposite, 0.0))
    return values - _DAMPING * padded(gap, 2)


def fit(grids: Sequence[Array], values: Array, damped: Sequence[bool]) -> tuple[Array, ...]:
    """The 2^d flat tables of `values` (..., *grids) and its slopes along each set of axes.

    Along the axes that are `damped`, it fits the values `without_zigzags`.
    """
    values = values.reshape(-1, *map(len, grids))
    for axis, (grid, flag) in enumerate(zip(grids, damped, strict=True), 1):
        values = without_zigzags(grid, values, axis) if flag else values
    tables = [values]
    for axis, grid in enumerate(grids, 1):
        tables = [x for table in tables for x in (table, slopes(grid, table, axis))]
    return tuple(table.ravel() for table in tables)


class Cell(NamedTuple):
    """Where points lie: the `start` of their cell in the tables, and by axis its `low` edge and its
    `width`."""

    start: Array
    low: tuple[Array, ...]
    width: tuple[Array, ...]


def locate(grids: Sequence[Array], row: Array, point: Sequence[Array]) -> Cell:
    """The cell of a `point`, for the function that is number `row`. The arrays broadcast."""
    by_axis = [_interpolate.locate(grid, x) for grid, x in zip(grids, point, strict=True)]
    cells, lows, widths = zip(*by_axis, strict=True) if grids else ((), (), ())
    return Cell(ravel([row, *cells], [1, *map(len, grids)]), lows, widths)


class Patch(NamedTuple):
    """The cubic on one `cell`: the 4^d values and slopes at its `corners`."""

    cell: Cell
    corners: tuple[Array, ...]

    @classmethod
    def of(cls, shape: Sequence[int], tables: Sequence[Array], cell: Cell) -> "Patch":
        """From the `tables` of a function on grids of this `shape`."""
        places = [(0, 0)]
        for n in shape:
            ends = list(itertools.product((0, 1), repeat=2))
            places = [(2 * i + kind, n * j + side) for i, j in places for kind, side in ends]
        return cls(cell, tuple(pick(tables[i], cell.start + j) for i, j in places))

    def at(self, point: Sequence[Array]) -> Array:
        """The function at a `point`."""
        return _cubic((), (self.corners, self.cell.low, self.cell.width), tuple(point))


def _polynomial(axes: tuple[int, ...], patch: tuple, point: tuple[Array, ...]) -> Array:
    """The derivative along `axes`, given a patch's corners, low edges and widths."""
    data, lows, widths = patch
    for axis in reversed(range(len(point))):
        t, order = (point[axis] - lows[axis]) / widths[axis], axes.count(axis)
        on_rise, on_leaving, on_arriving = _weights(t, widths[axis], order)
        groups = zip(*(data[i::4] for i in range(4)), strict=True)
        data = []
        for low, high, leaving, arriving in groups:
            change = on_rise * (high - low) + on_leaving * leaving + on_arriving * arriving
            data.append(change if order else low + change)
    return data[0] / math.prod(widths[axis] for axis in axes)


_cubic = jax.custom_jvp(jax.jit(_polynomial, static_argnums=0), nondiff_argnums=(0,))


@partial(_cubic.defjvp, symbolic_zeros=True)
def _cubic_jvp(axes: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A derivative in the point is a polynomial too, which all directions share."""
    (patch, point), (d_patch, d_point) = primals, tangents
    value = _cubic(axes, patch, point)
    terms = [
        _cubic(tuple(sorted((*axes, axis))), patch, point) * move
        for axis, move in enumerate(d_point)
        if not isinstance(move, SymbolicZero) and axes.count(axis) < 3
    ]
    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(d_patch)):
        terms.append(partial_jvp(lambda patch: _polynomial(axes, patch, point), patch, d_patch)[1])
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


def _weights(t: Array, width: Array, order: int) -> tuple[Array, Array, Array]:
    """On the rise over a cell and on the slopes at its ends, in this derivative along t."""
    if order == 0:
        bulge = width * t * (1 - t)
        return t * t * (3 - 2 * t), bulge * (1 - t), -bulge * t
    if order == 1:
        return 6 * t * (1 - t), width * (1 - t) * (1 - 3 * t), width * t * (3 * t - 2)
    if order == 2:
        return 6 - 12 * t, width * (6 * t - 4), width * (6 * t - 2)
    return jnp.full_like(t, -12), 6 * width, 6 * width
