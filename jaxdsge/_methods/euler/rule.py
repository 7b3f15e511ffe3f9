"""The decision rule of time iteration and projection."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _quadrature, _trees

from ..._declare.flat import FlatModel
from ..._declare.signature import Setting
from ..._pytree import pytree, static
from ..._solution.rule import Rule, State
from ..domain import continuous_axes
from .conditions import Conditions, scale_of
from .spaces import Box, Space


@pytree
class FittedRule(Rule):
    """Every variable as a function in `space`.

    If `expected` is set, the functions give only next period's rule and a first guess, and this
    period's equations are solved at each state. Constraints then hold exactly between nodes.
    """

    flat: FlatModel = static()
    space: Space
    box: Box
    draws: _quadrature.Quadrature
    coefficients: Array
    expected: Array | None
    scale: Array

    @classmethod
    def through(cls, y: Array, conditions: Conditions, refine: bool) -> "FittedRule":
        """The rule with the values `y` at the nodes."""
        shared = (
            conditions.flat,
            conditions.space.without_fitters(),
            conditions.box,
            conditions.draws,
        )
        expected = conditions.expected(y) if refine else None
        return cls(*shared, conditions.fit(y), expected, scale_of(y))

    def __call__(self, state: State, setting: Setting) -> Array:
        state, setting = _trees.cast((state, setting), self.coefficients.dtype)
        conditions = Conditions(self.flat, setting, self.space, self.box, self.draws)
        fitted = conditions.evaluate(self.coefficients, state)
        if (expected := self.expected) is None:
            return fitted
        frozen, at, ahead, start = lax.stop_gradient((conditions, state, expected, fitted))
        solved = frozen.solve(at, ahead, start, start, self.scale)
        # Where Newton's method fails, as it may far outside the box, the fitted value stands.
        return lax.cond(
            solved.ok, lambda: conditions.as_root(solved.y, state, expected), lambda: fitted
        )

    def domain(self) -> tuple[Array, Array]:
        axes = continuous_axes(self.flat)
        far = jnp.full(self.flat.lags.size + self.flat.exogenous.layout.size, jnp.inf)
        # Room for the rounding of the box itself, in single precision or in logs.
        low, high = self.box.low, self.box.high
        slack = 4 * jnp.finfo(low.dtype).eps * (jnp.abs(low) + jnp.abs(high))
        return (-far).at[axes].set(low - slack), far.at[axes].set(high + slack)
