"""Linear and cubic interpolation on uneven tensor grids, with linear extrapolation.

Every function takes one point; `vmap` over points. Grids must increase strictly.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import _profile, _spline
from ._indexing import pick

# "linear" or "cubic", for all axes or for each.
Kind = str | Sequence[str]
# What gives the slopes along one axis: a matrix, a system of equations, or nothing if it is linear.
Fitter = Array | _spline.System | None

# Row i holds the coefficients of t^i in the four cubic Hermite weights.
# Written out one by one, as in `_hermite`, they take 40% longer to compile.
_HERMITE = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [-3, -2, 3, -1], [2, 1, -2, 1]])
# In a grid this short, comparing with every point is as quick as bisection.
_MOST_COMPARED = 32
_NARROW = 1e-30  # whose inverse is finite in float32
# Up to these lengths, a product with a matrix is the quickest way to a spline's slopes. Along one
# of several axes there are many more splines to fit at once, which suits a matrix.
_MOST_DENSE_ALONE, _MOST_DENSE_AMONG_OTHERS = 100, 300


def bracket(grid: Array, x: ArrayLike, few: bool = False) -> tuple[Array, Array]:
    """The cell i and share t with x = (1 - t) grid[i] + t grid[i + 1], for `x` of any shape.

    Outside the grid i is the nearest cell, so t leaves [0, 1]. One point gives i = t = 0. A cell
    of no width counts as very narrow. For a `few` values, comparing with every point is quickest.
    """
    grid, x = jnp.asarray(grid), jnp.asarray(x)
    if len(grid) == 1:
        return jnp.zeros(x.shape, jnp.int32), 0 * x
    cell, left, width = locate(grid, x, few)
    return cell, _share(x, left, width)


def locate(grid: Array, x: Array, few: bool = False) -> tuple[Array, Array, Array]:
    """The cell of `bracket` in two points or more, with its left end and its width."""
    cell = _last_below(lax.stop_gradient(grid[:-1]), lax.stop_gradient(x), few)
    left = pick(grid, cell)
    return cell, left, pick(grid, cell + 1) - left


def _share(x: Array, left: Array, width: Array) -> Array:
    return (x - left) / jnp.where(width == 0, _NARROW, width)


def _last_below(points: Array, x: Array, few: bool) -> Array:
    """The index of the last of `points` that is at most `x`, or zero."""
    if few or len(points) < _MOST_COMPARED:
        return (points[1:] <= x[..., None]).sum(axis=-1, dtype=jnp.int32)
    strides, left = [], len(points)
    while left > 1:
        strides.append(left // 2)
        left -= left // 2

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        return jnp.where(pick(points, index + stride) <= x, index + stride, index), None

    unroll = _profile.device_profile().unroll_bisection
    first = jnp.zeros(x.shape, jnp.int32)
    return lax.scan(halve, first, jnp.array(strides, jnp.int32), unroll=unroll)[0]


def stencil(
    grid: Array, x: ArrayLike, kind: str = "linear", reach: float = 0.0
) -> tuple[Array, Array]:
    """(start, weights) with f(x) = weights · coefficients[start : start + len(weights)].

    A cubic runs on for `reach` times the last cell's width before it follows its tangent.
    """
    grid, x = jnp.asarray(grid), jnp.asarray(x)
    if len(grid) == 1:
        return jnp.zeros(x.shape, jnp.int32), 1 + 0 * x[..., None]
    cell, left, width = locate(grid, x)
    t = _share(x, left, width)
    if kind == "linear":
        return cell, jnp.stack([1 - t, t], axis=-1)
    # Cubic Hermite weights on (value, slope) at both ends of the cell.
    u = jnp.where(t < -reach, -reach, jnp.where(t > 1 + reach, 1 + reach, t))[..., None]
    constant, linear, square, cube = _HERMITE.astype(t.dtype)
    value = constant + u * (linear + u * (square + u * cube))
    slope = linear + u * (2 * square + 3 * u * cube)
    weights = value + (t[..., None] - u) * slope
    return 2 * cell, weights * jnp.where(np.arange(4) % 2, width[..., None], 1.0)


def fitters(grids: Sequence[Array], kind: Kind = "linear") -> tuple[Fitter, ...]:
    """All of `fit` that depends only on the grids, as a pytree. Make it outside any loop."""
    return _fitters(grids, kind, math.inf)


def _fitters(grids: Sequence[Array], kind: Kind, size: float) -> tuple[Fitter, ...]:
    """`fitters`, for use on `size` values in all. A matrix must repay the cost of making it."""
    most_dense = _MOST_DENSE_ALONE if len(grids) == 1 else _MOST_DENSE_AMONG_OTHERS

    def fitter(grid: Array, along: str) -> Fitter:
        n = len(grid)
        if along == "linear" or n == 1:
            return None
        if n <= 3 or (n <= most_dense and n * n <= size):
            return _spline.slope_matrix(grid)
        return _spline.System.on(grid)

    return tuple(map(fitter, map(jnp.asarray, grids), _per_axis(kind, len(grids))))


def _per_axis(kind: Kind, axes: int) -> Sequence[str]:
    kinds = [kind] * axes if isinstance(kind, str) else kind
    if len(kinds) != axes or not set(kinds) <= {"linear", "cubic"}:
        raise ValueError(f"Expected 'linear' or 'cubic' for each of {axes} axes, not {kind!r}.")
    return kinds


def fit(grids: Sequence[Array], values: Array, kind: Kind = "linear") -> Array:
    """Coefficients for `evaluate`, linear in `values` (n_1, ..., n_d, ...).

    A cubic axis doubles in length, each value being followed by its slope. To fit again and again
    on the same grids, use `fitters` and `refit`.
    """
    return refit(_fitters(grids, kind, jnp.size(values)), values)


def refit(fitters: Sequence[Fitter], values: Array) -> Array:
    """`fit`, on the grids that `fitters` were made for."""
    values = jnp.asarray(values)
    for axis, fitter in reversed(list(enumerate(fitters))):  # the largest array needs no transpose
        if fitter is None:
            continue
        first = jnp.moveaxis(values, axis, 0)
        rises = jnp.diff(first, axis=0).reshape(len(first) - 1, math.prod(first.shape[1:]))
        if isinstance(fitter, _spline.System):
            slopes = fitter.slopes(rises)
        else:
            slopes = jnp.matmul(fitter, rises, precision="highest")
        pairs = jnp.stack([values, jnp.moveaxis(slopes.reshape(first.shape), 0, axis)], axis + 1)
        values = pairs.reshape(*values.shape[:axis], 2 * len(first), *values.shape[axis + 1 :])
    return values


def evaluate(
    grids: Sequence[Array],
    coefficients: Array,
    point: Array | Sequence[Array],
    kind: Kind = "linear",
    reach: float = 0.0,
) -> Array:
    """The interpolant at `point` (d,), of shape `coefficients.shape[d:]`."""
    kinds = _per_axis(kind, len(grids))
    stencils = [stencil(grid, point[i], kinds[i], reach) for i, grid in enumerate(grids)]
    rest = coefficients.shape[len(grids) :]
    block = lax.dynamic_slice(
        coefficients,
        [start for start, _ in stencils] + [jnp.int32(0)] * len(rest),
        [len(weights) for _, weights in stencils] + list(rest),
        allow_negative_indices=False,
    )
    for _, weights in stencils:
        block = sum((weights[i] * block[i] for i in range(1, len(weights))), weights[0] * block[0])
    return block


def interpolate(
    grids: Sequence[Array], values: Array, point: Array, kind: Kind = "linear"
) -> Array:
    """`fit`, then `evaluate`. Inside a loop, fit once instead."""
    return evaluate(grids, fit(grids, values, kind), point, kind)


def mesh(grids: Sequence[Array]) -> Array:
    """Every point of the tensor grid, (n_1 ··· n_d, d), the last axis moving fastest."""
    if not grids:
        return jnp.zeros((1, 0))
    return jnp.stack(jnp.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
