"""The posterior density of a model's parameters."""

from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile import compiled
from ..._declare.layout import Layout, shapes_of
from ..._declare.signature import Problem, check_problem
from ..._declare.views import check_names
from ..._errors import ModelError, as_floats, listing
from ..._methods.base import Method
from ..._pytree import replace
from ..._types import ByName, Floats
from ..data.series import noise_of
from .criteria import Likelihood, Objective
from .observations import Filter, observe
from .priors import Prior
from .start import noise_at, refuse_traced, solve_at_start, starting_values
from .unknowns import NOISE, Priors, read_priors

__all__ = ["log_posterior"]


def log_posterior(
    model: Problem,
    data: ByName,
    priors: Priors,
    *,
    method: Method | None = None,
    params: ByName | None = None,
    noise: ByName | None = None,
    log: Collection[str] | bool | None = None,
    presample: int | None = None,
    filter: Filter | None = None,
) -> Callable[[ByName], Array]:
    """The log likelihood of `data` plus the log `priors`, as a function of {name: value}.

    The function needs a value for each prior, in the parameter's own units. It is -inf where the
    model has no solution or a prior no density, and it passes through `jit`, `vmap` and `grad`.
    The arguments are those of `estimate`, and the model must solve at `params`.
    """
    refuse_traced("log_posterior", data, params, noise)
    objective, _ = posterior_objective(
        model, data, priors, method, params, noise, log, presample, filter
    )
    layout = objective.layout

    def density(values: ByName) -> Array:
        given = check_names(values, "The argument of a log posterior")
        if missing := [name for name in layout.names if name not in given]:
            raise ModelError(f"The log posterior needs a value for {listing(missing)}.")
        free = {name: as_floats(given.pop(name), repr(name)) for name in layout.names}
        for name, shape in layout.shapes.items():
            if free[name].shape != shape:
                raise ModelError(
                    f"{name!r} has shape {shape}, but was given shape {free[name].shape}. For "
                    "many values, use jax.vmap."
                )
        resolved = model._resolve(given)
        return _density(objective, free, {name: resolved[name] for name in given.keys() & resolved})

    return density


def posterior_objective(
    model: Problem,
    data: ByName,
    priors: Priors,
    method: Method | None,
    params: ByName | None,
    noise: ByName | None,
    log: Collection[str] | bool | None,
    presample: int | None,
    filter: Filter | None,
) -> tuple[Objective, dict[str, Floats]]:
    """Minus the log posterior, and the values to start from.

    A default that lies outside its prior gives way to the prior's mean.
    """
    check_problem(model)
    densities = read_priors(priors, priors)
    if not densities:
        raise ModelError("There are no `priors`. Give one for each parameter to estimate.")
    resolved, noise = model._resolve(params), noise_of(data, noise)
    starts = starting_values(model, densities, resolved, noise)
    for name, prior in densities.items():
        chosen = name in (params or ()) or name.startswith(NOISE)
        if isinstance(prior, Prior) and not chosen and not prior._holds(starts[name]):
            starts[name] = np.full(np.shape(starts[name]), prior.mean)
    start = solve_at_start(model, method, resolved, starts)
    seen = observe(start.signature, data, noise_at(noise, starts, resolved), log, presample, filter)
    layout, loss = Layout(shapes_of(starts)), Likelihood.at(start, seen)
    return Objective.of(layout, densities, start, loss), starts


def log_density(objective: Objective, x: Array) -> Array:
    """Minus `objective` at x, and -inf wherever that fails."""
    value = -objective(x)[0]
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@compiled
def _density(objective: Objective, free: dict[str, Array], fixed: dict[str, Array]) -> Array:
    setting = objective.start.setting
    start = replace(objective.start, setting=setting._replace(params=setting.params | fixed))
    return log_density(replace(objective, start=start), objective.layout.pack(free))
