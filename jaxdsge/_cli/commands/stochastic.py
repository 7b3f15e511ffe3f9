"""`stoch_simul`: the rule and the responses. Its moments are in `moments`."""

import numpy as np

from ..._errors import ModelError
from ..._files.mod.command import Command, read_stoch_simul
from ..._files.mod.flat import FromFile
from ..._files.mod.options import Options
from ..._pytree import narrow
from ..._solution.linear_rule import LinearRule
from ..._solution.policy import state_labels
from ..._solution.solution import Solution
from ..._solution.tables import title_of
from ..dynare import moving_shocks, response_to
from ..report import risk_correction
from . import moments
from .context import Context
from .linear import first_order, perturb, responses
from .result import Result, by_name

_APPLIED = """order irf irf_shocks relative_irf loglinear pruning qz_criterium periods ar hp_filter
    one_sided_hp_filter bandpass_filter conditional_variance_decomposition"""
_RESPONSE_ROWS = 10  # on a terminal
_ROUNDING = 1e-13  # of the largest entry in a table


def stoch_simul(context: Context, result: Result) -> None:
    state = context.state
    options = context.options(result.statement, _APPLIED)
    command = read_stoch_simul(state, result.statement, options)
    if command.order > 3:
        raise ModelError(f"The order is {command.order}, but at most 3 is supported.")
    if state.shocks.moves:
        line = state.shocks.moves[0].span.place.line
        state.note(
            f"stoch_simul does not apply the shocks by `periods` and `values` (line {line})."
        )
    model, context.order = context.session.model(), command.order
    solution = perturb(model, command.order, command.loglinear)
    linear, steady = first_order(solution), solution.steady_state
    result.quiet = options.flag("noprint")
    result.remarks.append(_summary(model.compiled.flat, command))
    result.data |= {"model": context.session.path.stem, "method": "Perturbation"}
    result.data |= {"order": command.order, "params": model.own_params(), "steady_state": steady}
    result.data |= {"stats": solution.stats, "moments": None}
    shocks, loading = solution.signature.exogenous.layout.names, solution.setting.shocks.loading
    covariance = np.asarray(loading) @ np.asarray(loading).T
    result.add_table("Covariance of the shocks", covariance, shocks, shocks)
    _add_rule(result, solution, linear, command, options)
    if shocks and options.count("periods", 0):
        moments.add_simulated(context, result, model, solution, command, options)
    elif shocks and not options.flag("nomoments"):
        moments.add_theoretical(context, result, solution, linear, command, options)
    if shocks and not (options.flag("nomoments") or options.flag("nodecomposition")):
        moments.add_decompositions(result, linear, command, options)
    _add_responses(result, solution, linear, command, options.flag("relative_irf"))


def _summary(flat: FromFile, command: Command) -> str:
    static = flat.n_y - len({*flat.states, *flat.forward} & {*range(flat.n_y)})
    return (
        f"Order {command.order}{', in logs' * command.loglinear}. Variables: {flat.n_y}. Shocks: "
        f"{flat.exogenous.layout.size}. States: {flat.lags.size}. Forward-looking: "
        f"{len(flat.forward)}. Static: {static}."
    )


def _without_rounding(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _ROUNDING * np.abs(values).max(initial=0.0), 0.0, values)


def _add_rule(
    result: Result, solution: Solution, linear: Solution, command: Command, options: Options
) -> None:
    """The data are those of `jaxdsge solve`, in levels. The table is Dynare's."""
    flat, names = narrow(FromFile, solution.signature), command.variables
    rows = flat.variables.indices(names)

    def slopes(solved: Solution) -> np.ndarray:
        rule = narrow(LinearRule, solved.rule.linear_part())
        return _without_rounding(np.hstack([rule.on_lag, rule.on_z])[rows])

    result.data["rule"] = by_name(slopes(solution), names, state_labels(flat))
    table = {"steady state": np.asarray(linear.setting.steady)[rows]}
    if command.order > 1:
        result.data["risk_correction"] = risk = risk_correction(solution, names)
        table["risk correction"] = np.array([*risk.values()])
        if command.loglinear:
            table["risk correction"] = np.log1p(
                table["risk correction"] / np.exp(table["steady state"])
            )
    labels = [*map(flat.system.lag_label, flat.lags.names), *flat.exogenous.layout.names]
    if not options.flag("nofunctions"):
        title = "Policy and transition functions" + ", to first order" * (command.order > 1)
        values = np.vstack([*table.values(), slopes(linear).T])
        result.add_table(title, values, [*table, *labels], names)


def _add_responses(
    result: Result, solution: Solution, linear: Solution, command: Command, relative: bool
) -> None:
    """Under `relative_irf` they are 100 times those to a shock of 1, or above order 1 of 0.01."""
    flat, names, moving = solution.signature, command.variables, moving_shocks(solution)
    shocks = [shock for shock in command.shocks if shock in moving and command.irf]
    spreads = np.diag(np.asarray(solution.setting.shocks.loading))
    if shocks and command.order == 1:
        paths = np.asarray(responses(linear, flat.variables.indices(names), command.irf))
    result.data["irf"] = found = {}
    for shock in shocks:
        index = flat.exogenous.layout.names.index(shock)
        if command.order == 1:
            response = paths[index] * (100 / spreads[index] if relative else 1)
        else:
            size = 0.01 / spreads[index] if relative else 1.0
            response = np.array([*response_to(solution, shock, command, size).values()])
            response *= 100 if relative else 1
        found[shock] = named = dict(zip(names, _without_rounding(response), strict=True))
        words = title_of(shock, flat.titles).words + (", relative" if relative else ", 1 s.d.")
        result.add_series(
            f"Response to {shock}",
            named,
            most_rows=_RESPONSE_ROWS,
            response_to=words,
            in_logs=command.loglinear,
        )
