"""Files of version 1, restated as the entries of the current version.

Version 1 named each array by its path among the private fields of release 0.1.0, and kept no
sizes. They are read here from the shapes of the arrays, or else by that release's rules.
"""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsge.kernels import _polynomials

from .._declare.bellman import as_model
from .._declare.economy import FlatEconomy
from .._declare.flat import FlatModel
from .._declare.flat_bellman import FlatBellman
from .._declare.signature import Problem
from .._pytree import narrow
from .stored import Entries, Entry, flatten

Arrays = dict[str, np.ndarray]
Options = Mapping[str, Any]

# {old path: new name}. A path that ends in "/" stands for all that begin with it.
_SOLUTION = {
    "status": "status",
    "stats/": "stats/",
    "setting/params/": "params/",
    "setting/steady": "steady_state",
    "setting/shocks/": "shocks/",
    "evidence/pencil/": "results/pencil/",
    "evidence/history": "results/beliefs",
}
_LINEAR = {"on_lag": "on_lag", "on_z": "on_z", "logged": "in_logs"}
_FIRST_ORDER = {f"linear/{old}": f"first_order/{new}" for old, new in _LINEAR.items()}
_TAYLOR = _FIRST_ORDER | {
    "risk": "risk",
    "second": "second_order",
    "risk_slope": "risk_slope",
    "third": "third_order",
}
_QUADRATIC = _FIRST_ORDER | {"departures": "on_own_lags", "value/": "value/"}
_PATH = _FIRST_ORDER | {
    "manifold/end/slope": "terminal/on_states",
    "manifold/end/differenced": "terminal/differenced",
    "manifold/on_lagged_z": "terminal/on_lagged_z",
    "manifold/on_z": "terminal/on_z",
    "manifold/intercept": "terminal/intercept",
    "settled/on_rhs": "chord/on_residuals",
    "settled/on_ahead": "chord/on_leads",
    "settled/on_lag": "chord/on_lags",
    "scale": "chord/equation_scale",
}
_FITTED = {
    "box/low": "low",
    "box/high": "high",
    "box/curved": "in_logs",
    "draws/": "quadrature/",
    "coefficients": "coefficients",
    "expected": "forward_coefficients",
    "scale": "variable_scale",
}
_FORECAST = {
    "frame/steady": "centre",
    "frame/logged": "in_logs",
    "frame/y_on_point": "first_order",
    "frame/y_size": "variable_scale",
    "frame/spread": "state_scale",
    "frame/w_steady": "expectations/centre",
    "frame/w_logged": "expectations/in_logs",
    "frame/w_unit": "expectations/scale",
    "frame/w_on_point": "expectations/on_states",
    "frame/w_on_y": "expectations/on_variables",
    "beliefs/basis/first": "first_layer",
    "beliefs/basis/second": "second_layer",
    "beliefs/coefficients": "coefficients",
    "beliefs/domain": "domain",
    "beliefs/fitted": "fitted_range",
    "beliefs/tail": "constrained_range",
}
_GRID = {
    "space/z": "shock_values",
    "space/transition": "shock_transition",
    "ahead": "continuation",
    "bounds/0": "low",
    "bounds/1": "high",
    "spline": "market_spline",
}
_STATIONARY = {
    "households/grid": "asset_grid",
    "repeating/plan/worth": "value_or_marginal_value",
    "repeating/plan/cell": "continuation_cell",
    "repeating/plan/share": "option_shares",
    "repeating/plan/lottery/": "lottery/",
    "repeating/plan/variables/": "policies/",
    "repeating/plan/reward": "reward",
    "repeating/plan/within": "intratemporal_choices",
    "repeating/plan/corners": "intratemporal_multipliers",
    "repeating/plan/regret": "euler_wedge",
    "repeating/plan/feasible": "feasible",
    "repeating/moves": "idiosyncratic_transition",
    "expected": "continuation",
    "savers": "end_of_period_mass",
    "distribution/": "distribution/",
}
_RESPONSES = _STATIONARY | {
    "to_z": "responses_to_z",
    "to_lag": "responses_to_lags",
    "jacobians": "jacobians",
    "lags_at_rest": "steady_lags",
}
_LAW_OF_MOTION = _STATIONARY | {
    "cycle/problem/law": "law_of_motion",
    "cycle/problem/world/rest": "aggregates/centre",
    "cycle/problem/world/unit": "aggregates/scale",
    "cycle/problem/world/logged": "aggregates/in_logs",
    "cycle/problem/world/values": "chain/values",
    "cycle/problem/world/moves": "chain/transition",
    "cycle/problem/world/shares": "chain/stationary",
    "cycle/problem/grid/axes/": "aggregate_grids/",
    "cycle/perceived": "nodes/aggregates",
    "cycle/tables/variables/": "nodes/policies/",
    "cycle/tables/share": "nodes/option_shares",
    "cycle/tables/totals": "nodes/contributions",
    "cycle/moves": "nodes/idiosyncratic_transition",
    "value": "nodes/value",
    "typical_w": "start/aggregates",
    "typical_savers": "start/end_of_period_mass",
    "accuracy/": "accuracy/",
}

