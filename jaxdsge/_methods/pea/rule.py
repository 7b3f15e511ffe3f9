"""The decision rule of PEA: this period's equations, solved with a forecast in place of E."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _indexing, _natural_newton, _polynomials

from ..._compile import compiled
from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem, Setting
from ..._pytree import pytree, replace, static
from ..._solution.expectation import regime_count, regime_index
from ..._solution.rule import Rule, State
from ..._solution.solution import Solution
from ..._storage.stored import Entries, Stored
from ..domain import axis_indices, continuous_axes
from .bases import Network, Polynomials, combine
from .normalization import Normalization

# Of a stored expectation from the model's, in its own unit: above rounding in single precision.
_MOST_GAP = 1e-3


class Beliefs(NamedTuple):
    """What the forecast adds to its first order: one function in `basis` for each regime.

    `domain` and `fitted` hold (low, high) for the continuous states, (2, d). Beyond `fitted` the
    functions are constant, or in a model with a kink follow their tangents. `tail` (n_lag,) is how
    far the stocks that a constraint holds in the steady state may stray, and else zero.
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

    kind: ClassVar[str] = "forecast"
    failure: ClassVar[str] = (
        "The period's equations have no solution at some state, given the expectations that PEA "
        "fitted. Stay nearer the ergodic set, or solve with `bounds` that cover that state."
    )
    flat: FlatModel = static()
    units: Normalization
    beliefs: Beliefs
    smooth: bool = static()  # whether the model was, when `beliefs` were fitted

    def __call__(self, state: State, setting: Setting) -> Array:
        y, ok = self.solve_period(state, self.index(state, setting), setting)
        return y * jnp.where(ok, 1.0, jnp.nan).astype(y.dtype)

    def with_beliefs(self, **changes: Array | Polynomials | Network) -> "ForecastRule":
        """This rule with some of its `Beliefs` changed."""
        return replace(self, beliefs=Beliefs._make((self.beliefs._asdict() | changes).values()))

    def _deviations(self, state: State) -> Array:
        return self.units.deviations(jnp.concatenate([state.lag, state.z]), axis_indices(self.flat))

    def position(self, state: State) -> Array:
        """The continuous states (d,), in first-order standard deviations."""
        return (self._deviations(state) / self.units.spread)[
            _indexing.as_slice(continuous_axes(self.flat))
        ]

    def terms(self, state: State) -> Array:
        """The regressors."""
        x, (low, high) = self.position(state), self.beliefs.fitted
        inside = jnp.where(x < low, low, jnp.where(x > high, high, x))
        if self.smooth:
            return self.beliefs.basis(inside)
        return jnp.add(*jax.jvp(self.beliefs.basis, (inside,), (x - inside,)))

    def index(self, state: State, setting: Setting, terms: Array | None = None) -> Array:
        """ψ (n_w,). Pass the `terms` at this state if they are at hand."""
        terms = self.terms(state) if terms is None else terms
        fitted = combine(
            terms, regime_index(state.regime, setting.shocks), self.beliefs.coefficients
        )
        return self.units.w_on_point @ self._deviations(state) + fitted

    def forecast(self, index: Array, y: Array) -> Array:
        """w (n_w,)."""
        change = self.units.deviations(y, slice(self.flat.n_y))
        return self.units.forecast(index + (self.units.w_on_y * change).sum(axis=1))

    def residuals(self, y: Array, state: State, index: Array, setting: Setting) -> Array:
        """F (n_y,)."""
        now, w = jnp.concatenate([y, state.z]), self.forecast(index, y)
        return self.flat.residuals_given_expectations(state.lag, now, setting.steady, w, setting)[
            0
        ].astype(y.dtype)

    def first_order(self, state: State) -> Array:
        """y under the first-order rule."""
        change = self.units.y_on_point @ self._deviations(state)
        return self.units.levels(change, slice(self.flat.n_y))

    def solve_period(self, state: State, index: Array, setting: Setting) -> tuple[Array, Array]:
        """The y that solves F = 0, with derivatives of every order, and whether it was found."""
        args = self, state, index, setting
        found = ForecastRule.newton(*lax.stop_gradient(args))
        y = _implicit.implicit(lambda y, args: args[0].residuals(y, *args[1:]), found.y, args)
        return y, found.ok

    def newton(
        self, state: State, index: Array, setting: Setting, start: Array | None = None
    ) -> _natural_newton.Solved:
        """Solve F = 0 from `start`, or where that is NaN from the first order. No derivative."""
        linearize, first, retreat = self._equations(state, index, setting)
        start = first if start is None else jnp.where(jnp.isnan(start), first, start)
        return _natural_newton.solve(linearize, start, retreat, *self._accuracy)

    def path(
        self, motion: Callable[..., State], first: State, draws: Array, setting: Setting
    ) -> tuple[State, Array]:
        """The states from `first` on, and which were solved. Not differentiable.

        `motion(state, solved, draw)` is the next state.
        """

        def equations(state: State) -> tuple[_natural_newton.Linearize, Array, Array]:
            return self._equations(state, self.index(state, setting), setting)

        return _natural_newton.solve_path(equations, motion, first, draws, *self._accuracy)

    def _equations(
        self, state: State, index: Array, setting: Setting
    ) -> tuple[_natural_newton.Linearize, Array, Array]:
        """F, where its search starts, and the unchanged stocks to try if that is infeasible."""
        flat = self.flat
        own = np.flatnonzero(flat.states < flat.n_y)
        retreat = self.units.steady[: flat.n_y].at[flat.states[own]].set(state.lag[own])
        linearize = jax.jacfwd(
            lambda y: (self.residuals(y, state, index, setting),) * 2, has_aux=True
        )
        return linearize, self.first_order(state), retreat

    @property
    def _accuracy(self) -> tuple[Array, float]:
        """The scale of y, and the last Newton step in its units. The error is that squared."""
        return self.units.y_size, float(jnp.finfo(self.units.y_size.dtype).eps) ** 0.45

    def domain(self) -> tuple[Array, Array]:
        axes, entries = continuous_axes(self.flat), axis_indices(self.flat)
        low, high = (
            self.units.levels(end * self.units.spread[axes], entries[axes])
            for end in self.beliefs.domain
        )
        far = jnp.full(len(entries), jnp.inf, low.dtype)
        return (-far).at[axes].set(low), far.at[axes].set(high)

    def extras(self, solution: Solution) -> dict[str, object]:
        history = solution.evidence.get("history")
        learned = {} if history is None else {"beliefs": history}
        return learned | {"coefficients": self.beliefs.coefficients}

    def to_arrays(self) -> Entries:
        units, beliefs, basis = self.units, self.beliefs, self.beliefs.basis
        regressors: Entries
        if isinstance(basis, Network):
            regressors = {
                "basis": "neural",
                "first_layer": basis.first,
                "second_layer": basis.second,
            }
        else:
            regressors = {"basis": basis.family, "degree": int(basis.degree)}
        return {
            **regressors,
            "smooth": self.smooth,
            "coefficients": beliefs.coefficients,
            "domain": beliefs.domain,
            "fitted_range": beliefs.fitted,
            "constrained_range": beliefs.tail,
            "centre": units.steady,
            "in_logs": units.logged,
            "first_order": units.y_on_point,
            "variable_scale": units.y_size,
            "state_scale": units.spread,
            "expectations": {
                "centre": units.w_steady,
                "in_logs": units.w_logged,
                "scale": units.w_unit,
                "on_states": units.w_on_point,
                "on_variables": units.w_on_y,
            },
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "ForecastRule":
        flat, expected = as_model(problem).flat, stored["expectations"]
        n_x, n_y, n_w = flat.variables.size, flat.n_y, flat.n_w
        axes, d = len(axis_indices(flat)), len(continuous_axes(flat))
        units = Normalization(
            stored.floats("centre", n_x),
            stored.flags("in_logs", n_x),
            stored.floats("first_order", n_y, axes),
            stored.floats("variable_scale", n_y),
            stored.floats("state_scale", axes),
            expected.floats("centre", n_w),
            expected.flags("in_logs", n_w),
            expected.floats("scale", n_w),
            expected.floats("on_states", n_w, axes),
            expected.floats("on_variables", n_w, n_y),
        )
        if (np.abs(_expectations_gap(flat, units, setting)) > _MOST_GAP).any():
            raise expected.misfit("centre", "is not what E gives: its calls are in another order")
        basis, terms = _basis_from_arrays(stored, d)
        beliefs = Beliefs(
            basis,
            stored.floats("coefficients", regime_count(setting.shocks), terms, n_w),
            stored.floats("domain", 2, d),
            stored.floats("fitted_range", 2, d),
            stored.floats("constrained_range", flat.lags.size),
        )
        smooth = stored.plain("smooth", bool) if "smooth" in stored else flat.smooth
        return cls(flat, units, beliefs, smooth)


def _basis_from_arrays(stored: Stored, dimensions: int) -> tuple[Polynomials | Network, int]:
    """The basis, and the number of its terms."""
    family = stored.plain("basis", str, ("hermite", "chebyshev", "monomial", "neural"))
    if family != "neural":
        degree = stored.plain("degree", int)
        return Polynomials(family, degree), _polynomials.complete_size(dimensions, degree)
    first = stored.floats("first_layer", 1 + dimensions, None)
    width = first.shape[1]
    return Network(first, stored.floats("second_layer", 1 + width, width)), 1 + dimensions + width


@partial(compiled, static_argnums=0)
def _expectations_gap(flat: FlatModel, units: Normalization, setting: Setting) -> Array:
    """How far the model's results of E (n_w,) are from the stored ones, in the steady state.

    Equations in another order are the same model, but the coefficients follow the old order.
    """
    x, w = units.steady, units.w_steady
    return (
        flat.residuals_given_expectations(x[flat.states], x, x, w, setting)[1] - w
    ) / units.w_unit
