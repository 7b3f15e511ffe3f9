"""The part of a linear system that never dies out."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _lapack, _linalg
from ._covariance import accumulated
from ._implicit import implicit
from ._iteration import iterate
from ._stein import solve_stein

_GAP = 5e-7  # a root this near the unit circle is a unit root
_QUICK_SQUARINGS = 20  # 2²⁰ periods halve any root that is smaller
_SQUARINGS = 28  # enough to part roots that are 1e-7 from the dividing circle
_WIDER = 200  # rounding splits a triple root into three, up to this many gaps from the circle


def dies_out(matrix: Array) -> Array:
    """A quick proof that `matrix` (n, n) has no unit root: some power has a norm below 1/2."""

    def small(power: Array) -> Array:
        return (power**2).sum() < 0.25

    start = lax.stop_gradient(matrix)
    return small(iterate(lambda a, _: a @ a, start, lambda a: ~small(a), _QUICK_SQUARINGS)[0])


def unit_root_projector(matrix: Array) -> Array:
    """A projector V (n, n) onto the invariant subspace of the unit roots of `matrix` A.

    A V = V A V, and (I - V) A is stable. Roots may be complex or repeated. V is zero if A is
    stable. It is orthogonal, but its derivative holds the null space fixed.
    """
    fixed = _orthogonal_projector(lax.stop_gradient(matrix))
    return implicit(_leak, fixed, (matrix, fixed), _solve_leak)


def unit_root_part(matrix: Array, loading: Array) -> Array:
    """The projection on the unit roots of `matrix` (n, n), along its stable ones.

    It is found in the units that shocks with this `loading` (n, k) soon give the states.
    """
    size = jnp.sqrt(jnp.abs(jnp.diag(accumulated(*lax.stop_gradient((matrix, loading)), 3)[1])))
    size = jnp.where(size > jnp.finfo(size.dtype).eps ** 0.75 * size.max(initial=0.0), size, 1.0)
    scaled, identity = matrix * size / size[:, None], jnp.eye(len(matrix), dtype=matrix.dtype)
    right, left = jax.vmap(unit_root_projector)(jnp.stack([scaled, scaled.T]))
    return size[:, None] * _linalg.solve(left.T + identity - right, left.T) / size


def spectral_projector(a: Array, b: Array, gap: float, needed: ArrayLike = True) -> Array:
    """The orthogonal projector onto the subspace of the roots of a v = λ b v with |λ| > 1 - `gap`.

    It squares the pencil until that subspace is the null space of its b. Powers of b⁻¹ a would lose
    a Jordan block to rounding. Bai, Demmel and Gu (1997), "An inverse free parallel spectral divide
    and conquer algorithm".

    If the subspaces on the two sides all but meet, the circle runs through a repeated root that
    rounding has split. The gap is then widened. A batch in which none is `needed` skips the loops.
    """
    n, eps = len(a), float(jnp.finfo(a.dtype).eps)

    def square(_: Array, pencil: tuple[Array, Array]) -> tuple[Array, Array]:
        a, b = pencil
        q = _lapack.qr(jnp.concatenate([b, -a]), "complete")[0]
        return q[:n, n:].T @ a, q[n:, n:].T @ b

    def divide(_: tuple[Array, Array], tries: Array) -> tuple[Array, Array]:
        radius = 1 - gap * jnp.where(tries == 0, 1, _WIDER).astype(a.dtype)
        squared = lax.fori_loop(0, _SQUARINGS, square, (a / radius, b))
        q = _lapack.qr(jnp.hstack(squared).T)[0]
        angle = _lapack.svd(q[:n] + q[n:], compute_uv=False).min(initial=1.0)
        count = (q[n:] ** 2).sum()  # of the roots inside, once the squares have converged
        return q[n:], (angle < eps**0.4) | (jnp.abs(count - count.round()) > eps**0.5)

    rows = iterate(divide, (jnp.zeros_like(a), jnp.asarray(needed)), lambda last: last[1], 2)[0][0]
    sizes, vectors = _lapack.eigh(rows @ rows.T)
    return (vectors * (sizes < 0.5)) @ vectors.T


def _orthogonal_projector(matrix: Array) -> Array:
    stable = dies_out(matrix) | ~jnp.isfinite(matrix).all()

    def divide() -> Array:
        return spectral_projector(matrix, jnp.eye(len(matrix), dtype=matrix.dtype), _GAP, ~stable)

    return lax.cond(stable, lambda: jnp.zeros_like(matrix), divide)


def _leak(projector: Array, args: tuple[Array, Array]) -> Array:
    """(I - V) A V, which is zero if the range of V is invariant."""
    moved = args[0] @ projector
    return moved - projector @ moved


def _solve_leak(_: object, rhs: Array, projector: Array, args: tuple[Array, Array]) -> Array:
    """Solve the Sylvester equation (I - V) A dV - dV A V = rhs."""
    matrix, fixed = args
    identity = jnp.eye(len(matrix))
    undo = _linalg.inverse(fixed @ matrix @ projector + identity - fixed)
    return solve_stein((identity - projector) @ matrix @ (identity - fixed), undo, -rhs @ undo)
