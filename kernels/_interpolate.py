"""Linear and cubic interpolation on uneven tensor grids, with linear extrapolation.

Every function takes one point; `vmap` over points. Grids must increase strictly.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# "linear" or "cubic", for all axes or for each.
Kind = str | Sequence[str]

# Row i holds the coefficients of t^i in the four cubic Hermite weights.
_HERMITE = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [-3, -2, 3, -1], [2, 1, -2, 1]])


def bracket(grid: Array, x: ArrayLike) -> tuple[Array, Array]:
    """The cell i and share t with x = (1 - t) grid[i] + t grid[i + 1], for `x` of any shape.

    Outside the grid i is the nearest cell, so t leaves [0, 1]. One point gives i = t = 0.
    """
    grid, x = jnp.asarray(grid), jnp.asarray(x)
    if len(grid) == 1:
        return jnp.zeros(x.shape, jnp.int32), 0 * x
    method = "compare_all" if len(grid) <= 64 else "scan_unrolled"
    found = jnp.searchsorted(lax.stop_gradient(grid), lax.stop_gradient(x), "right", method=method)
    cell = jnp.clip(found - 1, 0, len(grid) - 2).astype(jnp.int32)
    return cell, (x - grid[cell]) / (grid[cell + 1] - grid[cell])


def stencil(
    grid: Array, x: ArrayLike, kind: str = "linear", reach: float = 0.0
) -> tuple[Array, Array]:
    """(start, weights) with f(x) = weights · coefficients[start : start + len(weights)].

    A cubic runs on for `reach` times the last cell's width before it follows its tangent.
    """
    grid = jnp.asarray(grid)
    cell, t = bracket(grid, x)
    if len(grid) == 1:
        return cell, jnp.stack([1 + t], axis=-1)
    if kind == "linear":
        return cell, jnp.stack([1 - t, t], axis=-1)
    # Cubic Hermite weights on (value, slope) at both ends of the cell.
    width = grid[cell + 1] - grid[cell]
    u = jnp.where(t < -reach, -reach, jnp.where(t > 1 + reach, 1 + reach, t))[..., None]
    constant, linear, square, cube = _HERMITE.astype(t.dtype)
    value = constant + u * (linear + u * (square + u * cube))
    slope = linear + u * (2 * square + 3 * u * cube)
    weights = value + (t[..., None] - u) * slope
    return 2 * cell, weights * jnp.where(np.arange(4) % 2, width[..., None], 1.0)


def spline_slopes(grid: Array, values: Array) -> Array:
    """Slopes at `grid` (n,) of the not-a-knot cubic spline through `values` (n, ...).

    de Boor (2001), A Practical Guide to Splines, chapter 4.
    """
    h = jnp.diff(jnp.asarray(grid)).reshape(-1, *[1] * (values.ndim - 1))
    chord = jnp.diff(values, axis=0) / h
    if len(grid) == 2:
        return jnp.concatenate([chord, chord])
    if len(grid) == 3:
        bend = (chord[1] - chord[0]) / (h[0] + h[1])
        return jnp.stack([chord[0] - bend * h[0], chord[0] + bend * h[0], chord[1] + bend * h[1]])

    def end(near: int, far: int) -> Array:
        span = h[near] + h[far]
        total = (h[near] + 2 * span) * h[far] * chord[near] + h[near] ** 2 * chord[far]
        return (total / span)[None]

    zero = jnp.zeros_like(h[:1])
    lower = jnp.concatenate([zero, h[1:], h[-2:-1] + h[-1:]])
    diagonal = jnp.concatenate([h[1:2], 2 * (h[:-1] + h[1:]), h[-2:-1]])
    upper = jnp.concatenate([h[:1] + h[1:2], h[:-1], zero])
    rhs = jnp.concatenate([end(0, 1), 3 * (h[1:] * chord[:-1] + h[:-1] * chord[1:]), end(-1, -2)])
    return _solve_tridiagonal(lower, diagonal, upper, rhs)


def _solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """The Thomas algorithm along the first axis."""

    def eliminate(last: tuple, row: tuple) -> tuple:
        (ratio, partial), (low, middle, up, b) = last, row
        pivot = middle - low * ratio
        new = up / pivot, (b - low * partial) / pivot
        return new, new

    def substitute(following: Array, row: tuple) -> tuple:
        x = row[1] - row[0] * following
        return x, x

    start = jnp.zeros_like(upper[0]), jnp.zeros_like(rhs[0])
    rows: tuple[Array, Array]
    _, rows = lax.scan(eliminate, start, (lower, diagonal, upper, rhs))
    return lax.scan(substitute, start[1], rows, reverse=True)[1]


def _per_axis(kind: Kind, axes: int) -> Sequence[str]:
    kinds = [kind] * axes if isinstance(kind, str) else kind
    if len(kinds) != axes or not set(kinds) <= {"linear", "cubic"}:
        raise ValueError(f"Expected 'linear' or 'cubic' for each of {axes} axes, not {kind!r}.")
    return kinds


def fit(grids: Sequence[Array], values: Array, kind: Kind = "linear") -> Array:
    """Coefficients for `evaluate`, linear in `values` (n_1, ..., n_d, ...).

    A cubic axis doubles in length, each value being followed by its slope.
    """
    values = jnp.asarray(values)
    for axis, (grid, along) in enumerate(zip(grids, _per_axis(kind, len(grids)), strict=True)):
        if along == "cubic" and len(grid) > 1:
            first = jnp.moveaxis(values, axis, 0)
            pairs = jnp.stack([first, spline_slopes(grid, first)], axis=1)
            values = jnp.moveaxis(pairs.reshape(2 * len(grid), *first.shape[1:]), 0, axis)
    return values


def evaluate(
    grids: Sequence[Array],
    coefficients: Array,
    point: Array,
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
