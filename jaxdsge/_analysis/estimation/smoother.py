"""What data say of every variable and shock."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _covariance, _kalman, _moving_average

from ..._compile import compiled
from ..._declare.signature import Signature
from ..._errors import ModelError, Status, blank_unless, concrete, first_failure
from ..._pytree import narrow, replace
from ..._solution.linear_rule import LinearRule, carried, to_levels
from ..._solution.solution import Solution, check_solution, named_values
from ..._solution.values import Values
from ..._types import ByName
from .inversion_filter import InversionFilter
from .laws import detrended, deviations, linear_law, observed_law, remembered, trends
from .likelihood import explain_failure, report
from .observations import Filtered, Observations, observe_dated

__all__ = ["smooth"]


def smooth(
    solution: Solution,
    data: ByName,
    noise: ByName | None = None,
    *,
    log: Collection[str] | bool | None = None,
    throw: bool = True,
    filter: InversionFilter | None = None,
) -> Values:
    """Every variable's expected path (periods,) given all of `data`, in levels.

    The result's `shocks` are the expected innovations, in standard deviations, and its `dates`
    those of the data. For a first-order solution, `initial` is the state before the first period,
    and `simulate(solution, periods=T, shocks=result.shocks, initial=result.initial)` retraces the
    paths. `final` is the state in the last period, with every lag, to pass on as `initial=`. The
    arguments are those of `log_likelihood`. With an `InversionFilter`, any solution will do.
    """
    check_solution(solution)
    seen, dates = observe_dated(solution.signature, data, noise, log)
    if filter is None:
        result = _smooth(solution, seen)
        if throw:
            raise_if_singular(solution, seen, result.status)
    elif isinstance(filter, InversionFilter):
        result, filtered = _invert(solution, seen := replace(seen, filter=filter))
        report(solution, seen, filtered, throw)
    else:
        raise ModelError(f"`smooth` takes only filter=jd.InversionFilter(), not {filter!r}.")
    for paths in (result, result.shocks):
        paths._described(solution.signature.titles)
        if "dates" not in paths:
            vars(paths)["dates"] = dates
    return result


def raise_if_singular(solution: Solution, seen: Observations, status: ArrayLike) -> None:
    """Say why a filter failed on a solution that did not, unless `jit` or `vmap` hides that."""
    if concrete(solution.status) == 0 and concrete(status) == Status.SINGULAR:
        raise explain_failure(solution, seen)


class History(NamedTuple):
    """Expected `paths` (T, n_x) less the steady state, `shocks` (T, k), and any `first` state."""

    paths: Array
    shocks: Array
    first: Array | None
    status: Array


def history(solution: Solution, seen: Observations) -> History:
    law, observed = linear_law(solution), observed_law(solution, seen)
    y = deviations(solution, seen)
    if isinstance(observed, _kalman.System):
        (lagged, shocks), law = _kalman.smooth(observed, y), narrow(_covariance.StateSpace, law)
        paths, first = lagged @ law.C.T + shocks @ law.D.T, lagged[0]
    else:
        shocks, first = _moving_average.smooth(observed, seen.noise, y), None
        paths, shocks = _moving_average.respond(jnp.asarray(law), shocks), shocks[-len(y) :]
    status = first_failure(
        (solution.ok, solution.status), (jnp.isfinite(paths).all(), Status.SINGULAR)
    )
    return History(paths, shocks, first, status)


def innovations(flat: Signature, shocks: Array) -> dict[str, Array]:
    """`shocks` (T, k) by name, as `simulate` takes them. A Markov chain has none."""
    named = flat.exogenous.layout.unpack(shocks)
    return {name: x for name, x in named.items() if name not in flat.exogenous.chain_names}


def _state(flat: Signature, x: Array) -> Values:
    """x as `initial=`, with any hidden lags."""
    named = flat.variables.unpack(x)
    return Values({name: named[name] for name in flat.lags.names + flat.exogenous.layout.names})


@compiled
def _invert(solution: Solution, seen: Observations) -> tuple[Values, Filtered]:
    flat, (params, steady, _) = solution.signature, solution.setting
    filtered, paths, shocks = InversionFilter().invert(solution, detrended(solution, seen))
    found = jnp.isfinite(filtered.terms).all()
    status = first_failure((solution.ok, solution.status), (found, Status.SINGULAR))
    paths, shocks = blank_unless(status == 0, (paths, shocks))
    extras = {
        "shocks": Values(innovations(flat, shocks), status, ("period",)),
        "initial": _state(flat, steady),
        "final": _state(flat, paths[-1]),
    }
    if seen.options.trends:
        added = trends(solution, seen, np.arange(len(paths)))
        paths = jnp.where(seen.in_logs(len(steady)), paths * jnp.exp(added), paths + added)
    named = named_values(flat, flat.shown_as(paths, params))
    return Values(named, status, ("period",), extras), filtered


@compiled
def _smooth(solution: Solution, seen: Observations) -> Values:
    flat, steady, rule = solution.signature, solution.setting.steady, solution.rule
    paths, shocks, first, status = history(solution, seen)

    state = partial(_state, flat)
    extras = {"shocks": Values(innovations(flat, shocks), status, ("period",))}
    if isinstance(rule, LinearRule):
        extras["initial"] = state(steady.at[carried(flat)[remembered(flat)]].add(first))
    if first is not None:
        extras["final"] = state(to_levels(paths[-1], steady, getattr(rule, "logged", None)))
    logged = jnp.asarray(seen.in_logs(len(steady)))
    if seen.options.trends:
        paths += trends(solution, seen, np.arange(len(paths))) * jnp.where(logged, steady, 1.0)
    return Values(named_values(flat, to_levels(paths, steady, logged)), status, ("period",), extras)
