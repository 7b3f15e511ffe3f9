"""Chebyshev approximation of a function of one variable.

Judd (1998), "Numerical methods in economics", sections 6.7 and 7.2.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _polynomials


def chebyshev_fit(
    f: Callable[[Array], Array], low: float, high: float, degree: int, nodes: int | None = None
) -> Array:
    """The a (degree + 1,) for which Σ a[i] T_i is nearest to the scalar f on [`low`, `high`].

    It is a regression at the zeros of T_nodes, by default `degree + 1` of them. That makes each
    a[i] a Gauss-Chebyshev quadrature, and π a[0] that of f(x) / √(1 - x²) on [-1, 1].
    """
    nodes = degree + 1 if nodes is None else nodes
    if not 0 <= degree < nodes:
        raise ValueError(f"A fit of degree {degree} needs more than {nodes} nodes.")
    x = jnp.asarray(_polynomials.chebyshev_nodes(nodes))
    values = jax.vmap(f)(low + (high - low) * (x + 1) / 2)
    weights = np.where(np.arange(degree + 1) == 0, 1.0, 2.0) / nodes
    return values @ _polynomials.univariate("chebyshev", x, degree) * weights


def chebyshev_evaluate(coefficients: Array, low: float, high: float, x: ArrayLike) -> Array:
    """The series that `chebyshev_fit` gives, at `x` of any shape."""
    scaled = 2 * (jnp.asarray(x, float) - low) / (high - low) - 1
    return _polynomials.univariate("chebyshev", scaled, len(coefficients) - 1) @ coefficients
