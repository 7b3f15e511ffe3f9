"""The first-order conditions of a `Bellman` problem, by automatic differentiation."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .flat import FlatModel, name_residuals
from .flat_bellman import FlatBellman, Outcome
from .functions import complement
from .layout import join
from .signature import Setting
from .views import Expectation, Period


class Margins(NamedTuple):
    """The terms of the conditions.

    Attributes:
        today: ∂L/∂x for each choice x.
        later: the slope of today's value in each of tomorrow's states, through tomorrow's value.
        of_value: the residuals of the Bellman equation, and of any that go with it.
    """

    outcome: Outcome
    today: dict[str, Array]
    later: dict[str, Array]
    of_value: dict[str, Array]


class Optimality(FlatModel):
    """The equilibrium conditions of an optimisation problem.

    With multipliers μ on the constraints g, and costates q on the laws of motion m, let

        L(lag, now) = reward + μ·g + q·m + discount · E value'.

    The envelope theorem gives ∂value/∂lag = ∂L/∂lag, so each choice x and each law m satisfy

        ∂L/∂x + discount · E ∂L'/∂x = 0,        q = discount · E ∂L'/∂m,

    beside the Bellman equation and μ ≥ 0, g ≥ 0, μ g = 0. Aggregates are held fixed in these
    derivatives. Stokey, Lucas and Prescott (1989), section 4.5.
    """

    def __init__(self, problem: FlatBellman) -> None:
        self.problem = problem
        self.costates = {m: f"costate of {m}" for m in problem.laws if m in problem.own_lags}
        hidden = self._hidden()
        super().__init__(
            self._conditions,
            problem.guesses | hidden,
            problem.exogenous,
            problem.parameters,
            hidden=hidden,
            aliases=problem.aggregates,
        )
        # The declared functions decide, since the slope of `crra` would seem to have a kink.
        self.kinks = problem.kinks | (set() if problem.market is None else problem.market.kinks)
        self.rough_integrand &= not self.smooth
        if problem.constraints.size:
            self.kinks.add("min")

    def _hidden(self) -> dict[str, np.ndarray]:
        """The variables that the conditions add, each with a guess."""
        return {q: np.zeros(self.problem.shape(name)) for name, q in self.costates.items()}

    def _margins(self, lag: Period, now: Period, E: Expectation) -> Margins:
        def tomorrow(nxt: Period) -> tuple[dict[str, Array], Array]:
            return self._slopes(now, nxt, of_lags=True), nxt["value"]

        (marginal, value), outcome = E(tomorrow), self._outcome(lag, now)
        later = {n: _by_row(outcome.discount, x) * x for n, x in marginal.items()}
        slopes = self._slopes(lag, now, of_lags=False)
        bellman = now["value"] - outcome.reward - outcome.discount * value
        return Margins(outcome, slopes, later, {"bellman": bellman})

    def _conditions(self, lag: Period, now: Period, E: Expectation, p: Period) -> dict[str, Array]:
        problem, (outcome, slopes, later, of_value) = self.problem, self._margins(lag, now, E)
        conditions = {f"foc_{n}": slopes[n] + later.get(n, 0.0) for n in problem.choices}
        for name, costate in self.costates.items():
            conditions[f"envelope_{name}"] = now[costate] - later[name]
        for name in problem.outputs:
            conditions[f"define_{name}"] = now[name] - outcome.outputs[name]
        for name, slack in outcome.constraints.items():
            conditions[name] = complement(now[name], slack)
        conditions |= of_value
        if problem.market_equations is not None:
            for name, residual in name_residuals(problem.market_equations(lag, now, E, p)).items():
                conditions[f"market_{name}" if name in conditions else name] = residual
        return conditions

    def _outcome(
        self, lag: Period, now: Period, own_lag: Mapping | None = None, own: Mapping | None = None
    ) -> Outcome:
        """The period's outcome, with the agent's own variables replaced where given."""
        problem, reads = self.problem, self.problem.reads
        current = sorted((reads.now | reads.p) - set(problem.outputs))
        return problem.objective(
            {name: lag[name] for name in sorted(reads.lag)} | dict(own_lag or {}),
            {name: now[name] for name in current} | dict(own or {}),
            {name: now[name] for name in sorted(reads.p)},
            now.steady_state,
        )

    def _slopes(self, lag: Period, now: Period, of_lags: bool) -> dict[str, Array]:
        """∂L/∂lag for the agent's own states, or ∂L/∂now for its choices."""
        problem = self.problem
        source, names = (lag, problem.own_lags) if of_lags else (now, problem.choices)
        if not names:
            return {}

        def lagrangian(own: dict[str, Array]) -> Array:
            outcome = self._outcome(lag, now, *((own, None) if of_lags else (None, own)))
            total = outcome.reward + self._priced(outcome, now)
            if problem.objective.discount_varies:
                total += outcome.discount * continuation
            return total

        if problem.objective.discount_varies:
            fixed = self._outcome(lag, now)
            continuation = (now["value"] - fixed.reward) / fixed.discount
        own = {name: source[name] for name in names}
        if not problem.types:
            return jax.grad(lagrangian)(own)
        rows = np.arange(problem.types[0])  # type i differentiates entry i by row i
        return {name: slopes[rows, rows] for name, slopes in jax.jacrev(lagrangian)(own).items()}

    def _priced(self, outcome: Outcome, now: Period) -> Array | int:
        """μ·g + q·m, for each type."""
        priced = [now[name] * slack for name, slack in outcome.constraints.items()]
        priced += [now[q] * outcome.outputs[m] for m, q in self.costates.items()]
        return sum(x.reshape(*self.problem.types, -1).sum(-1) for x in priced)

    def complete_guess(self, setting: Setting) -> Array:
        """Guess the outputs, the value and the costates from the guess of the rest."""
        problem, x = self.problem, setting.steady
        implied = [name for name in problem.outputs if name not in problem.laws]

        for _ in range(1 + bool(set(implied) & set(problem.aggregates.values()))):
            view = self._in_steady_state(x, setting)
            outcome = self._outcome(view, view)
            guesses = {name: outcome.outputs[name] for name in implied}
            x = self.assign(x, finite(guesses | {"value": outcome.reward / (1 - outcome.discount)}))
        return self._guess_margins(x, outcome, setting)

    def _guess_margins(self, x: Array, outcome: Outcome, setting: Setting) -> Array:
        """`x` with a guess of the hidden variables."""
        if not self.costates:
            return x

        def slopes(level: Array) -> tuple[dict[str, Array], Array]:
            view = self._in_steady_state(
                self.assign(x, dict.fromkeys(self.costates.values(), level)), setting
            )
            of_lags, today = (self._slopes(view, view, lags) for lags in (True, False))
            later = {
                q: _by_row(outcome.discount, of_lags[m]) * of_lags[m]
                for m, q in self.costates.items()
            }
            return later, join(list(today.values()))

        # The conditions are linear in a costate. Its own makes it zero if only the law of motion
        # reads the state, and then the first-order conditions give its units.
        (a, foc), (b, by_q) = jax.jvp(slopes, (jnp.zeros((), x.dtype),), (jnp.ones((), x.dtype),))
        implied = jnp.nan_to_num(-(foc @ by_q) / (by_q @ by_q), posinf=0.0, neginf=0.0)
        guesses = {q: jnp.where(a[q] == 0, implied, a[q] / (1 - b[q])) for q in a}
        return self.assign(x, finite(guesses))

    def discount_at(self, setting: Setting) -> Array:
        view = self._in_steady_state(setting.steady, setting)
        return self._outcome(view, view).discount.max()

    def reward_near(self, setting: Setting, lag: Mapping, now: Mapping) -> Array:
        """The reward in the steady state, but for the agent's own variables that are given."""
        view = self._in_steady_state(setting.steady, setting)
        return self._outcome(view, view, lag, now).reward

    def _in_steady_state(self, x: Array, setting: Setting) -> Period:
        values = self.named(x) | setting.params
        return Period(values, "now", Period(values, "steady_state"))


def finite(guesses: dict[str, Array]) -> dict[str, Array]:
    """`guesses`, with one in place of NaN or infinity."""
    return {name: jnp.where(jnp.isfinite(a), a, 1.0) for name, a in guesses.items()}


def _by_row(discount: Array, like: Array) -> Array:
    """One discount factor, or one for each type, shaped to multiply the rows of `like`."""
    return discount.reshape(discount.shape + (1,) * (like.ndim - discount.ndim))
