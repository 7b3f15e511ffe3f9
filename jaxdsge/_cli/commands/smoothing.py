"""`calib_smoother` and `shock_decomposition`, and the data that a command names."""

from collections.abc import Sequence

import numpy as np

from ..._analysis.data.series import Data
from ..._analysis.decomposition import shock_decomposition as decompose
from ..._analysis.estimation.smoother import smooth
from ..._errors import ModelError
from ..._files.data.reader import read_data
from ..._files.mod.command import listed_variables
from ..._files.mod.options import Options
from ..._files.mod.session import CurrentModel
from ..._files.mod.shocks import read_groups
from ..._pytree import replace
from ..._solution.solution import Solution
from .context import Context
from .linear import first_order, perturb
from .result import Result, counted

DATA_OPTIONS = """datafile xls_sheet xls_range first_obs nobs presample prefilter loglinear logdata
    heteroskedastic_filter smoother """
_SUFFIXES = (".m", ".mat", ".csv", ".xlsx")  # in the order in which Dynare tries them
_SMOOTHED_ROWS = 10  # on a terminal


def read_sample(context: Context, model: CurrentModel) -> Data:
    """The observed series in `datafile`, which lies beside the model."""
    named = model.now.estimation.words("datafile")
    if not named:
        raise ModelError("It needs data. Name them in `estimation` or `calib_smoother`: datafile=.")
    path = context.beside_the_model(named[0])
    choices = [path, *(path.parent / f"{path.name}{suffix}" for suffix in _SUFFIXES)]
    found = next((choice for choice in choices if choice.is_file()), None)
    if found is None:
        raise ModelError(
            f"There is no data file {path}, nor one with {', '.join(_SUFFIXES)} added."
        )
    return read_data(found, model=model.now)


def filter_inputs(context: Context, options: Options) -> tuple[Solution, Data]:
    """The first-order solution and the data as they stand, both in logs under `loglinear`."""
    model = context.session.model(options.without("order"))
    data = read_sample(context, model)
    if options.count("lik_init", 1) == 2:
        context.state.note("lik_init=2 starts the likelihood, but not the smoother.")
    solution, defaults = first_order(perturb(model, 1, data.defaults.log)), data.defaults
    series = {name: np.log(x) if defaults.log else x for name, x in data.items()}
    return solution, Data(series, data.dates, defaults._replace(log=False))


def add_smoothed(result: Result, solution: Solution, data: Data, names: Sequence[str]) -> None:
    """As in Dynare, the shocks are in their own units, and not in standard deviations."""
    past, means = smooth(solution, data), dict(data.defaults.means)
    smoothed = {name: np.asarray(past[name]) + means.get(name, 0.0) for name in names}
    steady, exogenous = solution.steady_state, solution.signature.exogenous.layout.names
    shocks = {name: np.asarray(past[name]) - float(steady[name]) for name in exogenous}
    result.data |= {"dates": data.dates, "smoothed": smoothed, "smoothed_shocks": shocks}
    result.add_series("Smoothed variables", smoothed, data.dates, _SMOOTHED_ROWS)
    result.add_series("Smoothed shocks", shocks, data.dates, _SMOOTHED_ROWS)


def calib_smoother(context: Context, result: Result) -> None:
    options = context.options(result.statement, DATA_OPTIONS + "parameter_set")
    choose_parameters(context, options)
    names = listed_variables(context.state, result.statement)
    add_smoothed(result, *filter_inputs(context, options), names)


def choose_parameters(context: Context, options: Options, default: str = "calibration") -> str:
    """Move to the `parameter_set`, where the parameters then stay. Returns its name."""
    name = "".join(options.words("parameter_set")).lower() or default
    if name != "calibration":
        rows, known = context.session.estimated(), context.estimates
        if name == "prior_mean" and rows and all(row.prior for row in rows.values()):
            known = {name: {x: row.mean or row.start or 0.0 for x, row in rows.items()}}
        if name not in known:
            raise ModelError(
                f"No command has given the parameter_set {name}. There are: "
                f"{', '.join(['calibration', *known])}."
            )
        context.session.assign(rows, known[name])
    return name


def shock_decomposition(context: Context, result: Result) -> None:
    options = context.options(result.statement, DATA_OPTIONS + "parameter_set use_shock_groups")
    chosen = choose_parameters(context, options, next(reversed(context.estimates), "calibration"))
    groups = None
    if "use_shock_groups" in options:
        name = "".join(options.words("use_shock_groups")) or "default"
        groups = read_groups(context.state.declared, context.state.passed, name)
    solution, data = filter_inputs(context, options)
    parts = decompose(solution, data, groups=groups)
    parts = replace(parts, rows=counted(data.dates, parts.array.shape[1]))
    names = listed_variables(context.state, result.statement)
    found = {name: parts[name] for name in names}
    result.data |= {"parameter_set": chosen, "dates": data.dates, "shock_decomposition": found}
    for name, own in found.items():
        result.add_series(f"Shock decomposition of {name}", own, data.dates, _SMOOTHED_ROWS, False)
    result.add_figures("Shock decomposition", parts.plot, names)
