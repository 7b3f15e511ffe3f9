"""What stands for the steady state where the first-order conditions give none."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _iteration

from ..._compile import stage, with_fallbacks
from ..._declare.signature import Setting
from ..._solution.rule import State
from .first_order_start import FirstOrderStart
from .induction.rule import InductionRule
from .rule import GridRule

# A path is at its fixed point once nothing moves by this share of itself, or after so many periods.
_STILL, _MOST_PERIODS = 1e-13, 2000


def steady_or_fixed_point(rule: GridRule | InductionRule, local: FirstOrderStart) -> Array:
    """The steady state (n_x,), or failing that where the rule leads with shocks at their means."""

    def find(fallbacks: bool) -> tuple[Array, Array]:
        steady, found = local.setting.steady, local.found_steady
        if fallbacks:
            steady = jnp.where(found, steady, stage(_fixed_point, rule, local.setting, ~found))
        return steady, found

    return find(True)[0] if rule.roles.flat.without_conditions else with_fallbacks(find)


def _fixed_point(rule: GridRule | InductionRule, setting: Setting, wanted: Array) -> Array:
    flat = rule.roles.flat
    rule, setting = lax.stop_gradient((rule, setting))
    mean = setting.shocks.mean
    regime = flat.exogenous.nearest_regime(mean, setting.shocks)
    z = flat.exogenous.in_regime(mean, regime, setting.shocks)
    low, high = (end[: flat.lags.size] for end in rule.bounds)

    def advance(last: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        x, _ = last
        state = State(jnp.clip(x[flat.states], low, high), z, regime)
        new = jnp.concatenate([rule.decide(state, setting, refine=False), mean])
        return new, jnp.any(jnp.abs(new - x) > _STILL * jnp.abs(new))

    first = setting.steady, wanted
    return _iteration.iterate(advance, first, lambda last: last[1], _MOST_PERIODS)[0][0]
