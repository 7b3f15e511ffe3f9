"""The decision rule of PEA: this period's equations, solved with a forecast in place of E."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _natural_newton

from ..._declare.flat import FlatModel
from ..._declare.signature import Setting
from ..._pytree import pytree, replace, static
from ..._solution.expectation import regime_index
from ..._solution.rule import Rule, State
from ..domain import axis_indices, continuous_axes
from .bases import Network, Polynomials, combine
from .frame import Frame


class Beliefs(NamedTuple):
    """What the forecast adds to its first order: one function in `basis` for each regime.

    `domain` and `fitted` hold (low, high) for the continuous states, (2, d). Beyond `fitted` the
    functions are constant, or in a model with a kink follow their tangents. `tail` (n_lag,) is how
    far the stocks that a constraint holds at rest may stray, and zero for other lags.
    """

    basis: Polynomials | Network
    coefficients: Array  # (regimes, terms, n_w)
    domain: Array
    fitted: Array
    tail: Array


@pytree
class ForecastRule(Rule):
    """y solves F(lag, y, w) = 0, where w is forecast by the index v = ψ(state) + B y.

    B is the first-order effect of this period's choices on w, and ψ is fitted. Without B this is
    the classic forecast. With it F determines y even if the values of w alone do not: the
    combinations of y that they leave free then follow ψ, as the states' rules do in GSSA.
    """

    failure: ClassVar[str] = (
        "The period's equations have no solution at some state, given the expectations that PEA "
        "fitted. Stay nearer the ergodic set, or solve with `bounds` that cover that state."
    )
    flat: FlatModel = static()
    frame: Frame
    beliefs: Beliefs

    def __call__(self, state: State, setting: Setting) -> Array:
        found = self.decide(state, self.index(state, setting), setting)
        return found.y * jnp.where(found.ok, 1.0, jnp.nan).astype(found.y.dtype)

    def believing(self, **changes: Any) -> "ForecastRule":
        """This rule with some of its `Beliefs` changed."""
        return replace(self, beliefs=self.beliefs._replace(**changes))

    def _deviations(self, state: State) -> Array:
        return self.frame.deviations(jnp.concatenate([state.lag, state.z]), axis_indices(self.flat))

    def position(self, state: State) -> Array:
        """The continuous states (d,), in first-order standard deviations."""
        return (self._deviations(state) / self.frame.spread)[continuous_axes(self.flat)]

    def terms(self, state: State) -> Array:
        """The regressors."""
        x, (low, high) = self.position(state), self.beliefs.fitted
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        if self.flat.smooth:
            return self.beliefs.basis(inside)
        return jnp.add(*jax.jvp(self.beliefs.basis, (inside,), (x - inside,)))

    def index(self, state: State, setting: Setting) -> Array:
        """ψ (n_w,)."""
        regime = regime_index(state.regime, setting.shocks)
        fitted = combine(self.terms(state), regime, self.beliefs.coefficients)
        return self.frame.w_on_point @ self._deviations(state) + fitted

    def forecast(self, index: Array, y: Array) -> Array:
        """w (n_w,)."""
        change = self.frame.deviations(y, slice(self.flat.n_y))
        return self.frame.forecast(index + (self.frame.w_on_y * change).sum(axis=1))

    def residuals(self, y: Array, state: State, index: Array, setting: Setting) -> Array:
        """F (n_y,)."""
        now, w = jnp.concatenate([y, state.z]), self.forecast(index, y)
        return self.flat.given(state.lag, now, setting.steady, w, setting)[0].astype(y.dtype)

    def first_order(self, state: State) -> Array:
        """y under the first-order rule."""
        change = self.frame.y_on_point @ self._deviations(state)
        return self.frame.levels(change, slice(self.flat.n_y))

    def decide(
        self, state: State, index: Array, setting: Setting, start: Array | None = None
    ) -> _natural_newton.Solved:
        """Solve F = 0, differentiably.

        A `start` marks a step of the fitting, which needs only first derivatives and so reuses
        the last Jacobian.
        """
        args = self, state, index, setting
        first = self.first_order(state) if start is None else start
        found = _newton(*lax.stop_gradient((*args, first)))
        if start is None:
            y = _implicit.implicit(lambda y, args: args[0].residuals(y, *args[1:]), found.y, args)
            return found._replace(y=y)
        residuals = self.residuals(found.y, *args[1:])
        change = (found.inverse * (residuals - lax.stop_gradient(residuals))).sum(axis=1)
        return found._replace(y=found.y - change)

    def domain(self) -> tuple[Array, Array]:
        axes, entries = continuous_axes(self.flat), axis_indices(self.flat)
        low, high = (
            self.frame.levels(end * self.frame.spread[axes], entries[axes])
            for end in self.beliefs.domain
        )
        far = jnp.full(len(entries), jnp.inf, low.dtype)
        return (-far).at[axes].set(low), far.at[axes].set(high)

    def extras(self, solution: Any) -> dict[str, Any]:
        history = solution.evidence.get("history")
        learned = {} if history is None else {"beliefs": history}
        return learned | {"coefficients": self.beliefs.coefficients}


def _newton(
    rule: ForecastRule, state: State, index: Array, setting: Setting, start: Array
) -> _natural_newton.Solved:
    """Solve F = 0. From an infeasible `start` it backs up towards unchanged stocks."""
    flat, tolerance = rule.flat, float(jnp.finfo(start.dtype).eps) ** 0.45
    own = np.flatnonzero(flat.states < flat.n_y)
    retreat = rule.frame.steady[: flat.n_y].at[flat.states[own]].set(state.lag[own])
    linearize = jax.jacfwd(lambda y: (rule.residuals(y, state, index, setting),) * 2, has_aux=True)
    return _natural_newton.solve(linearize, start, retreat, rule.frame.y_size, tolerance)
