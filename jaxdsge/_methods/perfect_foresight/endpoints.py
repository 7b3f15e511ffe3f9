"""The steady states before and after a permanent change."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._compile import stage
from ..._declare.flat import FlatModel
from ..._pytree import replace
from ..guess import Guess, starting_point
from ..steady_state.search import Steady, find_steady
from ..steady_state.system import Inputs
from .exogenous_paths import Announcement, ExogenousPaths


def endpoints(
    flat: FlatModel,
    params: dict[str, Array],
    guess: Guess,
    announcement: Announcement,
    exogenous_paths: ExogenousPaths,
    required: bool,
) -> tuple[Steady, Steady]:
    """The steady state at `params`, and that of the long run, which is sought from the first.

    `required` is as for `find_steady`.
    """
    if not announcement.params and not announcement.levels:
        steady = find_steady(flat, params, guess, required=required)
        return steady, steady
    start = lax.stop_gradient(starting_point(flat, params, guess))

    def onward(x: Array, inputs: Inputs) -> tuple[Array, Steady]:
        unpinned = {
            n: value for n, value in flat.variables.unpack(x).items() if n not in flat.pinned
        }
        steady = find_steady(flat, inputs.params, unpinned, required=required, means=inputs.means)
        return lax.stop_gradient(jnp.where(steady.ok, steady.setting.steady, x)), steady

    first = Inputs(params)
    final = Inputs(
        exogenous_paths.final_params,
        exogenous_paths.final_shocks.mean if announcement.levels else None,
    )
    if announcement.levels and flat.pinned:
        start, before = stage(onward, start, first)
        after = stage(onward, start, final)[1]
    else:  # one search, compiled once, serves both
        if announcement.levels:
            first = Inputs(params, flat.setting(params).shocks.mean)
        both = jax.tree.map(lambda a, b: jnp.stack([a, b]), first, final)
        steadies = stage(lax.scan, onward, start, both)[1]
        before, after = (jax.tree.map(lambda x, i=i: x[i], steadies) for i in range(2))
    return before, replace(
        after, setting=after.setting._replace(shocks=exogenous_paths.final_shocks)
    )
