"""Reordering a complex Schur form, which JAX does not offer."""

import jax.numpy as jnp
from jax import Array, lax


def reorder(triangle: Array, vectors: Array, first: Array) -> tuple[Array, Array]:
    """Move the eigenvalues marked `first` (n,) to the top left, keeping Q T Qᴴ the same.

    An odd-even transposition sort: each of n rounds swaps disjoint neighbours by Givens rotations.
    Golub and Van Loan (2013), "Matrix computations", section 7.6.2.
    """
    n = len(triangle)
    index = jnp.arange(n)

    def swap_neighbours(round_: Array, carry: tuple[Array, Array, Array]) -> tuple:
        triangle, vectors, first = carry
        upper = (index + round_) % 2 == 0
        partner = jnp.clip(jnp.where(upper, index + 1, index - 1), 0, n - 1)
        top, bottom = jnp.minimum(index, partner), jnp.maximum(index, partner)
        swap = first[bottom] & ~first[top]
        # (a, b) is the eigenvector of the pair's lower eigenvalue, and the rotation's first column.
        a = jnp.where(swap, triangle[top, bottom], 1.0)
        b = jnp.where(swap, triangle[bottom, bottom] - triangle[top, top], 0.0)
        length = jnp.hypot(jnp.abs(a), jnp.abs(b))
        own, other = jnp.where(upper, a, a.conj()) / length, jnp.where(upper, b, -b.conj()) / length

        def rotate(matrix: Array) -> Array:
            return matrix * own + matrix[:, partner] * other

        triangle = jnp.triu(rotate(rotate(triangle).conj().T).conj().T)
        return triangle, rotate(vectors), jnp.where(swap, first[partner], first)

    return lax.fori_loop(0, n, swap_neighbours, (triangle, vectors, first))[:2]
