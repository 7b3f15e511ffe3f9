"""The Stein (discrete Sylvester) equation."""

import jax.numpy as jnp
from jax import Array, lax

_MOST_DOUBLINGS = 50


def solve_stein(left: Array, right: Array, constant: Array) -> Array:
    """Solve X = A X B + C for `left` A (m, m), `right` B (n, n) and `constant` C (m, n).

    Sums Aᵏ C Bᵏ by doubling, which needs ρ(A) ρ(B) < 1; otherwise the result is NaN. It is
    differentiable in both modes. Smith (1968), "Matrix equation XA + BX = C".
    """
    if constant.size == 0:
        return constant
    return lax.custom_linear_solve(
        lambda x: x - left @ x @ right,
        constant,
        solve=lambda _, c: _sum_by_doubling(left, right, c),
        transpose_solve=lambda _, c: _sum_by_doubling(left.T, right.T, c),
    )


def _sum_by_doubling(left: Array, right: Array, constant: Array) -> Array:
    eps = jnp.finfo(constant.dtype).eps

    def size(matrix: Array) -> Array:
        return jnp.abs(matrix).max()

    def unfinished(carry: tuple) -> Array:
        a, b, _, step = carry
        return (size(a) * size(b) > eps) & (step < _MOST_DOUBLINGS)

    def double(carry: tuple) -> tuple:
        a, b, total, step = carry
        balance = jnp.sqrt(size(b) / size(a))  # one factor alone may overflow
        a, b = a * balance, b / balance
        return a @ a, b @ b, total + a @ total @ b, step + 1

    a, b, total, _ = lax.while_loop(unfinished, double, (left, right, constant, 0))
    return total * jnp.where(size(a) * size(b) <= eps, 1.0, jnp.nan).astype(total.dtype)
