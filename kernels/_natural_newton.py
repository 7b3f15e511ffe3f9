"""Newton's method for one period's equations, from a start that is near but may be infeasible.

Progress is judged by the length of the next step, so the scale of the equations does not matter.
Deuflhard (2004), "Newton methods for nonlinear problems", section 3.3.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import _linalg
from ._trees import choose

_MOST_STEPS = 30
_SHORTEST = 1e-3  # share of a step


class Solved(NamedTuple):
    """The root `y` (n,), the inverse Jacobian (n, n), and the last residuals tried."""

    y: Array
    inverse: Array
    residuals: Array
    ok: Array


class _Search(NamedTuple):
    y: Array  # the last point accepted
    step: Array  # Newton's step from it
    inverse: Array
    residuals: Array
    length: Array  # of the step
    share: Array  # of the step, to try next
    steps: Array


def solve(
    linearize: Callable[[Array], tuple[Array, Array]],
    start: Array,
    retreat: Array,
    scale: Array,
    tolerance: float,
    nearest: float = _SHORTEST,
) -> Solved:
    """Find the y at which `linearize(y)`, the Jacobian and the residuals, has residuals of zero.

    An infeasible `start` moves towards `retreat`, until the share `nearest` of the way is left.
    `tolerance` is on the length of a step, in units of `scale` (n,).
    """

    def length(step: Array) -> Array:
        return jnp.linalg.norm(step / scale)

    def unfinished(s: _Search) -> Array:
        least = jnp.where(jnp.isinf(s.length), nearest, _SHORTEST)
        return (s.length > tolerance) & (s.steps < _MOST_STEPS) & (s.share > least)

    def advance(s: _Search) -> _Search:
        y, steps = s.y - s.share * s.step, s.steps + 1
        jacobian, residuals = linearize(y)
        rows = _linalg.reciprocal(jnp.abs(jacobian * scale).max(axis=1))
        inverse = scale[:, None] * _linalg.inverse(rows[:, None] * jacobian * scale) * rows
        step = (inverse * residuals).sum(axis=1)
        # A short step is taken on trust: it may have to cross a kink.
        closer = (length((s.inverse * residuals).sum(axis=1)) < s.length) | (s.share < 0.2)
        taken = _Search(y, step, inverse, residuals, length(step), jnp.ones_like(s.share), steps)
        refused = s._replace(share=s.share / 2, residuals=residuals, steps=steps)
        return choose(jnp.isfinite(step).all() & closer, taken, refused)

    one, blank = jnp.ones((), start.dtype), jnp.zeros((len(start),) * 2, start.dtype)
    first = _Search(retreat, retreat - start, blank, 0 * start, one * jnp.inf, one, jnp.int32(0))
    last = lax.while_loop(unfinished, advance, first)
    return Solved(last.y - last.step, last.inverse, last.residuals, last.length <= tolerance)
