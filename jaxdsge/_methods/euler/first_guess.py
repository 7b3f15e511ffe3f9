"""The rule that the iteration starts from: the first-order one, the caller's, or a crude one."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdsge.kernels import _trees

from ..._checks import Check
from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem
from ..._errors import Status
from ..._solution.rule import State
from ..guess import Guess, earlier_solution, starting_point
from ..perturbation.local_solution import around
from ..steady_state.search import find_steady
from .domain_search import Start

# How many periods a first-order rule is trusted for. Across a kink it is a poorer guess.
_SMOOTH_STEP, _KINKED_STEP = 1e4, 100


class FirstGuess:
    """The steady state and the first-order rule, as far as they exist.

    The solve can do without them, unless the equations read the steady state, or they are `needed`
    for the domain. With a constraint they are not: one that binds at the steady state can rule out
    a stable first-order solution, though the global one is sound.
    """

    def __init__(
        self, problem: Problem, params: dict[str, Array], guess: Guess, sets_domain: bool
    ) -> None:
        self.flat = flat = as_model(problem).flat
        self.earlier, self.sets_domain = earlier_solution(guess), sets_domain
        self.needed = (sets_domain and not flat.complements) or _reads_steady_state(flat)
        self.local = around(problem, find_steady(flat, params, guess, required=self.needed))
        self.found, self.steady = self.local.steady.ok, self.local.setting.steady
        if not self.needed:
            declared = lax.stop_gradient(starting_point(flat, params, guess))
            plain = jnp.concatenate([flat.guess, lax.stop_gradient(self.local.setting.shocks.mean)])
            declared = jnp.where(jnp.isfinite(declared), declared, plain)
            self.steady = jnp.where(self.found, self.steady, declared)
        self.linear, rule = self.found & self.local.linear.usable, self.local.rule
        # Without a first-order rule, stocks stay where they are.
        stay = np.arange(flat.n_y)[:, None] == flat.states
        self.on_lag = jnp.where(self.linear, rule.on_lag, stay * float(sets_domain))
        self.on_z = jnp.where(self.linear, rule.on_z, 0.0)

    def checks(self, method: str, low: Array, high: Array, bounded: bool) -> list[Check]:
        """What `method` needs before it solves between `low` and `high`, for each axis.

        Where the user has `bounded` the states, indeterminacy is only a doubt.
        """
        steady, linear, flat = self.local.steady, self.local.linear, self.flat
        wrong = (steady.status == Status.WRONG_CLOSED_FORM) & jnp.isfinite(
            steady.setting.steady
        ).all()
        lags, n_lag = self.steady[flat.states], flat.lags.size
        inside = self.found & ((low[:n_lag] <= lags) & (lags <= high[:n_lag])).all()
        unique = ~self.found | (linear.status != Status.INDETERMINATE)
        checks = steady.input_checks
        for check in steady.search_checks:
            check = check if self.needed else check.unless(~wrong)
            checks.append(check if _reads_steady_state(flat) else _with_hint(check, method))
        checks += [check.unless(~inside) for check in self.local.second_order]
        if self.sets_domain:
            excused = linear.usable if self.needed else unique
            checks += [_with_hint(check.unless(excused), method) for check in linear.checks]
        elif not bounded:
            checks += [check.unless(unique) for check in linear.checks]
        doubt = (
            "The model is indeterminate near its steady state, so this may be one equilibrium "
            "among many."
        )
        return [*checks, Check(unique, None, doubt)]

    def causes(self, method: str, excused: Array) -> list[Check]:
        """What a default domain had to do without, which explains a failure that is not excused."""
        if self.needed or not self.sets_domain:
            return []
        checks = [*self.local.steady.search_checks, *self.local.linear.checks]
        return [_with_hint(check.unless(excused | self.linear), method) for check in checks]

    def start(self, middle: Array, dtype: DTypeLike) -> Start:
        """The first-order rule or the caller's guess, then cruder rules. `middle` is per axis."""
        flat, steady = self.flat, lax.stop_gradient(self.steady)
        own = np.flatnonzero(flat.states < flat.n_y)
        stocks, y = flat.states[own], steady[: flat.n_y]
        centre = jnp.where(self.linear, steady, steady.at[stocks].set(middle[own]))

        def rule(state: State, attempt: Array) -> Array:
            best = y + self.on_lag @ (state.lag - steady[flat.states])
            best = self._guessed(state, best + self.on_z @ (state.z - steady[flat.n_y :]))
            # Stocks stay where they are, or halve, or jump to their guess.
            crude = [y.at[stocks].set(share * state.lag[own]) for share in (1.0, 0.5)]
            return jnp.stack([best, *crude, y])[attempt].astype(dtype)

        informed = self.linear | (self.earlier is not None)
        pseudo_time_step = jnp.array(_SMOOTH_STEP if flat.smooth else _KINKED_STEP, dtype)
        return Start(centre.astype(dtype), rule, jnp.where(informed, 0, 1), pseudo_time_step)

    def _guessed(self, state: State, y: Array) -> Array:
        """`y`, with what the caller's solution says wherever it says something."""
        guess, flat = self.earlier, self.flat
        if guess is None or guess.signature.lags != flat.lags:
            return y
        state = _trees.cast(state, guess.setting.steady.dtype)
        known = guess.signature.endogenous.unpack(guess.rule(state, guess.setting))
        guessed = flat.endogenous.pack(flat.endogenous.unpack(y) | known)
        return jnp.where(jnp.isfinite(guessed), guessed, y)


def _reads_steady_state(flat: FlatModel) -> bool:
    return any(flat.aliases.get(name, name) in flat.endogenous for name in flat.reads.steady)


def _with_hint(check: Check, method: str) -> Check:
    hint = f" {method} needs this for its default domain, unless you give bounds for every state."
    return check.between(after=hint)
