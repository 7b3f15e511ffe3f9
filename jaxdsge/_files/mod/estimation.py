"""The `estimated_params` blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._errors import ModelError
from .declarations import Declarations
from .expressions import ZERO, Expr, constant
from .options import Options
from .scanner import Statement
from .source import Span
from .state import State
from .syntax import parse, parse_command

_SHAPES = ("beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma1", "inv_gamma2", "weibull")


@dataclass(frozen=True)
class Estimated:
    """One row of `estimated_params`. A field that the file leaves empty is None.

    Attributes:
        kind: "parameter", "stderr" or "corr" (of shocks), or "noise" or "noise_corr" (of the
            measurement errors of observed variables).
        names: the parameter, or the one or two variables.
        start: the initial value; failing that the prior mean, or the calibrated value.
        lower, upper: the bounds of the search.
        prior: "beta", "gamma", "normal", "uniform", "inv_gamma1", "inv_gamma2" or "weibull".
        mean, std, third, fourth: the prior's moments, and the ends of its support.
    """

    kind: str
    names: tuple[str, ...]
    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: str | None = None
    mean: float | None = None
    std: float | None = None
    third: float | None = None
    fourth: float | None = None


def read_options(state: State) -> Options:
    """Those of the first `estimation`, or else `calib_smoother`, over earlier ones that last."""
    commands = state.declared.saying("estimation") + state.declared.saying("calib_smoother")
    asked = next(iter(commands), None)
    earlier = state.options.only(*state.options.keys() - {"order"})  # which Dynare resets
    return earlier | parse_command(asked.span)[0] if asked else earlier


def before_estimation(declared: Declarations) -> tuple[Statement, ...]:
    """The statements up to the first `estimation` that has something to estimate."""
    words = [statement.word for statement in declared.statements]
    begun = min((words.index(x) for x in ("estimated_params", "priors") if x in words), default=0)
    end = words.index("estimation", begun) if "estimation" in words[begun:] else None
    return tuple(declared.statements[:end])


def read_estimated(
    state: State, solved_first: bool, statements: Sequence[Statement]
) -> dict[str, Estimated]:
    """The rows by the name of the model's parameter: `rho`, `stderr_e` or `corr_e_u`.

    Unless the file solves the model first, what has no calibration takes its starting value.
    """
    rows: dict[str, Estimated] = {}
    calibrated = False
    started: set[str] = set()
    for statement in statements:
        if statement.word.startswith(("estimated_params", "priors")):
            options = parse_command(statement.span)[0]
            calibrated |= "use_calibration" in options
            if "overwrite" in options:
                rows.clear()
            started |= _read_block(state, statement, rows)
    for name, row in rows.items():
        own = _calibrated(state, row)
        middle = None if row.third is None or row.fourth is None else (row.third + row.fourth) / 2
        choices = [row.start, row.mean, middle, own]
        if calibrated and name not in started:
            choices.insert(0, own)
        rows[name] = row = replace(row, start=next((x for x in choices if x is not None), None))
        if row.kind == "parameter" and name not in state.params and row.start is not None:
            state.set_parameter(name, constant(row.start), state.declared.statements[0].whole)
        elif row.kind == "stderr" and row.start is not None and not solved_first:
            state.shocks.stderr.setdefault(row.names[0], constant(row.start))
    return rows


def _calibrated(state: State, row: Estimated) -> float | None:
    if row.kind == "parameter":
        return state.parameter(row.names[0]).number
    spreads = [state.shocks.stderr.get(name, ZERO) for name in row.names]
    if len(spreads) == 1:
        return spreads[0].number
    return (
        state.shocks.covariance.get(frozenset(row.names), ZERO) / (spreads[0] * spreads[1])
    ).number


def _read_block(state: State, statement: Statement, rows: dict[str, Estimated]) -> set[str]:
    """Update `rows`. Returns the names whose start the block gives apart."""
    started = set()
    for span in statement.body:
        subject, *fields = parse(span, "estimate").children
        if subject.children[0].lower() == "dsge_prior_weight":
            state.note("The DSGE-VAR weight in estimated_params is not read.")
            continue
        name, row = _subject(state, [*map(str, subject.children)], span)
        syntax = [field.children[0] for field in fields]
        shapes = [
            i
            for i, x in enumerate(syntax)
            if x and x.op == "name" and x.value.lower().endswith("_pdf")
        ]
        at = shapes[0] if shapes else len(syntax)
        given = [_number(state, x, span) for x in syntax[:at]]
        if statement.word in ("estimated_params", "priors"):
            if at not in (0, 1, 3):
                raise span.error("before the prior come a start, or a start and two bounds.")
            prior = syntax[at].value.lower().removesuffix("_pdf") if shapes else None
            if shapes and (prior not in _SHAPES or not 2 <= len(syntax) - at - 1 <= 5):
                raise span.error(
                    f"a prior is one of {', '.join(_SHAPES)} + _pdf, a mean and a std."
                )
            start, lower, upper = (given + [None] * 3)[:3]
            moments = [_number(state, x, span) for x in syntax[at + 1 : at + 5]]
            prior = "inv_gamma1" if prior == "inv_gamma" else prior
            rows[name] = Estimated(row.kind, row.names, start, lower, upper, prior, *moments)
        elif name not in rows:
            state.note(f"{name} is in {statement.word} but not in estimated_params.")
        elif statement.word.endswith("init") and len(given) == 1:
            rows[name] = replace(rows[name], start=given[0])
            started.add(name)
        elif statement.word.endswith("bounds") and len(given) == 2:
            rows[name] = replace(rows[name], lower=given[0], upper=given[1])
        elif statement.word.endswith("remove"):
            del rows[name]
        else:
            raise span.error(f"this row of {statement.word} has the wrong number of values.")
    return started


def shock_name(declared: Declarations, kind: str, names: Sequence[str]) -> str:
    """The name of the parameter that stands for a "stderr" or a "corr"."""
    name = "_".join((kind, *sorted(names, key=list(declared.kinds).index)))
    while name in declared.kinds:
        name += "_"
    return name


def _subject(state: State, words: list[str], span: Span) -> tuple[str, Estimated]:
    declared = state.declared
    if len(words) == 1:
        return words[0], Estimated("parameter", (declared.require(words[0], span, "parameter"),))
    names = tuple(declared.require(x, span, "exogenous", "endogenous") for x in words[1:])
    kind = words[0].lower()
    name = shock_name(declared, kind, names)
    if declared.kinds[names[0]] == "endogenous":
        kind = "noise" if kind == "stderr" else "noise_corr"
    return name, Estimated(kind, names)


def _number(state: State, syntax: Expr | None, span: Span) -> float | None:
    if syntax is None:
        return None
    value = state.scalar(syntax, span)
    if value.number is None:
        raise (
            ModelError(f"{value.value}.")
            if value.op == "unknown"
            else span.error("this is not a number.")
        )
    return None if math.isnan(value.number) else value.number
