"""Common units for the two sides of each `complement`.

In dollars, a multiplier may be 1e-25 where its slack is 1e5. Any function of the two, such as
their minimum, then sees only one. So a is multiplied by the rate |∂b/∂a| at which the period's
other equations exchange them, which leaves the roots as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _linalg

from .._declare.flat import FlatModel
from .._declare.functions import Combine
from .._declare.signature import Setting

_COMPARABLE = 1e4  # sides whose rate is within this factor of one need no scaling


class Units(NamedTuple):
    """The `rate` of each complement that is a whole equation, and each variable's `size` (n_y,).

    Both are one, except for sides in very different units.
    """

    rate: Array
    size: Array

    def rescale(
        self, flat: FlatModel, residuals: Array, sides: tuple[Array, Array], combine: Combine
    ) -> Array:
        """`residuals` (n_y,), with those complements made anew from `flat.sides`."""
        which, rows = _whole_equations(flat)
        return residuals.at[rows].set(combine(self.rate * sides[0][which], sides[1][which]))


def find_units(flat: FlatModel, x: Array, setting: Setting) -> Units | None:
    """The units near `x` (n_x,), with other periods held there. None if there is no complement."""
    which, rows = _whole_equations(flat)
    if not len(rows):
        return None
    x, setting = lax.stop_gradient((x, setting))
    lag, eps = x[flat.states], float(jnp.finfo(x.dtype).eps)

    def terms(y: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        now = jnp.concatenate([y, x[flat.n_y :]])
        a, b = (side[which] for side in flat.sides(lag, now, lambda f: f(x), setting))
        residuals = flat.perfect_foresight_residuals(lag, now, x, setting)
        return (residuals.at[rows].set(a), b), (jnp.abs(a), jnp.abs(b))

    (slopes, of_b), (a, b) = jax.jacfwd(terms, has_aux=True)(x[: flat.n_y])
    inverse = jax.vmap(_linalg.solve_scaled, (None, 1), 1)(slopes, jnp.eye(flat.n_y, dtype=x.dtype))
    moves = inverse[:, rows]
    rate = jnp.abs((of_b * moves.T).sum(axis=1))
    rounding = (jnp.abs(of_b @ inverse) @ jnp.abs(slopes) * jnp.abs(moves.T)).sum(axis=1)
    scaled = (rate > eps**0.5 * rounding) & ((rate > _COMPARABLE) | (rate < 1 / _COMPARABLE))
    rate = jnp.where(scaled, rate, 1.0)

    size_b = jnp.maximum(jnp.maximum(rate * a, b), jnp.minimum(rate, 1.0))
    sizes, reads = jnp.append(size_b / rate, size_b), jnp.vstack([slopes[rows], of_b]) != 0
    alone = reads & (jnp.tile(scaled, 2) & (reads.sum(axis=1) == 1))[:, None]
    size = jnp.where(alone, sizes[:, None], 0.0).max(axis=0)
    return Units(rate, jnp.where(size > 0, size, 1.0))


def _whole_equations(flat: FlatModel) -> tuple[np.ndarray, np.ndarray]:
    """The entries of `flat.complements` that are equations, and their rows."""
    labels = flat.equations.labels
    pairs = [(i, labels.index(x)) for i, x in enumerate(flat.complements) if x in labels]
    which, rows = np.array(pairs, int).reshape(-1, 2).T
    return which, rows
