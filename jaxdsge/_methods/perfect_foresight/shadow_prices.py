"""A second test of a path with shadow prices, which does not depend on their units.

The search measures a multiplier or a costate against a floor, since it may be zero throughout.
Where marginal rewards are far below that floor, it accepts any multiplier, even a negative one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _linalg, _stacked, _tridiagonal

from ..._checks import Check
from ..._declare.optimality import Optimality
from ..._errors import Status
from ..accuracy import complement_sides
from .stacked_system import Posed, StackedSystem

_NOISE = 1e-6  # a shadow price below this share of the largest may be rounding
# The size of an equation's terms is its largest change along so many random directions, which cost
# far less than a Jacobian. That they all cancel to a hundredth has a chance of about 1e-12.
_DIRECTIONS = 6


def shadow_price_checks(
    foresight: StackedSystem, path: Array, end: _tridiagonal.End, args: Posed, tolerance: ArrayLike
) -> list[Check]:
    """That the first-order conditions hold along `path` (T, n_y) with proper multipliers.

    A proper multiplier is never negative, and is zero where its constraint is slack.
    """
    flat = foresight.flat
    path, end, args = lax.stop_gradient((path, end, args))
    largest = jnp.abs(path).max(axis=0)
    if isinstance(flat, Optimality):
        names = flat.problem.constraints.names
        multipliers, slacks = flat.variables.indices(names), flat.equations.indices(names)
        prices = flat.variables.indices([*names, *flat.costates.values()])
        conditions = [f"foc_{name}" for name in flat.problem.choices]
        conditions += [f"envelope_{name}" for name in flat.costates]
        rows, usual = flat.equations.indices(conditions), largest[prices].max(initial=0.0)
    else:  # either side of a `complement` may be the multiplier, so only signs are tested
        multipliers = prices = complement_sides(flat)
        slacks, rows, usual = None, np.arange(flat.n_y), largest[prices]
    if not len(prices):
        return []

    def combine(_: Array, slack: Array) -> Array:
        return jnp.zeros_like(slack) if slacks is None else slack

    stack = StackedSystem(flat, foresight.terminal, combine=combine).stack
    floor = _stacked.least_size(path).at[prices].set(_NOISE * usual)
    limit = jnp.maximum(float(jnp.finfo(path.dtype).eps) ** 0.3, 100 * tolerance)
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (3, _DIRECTIONS, flat.n_y))
    shares, gap = (draws + np.sign(draws) / 2).astype(path.dtype), jnp.zeros((), path.dtype)

    def relative(point: tuple) -> Array:
        *x, t = point
        value, slope = jax.linearize(lambda a, b, c: stack.period(a, b, c, t, gap, args), *x)
        lag, now, lead = shares * jnp.maximum(jnp.abs(x[1]), floor)
        changes = jax.vmap(slope)(lag[:, stack.states], now, lead[:, stack.forward])
        return value * _linalg.reciprocal(jnp.abs(changes).max(axis=0))

    def clear(path: Array, _: None) -> tuple[Array, Array]:
        errors = lax.map(relative, stack.points(path, end))
        proper = jnp.maximum(path[:, multipliers], 0)
        proper = proper if slacks is None else jnp.where(errors[:, slacks] > limit, 0, proper)
        return path.at[:, multipliers].set(proper), errors[:, rows]

    # The first pass finds the slack constraints, and the second the errors.
    errors = jnp.nan_to_num(jnp.abs(lax.scan(clear, path, length=2)[1][-1]))

    def explain(errors: np.ndarray) -> str:
        t, row = np.unravel_index(np.argmax(errors), errors.shape)
        return (
            f"The path is not optimal: equation {flat.equations.labels[rows[row]]!r} in period {t} "
            f"is off by {errors.max():.2g} of the size of its terms. The marginal reward is too "
            "small for the search to see, as in large units. Write utility in terms of c / unit, "
            "with a `unit` near c, as in `unit * crra(c / unit, eta)`."
        )

    return [Check(errors.max() <= limit, Status.NOT_CONVERGED, explain, errors=errors)]
