"""`estimation`: the mode, draws from the posterior, and what follows from either."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..._analysis.data.series import Data
from ..._analysis.estimation.estimate import estimate
from ..._analysis.estimation.fit import Fit
from ..._analysis.estimation.particle_filter import ParticleFilter
from ..._analysis.estimation.posterior import Posterior
from ..._analysis.estimation.unknowns import Priors
from ..._analysis.forecast import forecast
from ..._errors import ModelError
from ..._files.mod import estimation_plan
from ..._files.mod.command import listed_variables
from ..._files.mod.estimation import Estimated
from ..._files.mod.options import Options
from ..._files.mod.priors import free_name
from ..._files.mod.session import CurrentModel
from ..._methods.perturbation.method import Perturbation
from ..._solution import plots
from ..._solution.solution import Solution
from ..._solution.values import Values
from ..dynare import moving_shocks
from ..estimate import extent, fit_data
from .context import Context
from .forecasts import add_forecast
from .linear import responses
from .result import Result, counted
from .smoothing import DATA_OPTIONS, add_smoothed, filter_inputs, read_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_APPLIED = """order mode_compute mode_file prior_trunc mh_replic bayesian_irf irf irf_shocks
    forecast pruning number_of_particles"""
_DRAWS, _CHAINS, _DROPPED = 20_000, 2, 0.5  # Dynare's defaults
_SUB_DRAWS = 500  # on which responses and forecasts are computed
_LEAST_KEPT = 4
_FIGURES = {
    "log_likelihood": "Log likelihood",
    "log_posterior": "Log posterior",
    "log_marginal": "Log data density, by Laplace's approximation",
}
_PARTICLES = 5000  # Dynare's default
_LINEAR_ONLY = "smoother", "forecast", "bayesian_irf"


def estimation(context: Context, result: Result) -> None:
    """The parameters then stay at the mode, or with draws at the posterior mean."""
    state, session = context.state, context.session
    state.options, context.order = state.options.without("order"), 1
    options = context.options(result.statement, DATA_OPTIONS + _APPLIED)
    nonlinear, options = _particle_filter(context, options), options.without("order")
    if nonlinear and (left := [name for name in _LINEAR_ONLY if options.flag(name)]):
        state.note(f"Above order 1, {', '.join(left)} (line {result.line}) is not applied.")
        options = options.without(*left)
    rows, names = session.estimated(), listed_variables(state, result.statement)
    if not rows:
        raise ModelError("An estimated_params block must come before it.")
    starts = {x: row.start for x, row in rows.items() if row.start is not None}
    mode, hessian = _earlier_mode(context, options, rows) if "mode_file" in options else ({}, None)
    starts |= mode
    session.assign(rows, starts)
    model = session.model(options)
    data = read_sample(context, model)
    plan = estimation_plan.free_parameters(model.now)
    plan |= {"params": model.params, "noise": dict(data.defaults.noise or ())}
    fit = _mode(result, model, data, plan, options, hessian, nonlinear)

    def keep(name: str, values: Values) -> None:
        context.estimates[name] = {x: float(values[free_name(x, row)]) for x, row in rows.items()}
        session.assign(rows, context.estimates[name])

    context.estimates.clear()
    keep("posterior_mode" if plan["priors"] else "mle_mode", fit.estimates)
    result.data |= fit_data(session.path.stem, fit, data)
    posterior = None
    if plan["priors"] and options.count("mh_replic", _DRAWS):
        posterior = _draw(context, result, model, data, plan | nonlinear, fit, options)
        keep("posterior_median", posterior.quantile(0.5))
        keep("posterior_mean", posterior.mean)
    result.data["params"] = session.model(options).own_params()
    periods, level = options.count("forecast", 0), options.number("conf_sig", 0.9)
    if options.flag("smoother") or periods:
        solution, sample = filter_inputs(context, options)
        add_smoothed(result, solution, sample, names)
    if periods and posterior is None:
        found = forecast(solution, sample, periods)
        add_forecast(result, found, names, level, dict(data.defaults.means))
    elif periods and posterior is not None:
        found = forecast(posterior, data, periods, draws=options.count("sub_draws", _SUB_DRAWS))
        if data.defaults.log:
            found = found._in_logs()
        level = options.number("mh_conf_sig", 0.9)
        add_forecast(result, found, names, level, dict(data.defaults.means))
    if options.flag("bayesian_irf") and posterior is None:
        state.note(f"bayesian_irf (line {result.line}) needs draws, so it is not applied.")
    elif options.flag("bayesian_irf") and posterior is not None:
        _add_responses(result, posterior, fit, names, options)


def _earlier_mode(
    context: Context, options: Options, rows: dict[str, Estimated]
) -> tuple[dict[str, float], np.ndarray | None]:
    """That in `mode_file`. Under the name that Dynare saves to, that of any earlier estimation."""
    name = "".join(options.words("mode_file")).removesuffix(".mat")
    path, hessian = context.beside_the_model(f"{name}.mat"), None
    if context.estimates and path.stem == f"{context.session.path.stem}_mode":
        mode = {
            x: value for x, value in next(iter(context.estimates.values())).items() if x in rows
        }
    else:
        mode, hessian = estimation_plan.read_mode(path, rows)
    if len(mode) < len(rows):
        context.state.note(f"{path.name} lacks {', '.join(x for x in rows if x not in mode)}.")
    return mode, hessian


def _particle_filter(context: Context, options: Options) -> dict[str, Any]:
    """The `method` and `filter` of a likelihood above order 1, and otherwise nothing."""
    if (order := options.count("order", 1)) == 1:
        return {}
    if options.words("mode_compute") != ["0"]:
        context.state.note(
            "A particle filter has no derivative, so the mode is that of the first-order model. "
            "The likelihood there, and any draws, are of the order asked for."
        )
    particles = ParticleFilter(options.count("number_of_particles", _PARTICLES), context.seed)
    return {"method": Perturbation(order, pruning=options.flag("pruning")), "filter": particles}


def _mode(
    result: Result,
    model: CurrentModel,
    data: Data,
    plan: dict[str, Any],
    options: Options,
    hessian: np.ndarray | None,
    nonlinear: dict[str, Any],
) -> Fit:
    priors, searches = plan["priors"], options.words("mode_compute") != ["0"]
    if searches:
        fit = estimate(model.compiled, data, **plan)
        plan = plan | {"params": dict(fit.params), "noise": dict(fit.noise)}
    if nonlinear or not searches:
        likelihood = {"log": data.defaults.log, "presample": data.defaults.presample}
        method = nonlinear.get("method", Perturbation())
        fit = estimation_plan.fit_at_the_start(
            model.compiled, data, method, plan | likelihood | nonlinear, hessian
        )
    result.remarks.append(f"Data: {', '.join(data)}; {extent(data)}.")
    result.remarks.append(
        "\n".join(f"{_FIGURES[name]}: {x:.6f}" for name, x in fit._figures().items())
    )
    title = "Posterior mode" if priors else "Maximum likelihood"
    columns = {"mode" if priors else "estimate": fit.estimates, "std error": fit.std_errors}
    result.add_columns(title if searches else "Given values (mode_compute=0)", columns)
    _describe_priors(result, priors)
    return fit


def _describe_priors(result: Result, priors: Priors) -> None:
    """Add their columns to the last table."""
    frame = result.tables[-1].frame
    for column, field in {"prior": "family", "prior mean": "mean", "prior std": "std"}.items():
        if priors:
            frame[column] = [getattr(priors.get(name), field, np.nan) for name in frame.index]


def _draw(
    context: Context,
    result: Result,
    model: CurrentModel,
    data: Data,
    plan: dict[str, Any],
    fit: Fit,
    options: Options,
) -> Posterior:
    """A random walk that keeps as many draws as Dynare's, and tunes itself on those it drops."""
    from ..._analysis.estimation.mcmc import default_warmup
    from ..._analysis.estimation.sample import sample

    total, dropped = options.count("mh_replic", _DRAWS), options.number("mh_drop", _DROPPED)
    kept = total - int(total * dropped)
    if kept < _LEAST_KEPT:
        raise ModelError(f"mh_replic and mh_drop must leave at least {_LEAST_KEPT} draws.")
    key = context.key()
    posterior = sample(
        model.compiled,
        data,
        plan["priors"],
        key=key,
        sampler="metropolis",
        draws=kept,
        chains=options.count("mh_nblocks", _CHAINS),
        warmup=max(total - kept, default_warmup("metropolis", len(plan["priors"]))),
        params=dict(fit.params),
        noise=dict(fit.noise),
        free=plan["free"],
        method=plan.get("method"),
        filter=plan.get("filter"),
        checkpoint=context.checkpoints and context.checkpoints / f"draws_{context.keys_taken}.npz",
    )
    level = options.number("mh_conf_sig", 0.9)
    interval = posterior.interval(level)
    ends = [{name: x[i] for name, x in interval.items()} for i in (0, 1)]
    summary = {name: getattr(posterior, name) for name in ("mean", "std", "rhat", "ess")}
    facts = {name: getattr(posterior, name) for name in ("log_marginal", "ok", "stats")}
    result.data["posterior"] = summary | {"interval": interval} | facts
    result.remarks.append(
        f"Log data density, by the modified harmonic mean: {posterior.log_marginal:.6f}\n"
        f"Rate of acceptance: {posterior.stats['acceptance']:.3f}"
    )
    band = {f"{100 * level:g}% from": ends[0], "to": ends[1]}
    chains = len(posterior.log_posterior)
    result.add_columns(f"Posterior, from {chains} x {kept:,} draws", summary | band)
    _describe_priors(result, plan["priors"])
    result.figures.append(("Posteriors, and in grey the priors", posterior.plot))
    return posterior


