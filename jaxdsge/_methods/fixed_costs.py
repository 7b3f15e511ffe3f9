"""The doubt that a jump in the reward casts on first-order conditions."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._checks import Check
from .._declare.layout import Layout
from .._declare.optimality import Optimality
from .._declare.signature import Setting, Signature
from . import jumps


def fixed_cost_doubts(flat: Signature, setting: Setting) -> list[Check]:
    """That no move of one choice or state from its steady state makes the reward jump up.

    The conditions see only slopes, so they would pay a fixed cost in every period. A jump down,
    such as a penalty on negative consumption, makes no distant choice better.
    """
    if not isinstance(flat, Optimality) or flat.problem.smooth or flat.problem.types:
        return []
    problem, setting = flat.problem, lax.stop_gradient(setting)
    steady = flat.named(setting.steady)
    now, lag = (
        Layout({name: problem.shape(name) for name in names})
        for names in (problem.choices, problem.own_lags)
    )

    def reward(x: Array) -> Array:
        return flat.reward_near(setting, lag.unpack(x[now.size :]), now.unpack(x[: now.size]))

    at_rest = jnp.concatenate([now.pack(steady), lag.pack(steady)])
    if not jumps.may_jump(reward, at_rest):
        return []
    rises, places = jumps.upward_jumps(reward, at_rest)
    labels = [*(f"now.{x}" for x in now.labels), *(f"lag.{x}" for x in lag.labels)]
    return [Check(~(rises > 0).any(), None, partial(_explain, labels), rises=rises, places=places)]


def _explain(labels: list[str], rises: Array, places: Array) -> str:
    i = int(rises.argmax())
    return (
        f"The reward jumps up by {rises[i]:.3g} at {labels[i]} = {places[i]:.6g}, as where a fixed "
        "cost is avoided. First-order conditions cannot see that, so the result may not be "
        "optimal. Use ValueIteration."
    )
