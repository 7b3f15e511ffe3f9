"""The likelihood of data under a solution."""

from collections.abc import Collection
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _kalman, _moving_average

from ..._compile import compiled
from ..._errors import ModelError, blank_unless, concrete, listing, warn
from ..._solution.solution import Solution, check_solution
from ..._types import ByName
from .laws import detrended, deviations, from_first_variance, observed_law
from .observations import Filter, Filtered, Observations, observe

__all__ = ["log_likelihood"]


def log_likelihood(
    solution: Solution,
    data: ByName,
    noise: ByName | None = None,
    *,
    log: Collection[str] | bool | None = None,
    presample: int | None = None,
    diffuse: bool = True,
    throw: bool = True,
    filter: Filter | None = None,
) -> Array:
    """The log likelihood of `data`, constants included. NaN if the solve failed.

    Without a `filter`, the solution is a first-order one, or a `SequenceSpace`. The first state is
    drawn from its stationary distribution. Under unit roots this is the exact diffuse likelihood.

    Args:
        data: {variable: series} in levels, or a DataFrame. NaN marks a missing value. Data
            that were read for a model's file bring its `noise`, `log` and `presample`.
        noise: {variable: standard deviation} of independent measurement errors.
        log: columns, or True for all, to take logs of. The result is then the density of those
            logs, which are linear in the state, and their `noise` is in logs too.
        presample: the number of periods at the start to take as given.
        diffuse: False makes a unit root a failure, and so compiles faster under `jit`.
        throw: whether a singular forecast covariance raises when called eagerly, or gives NaN.
        filter: an `InversionFilter` or a `ParticleFilter`, for a solution by any method.
    """
    check_solution(solution)
    seen = observe(solution.signature, data, noise, log, presample, filter)
    if filter is not None:
        value, filtered = _by_filter(solution, seen)
        report(solution, seen, filtered, throw)
        return value
    if concrete(solution.status) is None:
        return density(solution, seen, diffuse)
    value, _ = density_at(solution, seen, diffuse)
    if throw and _failed_alone(solution, value):
        raise explain_failure(solution, seen)
    return value


@partial(compiled, static_argnums=2)
def density(solution: Solution, seen: Observations, diffuse: bool) -> Array:
    """`log_likelihood`, once the data are checked."""
    if seen.filter is not None:
        return _by_filter(solution, seen)[0]
    observed, y = observed_law(solution, seen), deviations(solution, seen)
    if seen.options.first_variance is not None:
        observed = from_first_variance(solution, seen, seen.options.first_variance)

    presample = int(seen.presample)
    if isinstance(observed, _kalman.System):
        return _kalman.log_likelihood(
            observed, y, complete=seen.complete, diffuse=diffuse, presample=presample
        )
    given = _moving_average.log_likelihood(observed, seen.noise, y[:presample]) if presample else 0
    return _moving_average.log_likelihood(observed, seen.noise, y) - given


@partial(compiled, optimize=lambda _, seen: seen.filter.is_heavy)
def _by_filter(solution: Solution, seen: Observations) -> tuple[Array, Filtered]:
    assert seen.filter is not None
    filtered = seen.filter.run(solution, detrended(solution, seen))
    ok = solution.ok & jnp.isfinite(filtered.terms).all()
    return blank_unless(ok, filtered.terms[seen.presample :].sum()), filtered


def report(solution: Solution, seen: Observations, filtered: Filtered, throw: bool) -> None:
    """Raise a nonlinear filter's failure or warn of its doubt, unless `jit` or `vmap` hides it."""
    known = concrete((solution.ok, seen, filtered))
    if known is None or not known[0]:
        return
    _, seen, filtered = known
    if seen.filter is not None and (message := seen.filter.explain(filtered, seen)):
        if np.isfinite(filtered.terms).all():
            warn(message)
        elif throw:
            raise ModelError(message)


def density_at(solution: Solution, seen: Observations, diffuse: bool) -> tuple[Array, bool]:
    """`density` of a known solution, and whether it took the diffuse filter, which costs more."""
    if seen.filter is not None:
        value, filtered = _by_filter(solution, seen)
        report(solution, seen, filtered, throw=True)
        return value, False
    value = density(solution, seen, False)
    if diffuse and (concrete(value) is None or _failed_alone(solution, value)):
        return density(solution, seen, True), True
    return value, False


def _failed_alone(solution: Solution, value: Array) -> bool:
    known = concrete(value)
    return known is not None and not np.isfinite(known) and concrete(solution.status) == 0


@compiled
def _predictable(solution: Solution, seen: Observations) -> tuple[Array, Array]:
    """Which values (T, m) have no forecast error, and which shocks (k,) move the data."""
    observed, y = observed_law(solution, seen), deviations(solution, seen)
    if isinstance(observed, _kalman.System):
        moving = jnp.concatenate([observed.B, observed.D]).any(axis=0)
        return _kalman.predictable(observed, y), moving
    return _moving_average.predictable(observed, seen.noise, y), observed.any(axis=(0, 1))


def explain_failure(solution: Solution, seen: Observations) -> ModelError:
    """Why a solution that succeeded gives the data no density."""
    solution, seen = concrete((solution, seen))
    negative = np.array(seen.logged) & (solution.setting.steady[np.array(seen.indices)] <= 0)
    if negative.any():
        names = listing(np.compress(negative, seen.layout.labels))
        return ModelError(f"Cannot take the log of {names}: the steady state is not positive.")
    predictable, moving = map(np.asarray, _predictable(solution, seen))
    labels, sources = seen.layout.labels, moving.sum() + np.count_nonzero(seen.noise)
    if not predictable.any() and np.isfinite(density(solution, seen, True)):
        return ModelError("The model has a unit root, so its likelihood needs `diffuse=True`.")
    if predictable.any():
        period, column = np.argwhere(predictable)[0]
        cause = f"the model predicts {labels[column]!r} exactly at position {period}"
    elif sources < len(labels):
        cause = f"the model ties together {', '.join(map(repr, labels))}"
    else:
        return ModelError(
            "The forecast covariance is singular or infinite: either the model ties together "
            f"{', '.join(map(repr, labels))}, or too few values are observed to place its trends."
        )
    return ModelError(
        f"The forecast covariance is singular: {cause} ({len(labels)} series; shocks and "
        f"measurement errors: {sources}). Leave out a series, or give it an error with `noise`."
    )
