"""Maximum likelihood, the posterior mode, and matching moments or impulse responses."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ..._declare.signature import Problem, check_problem
from ..._errors import ModelError, SolveError, Status, listing, warn
from ..._methods.base import Method
from ..._progress import without_time_limit, working
from ..._solution.solution import Solution
from ..._solution.values import Values
from ..._types import ByName
from ..data.series import noise_of
from .criteria import Distance, Likelihood, Objective
from .fit import Fit
from .observations import Filter, observe
from .particle_filter import NO_GRADIENT, ParticleFilter
from .search import Optimum, Searcher, check_search_options, status_if_unfinished
from .start import noise_at, refuse_traced, solve_at_start, starting_values
from .unknowns import Free, Priors, Unknowns, read_free, read_priors, read_unknowns

__all__ = ["estimate"]

_POLE = 1e-3  # a bounded log density changes by far less over the last 1e-8 of the way to a bound
_UNSCALED = "There are no standard errors, since the targets have none. Give theirs as `noise`."


def estimate(
    model: Problem,
    data: Any,
    free: Free | None = None,
    *,
    method: Method | None = None,
    params: ByName | None = None,
    noise: Any = None,
    priors: Priors | None = None,
    match: Callable[[Solution], object] | None = None,
    log: Collection[str] | bool | None = None,
    presample: int | None = None,
    starts: int = 1,
    seed: int = 0,
    tolerance: float = 1e-12,
    max_iterations: int = 1000,
    throw: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
    filter: Filter | None = None,
) -> Fit:
    """Estimate the `free` parameters by L-BFGS on exact gradients.

    It maximises `log_likelihood` of `data`, or with `match` minimises the distance between
    `match(solution)` and the targets in `data`. With `priors` it finds the posterior mode. The
    search steps back from values at which the model has no solution. Call it outside `jit`.

    Args:
        data: {variable: series}; or for `match`, the targets, nested as in its result.
        free: {name: (low, high)}, with None for no bound, or a list of names. "noise.y" is the
            measurement error of y. The default is the names in `priors`.
        method: how to solve the model: by default, first-order `Perturbation`.
        params: fixes other parameters, and moves the start of free ones from their defaults.
        noise: {variable: standard deviation} of measurement errors. For `match`, the targets'
            standard errors, nested as they are, or their covariance matrix. Without either,
            gaps count relative to the targets, and there are no standard errors.
        priors: {name: `Prior` or another log density}. A `Prior`'s support bounds the search.
        match: a differentiable function of a solution. If it simulates, give it a fixed key.
        log, presample, filter: as in `log_likelihood`.
        starts: how many searches to run at once. All but the first start at random, by `seed`.
        tolerance: stop when steps gain less than this, relative to the objective.
        throw: whether a search that does not converge raises, or returns `ok == False`.
        progress, time_limit: as for `solve`. Past the limit, `throw=False` keeps the best point.
    """
    check_problem(model)
    refuse_traced("estimate", data, params, noise)
    check_search_options(starts, seed, tolerance, max_iterations)
    if match is not None and (log or presample or filter):
        raise ModelError("`log`, `presample` and `filter` apply to a likelihood, not to `match`.")
    if isinstance(filter, ParticleFilter):
        raise ModelError(NO_GRADIENT)
    bounds = read_free(priors if free is None else free)
    bounds = dict.fromkeys(bounds) if free is None else bounds
    densities = read_priors({} if priors is None else priors, bounds)
    params, noise = model._resolve(params), noise_of(data, noise)
    values = starting_values(model, bounds, params, None if match else noise)
    unknowns = read_unknowns(bounds, values, densities, params)

    with working("Estimating", progress, time_limit):
        begun = unknowns.layout.unpack(unknowns.start)
        start = solve_at_start(model, method, params, begun)
        loss: Likelihood | Distance
        if match is None:
            seen = observe(
                start.signature, data, noise_at(noise, begun, params), log, presample, filter
            )
            loss = Likelihood.at(start, seen)
        else:
            loss = Distance.at(start, match, data, noise)
        searcher = Searcher(Objective.of(unknowns.layout, densities, start, loss), unknowns, starts)
        optimum = searcher.run(seed, tolerance, max_iterations)
        failure = status_if_unfinished(throw)
        if poles := _at_poles(unknowns, optimum, densities):
            failure, optimum = Status.DIVERGED, optimum._replace(converged=False)
            if throw:
                raise SolveError(
                    f"The posterior has no mode: the density of the prior of {listing(poles)} is "
                    "infinite at a bound, and the search ran there. Give it a smaller `std`.",
                    failure,
                )
        with without_time_limit():
            fit = _summarise(searcher, optimum, noise, failure)
    if not optimum.converged and throw:
        raise SolveError(searcher.explain(optimum, max_iterations))
    for message in _doubts(unknowns, optimum) if optimum.converged else []:
        warn(message)
    return fit


def _at_poles(unknowns: Unknowns, optimum: Optimum, priors: Mapping[str, Callable]) -> list[str]:
    """The parameters that ended at a bound towards which their prior rises without limit."""
    side, layout = unknowns.nearing_bound(optimum.u), unknowns.layout
    bound = np.where(side < 0, unknowns.low, np.where(side > 0, unknowns.high, unknowns.start))
    near, nearer = (layout.unpack(bound + x * (unknowns.start - bound)) for x in (1e-8, 1e-11))
    rising = (n for n, f in priors.items() if np.sum(f(nearer[n]) - f(near[n])) > _POLE)
    return list(map(repr, rising)) if side.any() else []


def _summarise(searcher: Searcher, optimum: Optimum, noise: Any, failure: Status) -> Fit:
    objective, unknowns = searcher.objective, searcher.unknowns
    x, slopes, loss = unknowns.values(optimum.u), unknowns.slopes(optimum.u), objective.loss
    covariance = slopes[:, None] * optimum.covariance * slopes
    unknown = optimum.at_bound | optimum.unidentified | optimum.at_edge | (not optimum.converged)
    unscaled = isinstance(loss, Distance) and not loss.scaled
    unknown |= unscaled
    remarks = _doubts(unknowns, optimum) if optimum.converged else []
    covariance[unknown] = covariance[:, unknown] = np.nan

    params, _ = objective.split(x)
    solution = searcher.solution_at(optimum)
    figures: dict = {"log_posterior": -optimum.at.value} if objective.priors else {}
    estimates = unknowns.layout.unpack(x)
    if isinstance(loss, Distance):
        figures["distance"], noise = 2 * optimum.at.loss, None
    else:
        figures["log_likelihood"] = -optimum.at.loss
        if len(objective.priors) == len(estimates):
            volume = np.nan if unknown.any() else np.linalg.slogdet(2 * np.pi * covariance)[1]
            figures["log_marginal"] = volume / 2 - optimum.at.value
    return Fit(
        params=solution.params,
        estimates=Values(estimates),
        std_errors=Values(unknowns.layout.unpack(np.sqrt(np.diag(covariance)))),
        covariance=covariance,
        noise=Values(noise_at(noise, estimates, params) or {}),
        solution=solution,
        status=np.int32(Status.OK if optimum.converged else failure),
        stats=searcher.stats(optimum),
        _remarks=(*remarks, *[_UNSCALED] * unscaled),
        **figures,
    )


def _doubts(unknowns: Unknowns, optimum: Optimum) -> list[str]:
    if optimum.at_edge:
        return [
            "The estimate lies at the edge of the values for which the model has a solution. It "
            "has no standard errors, and a better one may lie further along that edge: try more "
            "`starts`, or bounds that keep clear of it."
        ]
    doubts = {
        "The estimate is at a bound, and so has no standard error, for {}.": optimum.at_bound,
        "The data do not identify {}: other values fit as well. Fix a parameter, or add data or "
        "priors.": optimum.unidentified,
    }
    labels = unknowns.layout.labels
    return [text.format(listing(np.compress(x, labels))) for text, x in doubts.items() if x.any()]
