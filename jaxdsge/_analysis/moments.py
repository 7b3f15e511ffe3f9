"""Means, standard deviations and correlations, of a solution or of data."""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxdsge.kernels import _filter

from .._compile import compiled
from .._declare.layout import Layout
from .._errors import (
    ModelError,
    Status,
    as_floats,
    concrete,
    first_failure,
    listing,
    warn,
)
from .._options import SMALLEST_LOGGED, check_count, read_log
from .._solution.naming import named
from .._solution.paths import Incidents, report_incidents, status_after
from .._solution.rule import PopulationMoments
from .._solution.simulate import check_key, is_large
from .._solution.solution import Solution, check_solution
from .._solution.values import Values
from .._types import ByName
from .moment_results import Moments, Statistics, summarise
from .sample_moments import of_cycle, of_simulation, take_logs

__all__ = ["moments"]

Log = tuple[str, ...] | bool


class NonpositiveLogError(ModelError):
    """The log of the variables in `names` does not exist."""

    names: frozenset[str] = frozenset()


def moments(
    source: Solution | ByName,
    hp: ArrayLike | None = None,
    log: Collection[str] | bool = False,
    *,
    key: Array | None = None,
    periods: int | None = None,
    paths: int | None = None,
    burn_in: int | None = None,
    throw: bool = True,
) -> Moments:
    """Population moments of a solution, their averages over simulated samples, or those of data.

    Population moments are exact where a formula exists. Otherwise they come from a fixed,
    long simulation.

    Args:
        source: a solution, or {name: (periods,) or (paths, periods, ...)}, or a DataFrame. NaN
            marks a missing value.
        hp: the smoothing of the Hodrick-Prescott filter, such as 1600. `mean` stays unfiltered.
        log: names to take logs of, or True for those whose steady state (for data, every
            observation) is above 1e-8.
        key: a random key, which asks for averages over samples that start at the steady state.
        periods: the length of each sample, by default 200.
        paths: the number of samples, by default 500.
        burn_in: periods to drop before each sample, by default none.
        throw: whether a simulation that reaches NaN or infinity raises, when called eagerly.
    """
    log, hp = read_log(log), read_smoothing(hp)
    sampled = any(option is not None for option in (key, periods, paths, burn_in))
    if not isinstance(source, Solution):
        if sampled:
            raise ModelError("`key`, `periods`, `paths` and `burn_in` apply only to a solution.")
        layout, series = _read_data(source)
        result, nonpositive = _of_data(layout, series, hp, log)
        _check_logs(layout, nonpositive, "an observation")
        return named(result)

    check_solution(source)
    sizes = None
    if sampled:
        if check_key(key) is None:
            raise ModelError("Sample moments need a `key`, such as jax.random.key(0).")
        sizes = 500 if paths is None else paths, 200 if periods is None else periods, burn_in or 0
        for name, size, least in zip(
            ("paths", "periods", "burn_in"), sizes, (1, 2, 0), strict=True
        ):
            check_count(name, size, least)
    result, nonpositive, stationary, incidents = _of_solution(source, hp, log, key, sizes)
    shown = source.signature.shown
    if concrete(source.status) == 0:
        _check_logs(shown, nonpositive, "the steady state or a simulated value")
        if incidents is not None:
            report_incidents(source, incidents, throw)
        if (stationary := concrete(stationary)) is not None and not stationary.all():
            names = listing(np.compress(~stationary, shown.labels))
            warn(
                f"{names}: nonstationary (a unit root), so unfiltered moments do not exist and are "
                "NaN. Pass `hp=` to filter."
                if hp is None
                else f"{names}: nonstationary, with a unit root that is seasonal or repeated too "
                "often for the filter, so the moments are NaN."
            )
    return named(result)._described(source.signature.titles)


def read_smoothing(hp: ArrayLike | None) -> Array | None:
    if hp is None or hp is False:
        return None
    smoothing = as_floats(hp, "`hp`")
    known = concrete(smoothing)
    if hp is True or smoothing.ndim or (known is not None and not 0 < known < np.inf):
        raise ModelError(f"`hp` must be a positive number such as 1600, or None, not {hp!r}.")
    return smoothing


def _read_data(data: ByName) -> tuple[Layout, list[Array]]:
    """The layout of the variables, and each one's series as (paths, periods, ...)."""
    if not hasattr(data, "items"):
        raise ModelError(f"Expected a solution or {{name: series}}, not {type(data).__name__}.")
    one_path = isinstance(data, Values) and data._axes == ("period",)
    series = {str(name): as_floats(x, f"Series {name!r}") for name, x in data.items()}
    series = {name: x[None] if one_path or x.ndim < 2 else x for name, x in series.items()}
    lengths = {name: x.shape[:2] for name, x in series.items()}
    if len(set(lengths.values())) != 1 or any(len(s) < 2 or s[1] < 2 for s in lengths.values()):
        raise ModelError(
            f"The series must have one length, of two periods or more. (paths, periods): {lengths}."
        )
    for name, x in series.items():
        if isinstance(x, np.ndarray) and np.isinf(x).any():
            raise ModelError(f"Series {name!r} has an infinite value. Mark a missing one with NaN.")
    return Layout({name: x.shape[2:] for name, x in series.items()}), list(series.values())