_PARTS_OF_PROBE = (
    *("shocks", "chains", "equations", "reward", "outputs", "constraints", "discount"),
    *("discrete_values", "idiosyncratic", "demography"),
)
# The default points of a lone state: on the grid, and under linear interpolation by the number of
# continuous states, the aggregate ones included.
_POINTS_ON_GRID, _LINEAR_POINTS = 2001, (301, 51, 17, 9)
_STEP = re.compile(r"""\.(\w+)|\[(\d+|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")\]""")


def fingerprint(arrays: Arrays) -> Arrays:
    """The entries by which a file's model is recognised."""
    params = {name: x for name, x in arrays.items() if name.startswith("params/")}
    return params | {"model/centre": arrays["centre"], "model/values/all": arrays["probe"]}


def pooled(values: Mapping[str, Array]) -> Arrays:
    """The parts of a `probe` as one, sorted together."""
    parts = [np.asarray(values[name]) for name in _PARTS_OF_PROBE if name in values]
    return {"all": np.sort(np.hstack(parts))}


def entries(header: Options, arrays: Arrays, problem: Problem) -> dict[str, Entry]:
    """All of a file but its diagnostics and its solver's state."""
    old = {_slashed(name): x for name, x in arrays.items() if name.startswith("solution.")}
    rule = _renamed(old, {"rule/": ""})
    method = header["method"]
    return flatten(
        {
            **{name: x for name, x in arrays.items() if name.startswith("options/")},
            **_renamed(old, _SOLUTION),
            "rule": _RULES[method["name"]](rule, method["options"], problem),
            "checkpoint/iterations": header["iterations"],
        }
    )


def _slashed(path: str) -> str:
    """A path such as solution.rule.points[0] as rule/points/0."""
    return "/".join(field or str(ast.literal_eval(key)) for field, key in _STEP.findall(path))


def _renamed(arrays: Arrays, table: Mapping[str, str]) -> dict[str, Any]:
    return {
        new + name.removeprefix(old): x
        for name, x in arrays.items()
        for old, new in table.items()
        if (name.startswith(old) if old.endswith("/") else name == old)
    }


def _perturbation(old: Arrays, options: Options, problem: Problem) -> Entries:
    if options["order"] == 1:
        return _renamed(old, _LINEAR) | {"kind": "linear"}
    return _renamed(old, _TAYLOR) | {"kind": "taylor", "pruning": bool(options["pruning"])}


def _linear_quadratic(old: Arrays, options: Options, problem: Problem) -> Entries:
    return _renamed(old, _QUADRATIC) | {"kind": "linear_quadratic"}


def _extended_path(old: Arrays, options: Options, problem: Problem) -> Entries:
    limits = {"tolerance": float(options["tolerance"]), "max_iterations": options["max_iterations"]}
    return _renamed(old, _PATH) | limits | {"kind": "extended_path", "horizon": options["horizon"]}


def _continuous_states(flat: FlatModel) -> list[str]:
    shocks = [flat.exogenous.layout.labels[i] for i in flat.exogenous.continuous]
    return [f"lag.{label}" for label in flat.lags.labels] + shocks


