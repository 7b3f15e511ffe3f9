"""A decision rule of second or third order, and its pruned simulation."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _newton, _pruned, _taylor, _unit_roots

from ..._compile import compiled, with_fallbacks
from ..._declare.signature import Problem, Setting, Signature
from ..._errors import SolveError, Status, blank_unless, concrete, first_failure, listing, warn
from ..._pytree import pytree, replace, static
from ..._solution.linear_rule import LinearRule, to_levels
from ..._solution.rule import PopulationMoments, Rule, State
from ..._solution.solution import named_values
from ..._solution.tables import without_rounding
from ..._solution.values import Values
from ..._storage.stored import Entries, Stored


@pytree
class TaylorRule(Rule):
    """y - ȳ = g₁ s + (risk + second(s, s)) / 2 + risk_slope s / 2 + third(s, s, s) / 6.

    s is (lag, z) less its steady state, in the units of `linear`, which holds g₁. `second` and
    `third` are packed symmetric tensors. At order 2, `risk_slope` and `third` are None.

    A pruned simulation keeps each order's part of the states apart, and drops the products that
    exceed the rule's order. Andreasen, Fernández-Villaverde and Rubio-Ramírez (2018), "The pruned
    state-space system for non-linear DSGE models".
    """

    kind: ClassVar[str] = "taylor"
    local: ClassVar[bool] = True
    linear: LinearRule
    risk: Array
    second: Array
    risk_slope: Array | None
    third: Array | None
    pruning: bool = static(default=True)

    def __call__(self, state: State, setting: Setting) -> Array:
        s = self.linear.deviations(state, setting)
        change = self.linear.slopes @ s + self._quadratic(s) + self._cubic(s)
        return self.linear.levels(change, setting)

    def start(self, state: State, setting: Setting) -> Any:
        """The lags' part of each order. A start off the steady state counts as first order."""
        if not self.pruning:
            return ()
        lag = self.linear.deviations(state, setting)[: len(state.lag)]
        return (lag, *[jnp.zeros_like(lag)] * (1 if self.third is None else 2))

    def step(self, carry: Any, state: State, setting: Setting) -> tuple[Any, Array]:
        if not self.pruning:
            return carry, self(state, setting)
        linear, flat = self.linear, self.linear.signature
        z = state.z - setting.steady[flat.n_y :]
        s, still = jnp.concatenate([carry[0], z]), jnp.zeros_like(z)
        parts = [linear.slopes @ s, linear.on_lag @ carry[1] + self._quadratic(s)]
        if self.third is not None:
            crossed = self.second @ _taylor.products(s, jnp.concatenate([carry[1], still]))
            parts.append(linear.on_lag @ carry[2] + crossed + self._cubic(s))
        lags = (jnp.concatenate([y, still if i else z])[flat.states] for i, y in enumerate(parts))
        return tuple(lags), linear.levels(sum(parts[1:], parts[0]), setting)

    def _quadratic(self, s: Array) -> Array:
        return self.risk / 2 + self.second @ _taylor.powers(s, 2)

    def _cubic(self, s: Array) -> Array | float:
        if self.third is None or self.risk_slope is None:
            return 0.0
        return self.risk_slope @ s / 2 + self.third @ _taylor.powers(s, 3)

    def population(
        self, setting: Setting, signature: Signature, hp: Array | None, logged: Array
    ) -> PopulationMoments | None:
        """The moments of the pruned system.

        Logs of a rule in levels, and levels of one in logs, are expanded to the rule's order.
        """
        if not self.linear.slopes.size:
            return self.linear.population(setting, signature, hp, logged)
        if not self.pruning:
            return None
        steady, own = setting.steady, self.linear.logged
        own = jnp.zeros_like(logged) if own is None else own
        inverse = jnp.where(own == logged, 0.0, 1 / jnp.where(own == logged, 1.0, steady))
        series = inverse * jnp.where(own, 1 / 2, -1 / 2), inverse**2 * jnp.where(own, 1 / 6, 1 / 3)
        system = self._pruned_system(setting, *series)
        mean, found = with_fallbacks(
            lambda rooted: (_pruned.moments(system, hp, rooted), _unit_roots.dies_out(system.H))
        )
        unit = jnp.where(logged, steady, 1.0)
        return PopulationMoments(
            jnp.where(logged, jnp.log(unit), steady) + mean / unit,
            found.cov / jnp.outer(unit, unit),
            found.autocov / unit**2,
            found.stationary,
        )

    def _pruned_system(self, setting: Setting, square: Array, cube: Array) -> _pruned.PrunedSystem:
        """The system whose output is d + `square` d² + `cube` d³, for the deviations d of x."""
        flat = self.linear.signature
        G, H, J = self.linear.transition(setting)
        n, n_z = J.shape

        def rows(y: Array) -> Array:
            return jnp.pad(y, [(0, n_z)] + [(0, 0)] * (y.ndim - 1))

        def stack(x: Array, added: Array | float = 0.0) -> Array:
            return jnp.concatenate([rows(x[flat.states]), x + added])

        constant, quadratic = rows(self.risk) / 2, rows(_taylor.unpack(self.second, n, 2)) / 2
        outer = G[:, :, None] * G[:, None]
        squared = square[:, None, None] * outer
        forcing = _pruned.Forcing(stack(constant), stack(quadratic, squared))
        if self.third is not None and self.risk_slope is not None:
            mixed = 2 / 3 * square[:, None, None] * quadratic + cube[:, None, None] * outer / 3
            forcing = forcing._replace(
                linear=stack(rows(self.risk_slope) / 2, 2 * (square * constant)[:, None] * G),
                cross=2 * forcing.quadratic,
                cubic=stack(
                    rows(_taylor.unpack(self.third, n, 3)) / 6,
                    _pruned.cyclic_sum(mixed[..., None] * G[:, None, None]),
                ),
            )
        return _pruned.PrunedSystem(G, H, J, forcing)

    def summary(self, solution: Any) -> dict[str, np.ndarray]:
        """The mean, and the risk correction: what risk adds to the rule at the steady state."""
        columns = concrete(_effects_of_risk(self, solution.setting))
        size = np.abs(np.asarray(solution.setting.steady)).max()
        return {name: without_rounding(x, size) for name, x in columns.items()}

    def extras(self, solution: Any) -> dict[str, Any]:
        return self.linear.extras(solution) | {
            "stochastic_steady_state": lambda: _stochastic_steady_state(solution)
        }

    def linear_part(self) -> LinearRule:
        return self.linear

    def to_arrays(self) -> Entries:
        return {
            "first_order": self.linear.to_arrays(),
            "risk": self.risk,
            "second_order": self.second,
            "risk_slope": self.risk_slope,
            "third_order": self.third,
            "pruning": bool(self.pruning),
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "TaylorRule":
        linear = LinearRule.from_arrays(stored["first_order"], problem, setting)
        (n_y, n_lag), n_z = linear.on_lag.shape, linear.on_z.shape[1]
        n, cubic = n_lag + n_z, "third_order" in stored or "risk_slope" in stored
        return cls(
            linear,
            stored.floats("risk", n_y),
            stored.floats("second_order", n_y, math.comb(n + 1, 2)),
            stored.floats("risk_slope", n_y, n) if cubic else None,
            stored.floats("third_order", n_y, math.comb(n + 2, 3)) if cubic else None,
            stored.plain("pruning", bool),
        )

    def resting_point(self, setting: Setting) -> tuple[Array, Array, Array]:
        """Where x settles with no shocks, whether that was found, and which entries drift."""
        flat = self.linear.signature
        G, H, J = self.linear.transition(setting)
        n_lag, n_z = flat.lags.size, len(H) - flat.lags.size
        G, H, loading = G[:, :n_lag], H[:n_lag, :n_lag], (H @ J)[:n_lag]
        unit = _unit_roots.unit_root_part(H, loading)

        def deviations(lag: Array, rule: TaylorRule) -> Array:
            s = jnp.pad(lag, (0, n_z))
            bend = rule.risk / 2 if rule.pruning else rule._quadratic(s) + rule._cubic(s)
            return jnp.pad(rule.linear.slopes @ s + bend, (0, n_z))

        def residual(lag: Array, args: tuple[TaylorRule, Array]) -> Array:
            """The stable part of the states is at rest, and the unit-root part has not moved."""
            change = deviations(lag, args[0])[flat.states] - lag
            return change + args[1] @ (lag - change)

        lag, found = jnp.zeros(n_lag, G.dtype), jnp.array(True)
        size = 1 + jnp.abs(lax.stop_gradient(setting.steady))
        eps, fixed = float(jnp.finfo(G.dtype).eps), lax.stop_gradient((self, unit))
        if n_lag:
            scale = jnp.abs(residual(lag, fixed)).max()
            root = _newton.newton(lambda x: residual(x, fixed), lag, tolerance=eps**0.65 * scale)
            lag, found = _implicit.implicit(residual, root.x, (self, unit)), root.ok
        x = deviations(lag, self)
        drift = G @ _pruned.spread_over_time(H, unit @ (x[flat.states] - lag))
        drifts = jnp.abs(drift) > eps**0.45 * jnp.abs(drift / size).max() * size + eps * size
        return to_levels(x, setting.steady, self.linear.logged), found, drifts


@compiled
def _effects_of_risk(rule: TaylorRule, setting: Setting) -> dict[str, Array]:
    flat, steady = rule.linear.signature, setting.steady
    risk = jnp.append(rule.linear.levels(rule.risk / 2, setting), steady[flat.n_y :]) - steady
    columns = {"risk correction": risk}
    # The pruned mean is the same at order 3, where the other moments cost far more.
    second = replace(rule, third=None, risk_slope=None, pruning=True)
    if (found := second.population(setting, flat, None, jnp.zeros(len(steady), bool))) is not None:
        columns["mean"] = jnp.where(found.stationary, found.mean, jnp.nan)
    return {name: flat.shown_as(x, setting.params) for name, x in columns.items()}


def _stochastic_steady_state(solution: Any) -> Values:
    """The point where agents expect shocks, and stay if none come."""
    if jnp.ndim(solution.status):
        return jax.vmap(_stochastic_steady_state)(solution)
    values, drifts = _rest(solution)
    flat, known = solution.signature, concrete((solution.status, values.status, drifts))
    if known is None or known[0] != 0:
        return values
    if known[1] != 0:
        raise SolveError(
            "The unpruned rule has no fixed point near the steady state. Try pruning=True.",
            Status.NO_STEADY_STATE,
        )
    if names := np.compress(known[2][flat.shown_indices], flat.shown.labels).tolist():
        warn(
            f"{listing(names)}: risk makes a unit root drift, so the stochastic steady state does "
            "not exist and is NaN."
        )
    return values


@compiled
def _rest(solution: Any) -> tuple[Values, Array]:
    x, found, drifts = solution.rule.resting_point(solution.setting)
    status = first_failure((solution.ok, solution.status), (found, Status.NO_STEADY_STATE))
    x = blank_unless(status == 0, jnp.where(drifts, jnp.nan, x))
    x = solution.signature.shown_as(x, solution.setting.params)
    return named_values(solution.signature, x, status), drifts