def _check_logs(layout: Layout, nonpositive: Array, what: str) -> None:
    known = concrete(nonpositive)
    if known is not None and known.any():
        error = NonpositiveLogError(
            f"Cannot take the log of {listing(np.compress(known, layout.labels))}: {what} is not "
            "positive. Pass `log=` the names of the other variables."
        )
        error.names = frozenset(name for name, span in layout.slices.items() if known[span].any())
        raise error


def _asked(layout: Layout, log: Log, positive: Array) -> Array:
    """Which entries the caller wants in logs."""
    if isinstance(log, bool):
        return positive & log
    layout.check(log, "variable in `log`:")
    return jnp.asarray(np.isin(np.arange(layout.size), layout.indices(log)))


@partial(compiled, static_argnums=(0, 3))
def _of_data(
    layout: Layout, series: list[Array], hp: Array | None, log: Log
) -> tuple[Moments | Partial, Array]:
    x = jnp.concatenate([s.reshape(*s.shape[:2], -1) for s in series], axis=2)
    seen = ~jnp.isnan(x)
    logged = _asked(layout, log, (x > SMALLEST_LOGGED).all(axis=(0, 1), where=seen))
    nonpositive = logged & (x <= 0).any(axis=(0, 1))
    x = take_logs(jnp.where(seen, x, 1.0), logged)

    def of_path(x: Array, seen: Array) -> Statistics:
        mean = x.mean(axis=0, where=seen)
        cycle = jnp.where(seen, x - mean if hp is None else _filter.hp_cycle(x, hp, seen), 0.0)
        found = Statistics.of(of_cycle(mean, cycle, seen))
        return found._replace(corr=_shared_correlations(mean, cycle, seen))

    averages = jax.tree.map(lambda a: a.mean(axis=0), jax.vmap(of_path)(x, seen))
    status = first_failure((~nonpositive.any(), Status.LOG_OF_NONPOSITIVE))
    return summarise(layout, averages, status), nonpositive


def _shared_correlations(level: Array, cycle: Array, seen: Array) -> Array:
    """Each pair's correlation over the periods in which both are observed."""
    weights = seen.astype(cycle.dtype)
    count = jnp.maximum(weights.T @ weights, 1.0)
    mean = cycle.T @ weights / count  # of the row's variable, where the column's is seen
    variance = (cycle**2).T @ weights / count - mean**2
    varies = variance > (100 * jnp.finfo(cycle.dtype).eps * level[:, None]) ** 2
    spread = jnp.sqrt(jnp.where(varies, variance, 1.0))
    corr = (cycle.T @ cycle / count - mean * mean.T) / (spread * spread.T)
    return jnp.where(varies & varies.T, corr, jnp.nan)


@partial(compiled, optimize=lambda *args: args[4] and is_large(*args[4][:2]), static_argnums=(2, 4))
def _of_solution(
    solution: Solution,
    hp: Array | None,
    log: Log,
    key: Array | None,
    sizes: tuple[int, int, int] | None,
) -> tuple[Moments | Partial, Array, Array, Incidents | None]:
    flat, setting = solution.signature, solution.setting
    shown = flat.shown_indices
    positive = setting.steady[shown] > SMALLEST_LOGGED
    asked = _asked(flat.shown, log, positive)
    nonpositive = asked & ~positive
    logged = jnp.zeros(len(setting.steady), bool).at[shown].max(asked & positive)

    found = None if sizes else solution.rule.population(setting, flat, hp, logged)
    status, incidents, stationary = solution.status, None, jnp.ones(len(shown), bool)
    if found is not None:
        mean, cov, autocov, stationary = (x[shown] for x in found)
        statistics = Statistics.of(PopulationMoments(mean, cov[:, shown], autocov, stationary))
    else:
        statistics, negative, incidents = of_simulation(solution, hp, logged[shown], key, sizes)
        status, nonpositive = status_after(solution, incidents), nonpositive | negative
    status = first_failure((status == 0, status), (~nonpositive.any(), Status.LOG_OF_NONPOSITIVE))
    absent = jnp.isnan(flat.shown_as(jnp.zeros_like(setting.steady), setting.params)[shown])
    statistics = statistics.without(absent)
    return summarise(flat.shown, statistics, status), nonpositive, stationary, incidents
