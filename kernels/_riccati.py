"""The discounted linear regulator with equality constraints.

For states s (n,), choices u (m,) and w = (s, u), maximise Σ βᵗ w'Qw / 2 subject to s' = M w and
G w = 0. The value is s'Ps / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _implicit, _linalg, _stein
from ._iteration import iterate

_MOST_DOUBLINGS = 40
_TERMINAL = -1.37  # any concave terminal value leads to the stabilising solution


class Regulator(NamedTuple):
    """Q (n + m, n + m), M (n, n + m), G (k, n + m) and β. A row of zeros in G is no constraint.

    `unit` (n + m,) holds units for w in which no entry of Q is far above one.
    """

    hessian: Array
    motion: Array
    constraints: Array
    discount: Array
    unit: Array


class Regulated(NamedTuple):
    """P (n, n), the slopes in s of u (m, n) and of the multipliers (k, n), and how it went."""

    value: Array
    choices: Array
    multipliers: Array
    ok: Array
    doublings: Array


def solve_regulator(problem: Regulator, damping: float | Array = 0.0) -> Regulated:
    """The solution of the Riccati equation under which βᵗ s's vanishes, differentiably.

    It is a maximum only if `curvature` is negative. `damping` charges for the square of each
    choice, in its `unit`, which picks the smallest among equally good rules.
    """
    n, unit = len(problem.motion), problem.unit
    scaled, rows = _rescale(problem)
    charge = damping * jnp.diag(jnp.arange(len(unit)) >= n).astype(unit.dtype)
    scaled = scaled._replace(hessian=scaled.hessian - charge)

    def residual(value: Array, problem: Regulator) -> Array:
        return value - improve(value, problem)[0]

    def stein(_: Callable, rhs: Array, value: Array, problem: Regulator) -> Array:
        gain = improve(value, problem)[1]
        closed = problem.motion[:, :n] + problem.motion[:, n:] @ gain[: len(unit) - n]
        return _stein.solve_stein(problem.discount * closed.T, closed, rhs)

    value, ok, doublings = _double(lax.stop_gradient(scaled))
    if n:
        value = _implicit.implicit(residual, value, scaled, stein)
    value, gain, _ = improve(value, scaled)
    choices, multipliers = jnp.split(gain / unit[:n], [len(unit) - n])
    return Regulated(
        value / jnp.outer(unit[:n], unit[:n]),
        unit[n:, None] * choices,
        rows[:, None] * multipliers,
        ok & jnp.isfinite(gain).all(),
        doublings,
    )


def curvature(problem: Regulator) -> Array:
    """The objective's Hessians (2, n + m, n + m) along feasible paths that persist, and alternate.

    They are in `unit`, with the eigenvalue -1 in directions that are not feasible. A maximum needs
    both to be negative semidefinite. If the Riccati equation has a solution, the signs are the
    same at every frequency, so that is also sufficient.
    """
    (hessian, motion, constraints, discount, _), _ = _rescale(problem)
    n, size = motion.shape
    identity = np.eye(size, dtype=hessian.dtype)
    signs = np.array([1, -1], hessian.dtype)[:, None, None]
    rows = jnp.sqrt(discount) * motion - signs * identity[:n]
    rows = jnp.concatenate([rows, jnp.broadcast_to(constraints, (2, *constraints.shape))], axis=1)
    return on_null_space(hessian, rows)


def on_null_space(hessian: Array, rows: Array) -> Array:
    """`hessian` (..., n, n) where `rows` (k, m, n) vanish, with the eigenvalue -1 elsewhere."""
    identity = np.eye(rows.shape[-1], dtype=rows.dtype)
    rows *= _linalg.reciprocal(jnp.abs(rows).max(axis=2, keepdims=True))
    ridge = 10 * jnp.finfo(rows.dtype).eps * np.eye(rows.shape[1], dtype=rows.dtype)
    barred = rows.mT @ jax.vmap(_linalg.solve)(rows @ rows.mT + ridge, rows)
    return (identity - barred) @ hessian @ (identity - barred) - barred


def is_below(matrix: Array, margin: float) -> Array:
    """Whether all eigenvalues of each symmetric `matrix` (..., n, n) are below `margin`."""
    n = matrix.shape[-1]

    def eliminate(k: Array, rest: Array) -> Array:
        row = rest[..., k, :]
        ratio = row / jnp.where(row[..., k] > 0, row[..., k], jnp.nan)[..., None]
        return rest - row[..., None] * ratio[..., None, :]

    rest = lax.fori_loop(0, n, eliminate, margin * np.eye(n, dtype=matrix.dtype) - matrix)
    return ~jnp.isnan(rest[..., 0, 0])  # every pivot was positive


def _rescale(problem: Regulator) -> tuple[Regulator, Array]:
    """The problem in its units, and the factor (k,) on each constraint."""
    hessian, motion, constraints, discount, unit = problem
    rows = _linalg.reciprocal(jnp.abs(constraints * unit).max(axis=1))
    return Regulator(
        hessian * jnp.outer(unit, unit),
        motion * unit / unit[: len(motion), None],
        rows[:, None] * constraints * unit,
        discount,
        jnp.ones_like(unit),
    ), rows


def improve(value: Array, problem: Regulator) -> tuple[Array, Array, Array]:
    """One Bellman step from P.

    Returns the new P, and the slopes of the choices and multipliers (m + k, n) in s and in a
    price paid for each next state.
    """
    hessian, motion, constraints, discount, _ = problem
    n, total = len(motion), hessian + discount * motion.T @ value @ motion
    absent = jnp.diag(~constraints.any(axis=1)).astype(total.dtype)
    system = jnp.block([[total[n:, n:], constraints[:, n:].T], [constraints[:, n:], absent]])
    by_state = jnp.vstack([total[n:, :n], constraints[:, :n]])
    by_price = jnp.pad(motion[:, n:].T, ((0, len(constraints)), (0, 0)))
    gain, priced = jnp.split(-_linalg.solve(system, jnp.hstack([by_state, by_price])), 2, axis=1)
    improved = total[:n, :n] + by_state.T @ gain
    return (improved + improved.T) / 2, gain, priced


def _double(problem: Regulator) -> tuple[Array, Array, Array]:
    """P, whether it converged, and the steps taken, each of which doubles the horizon.

    P less the terminal value solves X = H + T'X (I - G X)⁻¹ T. Anderson (1978), "Second-order
    convergent algorithms for the steady-state Riccati equation".
    """
    n, size = problem.motion.shape
    identity = jnp.eye(n, dtype=problem.hessian.dtype)
    small = float(jnp.finfo(identity.dtype).eps) ** 0.6
    value, gain, priced = improve(_TERMINAL * identity, problem)
    on_choices = problem.motion[:, n:]
    T = jnp.sqrt(problem.discount) * (problem.motion[:, :n] + on_choices @ gain[: size - n])
    G = problem.discount * on_choices @ priced[: size - n]

    def unfinished(matrices: Array) -> Array:
        return jnp.abs(matrices[0]).max(initial=0.0) > small

    def double(matrices: Array, _: Array) -> Array:
        T, G, H = matrices
        WT, WG = jnp.split(_linalg.solve(identity - G @ H, jnp.hstack([T, G])), 2, axis=1)
        return jnp.stack([T @ WT, G + T @ WG @ T.T, H + T.T @ H @ WT])

    start = jnp.stack([T, G, value - _TERMINAL * identity])
    (T, _, H), steps = iterate(double, start, unfinished, _MOST_DOUBLINGS)
    return H + _TERMINAL * identity, jnp.abs(T).max(initial=0.0) <= small, steps
