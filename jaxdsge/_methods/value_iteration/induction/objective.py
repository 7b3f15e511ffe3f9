"""The whole value of one option at one state: today's prices, reward and continuation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _gradients, _linalg

from ...._declare.forward import Recursion
from ..continuous_choices import all_slack, best_choices, make_programme
from ..derivatives import kuhn_tucker
from ..period_return import AgentState, Option, Payoff, PeriodReturn, Scalars, by_name
from ..policy import Policy
from ..roles import entries

# From today's variables to the expectations w.
Prospect = Callable[[Scalars], Array]


class Free(NamedTuple):
    """The continuous choices, the multipliers as in a `Policy`, and whether they are a maximum."""

    choices: Array
    multipliers: Array
    ok: Array


class Objective(PeriodReturn):
    """A period whose "reward" is the value of the choices, tomorrow included.

    No derivative passes back through it unless it is `feasible`.
    """

    def __init__(
        self, period: PeriodReturn, prospect: Prospect, feasible: Array | None = None
    ) -> None:
        super().__init__(period.roles, period.grids)
        self.period, self.prospect, self.feasible = period, prospect, feasible

    def payoff(self, known: AgentState, chosen: Scalars) -> Payoff:
        flat, period = self.flat, self.period
        unknown = dict.fromkeys(entries(flat, flat.prices), jnp.ones((), self.dtype))
        known = known._replace(now=known.now | unknown)
        now = known.now | chosen
        if flat.laws:  # which no schedule moves
            moved = period.payoff(known, chosen).now
            now |= {entry: moved[entry] for entry in entries(flat, flat.laws)}
        w, setting = self.prospect(now), self.grids.setting
        if self.feasible is not None:
            known, chosen, now, w, params = _gradients.only_where(
                self.feasible, (known, chosen, now, w, setting.params)
            )
            setting = setting._replace(params=params)
            period = PeriodReturn(self.roles, self.grids._replace(setting=setting))
        lag, steady = by_name(flat, known.outside | known.own), flat.steady_view(setting)
        own, prices = flat.recursion.size if flat.recursion else 1, {}
        if flat.schedules:
            found = flat.schedules.given(lag, by_name(flat, now), w[own:], setting.params, steady)
            prices = dict(zip(entries(flat, flat.prices), found.astype(self.dtype), strict=True))
        payoff = period.payoff(known._replace(now=known.now | prices), chosen)
        payoff = payoff._replace(now=payoff.now | prices)
        if not flat.recursion:
            return payoff._replace(reward=payoff.reward + payoff.discount * w[0])
        today = by_name(flat, known.now | payoff.now) | {Recursion.REWARD: payoff.reward}
        value = flat.recursion.given(lag, today, w[:own], setting.params, steady)
        value = jnp.where(payoff.reward > -jnp.inf, value.astype(self.dtype), -jnp.inf)
        return payoff._replace(reward=value)

    def best(
        self, known: AgentState, option: Option, starts: Array, leeway: Array, scan: ArrayLike
    ) -> tuple[Array, Free]:
        """The value of `option`, or -inf, and its best free choices from `starts` (k, n_free)."""
        free = Free(starts[0], jnp.zeros(self.constraints, self.dtype), jnp.array(True))
        if not self.roles.free:
            payoff = self.payoff(known, self.listed(option))
            slack = all_slack(self, payoff, leeway) if self.roles.laws else payoff.slack
            return self.allowed(payoff.reward, slack), free
        last = Policy(*[leeway] * len(Policy._fields))._replace(
            free=free.choices, multipliers=free.multipliers
        )
        policy, value = best_choices(self, known, option, _nothing, last, starts[1:], scan)
        return value, Free(policy.free, policy.multipliers, policy.ok)

    @property
    def constraints(self) -> int:
        """How many multipliers there are."""
        return self.flat.constraints.size + 2 * len(self.roles.interpolated)

    def follow(
        self, known: AgentState, option: Option, free: Free, leeway: Array, feasible: Array
    ) -> tuple[Array, Scalars, Array]:
        """The value, the variables and the multipliers of an option with its best `free` choices.

        They have the first derivatives that the Kuhn-Tucker conditions imply.
        """
        guarded, n = Objective(self.period, self.prospect, feasible), len(self.roles.free)
        point, active = jnp.append(free.choices, free.multipliers), free.multipliers > 0
        if n:
            programme = make_programme(guarded, known, self.listed(option), _nothing, leeway)

            def conditions(u: Array) -> Array:
                return kuhn_tucker(programme, u, active)[1]

            inverse = lax.stop_gradient(_linalg.inverse(jax.jacfwd(conditions)(point)))
            usable, gap = feasible & jnp.isfinite(inverse).all(), conditions(point)
            inverse, gap = (
                jnp.where(usable, x, 0) for x in (inverse, gap - lax.stop_gradient(gap))
            )
            point -= (inverse * gap).sum(axis=1)
        payoff = guarded.payoff(known, self.chosen(option, point[:n]))
        return jnp.where(feasible, payoff.reward, -jnp.inf), payoff.now, point[n:]


def _nothing(payoff: Payoff) -> Array:
    return jnp.zeros_like(payoff.reward)