def _add_responses(
    result: Result, posterior: Posterior, fit: Fit, names: Sequence[str], options: Options
) -> None:
    """The mean and the band of each response over the draws: of logs, under `loglinear`."""
    flat, periods = fit.solution.signature, options.count("irf", 40) or 40
    rows, level = flat.variables.indices(names), options.number("mh_conf_sig", 0.9)

    def respond(solution: Solution) -> Array:
        unit = solution.setting.steady[rows, None] if options.flag("loglinear") else 1.0
        return responses(solution, rows, periods) / unit

    draws = np.asarray(posterior.map(respond, options.count("sub_draws", _SUB_DRAWS)))
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    parts = {"mean": draws.mean(axis=0), "lower": low, "upper": high}
    wanted = options.words("irf_shocks")
    result.data["irf"] = found = {}
    for i, shock in enumerate(flat.exogenous.layout.names):
        if shock in moving_shocks(fit.solution) and shock in (wanted or [shock]):
            found[shock] = {key: dict(zip(names, x[i], strict=True)) for key, x in parts.items()}
            title = f"Posterior response to {shock}"
            result.add_series(f"{title}, mean", found[shock]["mean"], most_rows=10, plot=False)
            result.add_figures(title, partial(_plot_bands, found[shock]), names)


def _plot_bands(parts: Mapping[str, Mapping[str, np.ndarray]], names: Sequence[str]) -> "Figure":
    figure, axes = plots.panels(names)
    for panel, name in zip(axes, names, strict=True):
        mean, low, high = (part[name] for part in parts.values())
        panel.fill_between(range(len(mean)), low, high, alpha=0.25, linewidth=0)
        panel.plot(mean, linewidth=1.2)
        panel.axhline(0, color="black", linewidth=0.6, zorder=1)
        counted(None, len(mean)).mark(panel)
    return figure
