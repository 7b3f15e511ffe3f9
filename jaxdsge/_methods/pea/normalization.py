"""What PEA takes from the first-order solution: units, logs, and a first forecast."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _linalg

from ..._declare.flat import FlatModel
from ..._declare.layout import join
from ..._declare.signature import Setting
from ..._options import SMALLEST_LOGGED
from ..._solution.linear_rule import LinearRule, to_levels
from ..domain import axis_indices, spread_without_risk, state_covariance

# Positive variables go in logs if their s.d. is below one of these shares of their level.
_LOG_LIMITS = (0.0, 0.25, 1.0)
_PROBES = 32  # random states at which the choices of logs are compared
_BLUR = 0.75  # of a state's s.d.: the half-width of the uniform noise on the initial states
_FLOOR = 0.05  # of its steady state, below which a variable's log follows its tangent


class Normalization(NamedTuple):
    """The first-order model. A *point* is concat(lag, z), and w holds the results of E.

    An index v forecasts w as `w_steady` exp(v) where `w_logged`, and else as `w_steady` + `w_unit`
    v. To first order v is `w_on_point` times the point's deviation plus `w_on_y` times that of y.
    """

    steady: Array  # (n_x,)
    logged: Array  # (n_x,)
    y_on_point: Array  # (n_y, axes)
    y_size: Array  # (n_y,)
    spread: Array  # (axes,)
    w_steady: Array  # (n_w,)
    w_logged: Array
    w_unit: Array
    w_on_point: Array  # (n_w, axes)
    w_on_y: Array  # (n_w, n_y)

    @property
    def constrained(self) -> Array:
        """Which entries of x (n_x,) no state moves, such as assets at their limit."""
        still = jnp.abs(self.y_on_point) @ self.spread < 1e-9 * self.y_size
        return jnp.pad(still, (0, len(self.steady) - len(still)))

    def deviations(self, values: Array, entries: np.ndarray | slice) -> Array:
        """`values` of x[entries] less their steady state, or steady · log(values / steady)."""
        return _deviations(values, self.steady[entries], self.logged[entries])

    def levels(self, deviations: Array, entries: np.ndarray | slice) -> Array:
        """The inverse of `deviations`."""
        return to_levels(deviations, self.steady[entries], self.logged[entries])

    def forecast(self, index: Array) -> Array:
        """w (n_w,)."""
        growth = jnp.exp(jnp.where(self.w_logged, index, 0.0))
        return jnp.where(self.w_logged, self.w_steady * growth, self.w_steady + self.w_unit * index)

    def forecast_error(self, outcome: Array, forecast: Array) -> Array:
        """`outcome` less `forecast`, in the units of the index."""
        return (outcome - forecast) / jnp.where(self.w_logged, forecast, self.w_unit)


@jax.jit
def _deviations(values: Array, steady: Array, logged: Array) -> Array:
    ratio = jnp.where(logged, values, 1.0) / jnp.where(logged, steady, 1.0)
    above = jnp.where(ratio < _FLOOR, _FLOOR, ratio)
    in_logs = steady * (jnp.log(above) + (ratio - above) / _FLOOR)
    return jnp.where(logged, in_logs, values - steady)


class InitialStates(NamedTuple):
    """Where paths start: the first-order ergodic set, blurred so that no two states are collinear.

    On an axis that is `bounded`, they start anywhere from `low` to `high` instead.
    """

    root: Array  # of the covariance, (axes, axes)
    blur: Array
    bounded: Array
    low: Array
    high: Array

    def point(
        self, units: Normalization, entries: np.ndarray, normal: Array, uniform: Array
    ) -> Array:
        """One point, from draws (axes,)."""
        free = units.levels(self.root @ normal + self.blur * (2 * uniform - 1), entries)
        return jnp.where(self.bounded, self.low + uniform * (self.high - self.low), free)


def normalize(
    flat: FlatModel, setting: Setting, linear: LinearRule, bounds: dict[int, tuple[Array, Array]]
) -> tuple[Normalization, InitialStates]:
    """Units about the steady state, in logs where they make the first order more accurate."""
    steady, entries, n_y = setting.steady, axis_indices(flat), flat.n_y
    response, motion, loading = linear.transition(setting)
    initial = _initial_states(steady[entries], entries < n_y, motion, loading, bounds)
    variance = ((response @ initial.root) ** 2).sum(axis=1) + response**2 @ (initial.blur**2 / 3)
    deviation = jnp.sqrt(variance)
    y_size = jnp.maximum(jnp.abs(steady), deviation)[:n_y]
    y_size = jnp.maximum(y_size, float(jnp.finfo(steady.dtype).eps) ** 0.2)

    @jax.jit
    def foreseen(point: Array, y: Array, y_next: Array, extra: Array) -> tuple[Array, Array]:
        """The residuals and w, when no shock arrives and `extra` is added to w."""
        (lag, z), found = jnp.split(point, [flat.lags.size]), list[Array]()
        nxt = jnp.concatenate([y_next, setting.shocks.advance(z, 0 * z)])

        def expect(f: Callable[[Array], Array]) -> Array:
            start = sum(map(len, found))
            found.append(f(nxt))
            return found[-1] + extra[start : start + len(found[-1])]

        return flat.residuals(lag, jnp.concatenate([y, z]), expect, setting), join(found)

    def next_point(change: Array, y_change: Array) -> Array:
        z_change = change[flat.lags.size :]
        lag_change = jnp.concatenate([y_change, z_change])[flat.states]
        return jnp.concatenate([lag_change, setting.shocks.persistence @ z_change])

    def nearby(changes: Array) -> tuple[Array, Array]:
        change, y_change, extra = jnp.split(changes, splits)
        y_next = steady[:n_y] + linear.slopes @ next_point(change, y_change)
        residuals, w = foreseen(steady[entries] + change, steady[:n_y] + y_change, y_next, extra)
        return jnp.concatenate([residuals, w]), w

    splits = [len(entries), len(entries) + n_y]
    slopes, w = jax.jacfwd(nearby, has_aux=True)(jnp.zeros(splits[1] + flat.n_w, steady.dtype))
    _, by_y, by_w = jnp.split(slopes[:n_y], splits, axis=1)
    w_on_point, w_on_y, _ = jnp.split(slopes[n_y:], splits, axis=1)
    rows = _linalg.reciprocal(jnp.abs(by_y * y_size).max(axis=1))
    inverse = _linalg.inverse(rows[:, None] * by_y * y_size) * rows
    # Where the steady w is zero, its unit is the change that moves some variable by its own size.
    unit = jnp.maximum(jnp.abs(w), 1 / jnp.abs(inverse @ by_w).max(axis=0, initial=1.0))
    spread = jnp.sqrt((initial.root**2).sum(axis=1) + initial.blur**2 / 3)
    spread = jnp.where(
        initial.bounded, jnp.maximum(spread, (initial.high - initial.low) / 4), spread
    )
    no = jnp.zeros(flat.n_w, bool)
    units = Normalization(
        steady, steady < 0, linear.slopes, y_size, spread, w, no, unit, w_on_point, w_on_y
    )

    def errors(logged: Array, normal: Array, uniform: Array) -> tuple[Array, Array]:
        """At one point: the errors in y, and in w as forecast in levels and in logs."""
        trial = units._replace(logged=logged)
        point = initial.point(trial, entries, normal, uniform)
        change = trial.deviations(point, entries)
        y_change = linear.slopes @ change
        y, y_next = (
            trial.levels(x, slice(n_y))
            for x in (y_change, linear.slopes @ next_point(change, y_change))
        )
        residuals, outcome = foreseen(point, y, y_next, 0 * w)
        moved = w_on_point @ change + w_on_y @ y_change
        in_logs = jnp.where(outcome / w > 0, w * jnp.exp(moved / w), jnp.inf)
        return inverse @ residuals, outcome - jnp.stack([w + moved, in_logs])

    generator, shape = np.random.default_rng(0), (_PROBES, len(entries))
    probes = jnp.asarray(np.stack([generator.normal(size=shape), generator.random(shape)]))
    limits = np.array(_LOG_LIMITS, steady.dtype)[:, None]
    choices = (
        (deviation < limits * steady) & (steady > SMALLEST_LOGGED) & (np.arange(len(steady)) < n_y)
    )
    found = jax.vmap(jax.vmap(errors, (None, 0, 0)), (0, None, None))(choices, *probes)
    y_error, w_error = (jnp.abs(jnp.nan_to_num(x, nan=1e10)).mean(axis=1) for x in found)
    best = jnp.log(y_error + 1e-10).sum(axis=1).argmin()
    w_logged = (w_error[best, 1] < w_error[best, 0]) & (jnp.abs(w) > 1e-6 * unit)
    unit = jnp.where(w_logged, w, unit)
    w_on_point, w_on_y = w_on_point / unit[:, None], w_on_y / unit[:, None]
    units = units._replace(logged=choices[best], w_logged=w_logged, w_unit=unit)
    return units._replace(w_on_point=w_on_point, w_on_y=w_on_y), initial


def _initial_states(
    steady: Array, stock: np.ndarray, motion: Array, loading: Array, bounds: dict[int, tuple]
) -> InitialStates:
    cov = state_covariance(motion, loading)
    deviation = jnp.sqrt(jnp.maximum(jnp.diag(cov), 0.0))
    without_risk = spread_without_risk(steady, stock, deviation)
    still = without_risk > 0
    blur = jnp.where(still, without_risk, _BLUR * deviation)
    low = high = jnp.zeros_like(steady)
    for axis, ends in bounds.items():
        low, high = low.at[axis].set(ends[0]), high.at[axis].set(ends[1])
    root = _linalg.semidefinite_cholesky(cov * jnp.outer(~still, ~still)) if len(cov) else cov
    return InitialStates(
        root, blur, jnp.asarray(np.isin(np.arange(len(steady)), list(bounds))), low, high
    )
