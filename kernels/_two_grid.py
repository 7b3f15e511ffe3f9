"""Solve x = T x + b or x = Tᵀ x + b for a `LawOfMotion` T, at a cost linear in the grid.

Each search direction comes from two grids: a direct solve on a coarse one takes out the slow,
smooth modes, and plain steps take out the rough ones, however slowly the chain mixes. Where the
coarse grid misses a long, steady drift, more plain steps make up for it. Directions are combined by
conjugate residuals (Eisenstat, Elman and Schultz 1983), which unlike GMRES may change its
preconditioner as it goes.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import _krylov, _lapack
from ._indexing import pick
from ._iteration import iterate
from ._lottery import LawOfMotion, add_branches, norm
from ._profile import device_profile
from ._trees import choose

T = TypeVar("T")

# The coarse system is factored as a dense matrix of about this size, unless that leaves an axis
# too few points to show the shape of a distribution.
_COARSE_STATES, _LEAST_COARSE_POINTS = 96, 6
_MOST_REPEATS = 12  # of the grid by discrete states, beyond which they are coarsened too
_SHIFT = 1e-10  # keeps the coarse system regular where some states are never left
# The plain steps for each search direction double every few directions, up to a limit.
_DOUBLE_EVERY, _MOST_DOUBLINGS = 8, 4
_MEMORY = 20  # directions
_MOST_FOLDED = 2**14  # entries of a constant, whose products XLA works out while compiling
# Exact solves aim at this power of machine epsilon, which rounding may make them miss by a factor.
_ACCURACY, _ROUNDING = 0.64, 1000


def _hats(motion: LawOfMotion) -> Array:
    """Multilinear interpolation (n, m) from a coarse grid."""
    shape = motion.lottery.shape
    repeats = motion.lottery.cell.shape[-1] // math.prod(shape)
    if repeats > _MOST_REPEATS:
        shape, repeats = (repeats, *shape), 1
    each = int((_COARSE_STATES // (repeats * len(motion.transition))) ** (1 / max(len(shape), 1)))

    def along(n: int) -> np.ndarray:
        m = min(n, max(each, _LEAST_COARSE_POINTS))
        return np.maximum(1 - np.abs(np.linspace(0, m - 1, n)[:, None] - np.arange(m)), 0.0)

    hats = reduce(np.kron, [np.eye(repeats), *map(along, shape)])
    # XLA would take seconds to fold products of a large constant.
    made = jnp.asarray(hats, motion.lottery.weights[0].dtype)
    return lax.optimization_barrier(made) if len(shape) > 1 or hats.size > _MOST_FOLDED else made


class Coarse(NamedTuple):
    """The LU `factors` of a matrix whose rows are put in this `order`."""

    factors: Array
    order: Array

    def solve(self, rhs: Array, transposed: bool) -> Array:
        """Solve with the matrix, or with its transpose."""
        lower = partial(_lapack.solve_triangular, self.factors, lower=True, unit_diagonal=True)
        upper = partial(_lapack.solve_triangular, self.factors)
        if transposed:
            return jnp.zeros_like(rhs).at[self.order].set(lower(upper(rhs, trans=1), trans=1))
        return upper(lower(pick(rhs, self.order)))


def coarsen(motion: LawOfMotion) -> Coarse:
    """I - T, projected on a coarse grid by Galerkin's method."""
    (lottery, transition, drain, refill), hats = motion, _hats(motion)
    _, n_e, n = lottery.cell.shape
    corners = zip(lottery.weights, lottery.offsets, strict=True)
    first, *others = (w[..., None] * pick(hats, lottery.cell + offset) for w, offset in corners)
    terms = sum(others, first)
    terms = jnp.swapaxes(add_branches(terms) - drain * hats[0], 0, 1)
    blocks = (hats.T @ terms.reshape(n, -1)).reshape(hats.shape[1], n_e, -1)
    same = jnp.eye(n_e, dtype=hats.dtype)[:, None, :, None] * (hats.T @ hats)[:, None, :]
    size = n_e * hats.shape[1]
    matrix = same - transition[:, None, :, None] * blocks
    matrix += _SHIFT * (drain == 0) * same
    if refill is not None:
        matrix += hats.sum(axis=0)[:, None, None] * (refill @ hats)
    factors, _, order = _lapack.lu(matrix.reshape(size, size))
    return Coarse(factors, order)


class _Search(NamedTuple):
    x: Array
    residual: Array
    error: Array  # the norm of that
    directions: Array  # the last few
    images: Array  # of those under I - T, which are orthonormal
    directions_tried: Array


