"""Matrix-free linear solves, by restarted GMRES (Saad and Schultz 1986)."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from . import _profile
from ._indexing import slice_at

Tree = TypeVar("Tree")


class Solved(NamedTuple, Generic[Tree]):
    """`error` is |b - A x| / |b|, and `iterations` counts products with A."""

    x: Tree
    ok: Array
    error: Array
    iterations: Array


class _Arnoldi(NamedTuple):
    """The orthonormal rows V of `basis` that are `filled`, with A V[:-1]ᵀ = Vᵀ H.

    The first is the residual, whose length is `start`. The best step has the coordinates
    `start` H⁺ e₁, and leaves the part of `start` e₁ that is normal to H's columns.
    """

    filled: Array
    basis: Array
    start: Array
    inverse: Array  # H⁺
    normal: Array


def gmres(
    times: Callable[[Tree], Tree],
    rhs: Tree,
    *,
    tolerance: ArrayLike,
    restart: int = 40,
    max_iterations: ArrayLike = 2000,
) -> Solved[Tree]:
    """Solve `times`(x) = `rhs`, two pytrees of one structure. Not differentiable.

    `times` is traced once: the first product of each cycle gives the true residual.
    """
    b, unflatten = ravel_pytree(rhs)
    size = jnp.linalg.norm(b)
    b = b / jnp.where(size > 0, size, 1.0)
    m = max(min(restart, b.size), 1)

    def cycle(outer: tuple) -> tuple:
        x, _, used, _ = outer

        def extend(s: _Arnoldi) -> _Arnoldi:
            j, last = s.filled, slice_at(s.basis, jnp.maximum(s.filled - 1, 0), keepdims=False)
            w = ravel_pytree(times(unflatten(jnp.where(j == 0, x, last))))[0]
            w, column = _orthogonalize(s.basis, j, jnp.where(j == 0, b - w, w))
            length = jnp.linalg.norm(w)
            w /= jnp.where(length > 0, length, 1.0)
            basis = lax.dynamic_update_index_in_dim(s.basis, w, j, 0, allow_negative_indices=False)
            start = jnp.where(j == 0, length, s.start)
            return _Arnoldi(j + 1, basis, start, *_with_column(s, column, length))

        def unfinished(s: _Arnoldi) -> Array:
            # Aim below the tolerance, so that rounding does not force another cycle.
            j, error = s.filled, jnp.abs(s.start * s.normal[0])
            goal = jnp.where(j == 1, 1.0, 0.5) * tolerance
            return (j == 0) | ((j <= m) & (error > goal) & (used + j < max_iterations))

        shapes = (m + 1, b.size), (), (m + 1, m + 1), (m + 1,)
        empty = _Arnoldi(jnp.int32(0), *(jnp.zeros(shape, b.dtype) for shape in shapes))
        s = lax.while_loop(unfinished, extend, empty)
        return x + s.start * s.inverse[:, 0] @ s.basis, s.start, used + s.filled, s.filled > 1

    first = jnp.zeros_like(b), jnp.ones((), b.dtype), jnp.int32(0), jnp.array(True)
    x, error, used, _ = lax.while_loop(lambda outer: outer[-1], cycle, first)
    return Solved(unflatten(size * x), error <= tolerance, error, used)


def _orthogonalize(basis: Array, filled: Array, w: Array) -> tuple[Array, Array]:
    """`w` less its parts along the first `filled` rows of `basis`, and the sizes of those parts.

    Classical Gram-Schmidt takes the whole basis at once, twice over to undo rounding. The modified
    one takes a step for each row, but reads only those that are filled, and only once.
    """

    def subtract(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, parts = carry
        row = slice_at(basis, i, keepdims=False)
        part = row @ w
        return w - part * row, jnp.where(jnp.arange(len(parts)) == i, part, parts)

    if len(w) > _profile.device_profile().orthogonalize_at_once:
        return lax.fori_loop(0, filled, subtract, (w, jnp.zeros(len(basis), w.dtype)))
    first = basis @ w
    w = w - first @ basis
    second = basis @ w
    return w - second @ basis, first + second


def _with_column(s: _Arnoldi, column: Array, length: Array) -> tuple[Array, Array]:
    """`inverse` and `normal`, once H has gained this `column`, with `length` beneath it.

    Greville (1960), "Some applications of the pseudoinverse of a matrix".
    """
    j, rows = s.filled, jnp.arange(len(column), dtype=s.filled.dtype)
    along = jnp.where(j == 0, 1.0, s.normal @ column)
    size = jnp.where(j == 0, 1.0, jnp.sqrt(along**2 + length**2))
    outside = jnp.where(rows == j, length, along * s.normal) / size**2  # of H's span
    inverse = s.inverse + ((rows == j - 1) - s.inverse @ column)[:, None] * outside
    return inverse, jnp.where(rows == j, along, -length * s.normal) / size


def solve(
    times: Callable[[Tree], Tree],
    rhs: Tree,
    *,
    tolerance: float | None = None,
    restart: int = 40,
    max_iterations: int = 2000,
    smoothing: int = 0,
) -> Tree:
    """Solve `times`(x) = `rhs`, differentiably in both modes. NaN if GMRES does not converge.

    The default relative tolerance is 2e-10 in float64 and 5e-5 in float32. If `times` is x - P x
    with P's roots in the unit disc, so many `smoothing` steps of (I + P) / 2 precondition it.
    """

    def smoothed(product: Callable[[Tree], Tree], b: Tree) -> Tree:
        def step(_: Array, x: Tree) -> Tree:
            return jax.tree.map(lambda x, b, image: x + (b - image) / 2, x, b, product(x))

        return lax.fori_loop(0, smoothing, step, b) if smoothing else b

    def iterate(product: Callable[[Tree], Tree], b: Tree) -> Tree:
        goal = tolerance or float(jnp.finfo(ravel_pytree(b)[0].dtype).eps) ** 0.62
        found = gmres(
            lambda x: product(smoothed(product, x)),
            b,
            tolerance=goal,
            restart=restart,
            max_iterations=max_iterations,
        )
        return jax.tree.map(lambda x: jnp.where(found.ok, x, jnp.nan), smoothed(product, found.x))

    return lax.custom_linear_solve(times, rhs, iterate, iterate)
