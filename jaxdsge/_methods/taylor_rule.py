"""A decision rule of second or third order, and its pruned simulation."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import _taylor

from .._declare.signature import Setting
from .._pytree import pytree, static
from .._solution.rule import Rule, State
from .first_order import LinearRule


@pytree
class TaylorRule(Rule):
    """y - ȳ = g₁ s + (risk + second(s, s)) / 2 + risk_slope s / 2 + third(s, s, s) / 6.

    s is (lag, z) less its steady state, in the units of `linear`, which holds g₁. `second` and
    `third` are packed symmetric tensors. At order 2, `risk_slope` and `third` are None.

    A pruned simulation keeps each order's part of the states apart, and drops the products that
    exceed the rule's order. Andreasen, Fernández-Villaverde and Rubio-Ramírez (2018), "The pruned
    state-space system for non-linear DSGE models".
    """

    local: ClassVar[bool] = True
    linear: LinearRule
    risk: Array
    second: Array
    risk_slope: Array | None
    third: Array | None
    pruning: bool = static(True)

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

    def extras(self, solution: Any) -> dict[str, Any]:
        return self.linear.extras(solution)
