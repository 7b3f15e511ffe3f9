"""Local polynomial interpolation. Unlike a spline's, its weights apply to the values themselves,
and a kink disturbs only the cells beside it."""

import jax.numpy as jnp
from jax import Array

from ._indexing import pick
from ._interpolate import bracket


def first_node(cell: Array, points: int, nodes: int) -> Array:
    """Where the run of so many `points` round a `cell` starts, in a grid of so many `nodes`."""
    return jnp.clip(cell - (points - 1) // 2, 0, nodes - points)


def stencil(grid: Array, cell: Array, x: Array, points: int = 4) -> tuple[Array, list[Array]]:
    """(start, weights) with f(x) = Σ_a weights[a] f(grid[start + a]), for `x` of any shape.

    The polynomial passes through the `points` nodes round `cell`, or through all if fewer.
    At a node the weights are exactly one and zero.
    """
    points = min(points, len(grid))
    start, grid = first_node(cell, points, len(grid)), jnp.asarray(grid)
    return start, basis([pick(grid, start + a) for a in range(points)], x)


def basis(nodes: list[Array], x: Array) -> list[Array]:
    """The weight of each of `nodes` at `x`, in the polynomial through them."""
    weights = []
    for a in range(len(nodes)):
        above, below = jnp.ones_like(x), jnp.ones_like(x)
        for node in nodes[:a] + nodes[a + 1 :]:
            above, below = above * (x - node), below * (nodes[a] - node)
        weights.append(above / below)
    return weights


def weights(grid: Array, x: Array, points: int = 4) -> tuple[Array, Array, Array]:
    """(start, curved, straight) at one `x`: two sets of weights for the same run of nodes.

    `straight` interpolates linearly. `curved` is `stencil`'s, but beyond the grid is straight too.
    """
    cell, t = bracket(grid, x)
    if min(points, len(grid)) == 2:
        straight = jnp.stack([1 - t, t])
        return cell, straight, straight
    start, curved = stencil(grid, cell, x, points)
    place = start + jnp.arange(len(curved))
    straight = jnp.where(place == cell, 1 - t, jnp.where(place == cell + 1, t, 0.0))
    return start, jnp.where((t < 0) | (t > 1), straight, jnp.stack(curved)), straight


def rounded(grid: Array, x: Array, width: float) -> tuple[Array, Array]:
    """(start, weights) of the linear interpolant with each corner rounded by a parabola.

    The rounding spans the share `width` of a cell. It gives Newton's method a slope to follow.
    """
    cell, t = bracket(grid, x)
    if len(grid) < 3:
        return cell, jnp.stack([1 - t, t])
    node = jnp.clip(cell + (t > 0.5), 1, len(grid) - 2)
    below, above, u = grid[node] - grid[node - 1], grid[node + 1] - grid[node], x - grid[node]
    near = width * jnp.minimum(below, above)
    past = jnp.where(u >= near, u, jnp.where(u <= -near, 0.0, (u + near) ** 2 / (4 * near)))
    left, right = (past - u) / below, past / above
    return node - 1, jnp.stack([left, 1 - left - right, right])