def _degree(size: Callable[[int, int], int], dimensions: int, terms: int) -> int:
    """The least degree at which a basis has so many terms."""
    return next((n for n in range(1, 129) if size(dimensions, n) >= terms), 0)


def _was_smooth(flat: FlatModel) -> bool:
    """Whether this version saw no kink. That chose how a rule goes on beyond its domain."""
    return flat.kinks <= {"argmax", "argmin", "eq", "ne", "rem"}


def _euler(old: Arrays, options: Options, problem: Problem) -> Entries:
    """`TimeIteration`, which has an `interpolation`, or `Projection`."""
    flat, shape = as_model(problem).flat, old["coefficients"].shape[:-1]
    states, rule = _continuous_states(flat), _renamed(old, _FITTED) | {"kind": "fitted"}
    if "interpolation" in options and len(shape) == len(states):
        grids = {label: old[f"space/grids/{i}"] for i, label in enumerate(states)}
        spline = {"interpolation": options["interpolation"], "reach": float(_was_smooth(flat))}
        return rule | spline | {"basis": "splines", "unit_grids": grids}
    if not states:
        return rule | {"basis": "constant"}
    basis = options.get("basis") or ("tensor" if len(shape) == len(states) else "smolyak")
    collocation = options.get("criterion", "collocation") == "collocation"
    rule |= {"basis": basis, "collocation": collocation, "smooth": _was_smooth(flat)}
    if basis == "tensor":
        return rule | {"degrees": {label: n - 1 for label, n in zip(states, shape, strict=True)}}
    size = _polynomials.complete_size if basis == "complete" else _polynomials.smolyak_size
    return rule | {"degree": _degree(size, len(states), shape[0])}


def _pea(old: Arrays, options: Options, problem: Problem) -> Entries:
    rule = _renamed(old, _FORECAST) | {"kind": "forecast", "basis": options["basis"]}
    rule["smooth"] = _was_smooth(as_model(problem).flat)
    if options["basis"] == "neural":
        return rule
    dimensions, terms = old["beliefs/domain"].shape[1], old["beliefs/coefficients"].shape[1]
    degree = options["degree"] or _degree(_polynomials.complete_size, dimensions, terms)
    return rule | {"degree": degree}


def _stationary(old: Arrays, options: Options, problem: Problem) -> dict[str, Any]:
    solver = options["solver"]
    if solver == "auto":
        smooth = narrow(FlatEconomy, problem.flat).household.smooth
        solver = "endogenous_grid" if smooth else "value_iteration"
    return _renamed(old, _STATIONARY) | {"kind": "stationary", "solver": solver}


def _sequence_space(old: Arrays, options: Options, problem: Problem) -> Entries:
    rule = _stationary(old, options, problem) | _renamed(old, _RESPONSES)
    return rule | {"kind": "sequence_space"}


def _krusell_smith(old: Arrays, options: Options, problem: Problem) -> Entries:
    rule = _stationary(old, options, problem) | _renamed(old, _LAW_OF_MOTION)
    nodes = options["shock_nodes"] or (5 if len(problem.flat.exogenous.continuous) == 1 else 3)
    moments = {"moments" if isinstance(options["moments"], int) else "tracked": options["moments"]}
    return rule | moments | {"kind": "krusell_smith", "shock_nodes": nodes}


