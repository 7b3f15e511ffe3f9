"""Forecasts of a linear solution, or over a posterior, with conditions."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _covariance, _forecast, _kalman, _moving_average

from .._compile import compiled
from .._declare.signature import Signature
from .._declare.views import check_names
from .._errors import (
    ModelError,
    SolveError,
    Status,
    as_floats,
    blank_unless,
    concrete,
    first_failure,
    is_traced,
    listing,
)
from .._options import SMALLEST_LOGGED, check_count, read_log, refuse_too_large
from .._pytree import narrow, pytree, replace, static
from .._solution.linear_rule import to_deviations
from .._solution.paths import Scenario, run_path
from .._solution.simulate import read_initial
from .._solution.solution import Solution, check_solution
from .._types import ByName
from .data.periods import following
from .dated import Rows, Series
from .decomposition import shock_entries
from .estimation.criteria import Objective
from .estimation.laws import deviations, linear_law, observed_law, trends
from .estimation.observations import Observations, observe_dated
from .estimation.posterior import Posterior, over_draws
from .estimation.smoother import innovations, raise_if_singular
from .forecast_results import Forecast, Mixture, root

__all__ = ["forecast"]


@pytree
class _Request:
    """Where a forecast starts, and the `targets` (periods, c) of the `rows` of x, in levels.

    `logged` marks the entries of x to forecast in logs, or is True for all that can be.
    """

    periods: int = static()
    rows: tuple[int, ...] = static()
    controls: tuple[int, ...] | None = static()
    logged: tuple[bool, ...] | bool = static()
    targets: Array | np.ndarray
    seen: Observations | None
    initial: dict[str, Array]


class _Prediction(NamedTuple):
    """The forecast of one solution, for the variables that results show, or their logs."""

    found: _forecast.Gaussian
    logged: Array
    status: Array


def forecast(
    source: Solution | Posterior,
    data: ByName | None = None,
    periods: int = 12,
    *,
    conditions: ByName | None = None,
    controls: Collection[str] | None = None,
    initial: ByName | None = None,
    noise: ByName | None = None,
    log: Collection[str] | bool | None = None,
    draws: int = 500,
    throw: bool = True,
) -> Forecast:
    """The distribution of every variable in the `periods` after `data`, in levels.

    Its spread counts future shocks and what the data leave open of the last state, but no
    measurement error. The result has `mean`, `std`, `quantile(share)`, `shocks` and `dates`.

    Args:
        source: a linear solution, or the result of `sample`. Each of its draws then counts
            equally, and `noise` and `log` default to those of the sample.
        data: as for `smooth`. Without any, the forecast starts from `initial`.
        conditions: {variable: levels in the first periods}, with NaN for a free period. The
            forecast is the Gaussian one given them, which revises the last state too.
        controls: the only shocks that move to meet the conditions. They come as surprises, and
            move by the fewest standard deviations that meet those of their own period.
        initial: the state in period -1, as for `simulate`. The default is the steady state.
        noise, log: as for `smooth`. A variable in `log` has a lognormal forecast.
        draws: how many of a posterior's draws to use.
        throw: whether conditions that cannot be met raise when called eagerly, or give NaN.
    """
    solution = source._objective.start if isinstance(source, Posterior) else source
    check_solution(solution)
    check_count("periods", periods)
    flat, seen, dates = solution.signature, None, None
    if data is None:
        if noise is not None:
            raise ModelError("`noise` is the measurement error of `data`, but there are none.")
    elif initial is not None:
        raise ModelError("A forecast starts from `data` or from `initial`. Give one of them.")
    elif isinstance(source, Posterior):
        seen, dates = observe_dated(flat, data, *source._options_for(data, noise, log))
    else:
        seen, dates = observe_dated(flat, data, noise, log)
    request = _read_request(flat, periods, seen, initial, conditions, controls, log)
    if isinstance(source, Posterior):
        points = source._thinned(draws)
        predictions = _over_posterior(source._objective, points, request, noise is None)
    else:
        predictions = _of_one(solution, request)
    rows = Rows.dated(dates and following(dates, periods))
    if throw:
        _raise_failure(solution, request, predictions, rows)
    mixture, mean, std, shocks, history, status = _summarise(flat, predictions, seen)
    named = flat.shown.unpack(mean), flat.shown.unpack(std), innovations(flat, shocks)
    mean, std, shocks = (Series(values, rows, status) for values in named)
    titles = tuple(flat.titles.items())
    return Forecast(flat.shown, dates, mean, std, shocks, mixture, history, status, titles)


def _read_request(
    flat: Signature,
    periods: int,
    seen: Observations | None,
    initial: ByName | None,
    conditions: ByName | None,
    controls: Collection[str] | None,
    log: Collection[str] | bool | None,
) -> _Request:
    size, shocks = flat.variables.size, flat.exogenous.layout.size
    start = read_initial(flat, initial)
    if any(len(x) > 1 for x in start.values()):
        raise ModelError("`initial` must hold one state. For several forecasts, use jax.vmap.")
    rows, targets = _read_conditions(flat, conditions, periods)
    if controls is not None and not rows:
        raise ModelError("`controls` move to meet `conditions`, but there are none.")
    entries = None if controls is None else tuple(shock_entries(flat, controls, "`controls`"))
    logged: tuple[bool, ...] | bool
    if seen is not None:
        logged = (seen.options.loglinear and all(seen.logged)) or tuple(seen.in_logs(size).tolist())
    elif isinstance(names := read_log(log), bool):
        logged = names
    else:
        asked = flat.variables.indices(map(flat.canonical, names))
        logged = tuple(np.isin(np.arange(size), asked).tolist())
    numbers = periods * size * (size + shocks + len(targets) * (shocks + len(rows)))
    refuse_too_large(f"A forecast of {periods:,} periods", 16 * numbers, "Take fewer periods.")
    start = {name: x[0] for name, x in start.items()}
    return _Request(periods, rows, entries, logged, targets, seen, start)


def _read_conditions(
    flat: Signature, conditions: ByName | None, periods: int
) -> tuple[tuple[int, ...], Array | np.ndarray]:
    """The entries of x that have conditions, and their levels (periods until the last, c)."""
    shown, paths = flat.shown, {}
    if conditions is not None and hasattr(conditions, "columns"):
        conditions = dict(conditions)
    for name, value in check_names(conditions, "`conditions`").items():
        entries = shown.entries(name, "variable in `conditions`:")
        shape, path = shown.shapes.get(name, ()), as_floats(value, f"The conditions on {name!r}")
        if path.ndim != len(shape) + 1 or path.shape[1:] != shape or not 0 < len(path) <= periods:
            raise ModelError(
                f"The conditions on {name!r} must be a list with a level, or NaN, for each of the "
                f"first periods: at most {periods}. They have shape {path.shape}."
            )
        if not is_traced(path) and np.isinf(path).any():
            raise ModelError(f"A condition on {name!r} is infinite. Mark a free period with NaN.")
        for entry, column in zip(entries, path.reshape(len(path), -1).T, strict=True):
            if (row := int(flat.shown_indices[entry])) in paths:
                raise ModelError(f"Two conditions stand for the variable {name!r}.")
            paths[row] = column
    if not paths:
        return (), np.zeros((0, 0))
    xp, span = jnp if any(map(is_traced, paths.values())) else np, max(map(len, paths.values()))
    columns = [xp.pad(x, (0, span - len(x)), constant_values=np.nan) for x in paths.values()]
    return tuple(paths), xp.stack(columns, axis=1)


def _last_state(
    solution: Solution, seen: Observations, periods: int
) -> tuple[Array, _kalman.Belief]:
    """The slopes (periods, n_x, s) of the coming x in the last state, and what is known of it."""
    law, observed = linear_law(solution), observed_law(solution, seen)
    y = deviations(solution, seen)
    if isinstance(observed, _kalman.System):
        A, _, C, _ = narrow(_covariance.StateSpace, law)
        reach = lax.scan(lambda rows, _: (rows @ A, rows), C, length=periods)[1]
        return reach, _kalman.last_state(observed, y)
    reach = _moving_average.of_past_shocks(jnp.asarray(law), jnp.arange(1, periods + 1))
    return reach, _moving_average.last_state(observed, seen.noise, y)


def _path_from(solution: Solution, initial: dict[str, Array], periods: int) -> Array:
    """x (periods, n_x) less its steady state, to first order, when no shock follows `initial`."""
    flat, (_, steady, shocks) = solution.signature, solution.setting
    if not initial:
        return jnp.zeros((periods, len(steady)))
    still = jnp.zeros((periods, flat.exogenous.layout.size))

    def path(x: Array) -> Array:
        z = lax.scan(lambda z, e: (shocks.advance(z, e),) * 2, x[flat.n_y :], still)[1]
        scenario = Scenario(flat.variables.unpack(x), {}, flat.exogenous.layout.unpack(z))
        return run_path(solution, scenario, still, None)[0]

    logged = getattr(solution.rule, "logged", None)
    change = to_deviations(flat.assign(steady, initial), steady, logged)
    return jax.jvp(path, (steady,), (change,))[1]


def _predict(solution: Solution, request: _Request) -> _Prediction:
    flat, steady, seen = solution.signature, solution.setting.steady, request.seen
    periods, rows = request.periods, np.array(request.rows, int)
    responses = _covariance.impulse_responses(linear_law(solution), periods)
    logged = jnp.asarray(request.logged)
    if isinstance(request.logged, bool):
        logged &= steady > SMALLEST_LOGGED
    unit = jnp.where(logged, steady, 1.0)
    level = jnp.broadcast_to(jnp.where(logged, jnp.log(unit), steady), responses.shape[:2])
    if seen is None:
        reach = _path_from(solution, request.initial, periods)[..., None]
        state = _kalman.Belief(jnp.ones(1), jnp.zeros((1, 1)), jnp.zeros(1))
    else:
        reach, state = _last_state(solution, seen, periods)
        level += trends(solution, seen, len(seen.values) + np.arange(periods))

    free = jnp.isnan(request.targets)
    targets = jnp.where(free, 1.0, request.targets)
    positive = (unit > 0).all() & (~logged[rows] | (targets > 0)).all()
    targets = jnp.where(logged[rows], jnp.log(jnp.where(logged[rows], targets, 1.0)), targets)
    targets = jnp.where(free, jnp.nan, targets - level[: len(targets), rows])
    entries = np.arange(responses.shape[2])
    mask = None if request.controls is None else np.isin(entries, request.controls)
    scaled = responses / unit[:, None], reach / unit[:, None]
    found = _forecast.forecast(*scaled, state, rows, targets, mask)
    status = first_failure(
        (solution.ok, solution.status),
        (positive, Status.LOG_OF_NONPOSITIVE),
        (jnp.isfinite(state.mean).all(), Status.SINGULAR),
        (found.met.all() & (mask is None or found.effective[mask].all()), Status.INFEASIBLE),
    )
    shown = flat.shown_indices
    found = found._replace(mean=(level + found.mean)[:, shown], variance=found.variance[:, shown])
    return _Prediction(found, logged[shown], status)


@compiled
def _of_one(solution: Solution, request: _Request) -> _Prediction:
    return jax.tree.map(lambda x: x[None], _predict(solution, request))


@partial(compiled, static_argnums=3)
def _over_posterior(
    objective: Objective, points: np.ndarray, request: _Request, drawn_noise: bool
) -> _Prediction:
    def at(x: Array) -> _Prediction:
        solution, noise = objective.solve(x)
        seen = request.seen.with_noise(noise) if request.seen and drawn_noise else request.seen
        return _predict(solution, replace(request, seen=seen))

    return over_draws(at, points)


@partial(compiled, static_argnums=0)
def _summarise(flat: Signature, predictions: _Prediction, seen: Observations | None) -> tuple:
    """The mixture, its mean and std, the mean shocks, the data as they are shown, and a status."""
    found, status = predictions.found, predictions.status.max()
    parts = blank_unless(status == 0, (found.mean, root(found.variance), found.shocks))
    mixture = Mixture(parts[0], parts[1], predictions.logged[0])
    history = jnp.zeros((0, flat.variables.size))
    if seen is not None:
        levels = jnp.where(np.array(seen.logged), jnp.exp(seen.values), seen.values)
        history = jnp.full((len(levels), flat.variables.size), jnp.nan)
        history = history.at[:, np.array(seen.indices)].set(levels)
    return (
        mixture,
        *mixture.moments(),
        parts[2].mean(axis=0),
        history[:, flat.shown_indices],
        status,
    )


def _raise_failure(
    solution: Solution, request: _Request, predictions: _Prediction, rows: Rows
) -> None:
    known = concrete(
        (solution.status, predictions.status, predictions.found.met, predictions.found.effective)
    )
    if known is None or known[0] != 0 or not known[1].any():
        return
    status, met, effective = (x[known[1].argmax()] for x in known[1:])
    flat = solution.signature
    if status == Status.LOG_OF_NONPOSITIVE:
        raise ModelError(
            "A variable in `log` needs a positive steady state and positive conditions."
        )
    if status != Status.INFEASIBLE:
        if request.seen is not None:
            raise_if_singular(solution, request.seen, status)
        raise SolveError("The model has no solution at one of the draws.", status)
    shocks, labels = flat.exogenous.layout.labels, flat.variables.labels
    names = listing(repr(labels[row]) for row in request.rows)
    if idle := [repr(shocks[i]) for i in request.controls or () if not effective[i]]:
        raise ModelError(
            f"The control {listing(idle)} has no effect on {names} in the period in which it "
            "arrives. Choose a shock that moves a conditioned variable at once."
        )
    period = int(met.all(axis=1).argmin())
    missed = listing(repr(labels[row]) for row in np.compress(~met[period], request.rows))
    movers = "The model's shocks" if request.controls is None else "The controls"
    raise ModelError(
        f"The conditions on {missed} cannot be met at {rows.name} "
        f"{rows.index(request.periods)[period]}. {movers} cannot move {names} freely enough: each "
        "period needs a shock for each of its conditions. Drop a condition, or add a shock."
    )
