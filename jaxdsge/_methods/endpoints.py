"""The steady states before and after a permanent change."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._declare.model import Model
from .._declare.signature import Setting
from .news import News, Outlook
from .steady import Steady, find_steady, starting_point

_MEANS = "the means of the exogenous variables"


def endpoints(
    model: Model, params: dict[str, Array], guess: Any, news: News, outlook: Outlook, required: bool
) -> tuple[Steady, Steady]:
    """The steady state at `params`, and that of the long run, which is sought from the first.

    `required` is as for `find_steady`.
    """
    flat = model.flat
    if not news.params and not news.levels:
        steady = find_steady(model, params, guess, required=required)
        return steady, steady
    final, moved = outlook.final_params, with_given_means(model) if news.levels else model
    if news.levels:
        params = params | {_MEANS: flat.setting(params).shocks.mean}
        final = final | {_MEANS: outlook.final_shocks.mean}
    start = lax.stop_gradient(starting_point(flat, params, guess))

    def onward(x: Array, params: dict[str, Array], model: Model = moved) -> tuple[Array, Steady]:
        unpinned = {
            n: value for n, value in flat.variables.unpack(x).items() if n not in flat.pinned
        }
        steady = find_steady(model, params, unpinned, required=required)
        return lax.stop_gradient(jnp.where(steady.status == 0, steady.setting.steady, x)), steady

    if news.levels and flat.pinned:
        start, before = onward(start, params, model)
        after = onward(start, final)[1]
    else:
        both = jax.tree.map(lambda a, b: jnp.stack([a, b]), params, final)
        steadies = lax.scan(onward, start, both)[1]
        before, after = (jax.tree.map(lambda x, i=i: x[i], steadies) for i in range(2))
    return before, after._replace(setting=after.setting._replace(shocks=outlook.final_shocks))


def with_given_means(model: Model) -> Model:
    """`model`, with the means of z taken from its parameters.

    A closed form assumes the declared means, so it becomes a guess. If it pinned a unit root, the
    nearest steady state will do.
    """
    flat: Any = copy.copy(model.flat)

    def setting(params: Mapping[str, Any]) -> Setting:
        declared, means = model.flat.setting(params), params[_MEANS]
        steady = declared.steady.at[flat.n_y :].set(means)
        return Setting(declared.params, steady, declared.shocks._replace(mean=means))

    flat.keeps_continuum = flat.keeps_continuum or bool(flat.pinned)
    flat.on_continuum = flat.on_continuum or bool(flat.pinned)
    flat.pinned, flat.setting = (), setting
    return Model._of(flat)
