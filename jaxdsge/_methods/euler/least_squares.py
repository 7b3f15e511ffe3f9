"""The least-squares criterion: the polynomial rule with the smallest mean squared residual."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _optimize

from .conditions import Conditions, scale_of

_MOST_STEPS = 100
_LOOSER = 5  # than the tolerance of the rule, whose error the residuals carry
_SHRINK = 4  # of a step that fails. Each trial solves the equations at every node


def least_squares(conditions: Conditions, start: Array, tolerance: Array) -> tuple[Array, Array]:
    """The rule's values at the nodes, and whether Gauss-Newton from `start` converged.

    It minimises Σ weight ((T(y) - y) / y)² over polynomials y for the variables read inside E.
    The derivative is that of the minimiser.
    """
    frozen, start = lax.stop_gradient((conditions, start))
    scale, forward = scale_of(start), conditions.forward
    if not len(forward):
        return _exactly(conditions, frozen.expected(start), start), jnp.array(True)
    unit = jnp.tile(scale[forward], conditions.regimes)  # of each column of coefficients

    def linearize(x: Array, y: Array) -> tuple[Array, Array, Array]:
        solved = frozen.solve_nodes(x * unit, y, y, scale)
        jacobian, errors = jax.jacfwd(
            lambda x: (_errors(frozen, x * unit, solved.y),) * 2, has_aux=True
        )(x)
        return jacobian, jnp.where(solved.ok.all(), errors, jnp.nan), solved.y

    def unfinished(s: _optimize.Descent[Array]) -> Array:
        """Rounding in the cost may refuse every step before the full one is short."""
        return ~_optimize.is_short(s.share * s.step, s.x, _LOOSER * tolerance)

    guess = frozen.expected(start) / unit
    last = _optimize.descend(linearize, guess, start, unfinished, _MOST_STEPS, _SHRINK)

    def stationarity(x: Array, args: tuple[Conditions, Array, Array]) -> Array:
        conditions, y, unit = args
        return jax.grad(lambda x: (_errors(conditions, x * unit, y) ** 2).sum())(x)

    expected = unit * _implicit.implicit(stationarity, last.x, (conditions, last.carried, unit))
    y = _exactly(conditions, expected, last.carried)
    return y.at[:, forward].set(_at_nodes(conditions, expected)), ~unfinished(last)


def _errors(conditions: Conditions, expected: Array, y: Array) -> Array:
    """The weighted residuals, relative to each variable unless it is near zero."""
    forward, fitted = conditions.forward, _at_nodes(conditions, expected)
    size = jnp.hypot(fitted, 0.1 * scale_of(y)[forward])
    weights = np.sqrt(np.repeat(conditions.space.weights(), conditions.regimes)).astype(y.dtype)
    gap = _exactly(conditions, expected, y)[:, forward] - fitted
    return (weights[:, None] * gap / size).ravel()


def _at_nodes(conditions: Conditions, coefficients: Array) -> Array:
    return jax.vmap(conditions.evaluate, (None, 0))(coefficients, conditions.nodes())


def _exactly(conditions: Conditions, expected: Array, y: Array) -> Array:
    return jax.vmap(conditions.as_root, (0, 0, None))(y, conditions.nodes(), expected)
