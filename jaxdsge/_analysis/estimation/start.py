"""Where a search or a sampler starts."""

from collections.abc import Collection, Mapping

import jax
import numpy as np
from jax import Array

from ..._declare.signature import Problem
from ..._errors import ModelError, SolveError, is_traced
from ..._methods.base import Method
from ..._methods.solve import solve
from ..._progress import without_time_limit
from ..._solution.solution import Solution
from ..._types import ByName, Floats
from ..data.series import find_name
from .unknowns import NOISE


def refuse_traced(call: str, *inputs: object) -> None:
    if any(map(is_traced, jax.tree.leaves(inputs))):
        raise ModelError(
            f"`{call}` runs its own loop, so call it outside jit, vmap and grad. New data of the "
            "same shape do not recompile it."
        )


def starting_values(
    model: Problem, free: Collection[str], params: Mapping[str, Array], noise: ByName | None
) -> dict[str, Floats]:
    """The value of each `free` parameter in `params`, or for a measurement error, in `noise`."""

    def start(name: str) -> Floats:
        if name in params or not str(name).startswith(NOISE):
            model.flat.parameters.check_free(name)
            return params[name]
        series = name.removeprefix(NOISE)
        if not isinstance(noise, Mapping) or (found := find_name(series, noise)) is None:
            raise ModelError(
                f"{name!r} is the measurement error of a series in a likelihood. It needs a start, "
                f"as in noise={{{series!r}: 0.01}}."
            )
        return np.asarray(noise[found])

    return {name: start(name) for name in free}


def noise_at(noise: ByName | None, free: ByName, params: Collection[str]) -> ByName | None:
    """`noise`, with the values in `free` of those errors that are estimated."""
    if noise is None:
        return None
    moved = {
        str(find_name(name.removeprefix(NOISE), noise)): size
        for name, size in free.items()
        if name not in params
    }
    return {**noise, **moved} if moved else noise


def solve_at_start(model: Problem, method: Method | None, params: ByName, free: ByName) -> Solution:
    """The solution at `params`, with the values in `free` of those that are estimated."""
    try:
        with without_time_limit():
            return solve(model, method, {name: free.get(name, x) for name, x in params.items()})
    except SolveError as error:
        raise SolveError(
            f"The search cannot begin, since the model has no solution at the start. {error}",
            error.status,
        ) from None
