"""The slopes of not-a-knot cubic splines, with the work that depends only on the grid done once.

With cells of width h and rises r = diff(values), the slopes s at the inner points satisfy

    h[i] s[i-1] + 2 (h[i-1] + h[i]) s[i] + h[i-1] s[i+1]
        = 3 r[i-1] h[i] / h[i-1] + 3 r[i] h[i-1] / h[i],

and at each end the third derivative is continuous across the nearest inner point. de Boor (2001),
A Practical Guide to Splines, chapter 4.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import _profile

# A slope's dependence on a row of the system at least halves with each point between them, on any
# grid. So after this many levels of cyclic reduction what is left, 2^-64, is lost in rounding.
_LEVELS = 6


class Thomas(NamedTuple):
    """The LU factors (n,) of a tridiagonal matrix. A solve takes 2n sequential steps."""

    lower: Array  # over the pivot
    pivots: Array
    upper: Array  # over the pivot

    @classmethod
    def of(cls, bands: Array) -> "Thomas":
        """From the lower, main and upper diagonals (3, n)."""

        def eliminate(ratio: Array, row: Array) -> tuple[Array, Array]:
            pivot = row[1] - row[0] * ratio
            return row[2] / pivot, pivot

        pivots = lax.scan(eliminate, jnp.zeros((), bands.dtype), bands.T)[1]
        return cls(bands[0] / pivots, pivots, bands[2] / pivots)

    def solve(self, rhs: Array) -> Array:
        """The solution (n, k)."""

        def substitute(neighbour: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[1] - row[0] * neighbour
            return x, x

        zeros = jnp.zeros(rhs.shape[1], rhs.dtype)
        partial = lax.scan(substitute, zeros, (self.lower, rhs / self.pivots[:, None]))[1]
        return lax.scan(substitute, zeros, (self.upper, partial), reverse=True)[1]


class CyclicReduction(NamedTuple):
    """A spline's tridiagonal matrix, reduced to its diagonal in a few steps that are n wide.

    At level l, every row subtracts multiples of the rows 2^l before and after it. Hockney and
    Jesshope (1981), Parallel Computers.
    """

    multiples: Array  # (levels, 2, n)
    diagonal: Array  # (n,)

    @classmethod
    def of(cls, bands: Array) -> "CyclicReduction":
        """From the lower, main and upper diagonals (3, n)."""
        lower, diagonal, upper = bands
        multiples = []
        for level in range(min((len(diagonal) - 1).bit_length(), _LEVELS)):
            above, below = _neighbours(jnp.stack([lower, diagonal, upper], 1), 2**level, fill=1.0)
            a, b = lower / above[:, 1], upper / below[:, 1]
            diagonal = diagonal - a * above[:, 2] - b * below[:, 0]
            lower, upper = -a * above[:, 0], -b * below[:, 2]
            multiples.append([a, b])
        return cls(jnp.array(multiples), diagonal)

    def solve(self, rhs: Array) -> Array:
        """The solution (n, k)."""
        for level, (a, b) in enumerate(self.multiples[..., None]):
            above, below = _neighbours(rhs, 2**level, fill=0.0)
            # Fused into the next level, each entry would be worked out three times.
            rhs = lax.optimization_barrier(rhs - a * above - b * below)
        return rhs / self.diagonal[:, None]


def _neighbours(rows: Array, distance: int, fill: float) -> tuple[Array, Array]:
    """rows[i - distance] and rows[i + distance] for every i, with `fill` beyond the ends."""
    padded = jnp.pad(rows, [(distance, distance), (0, 0)], constant_values=fill)
    return padded[: len(rows)], padded[2 * distance :]


class System(NamedTuple):
    """The equations for the slopes on a grid of n ≥ 4 points."""

    weights: Array  # (2, n): of the rises to the left and right of each point
    factors: Thomas | CyclicReduction

    @classmethod
    def on(cls, grid: Array) -> "System":
        """Each row is divided by the width of its two cells."""
        left, right = _beside_points(jnp.diff(grid))
        before, after = right / (left + right), left / (left + right)
        row = np.arange(len(grid))

        def rows(first: ArrayLike, inner: ArrayLike, last: ArrayLike) -> Array:
            return jnp.where(row == 0, first, jnp.where(row == row[-1], last, inner))

        bands = [rows(0.0, before, 1.0), rows(before, 2.0, after), rows(1.0, after, 0.0)]
        on_left = rows((2 + after) * before, 3 * before, before**2) / left
        on_right = rows(after**2, 3 * after, (2 + before) * after) / right
        solver = CyclicReduction if _profile.device_profile().cyclic_reduction else Thomas
        return cls(jnp.stack([on_left, on_right]), solver.of(jnp.stack(bands)))

    def slopes(self, rises: Array) -> Array:
        """The slopes (n, k) of k splines, from their rises (n - 1, k)."""
        (left, right), (on_left, on_right) = _beside_points(rises), self.weights[..., None]
        return self.factors.solve(on_left * left + on_right * right)


def _beside_points(cells: Array) -> tuple[Array, Array]:
    """The rows of `cells` (n - 1, ...) to the left and right of each point.

    An end takes those of its neighbour.
    """
    left, right = (jnp.concatenate([x[:1], x, x[-1:]]) for x in (cells[:-1], cells[1:]))
    return left, right


def slope_matrix(grid: Array) -> Array:
    """The matrix (n, n - 1) that turns rises into slopes, for n ≥ 2 points."""
    h = jnp.diff(grid)
    if len(grid) > 3:
        system = System.on(grid)
        return system.slopes(jnp.eye(len(h), dtype=system.weights.dtype))
    chords = jnp.diag(1 / h)  # the spline is the line or the parabola through the points
    return chords[0] + (2 * (grid - grid[0]) - h[0])[:, None] * (chords[-1] - chords[0]) / h.sum()