def solve(
    motion: LawOfMotion,
    rhs: Array,
    *,
    tolerance: ArrayLike,
    forward: bool | Array = False,
    factors: Coarse | None = None,
    max_iterations: int = 64,
) -> _krylov.Solved:
    """Solve x = T x + `rhs`, or x = Tᵀ x + `rhs` if `forward`. Not differentiable."""
    profile, hats = device_profile(), _hats(motion)
    coarse = coarsen(motion) if factors is None else factors
    motion = motion._replace(lottery=motion.lottery.in_one_row())
    # XLA's product with a transpose is several times slower, so hide that these are transposes.
    spread, moved = lax.optimization_barrier((hats.T, motion.transition.T))

    def smooth(forward: bool, _: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, rest = pair
        # The coarse solve leaves no mass in any state of the chain, so nothing to drain.
        plain = forward and motion.refill is None
        return x + rest, motion.lottery.push(moved @ rest) if plain else step(forward, rest)

    def step(forward: bool, x: Array) -> Array:
        return motion._replace(transition=moved.T).push(x) if forward else motion.pull(x)

    def coarse_solve(forward: bool, s: _Search) -> tuple[Array, Array]:
        b = s.residual.reshape(rhs.shape)
        rough = coarse.solve((b @ hats).ravel(), forward).reshape(len(b), -1) @ spread
        return rough, b - rough + step(forward, rough)

    def blocks(s: _Search) -> Array:
        return 1 << jnp.minimum(s.directions_tried // _DOUBLE_EVERY, _MOST_DOUBLINGS)

    def direction(forward: bool, s: _Search) -> tuple[Array, Array]:
        steps = profile.smoothing_steps * blocks(s)
        return lax.fori_loop(0, steps, partial(smooth, forward), coarse_solve(forward, s))

    def improve(s: _Search, _: Array) -> _Search:
        return _follow(s, *_either_way(forward, direction, s))

    def search_by_block(forward: bool, first: _Search) -> _Search:
        """The same steps, but a known number at a time, so that none waits for the host."""

        def improve(carry: tuple, _: Array) -> tuple:
            s, pair, taken = carry
            pair = choose(taken == 0, coarse_solve(forward, s), pair)
            steps, plain = profile.smoothing_steps, partial(smooth, forward)
            pair = lax.fori_loop(0, steps, plain, pair, unroll=profile.unroll)
            ended = taken + 1 == blocks(s)
            return choose(ended, _follow(s, *pair), s), pair, jnp.where(ended, 0, taken + 1)

        start, most = (first, (rhs, rhs), jnp.int32(0)), max_iterations << _MOST_DOUBLINGS
        return iterate(improve, start, lambda carry: unfinished(carry[0]), most)[0][0]

    def unfinished(s: _Search) -> Array:
        return (s.error > tolerance) & (s.directions_tried < max_iterations)

    size = norm(rhs)
    scale, empty = jnp.where(size == 0, 1.0, size), jnp.zeros((_MEMORY, rhs.size), rhs.dtype)
    unit = rhs.ravel() / scale
    first = _Search(jnp.zeros_like(unit), unit, size / scale, empty, empty, jnp.int32(0))
    if profile.counted_blocks:
        last = _either_way(forward, search_by_block, first)
    else:
        last = iterate(improve, first, unfinished, max_iterations)[0]
    x = size * last.x.reshape(rhs.shape)
    return _krylov.Solved(x, last.error <= tolerance, last.error, last.directions_tried)


def _either_way(forward: bool | Array, f: Callable[[bool, _Search], T], s: _Search) -> T:
    if isinstance(forward, bool):
        return f(forward, s)
    return lax.cond(forward, partial(f, True), partial(f, False), s)


def _follow(s: _Search, direction: Array, rest: Array) -> _Search:
    """The step of least residual along a `direction` that by itself would leave `rest`."""
    direction, image = direction.ravel(), s.residual - rest.ravel()
    overlap = s.images @ image
    direction, image = direction - overlap @ s.directions, image - overlap @ s.images
    # One product of matrices compiles in a quarter of the time of two sums.
    pair = jnp.stack([image, s.residual])
    square, along = (pair @ pair.T)[0]
    length, slot = jnp.sqrt(square), s.directions_tried % _MEMORY
    direction, image, gain = direction / length, image / length, along / length
    kept = (s.directions, direction), (s.images, image)
    directions, images = (lax.dynamic_update_index_in_dim(*pair, slot, 0) for pair in kept)
    x, residual = s.x + gain * direction, s.residual - gain * image
    error = norm(residual.reshape(rest.shape))
    return _Search(x, residual, error, directions, images, s.directions_tried + 1)


def accuracy(rhs: Array) -> float:
    """The tolerance of a solve that is to be as good as a direct one."""
    return float(jnp.finfo(rhs.dtype).eps) ** _ACCURACY


def if_accurate(found: _krylov.Solved) -> Array:
    """The result of such a solve, or NaN if it did not converge."""
    return jnp.where(found.error <= _ROUNDING * accuracy(found.x), found.x, jnp.nan)


def solver(motion: LawOfMotion, *, forward: bool = False) -> Callable[..., Array]:
    """A function of `(rhs, times=None)` like `solve`, but differentiable in both modes.

    It gives NaN if it does not converge. Derivatives come from `times`, which computes x - T x,
    or else from `motion`. All calls share one factorisation.
    """
    fixed = lax.stop_gradient(motion)
    factors = coarsen(fixed)
    step = motion.push if forward else motion.pull

    def run(way: bool, _: Callable, b: Array) -> Array:
        return if_accurate(solve(fixed, b, tolerance=accuracy(b), forward=way, factors=factors))

    def differentiable(rhs: Array, times: Callable[[Array], Array] | None = None) -> Array:
        product = times or (lambda x: x - step(x))
        return lax.custom_linear_solve(
            product, rhs, partial(run, forward), partial(run, not forward)
        )

    return differentiable
