"""Motion on a grid by lotteries, beside an exogenous Markov chain, and its linear systems.

A state is (e, i): a state of the chain and a point of the grid. In one step the chain moves,
and then point i goes to a few others with given weights. Young (2010), "Solving the incomplete
markets model with aggregate uncertainty using the Krusell-Smith algorithm and non-stochastic
simulations".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from . import _krylov
from ._profile import device_profile
from ._trees import choose

_COARSE_STATES = 96
# The plain steps for each search direction double every few directions, up to a limit.
_DOUBLE_EVERY, _MOST_DOUBLINGS = 8, 4
_MEMORY = 20


class Lottery(NamedTuple):
    """State (e, i) goes to points `cell` and `cell + 1` with weights `low` and `high`.

    Each is (branches, n_e, n). Branches add up, and the weights need not sum to one.
    """

    cell: Array
    low: Array
    high: Array

    def scaled(self, factor: ArrayLike) -> "Lottery":
        """The same moves, with every weight times `factor`."""
        return Lottery(self.cell, self.low * factor, self.high * factor)


def locate(grid: Array, x: ArrayLike) -> tuple[Array, Array]:
    """The cell i and share t with x = (1 - t) grid[i] + t grid[i + 1]. The grid may hold ties.

    Outside the grid i is the nearest cell. On a CPU the bisection stays a loop: unrolled, XLA
    repeats all earlier halvings inside each later one.
    """
    points, sought, last = lax.stop_gradient(grid), lax.stop_gradient(jnp.asarray(x)), len(grid) - 2
    halvings = last.bit_length()

    def halve(done: Array, cell: Array) -> Array:
        ahead = jnp.minimum(cell + (1 << (halvings - 1 - done)).astype(cell.dtype), last)
        return jnp.where(take(points, ahead) <= sought, ahead, cell)

    if sought.size == 1:
        cell = (points[1:-1] <= sought[..., None]).sum(axis=-1, dtype=jnp.int32)
    else:
        first = jnp.zeros(sought.shape, jnp.int32)
        cell = lax.fori_loop(0, halvings, halve, first, unroll=device_profile().unroll)
    left = take(grid, cell)
    width = take(grid, cell + 1) - left
    return cell, (x - left) / jnp.where(width > 0, width, 1e-30)


def between(grid: Array, x: Array) -> Lottery:
    """The lottery over the two neighbours in `grid` whose mean is `x`."""
    cell, share = locate(grid, x)
    return Lottery(cell, 1 - share, share)


def _flat_cells(lottery: Lottery) -> Array:
    _, n_e, n = lottery.cell.shape
    return lottery.cell + n * jnp.arange(n_e, dtype=lottery.cell.dtype)[:, None]


def pull(lottery: Lottery, values: Array) -> Array:
    """The weighted sum of `values` (n_e, n) over each state's destinations."""
    cells, flat = _flat_cells(lottery), values.ravel()
    terms = lottery.low * take(flat, cells) + lottery.high * take(flat, cells + 1)
    return sum(terms[1:], terms[0])


def push(lottery: Lottery, mass: Array) -> Array:
    """Where `mass` (n_e, n) ends up. This is the transpose of `pull`."""
    pairs = jnp.stack([(lottery.low * mass).ravel(), (lottery.high * mass).ravel()], axis=1)
    total = lax.scatter_add(
        jnp.zeros(mass.size, pairs.dtype),
        _flat_cells(lottery).reshape(-1, 1),
        pairs,
        lax.ScatterDimensionNumbers((1,), (), (0,)),
        mode="promise_in_bounds",
    )
    return total.reshape(mass.shape)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for an index known to be in range, which is faster."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Motion(NamedTuple):
    """The operator T x = moves @ (pull(lottery, x) - drain * x[:, 0]) on arrays (n_e, n).

    With a `drain` equal to the sum of the weights, T sends whatever is constant along the grid
    to zero. That removes the unit roots of a Markov chain and keeps its other roots.
    """

    lottery: Lottery
    moves: Array
    drain: ArrayLike = 0.0

    def backward(self, x: Array) -> Array:
        """T x."""
        return self.moves @ (pull(self.lottery, x) - self.drain * x[:, :1])

    def forward(self, x: Array) -> Array:
        """Tᵀ x."""
        moved = self.moves.T @ x
        drained = self.drain * moved.sum(axis=1, keepdims=True)
        return push(self.lottery, moved) - jnp.where(jnp.arange(x.shape[1]) == 0, drained, 0.0)


def _hats(n: int, n_e: int, dtype: jnp.dtype) -> Array:
    """Linear interpolation (n, m) from a coarse grid."""
    m = min(n, max(_COARSE_STATES // n_e, 6))
    place = np.linspace(0, m - 1, n)
    return jnp.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(m)), 0.0), dtype)


class Coarse(NamedTuple):
    """The LU `factors` of a matrix whose rows are put in this `order`."""

    factors: Array
    order: Array

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Solve with the matrix, or with its transpose."""
        lower = partial(solve_triangular, self.factors, lower=True, unit_diagonal=True)
        upper = partial(solve_triangular, self.factors)
        if transposed:
            return jnp.zeros_like(rhs).at[self.order].set(lower(upper(rhs, trans=1), trans=1))
        return upper(lower(take(rhs, self.order)))


def coarsen(motion: Motion) -> Coarse:
    """I - T, projected on a coarse grid by Galerkin's method."""
    (cell, low, high), moves, drain = motion
    _, n_e, n = cell.shape
    hats = _hats(n, n_e, low.dtype)
    terms = low[..., None] * take(hats, cell) + high[..., None] * take(hats, cell + 1)
    terms = jnp.swapaxes(sum(terms[1:], terms[0]) - drain * hats[0], 0, 1)
    blocks = (hats.T @ terms.reshape(n, -1)).reshape(hats.shape[1], n_e, -1)
    same = jnp.eye(n_e, dtype=low.dtype)[:, None, :, None] * (hats.T @ hats)[:, None, :]
    size = n_e * hats.shape[1]
    factors, _, order = lax.linalg.lu((same - moves[:, None, :, None] * blocks).reshape(size, size))
    return Coarse(factors, order)


