"""Matrix-free linear solves, by restarted GMRES (Saad and Schultz 1986)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from . import _profile


class Solved(NamedTuple):
    """`error` is |b - A x| / |b|, and `iterations` counts products with A."""

    x: Any
    ok: Array
    error: Array
    iterations: Array


def gmres(
    times: Callable[[Any], Any],
    rhs: Any,
    *,
    tolerance: ArrayLike,
    restart: int = 40,
    max_iterations: ArrayLike = 2000,
) -> Solved:
    """Solve `times`(x) = `rhs`, two pytrees of one structure. Not differentiable.

    `times` is traced once: the first product of each cycle gives the true residual.
    """
    b, unflatten = ravel_pytree(rhs)
    size = jnp.linalg.norm(b)
    b = b / jnp.where(size > 0, size, 1.0)
    m = max(min(restart, b.size), 1)
    identity = jnp.eye(m + 1, dtype=b.dtype)

    def cycle(outer: tuple) -> tuple:
        x, _, used, _ = outer

        def extend(inner: tuple) -> tuple:
            j, basis, triangle, rotation, _ = inner
            w = ravel_pytree(times(unflatten(jnp.where(j == 0, x, basis[j - 1]))))[0]
            w, column = _orthogonalize(basis, j, jnp.where(j == 0, b - w, w))
            length = jnp.linalg.norm(w)
            basis = basis.at[j].set(w / jnp.where(length > 0, length, 1.0))
            column = column.at[j].set(length)
            rotation = jnp.where(j == 0, rotation, _rotate(rotation, rotation @ column, j))
            triangle = triangle.at[:, j].set(rotation @ column)
            return j + 1, basis, triangle, rotation, jnp.abs(triangle[0, 0] * rotation[j, 0])

        def unfinished(inner: tuple) -> Array:
            # Aim below the tolerance, so that rounding does not force another cycle.
            j, error = inner[0], inner[-1]
            goal = jnp.where(j == 1, 1.0, 0.5) * tolerance
            return (j == 0) | ((j <= m) & (error > goal) & (used + j < max_iterations))

        empty = jnp.zeros((m + 1, b.size), b.dtype)
        first = jnp.int32(0), empty, 0 * identity, identity, jnp.ones((), b.dtype)
        j, basis, triangle, rotation, _ = lax.while_loop(unfinished, extend, first)
        filled = jnp.arange(m) < j - 1
        square = jnp.where(filled, triangle[:m, 1:], identity[:m, :m])
        step = solve_triangular(square, jnp.where(filled, triangle[0, 0] * rotation[:m, 0], 0.0))
        return x + jnp.append(step, 0) @ basis, triangle[0, 0], used + j, j > 1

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
        part = basis[i] @ w
        return w - part * basis[i], parts.at[i].set(part)

    if len(w) > _profile.device_profile().orthogonalize_at_once:
        return lax.fori_loop(0, filled, subtract, (w, jnp.zeros(len(basis), w.dtype)))
    first = basis @ w
    w = w - first @ basis
    second = basis @ w
    return w - second @ basis, first + second


def _rotate(rotation: Array, column: Array, j: Array) -> Array:
    """`rotation`, followed by the Givens rotation that clears entry j of `column`."""
    length = jnp.hypot(column[j - 1], column[j])
    cos, sin = column[j - 1] / length, column[j] / length
    upper, lower = rotation[j - 1], rotation[j]
    return rotation.at[j - 1].set(cos * upper + sin * lower).at[j].set(cos * lower - sin * upper)


def solve(
    times: Callable[[Any], Any],
    rhs: Any,
    *,
    tolerance: float | None = None,
    restart: int = 40,
    max_iterations: int = 2000,
    smoothing: int = 0,
) -> Any:
    """Solve `times`(x) = `rhs`, differentiably in both modes. NaN if GMRES does not converge.

    The default relative tolerance is 2e-10 in float64 and 5e-5 in float32. If `times` is x - P x
    with P's roots in the unit disc, so many `smoothing` steps of (I + P) / 2 precondition it.
    """

    def smoothed(product: Callable[[Any], Any], b: Any) -> Any:
        def step(_: Array, x: Any) -> Any:
            return jax.tree.map(lambda x, b, image: x + (b - image) / 2, x, b, product(x))

        return lax.fori_loop(0, smoothing, step, b) if smoothing else b

    def iterate(product: Callable[[Any], Any], b: Any) -> Any:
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
