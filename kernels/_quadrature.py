"""Rules E f(ε) ≈ Σ weights[i] f(nodes[i]), as NumPy constants. Weights sum to one."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np


class Quadrature(NamedTuple):
    """`nodes` (n, d) and `weights` (n,)."""

    nodes: np.ndarray
    weights: np.ndarray


def gauss_hermite(n: int) -> Quadrature:
    """For a standard normal; exact for polynomials up to degree 2n - 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return Quadrature(nodes[:, None], weights / weights.sum())


def trapezoid(count: int, reach: float) -> Quadrature:
    """Even nodes for a standard normal within ±`reach`. Unlike Gauss's, many cope with a jump."""
    nodes = np.linspace(-reach, reach, count)
    density = np.exp(-(nodes**2) / 2)
    return Quadrature(nodes[:, None], density / density.sum())


def tensor(rules: Sequence[Quadrature]) -> Quadrature:
    """The product rule for independent variables. No rules give one node of no dimensions."""
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for rule in rules:
        nodes = np.hstack(
            [np.repeat(nodes, len(rule.weights), axis=0), np.tile(rule.nodes, (len(weights), 1))]
        )
        weights = np.outer(weights, rule.weights).ravel()
    return Quadrature(nodes, weights)


def monomial(dimensions: int, degree: int) -> Quadrature:
    """For d standard normals: 2d nodes exact to `degree` 3, or 2d² + 1 exact to degree 5.

    With degree 5 and d > 4 some weights are negative. Stroud (1971), Approximate Calculation
    of Multiple Integrals.
    """
    d, unit = dimensions, np.eye(dimensions)
    if degree not in (3, 5):
        raise ValueError(f"A monomial rule has degree 3 or 5, not {degree!r}.")
    if d == 0:
        return tensor([])
    axes = np.vstack([unit, -unit])
    if degree == 3:
        return Quadrature(np.sqrt(d) * axes, np.full(2 * d, 0.5 / d))
    signs = list(product((1, -1), repeat=2))
    pairs = np.array([a * u + b * v for u, v in combinations(unit, 2) for a, b in signs])
    nodes = [np.zeros((1, d)), np.sqrt(d + 2) * axes, np.sqrt(d / 2 + 1) * pairs.reshape(-1, d)]
    weights = np.array([2 * (d + 2), 2 - d / 2, 1]) / (d + 2) ** 2
    return Quadrature(np.vstack(nodes), np.repeat(weights, [len(part) for part in nodes]))
