"""The moments and variance decompositions of `stoch_simul`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _covariance, _filter

from ..._analysis.decomposition import variance_shares
from ..._analysis.moment_results import Statistics
from ..._compile import compiled
from ..._errors import ModelError, listing
from ..._files.mod.command import Command
from ..._files.mod.options import Options
from ..._files.mod.session import CurrentModel
from ..._solution.rule import PopulationMoments
from ..._solution.simulate import simulate
from ..._solution.solution import Solution
from .context import Context
from .linear import law_of
from .result import Result, by_name

# Dynare's defaults. The band-pass filter of a sample averages over `_REACH` periods on each side.
_LAGS, _DROP, _BAND, _REACH = 5, 100, (6.0, 32.0), 12
_CONSTANT = 1e-12  # a standard deviation this far below the largest is rounding


class _Found(NamedTuple):
    """`autocorr` is (lags, n), and `shape` holds any skewness and kurtosis (n,)."""

    mean: Array | np.ndarray
    std: Array | np.ndarray
    corr: Array | np.ndarray
    autocorr: Array | np.ndarray
    shape: dict[str, np.ndarray]


def _read_filter(options: Options) -> tuple[_filter.Filter | None, str]:
    """The filter, and its name for a title."""
    names = ("hp_filter", "one_sided_hp_filter", "bandpass_filter")
    asked = [name for name in names if options.flag(name)]
    if len(asked) > 1:
        raise ModelError(f"Only one filter can apply, not {' and '.join(asked)}.")
    if asked != ["bandpass_filter"]:
        if not asked:
            return None, ""
        smoothing = options.number(asked[0], 0)
        return smoothing, f", {'one-sided ' * (asked[0] != 'hp_filter')}HP-filtered ({smoothing:g})"
    ends = options.numbers("bandpass_filter")
    ends = ends if ends not in ([], [1]) else list(_BAND)
    if len(ends) != 2 or not 2 <= ends[0] < ends[1]:
        raise ModelError("bandpass_filter takes a shortest and a longest period, as in [6 32].")
    return _filter.Band(*ends), f", in the band of {ends[0]:g} to {ends[1]:g} periods"


def add_theoretical(
    context: Context,
    result: Result,
    solution: Solution,
    linear: Solution,
    command: Command,
    options: Options,
) -> None:
    """As in Dynare, risk moves only the means at order 2, unless the command has `pruning`."""
    (filter, filtered), lags = _read_filter(options), options.count("ar", _LAGS)
    rows = solution.signature.variables.indices(command.variables)
    pruned = command.order > 2 or (command.order == 2 and options.flag("pruning"))
    if options.flag("one_sided_hp_filter") or (pruned and isinstance(filter, _filter.Band)):
        raise ModelError("This filter applies to simulated moments. Give `periods`.")
    if pruned:
        found = _of_pruned(solution, rows, filter, command.loglinear)
        found = found._replace(autocorr=np.asarray(found.autocorr)[:lags])
        if "ar" in options and lags > 1:
            context.state.note(
                f"Line {result.line} has pruned moments, so only the first lag of ar."
            )
    else:
        found = _of_linear(linear, rows, filter, lags)
        if command.order == 2:
            found = found._replace(mean=_pruned_mean(solution, rows, command.loglinear))
    found = jax.device_get(found)
    if trending := np.compress(np.isnan(found.std), command.variables).tolist():
        result.remarks.append(f"With a unit root, these have no moments: {listing(trending)}.")
    _add(result, "Theoretical moments", filtered, found, command, options)


def _statistics(found: PopulationMoments, autocov: Array) -> _Found:
    mean, std, _, corr = Statistics.of(found)
    return _Found(mean, std, corr, autocov / std**2, {})


@partial(compiled, static_argnums=3)
def _of_linear(
    solution: Solution, rows: np.ndarray, filter: _filter.Filter | None, lags: int
) -> _Found:
    law = law_of(solution, rows)
    found = PopulationMoments(
        solution.setting.steady[rows], *_covariance.of_state_space(law, filter)
    )
    return _statistics(found, _covariance.autocovariances(law, filter, lags))


def _population(solution: Solution, hp: _filter.Filter | None, logs: bool) -> PopulationMoments:
    flat, setting = solution.signature, solution.setting
    logged = logs & (setting.steady > 0) & (jnp.arange(len(setting.steady)) < flat.n_y)
    found = solution.rule.population(setting, flat, None if hp is None else jnp.asarray(hp), logged)
    assert found is not None
    return found


@partial(compiled, static_argnums=3)
def _of_pruned(
    solution: Solution, rows: np.ndarray, hp: _filter.Filter | None, logs: bool
) -> _Found:
    mean, cov, autocov, stationary = (x[rows] for x in _population(solution, hp, logs))
    return _statistics(PopulationMoments(mean, cov[:, rows], autocov, stationary), autocov[None])


@partial(compiled, static_argnums=2)
def _pruned_mean(solution: Solution, rows: np.ndarray, logs: bool) -> Array:
    return _population(solution, None, logs).mean[rows]


def add_simulated(
    context: Context,
    result: Result,
    model: CurrentModel,
    solution: Solution,
    command: Command,
    options: Options,
) -> None:
    """One path, and its moments after the first `drop` periods."""
    periods, drop = options.count("periods", 0), options.count("drop", _DROP)
    filter, filtered = _read_filter(options)
    paths = simulate(solution, context.key(), periods, initial=context.history(model))
    x = np.stack([np.asarray(paths[name])[0] for name in command.variables], axis=1)
    x = np.log(x) if command.loglinear else x
    result.data["simulation"] = series = dict(zip(command.variables, x.T, strict=True))
    result.add_series("Simulation", series, most_rows=6)
    if options.flag("nomoments"):
        return
    least = drop + 2 + 2 * _REACH * isinstance(filter, _filter.Band)
    if periods <= least:
        context.state.note(f"Line {result.line} has no moments: `periods` must exceed {least}.")
        return
    x = x[drop:]
    cycle = x - x.mean(axis=0)
    if filter is not None:
        cycle = np.asarray(_cycle(jnp.asarray(x), filter, options.flag("one_sided_hp_filter")))
    std, lags = np.sqrt((cycle**2).mean(axis=0)), min(options.count("ar", _LAGS), len(cycle) - 2)
    varies = std > _CONSTANT * np.abs(x).max(axis=0)
    z = cycle / np.where(varies, std, np.nan)

    def with_lag(lag: int) -> np.ndarray:
        now, before = z[lags:], z[lags - lag : -lag]
        return (now * before).mean(axis=0) / (now.std(axis=0) * before.std(axis=0))

    autocorr = np.reshape([*map(with_lag, range(1, lags + 1))], (lags, len(std)))
    shape = {"skewness": (z**3).mean(axis=0), "kurtosis": (z**4).mean(axis=0) - 3}
    found = _Found(x.mean(axis=0), std * varies, z.T @ z / len(z), autocorr, shape)
    _add(result, f"Moments of {len(x):,} simulated periods", filtered, found, command, options)


@partial(compiled, static_argnums=2)
def _cycle(series: Array, filter: _filter.Filter, one_sided: bool) -> Array:
    if isinstance(filter, _filter.Band):
        return _filter.band_cycle(series, filter, _REACH)
    return (_filter.one_sided_hp_cycle if one_sided else _filter.hp_cycle)(series, filter)


def _add(
    result: Result, title: str, filtered: str, found: _Found, command: Command, options: Options
) -> None:
    names, lags = command.variables, len(found.autocorr)
    varies = found.std > _CONSTANT * np.nanmax(found.std, initial=0.0)
    std = np.where(varies | np.isnan(found.std), found.std, 0.0)
    corr = np.where(varies & varies[:, None], found.corr, np.nan)
    autocorr = np.where(varies, found.autocorr, np.nan).T
    columns = {"mean": found.mean, "std": std, "variance": std**2, **found.shape}
    result.data["moments"] = {
        "hp": command.hp_filter,
        "log": names if command.loglinear else [],
        "sample": options.count("periods", 0) or None,
        **{key: by_name(x, names) for key, x in columns.items()},
        "autocorr": by_name(autocorr[:, 0], names) if lags else None,
        "autocorrelations": by_name(autocorr, names),
        "corr": by_name(corr, names, names),
    }
    result.add_table(title + filtered, np.transpose([*columns.values()]), names, list(columns))
    varying = np.compress(varies, names).tolist()
    if not options.flag("nocorr"):
        result.add_table(
            f"Correlations{filtered}", corr[varies][:, varies].round(4), varying, varying
        )
    result.add_table(
        f"Autocorrelations{filtered}", autocorr[varies].round(4), varying, range(1, lags + 1)
    )


def add_decompositions(
    result: Result, linear: Solution, command: Command, options: Options
) -> None:
    """Of the first-order solution, whether or not the other moments are simulated."""
    flat, names = linear.signature, command.variables
    rows, shocks = flat.shown.indices(names), flat.exogenous.layout.names
    filter, filtered = (None, "") if options.flag("one_sided_hp_filter") else _read_filter(options)
    order = ", to first order" * (command.order > 1)

    def add(title: str, shares: np.ndarray) -> None:
        kept = np.isfinite(shares).all(axis=1)
        percent = (100 * shares[kept]).round(2)
        result.add_table(title + order, percent, np.compress(kept, names).tolist(), shocks)

    shares = np.asarray(variance_shares(linear, filter, None)[0].array).T[rows]
    result.data["variance_decomposition"] = by_name(shares, names, shocks)
    add(f"Variance decomposition in percent{filtered}", shares)
    if horizons := options.counts("conditional_variance_decomposition"):
        shares = np.asarray(variance_shares(linear, None, tuple(horizons))[0].array)
        shares = shares.transpose(2, 0, 1)[rows]
        found = {"horizons": horizons, "shares": by_name(shares, names, shocks)}
        result.data["conditional_variance_decomposition"] = found
        for i, horizon in enumerate(horizons):
            add(f"Variance decomposition in percent, horizon {horizon}", shares[..., i])