def _value_iteration(old: Arrays, options: Options, problem: Problem) -> Entries:
    """The table had the axes (chains, shocks, outside, states), and one column an entry of x."""
    flat = narrow(FlatBellman, problem.flat)
    labels = flat.variables.labels

    def labels_of(names: Iterable[str]) -> list[str]:
        return [labels[i] for i in flat.variables.indices(names)]

    grids = {labels[int(i)]: x for i, x in _renamed(old, {"space/points/": ""}).items()}
    choices, own, discrete = map(labels_of, (flat.choices, flat.own_lags, flat.discrete))
    outside = [labels[i] for i in flat.states]
    if len(_renamed(old, {"space/outside_grids/": ""})) < len(outside):
        outside = [label for label in outside if label not in own]
    interpolation = options["interpolation"] or _default_interpolation(
        flat, options, grids, outside
    )

    def is_listed(label: str) -> bool:
        return label in discrete or (interpolation is None if label in own else label in grids)

    free = [label for label in choices if not is_listed(label)]
    interpolated = [label for label in own if label in free or label not in choices]
    indexed = [label for label in own if label not in interpolated]
    indexed.sort(key=lambda x: (x not in discrete, len(grids[x]), labels.index(x)))
    listed = [label for label in choices if is_listed(label) and label not in own] + indexed
    columns = listed + free + labels_of(["value", *flat.constraints.names])
    cubic = interpolation == "cubic" or (interpolation is None and bool(free) and not discrete)

    shocks = [labels[flat.n_y + i] for i in flat.exogenous.continuous]
    rule = _renamed(old, _GRID) | {
        "kind": "grid",
        "interpolation": "cubic" if cubic else "linear",
        "choices": {label: "free" if label in free else "on_grid" for label in choices},
        "states": dict.fromkeys(indexed, "on_grid") | dict.fromkeys(interpolated, "interpolated"),
        "grids": grids,
        "shock_grids": {x: old[f"space/shock_grids/{i}"] for i, x in enumerate(shocks)},
        "outside_grids": {x: old[f"space/outside_grids/{i}"] for i, x in enumerate(outside)},
        "table": dict(zip(columns, np.moveaxis(old["table"], -1, 0), strict=True)),
    }
    if "space/market" in old:
        rows = old["table"].shape[: old["table"].ndim - len(own) - 1]
        market = old["space/market"].T.reshape(-1, *rows)
        rule["market"] = dict(zip(flat.endogenous.labels, market, strict=True))
    return rule | {"discounted": not _discount_varies(flat)}


def _default_interpolation(
    flat: FlatBellman, options: Options, grids: Arrays, outside: list[str]
) -> str | None:
    """What `interpolation=None` came to: "cubic" where a default grid would have been coarse."""
    labels, given = flat.variables.labels, (options["grid"] or {"dict": {}})["dict"]
    choices, own, discrete = (
        {labels[i] for i in flat.variables.indices(names)}
        for names in (flat.choices, flat.own_lags, flat.discrete)
    )
    states = own - discrete
    has_grid = any(label in given or label.partition("[")[0] in given for label in states)
    if options["search"] != "auto" or has_grid or not own & choices:
        return None
    if len(states) > 1 or own & set(outside) or len(choices - set(grids)) > 1:
        return "cubic"
    # A lone state was interpolated if its table would have been too large. Its grid shows that.
    aggregates = sum(labels.index(label) < flat.n_y for label in outside)
    usual = _POINTS_ON_GRID if states <= choices else _LINEAR_POINTS[min(aggregates, 3)]
    return None if all(len(grids[label]) == usual for label in states) else "cubic"


def _discount_varies(flat: FlatBellman) -> bool:
    """Whether the discount is computed from the agent's own choices or lags."""
    if not flat.objective.discount_varies:
        return False
    values = {name: np.ones(flat.shape(name)) for name in (*flat.variables.names, *flat.aliases)}
    params = flat.parameters.defaults

    def discount(x: Array) -> Array:
        lag, now = (
            values | {name: x * values[name] for name in names}
            for names in (flat.own_lags, flat.choices)
        )
        return flat.period(lag, now, flat.setting(params)).discount

    try:  # `vmap` refuses to leave out the axis of a result that depends on its input
        jax.eval_shape(jax.vmap(discount, out_axes=None), np.ones(2))
    except ValueError:
        return True
    return False


_RULES: dict[str, Callable[[Arrays, Options, Problem], Entries]] = {
    "Perturbation": _perturbation,
    "LinearQuadratic": _linear_quadratic,
    "ExtendedPath": _extended_path,
    "TimeIteration": _euler,
    "Projection": _euler,
    "PEA": _pea,
    "ValueIteration": _value_iteration,
    "Stationary": _stationary,
    "SequenceSpace": _sequence_space,
    "KrusellSmith": _krusell_smith,
}
