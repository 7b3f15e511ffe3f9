"""The piecewise-linear solution of a model with occasionally binding constraints."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _regimes, _switches

from ..._checks import Check
from ..._compile import stage
from ..._declare.bellman import as_model, lacks_equations
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem, Setting
from ..._errors import ModelError, Status, listing
from ..._options import check_count, refuse_too_large
from ..._pytree import pytree, static
from ..._solution.linear_rule import LinearRule
from ..._solution.rule import Rule, State
from ..._storage.stored import Entries, Stored
from ..base import Method, Result
from ..guess import Guess
from ..steady_state.search import find_steady
from .local_solution import around

__all__ = ["PiecewiseLinear"]

_MOST_SWITCHES = 12  # each doubles the number of regimes, all of which are linearised
_BINDS = (
    "A `bind` condition of occbin_constraints holds at the steady state, which is that of the "
    "`relax` equations. Tag the steady state's equations `relax`, and the others `bind`."
)


@pytree
class PiecewiseLinear(Method):
    """A first-order solution in each regime of the model's bounds, with shocks as surprises.

    Every `complement`, `maximum`, `minimum`, `abs` and inequality of variables switches regimes.
    Each regime is linearised in levels at the steady state. At each state, the periods in which
    each will hold are guessed, from the steady state's regime on, until the path confirms them.
    Guerrieri and Iacoviello (2015), "OccBin: a toolkit for solving dynamic models with
    occasionally binding constraints easily".

    Args:
        horizon: the periods that are looked ahead. The steady state's regime must return in them.
    """

    horizon: int = static(default=200)

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, least=2)

    def _objection(self, problem: Problem) -> str | None:
        return lacks_equations(problem, is_local=True)

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        flat = as_model(problem).flat
        local = around(problem, find_steady(flat, params, guess), differentiable=True)
        rule, relaxed = stage(_linearize_regimes, flat, local.setting, local.rule, self.horizon)
        stats = {"steady_state_iterations": local.steady.iterations}
        return Result(
            local.setting, rule, [*local.checks, Check(relaxed, Status.BAD_INPUT, _BINDS)], stats
        )


@pytree
class RegimeRule(Rule):
    """y - ȳ from s = (lag and z less their steady state, 1), by `_regimes.first_period`."""

    kind: ClassVar[str] = "piecewise_linear"
    failure: ClassVar[str | None] = (
        "PiecewiseLinear found no consistent sequence of regimes, or a bound still binds at its "
        "`horizon`. Try a longer one, or smaller shocks."
    )

    linear: LinearRule
    system: _regimes.System
    ahead: Array

    def __call__(self, state: State, setting: Setting) -> Array:
        s = jnp.append(self.linear.deviations(state, setting), 1)
        return self.linear.levels(_regimes.first_period(self.system, self.ahead, s), setting)

    def linear_part(self) -> LinearRule:
        return self.linear

    def to_arrays(self) -> Entries:
        return {
            "first_order": self.linear.to_arrays(),
            "regimes": self.system._asdict(),
            "margins_ahead": self.ahead,
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "RegimeRule":
        linear = LinearRule.from_arrays(stored["first_order"], problem, setting)
        n, d = len(linear.on_z), linear.on_lag.shape[1] + linear.on_z.shape[1] + 1
        ahead = stored.floats("margins_ahead", None, None, d)
        k = ahead.shape[1]
        shapes = {"lead": (2**k, n + k, n), "current": (2**k, n + k, n), "state": (2**k, n + k, d)}
        others = {"from_y": (d, n), "from_state": (d, d), "rule": (n, d), "rounding": (k,)}
        arrays = {x: stored["regimes"].floats(x, *shape) for x, shape in (shapes | others).items()}
        return cls(linear, _regimes.System(**arrays), ahead)


def _linearize_regimes(
    flat: FlatModel, setting: Setting, linear: LinearRule, horizon: int
) -> tuple[RegimeRule, Array]:
    """Differentiate the equations and the switches' margins in (y', y, lag, z), in each regime."""
    n, n_lag, d = flat.n_y, flat.lags.size, linear.slopes.shape[1] + 1
    equations, rest = _in_deviations(flat, setting), jnp.zeros(2 * n + d - 1, setting.steady.dtype)
    usual = _switches.evaluate(equations, rest)
    k, on = len(usual.a), usual.a > usual.b
    _refuse_unless_regimes(usual, numbers=2**k * (n + k) * (2 * n + d) + horizon * d * (d + k))

    def of_regime(away: Array) -> Array:
        def rows(change: Array) -> tuple[Array, Array]:
            found = _switches.evaluate(equations, change, on ^ away)
            both = jnp.append(found.value, jnp.where(on, -1, 1) * (found.a - found.b))
            return both, both

        return jnp.column_stack(jax.jacfwd(rows, has_aux=True)(rest))

    table = jax.vmap(of_regime)(jnp.arange(2**k)[:, None] >> jnp.arange(k) & 1 > 0)
    # s' holds this period's states, which may be exogenous, then the expected z, then 1.
    is_state = np.eye(flat.variables.size, dtype=rest.dtype)[flat.states]
    on_z = jnp.vstack([is_state[:, n:], setting.shocks.persistence])
    lead, current, state = jnp.split(table, [n, 2 * n], axis=2)
    system = _regimes.System(
        lead,
        current,
        state,
        from_y=jnp.pad(is_state[:, :n], ((0, d - n_lag), (0, 0))),
        from_state=jnp.pad(on_z, ((0, 1), (n_lag, 1))).at[-1, -1].set(1),
        rule=jnp.pad(linear.slopes, ((0, 0), (0, 1))),
        rounding=jnp.finfo(rest.dtype).eps ** 0.7 * (jnp.abs(usual.a) + jnp.abs(usual.b)),
    )
    rule = RegimeRule(linear, system, _regimes.margins_ahead(system, horizon))
    return rule, ~(on & usual.declared).any()


def _in_deviations(flat: FlatModel, setting: Setting) -> Callable[[Array], Array]:
    """The residuals as a function of (y', y, lag, z) less their steady state."""
    n, steady = flat.n_y, setting.steady

    def equations(change: Array) -> Array:
        lead, y, lag, z = jnp.split(change, [n, 2 * n, 2 * n + flat.lags.size])
        now, nxt = jnp.append(y, z), jnp.append(lead, setting.shocks.persistence @ z)
        return flat.residuals_with_kinks(
            steady[flat.states] + lag, steady + now, steady + nxt, setting
        )

    return equations


def _refuse_unless_regimes(usual: _switches.Evaluation, numbers: int) -> None:
    if usual.other_kinks:
        raise ModelError(
            f"PiecewiseLinear cannot make regimes of {listing(sorted(usual.other_kinks))}. Write "
            "each bound with jd.complement, jnp.maximum or jnp.minimum in the equations, or in "
            "`constraints`. Or use ExtendedPath."
        )
    if len(usual.a) > _MOST_SWITCHES:
        raise ModelError(
            f"PiecewiseLinear takes up to {_MOST_SWITCHES} bounds, and this model has "
            f"{len(usual.a)}. Use ExtendedPath."
        )
    refuse_too_large(
        "PiecewiseLinear", numbers * usual.a.dtype.itemsize, "Take a shorter `horizon`."
    )
