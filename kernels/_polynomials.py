"""Polynomials in several variables: which terms to use, their values, and where to fit them.

A set of terms is a NumPy array of exponents, (terms, dimensions), whose first row is the constant.
"""

from collections.abc import Callable, Iterator, Sequence
from math import comb

import jax.numpy as jnp
import numpy as np
from jax import Array


def univariate(family: str, x: Array, degree: int) -> Array:
    """p_0(x), ..., p_degree(x) along a new last axis.

    `family` is "chebyshev" (for [-1, 1]), "hermite" (orthonormal for a standard normal) or
    "monomial".
    """
    if family not in ("chebyshev", "hermite", "monomial"):
        raise ValueError(f"Unknown polynomial family {family!r}.")
    p = [jnp.ones_like(x), x]
    for n in range(1, degree):
        if family == "chebyshev":
            p.append(2 * x * p[n] - p[n - 1])
        elif family == "hermite":
            p.append((x * p[n] - n**0.5 * p[n - 1]) / (n + 1) ** 0.5)
        else:
            p.append(x * p[n])
    return jnp.stack(p[: degree + 1], axis=-1)


def basis(family: str, exponents: np.ndarray, x: Array) -> Array:
    """Every term Π_j p_{exponents[i, j]}(x[j]) at `x` (..., dimensions), as (..., terms)."""
    if not exponents.any():
        return jnp.ones((*x.shape[:-1], len(exponents)), x.dtype)
    return products(exponents, univariate(family, x, int(exponents.max())))


def products(exponents: np.ndarray, table: Array) -> Array:
    """Π_j table[..., j, exponents[i, j]] for each term i, given that table[..., 0] is one.

    Only the variables that appear in a term are multiplied, so many dimensions cost little.
    """
    factors = max(int((exponents > 0).sum(axis=1).max()), 1)
    used = np.argsort(exponents == 0, axis=1, kind="stable")[:, :factors]
    positions = used * table.shape[-1] + np.take_along_axis(exponents, used, axis=1)
    flat = table.reshape(*table.shape[:-2], -1)
    result = flat[..., positions[:, 0]]
    for position in positions.T[1:]:
        result = result * flat[..., position]
    return result


def tensor_exponents(degrees: Sequence[int]) -> np.ndarray:
    """All terms with exponent j at most `degrees[j]`, the last moving fastest."""
    terms = list(np.ndindex(*(degree + 1 for degree in degrees)))
    return np.array(terms, int).reshape(len(terms), len(degrees))


def complete_exponents(dimensions: int, degree: int) -> np.ndarray:
    """All terms whose exponents sum to at most `degree`, lowest total first."""
    return _within_budget(dimensions, degree, lambda exponent: exponent)


def smolyak_exponents(dimensions: int, level: int) -> np.ndarray:
    """The terms of Smolyak's sparse basis, whose highest exponent is 2^level.

    Judd, Maliar, Maliar and Valero (2014), "Smolyak method for solving dynamic economic models".
    """
    return _within_budget(dimensions, level, _level_of)


def complete_size(dimensions: int, degree: int) -> int:
    """len(complete_exponents(...)), without building them."""
    return comb(dimensions + degree, degree)


def smolyak_size(dimensions: int, level: int) -> int:
    """len(smolyak_exponents(...)), without building them."""
    new = [1, 2] + [2 ** (i - 1) for i in range(2, level + 1)]
    counts = [1] + [0] * level
    for _ in range(dimensions):
        counts = [sum(counts[i] * new[t - i] for i in range(t + 1)) for t in range(level + 1)]
    return sum(counts)


def _level_of(exponent: int) -> int:
    """The Smolyak level that brings in `exponent`: 0; 1, 2; 3, 4; 5 to 8; and so on."""
    return exponent and max((exponent - 1).bit_length(), 1)


def _within_budget(dimensions: int, budget: int, cost: Callable[[int], int]) -> np.ndarray:
    def extend(term: tuple[int, ...], left: int) -> Iterator[tuple[int, ...]]:
        if len(term) == dimensions or left == 0:
            yield term + (0,) * (dimensions - len(term))
            return
        exponent = 0
        while cost(exponent) <= left:
            yield from extend((*term, exponent), left - cost(exponent))
            exponent += 1

    terms = sorted(extend((), budget), key=sum)
    return np.array(terms, int).reshape(len(terms), dimensions)


def chebyshev_nodes(n: int) -> np.ndarray:
    """The n zeros of the Chebyshev polynomial of degree n, ascending in (-1, 1)."""
    return np.sin(np.pi * (2 * np.arange(n) + 1 - n) / (2 * n))


def smolyak_nodes(dimensions: int, level: int) -> np.ndarray:
    """The sparse grid in [-1, 1]^dimensions, with one point for each of `smolyak_exponents`."""
    extrema = [0.0, -1.0, 1.0]
    for i in range(2, level + 1):
        extrema.extend(chebyshev_nodes(2 ** (i - 1)))
    return np.array(extrema)[smolyak_exponents(dimensions, level)]