class _Search(NamedTuple):
    x: Array
    residual: Array
    directions: Array  # the last few
    images: Array  # of those under I - T, which are orthonormal
    directions_tried: Array


def iterate(
    motion: Motion,
    rhs: Array,
    *,
    tolerance: ArrayLike,
    forward: bool = False,
    factors: Coarse | None = None,
    max_iterations: int = 64,
) -> _krylov.Solved:
    """Solve x = T x + `rhs`, or x = Tᵀ x + `rhs` if `forward`. Not differentiable.

    Each search direction comes from two grids: a direct solve on a coarse one takes out the
    slow, smooth modes, and plain steps take out the rough ones. So the cost is linear in the
    grid, however slowly the chain mixes. Where the coarse grid misses a long, steady drift, more
    plain steps make up for it. Directions are combined by conjugate residuals (Eisenstat, Elman
    and Schultz 1983), which unlike GMRES may change its preconditioner as it goes.
    """
    profile, hats = device_profile(), _hats(rhs.shape[1], rhs.shape[0], rhs.dtype)
    factors = coarsen(motion) if factors is None else factors
    # XLA's product with a transpose is several times slower, so hide that these are transposes.
    spread, moved = lax.optimization_barrier((hats.T, motion.moves.T))
    step = motion._replace(moves=moved.T).forward if forward else motion.backward

    def smooth(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, rest = pair
        # The coarse solve leaves no mass in any state of the chain, so nothing to drain.
        return x + rest, push(motion.lottery, moved @ rest) if forward else step(rest)

    def coarse_solve(s: _Search) -> tuple[Array, Array]:
        b = s.residual.reshape(rhs.shape)
        rough = factors.solve((b @ hats).ravel(), forward).reshape(len(b), -1) @ spread
        return rough, b - rough + step(rough)

    def blocks(s: _Search) -> Array:
        return 1 << jnp.minimum(s.directions_tried // _DOUBLE_EVERY, _MOST_DOUBLINGS)

    def improve(s: _Search) -> _Search:
        steps = profile.smoothing_steps * blocks(s)
        return _follow(s, *lax.fori_loop(0, steps, smooth, coarse_solve(s)))

    def improve_by_block(carry: tuple) -> tuple:
        """The same steps, but a known number at a time, so that none waits for the host."""
        s, pair, taken = carry
        pair = choose(taken == 0, coarse_solve(s), pair)
        pair = lax.fori_loop(0, profile.smoothing_steps, smooth, pair, unroll=profile.unroll)
        ended = taken + 1 == blocks(s)
        return choose(ended, _follow(s, *pair), s), pair, jnp.where(ended, 0, taken + 1)

    def unfinished(s: _Search) -> Array:
        return (jnp.linalg.norm(s.residual) > tolerance) & (s.directions_tried < max_iterations)

    size = jnp.linalg.norm(rhs)
    unit = rhs.ravel() / jnp.where(size == 0, 1.0, size)
    empty = jnp.zeros((_MEMORY, rhs.size), rhs.dtype)
    first = _Search(jnp.zeros_like(unit), unit, empty, empty, jnp.int32(0))
    if profile.counted_blocks:
        start = first, (rhs, rhs), jnp.int32(0)
        last = lax.while_loop(lambda carry: unfinished(carry[0]), improve_by_block, start)[0]
    else:
        last = lax.while_loop(unfinished, improve, first)
    x, error = size * last.x.reshape(rhs.shape), jnp.linalg.norm(last.residual)
    return _krylov.Solved(x, error <= tolerance, error, last.directions_tried)


def _follow(s: _Search, direction: Array, rest: Array) -> _Search:
    """The step of least residual along a `direction` that by itself would leave `rest`."""
    direction, image = direction.ravel(), s.residual - rest.ravel()
    overlap = s.images @ image
    direction, image = direction - overlap @ s.directions, image - overlap @ s.images
    length = jnp.linalg.norm(image)
    direction, image = direction / length, image / length
    gain, slot = image @ s.residual, s.directions_tried % _MEMORY
    memory = s.directions.at[slot].set(direction), s.images.at[slot].set(image)
    return _Search(
        s.x + gain * direction, s.residual - gain * image, *memory, s.directions_tried + 1
    )


def solver(motion: Motion, *, forward: bool = False) -> Callable[..., Array]:
    """A function `solve(rhs, times=None)` like `iterate`, but differentiable in both modes.

    It gives NaN if it does not converge. Derivatives come from `times`, which computes x - T x,
    or else from `motion`. All calls share one factorisation.
    """
    fixed = lax.stop_gradient(motion)
    factors = coarsen(fixed)
    tolerance = float(jnp.finfo(motion.moves.dtype).eps) ** 0.64
    step = motion.forward if forward else motion.backward

    def run(way: bool, _: Callable, b: Array) -> Array:
        found = iterate(fixed, b, tolerance=tolerance, forward=way, factors=factors)
        return jnp.where(found.error <= 1000 * tolerance, found.x, jnp.nan)

    def solve(rhs: Array, times: Callable[[Array], Array] | None = None) -> Array:
        product = times or (lambda x: x - step(x))
        return lax.custom_linear_solve(
            product, rhs, partial(run, forward), partial(run, not forward)
        )

    return solve
