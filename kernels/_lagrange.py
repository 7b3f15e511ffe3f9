"""Local polynomial interpolation. Unlike a spline's, its weights apply to the values themselves,
and a kink disturbs only the cells beside it."""

import jax.numpy as jnp
from jax import Array


def stencil(grid: Array, cell: Array, x: Array, points: int = 4) -> tuple[Array, list[Array]]:
    """(start, weights) with f(x) = Σ_a weights[a] f(grid[start + a]), for `x` of any shape.

    The polynomial passes through the `points` nodes round `cell`, or through all if fewer.
    At a node the weights are exactly one and zero.
    """
    points = min(points, len(grid))
    start = jnp.clip(cell - (points - 1) // 2, 0, len(grid) - points)
    nodes = [grid[start + a] for a in range(points)]
    weights = []
    for a in range(points):
        above, below = jnp.ones_like(x), jnp.ones_like(x)
        for node in nodes[:a] + nodes[a + 1 :]:
            above, below = above * (x - node), below * (nodes[a] - node)
        weights.append(above / below)
    return start, weights
