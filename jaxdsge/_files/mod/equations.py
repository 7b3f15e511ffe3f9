"""From the model block as written to equations with one lead and one lag."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._errors import ModelError, listing
from . import functions
from .declarations import Declarations, Row
from .expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    fold,
    leaves,
    node,
    parameter,
    rewrite,
    substitute,
    total,
    variable,
    walk,
)
from .policy import Plan, merge_regimes, read_plan, read_regimes
from .source import Span

MAX_LAG = 1000
MAX_HELPERS = 5000

_BOUND = re.compile(r"\s*(\w+)\s*([<>])=?\s*(\S+)\s*")


class Equation(NamedTuple):
    """E_t residual = 0; or, with a `slack`, both are nonnegative and one is zero.

    `multiplier` is the name that a planner gives to that.
    """

    name: str
    residual: Expr
    slack: Expr | None = None
    multiplier: str = ""


@dataclass(frozen=True)
class System:
    """`helpers` are the hidden variables, each with the expression that it stands for.

    `pins` are the `[static]` equations, which the steady state must satisfy too.
    """

    equations: list[Equation]
    helpers: dict[str, Expr]
    pins: list[Equation]
    plan: Plan | None = None
    has_regimes: bool = False

    @property
    def roots(self) -> list[Expr]:
        every = self.equations + self.pins
        roots = [x for row in every for x in (row.residual, row.slack) if x is not None]
        return roots + (self.plan.roots if self.plan else [])

    @property
    def residuals(self) -> list[Expr]:
        """What is zero in a steady state."""
        every = self.equations + self.pins
        return [x.residual if x.slack is None else node("min", x.slack, x.residual) for x in every]

    def lag_label(self, name: str) -> str:
        """The lag of a variable as a file writes it: for a helper that holds k(-1), k(-2)."""
        lag = 1
        while name in self.helpers and self.helpers[name].op == "variable":
            name, lead = self.helpers[name].value
            lag -= lead
        return f"{name}({-lag})"


def in_steady_state(roots: Sequence[Expr]) -> list[Expr]:
    """`roots` with every date of a variable, and its steady state, made one."""

    def rule(at: Expr, args: list[Expr]) -> Expr | None:
        if at.op in ("variable", "steady"):
            return variable(at.value[0] if at.op == "variable" else at.value)
        return args[0] if at.op == "expectation" else None

    return rewrite(roots, rule)


def summands(root: Expr) -> list[tuple[bool, Expr]]:
    """The terms of a sum, each with whether it is subtracted. A shared sum stays one term."""
    terms, stack, opened = [], [(False, root)], set()
    while stack:
        minus, at = stack.pop()
        if at.op in ("+", "-", "negative") and at not in opened:
            opened.add(at)
            stack.append((minus != (at.op != "+"), at.args[-1]))
            stack += [(minus, arg) for arg in at.args[:-1]]
        else:
            terms.append((minus, at))
    return terms


def leads(roots: list[Expr]) -> dict[Expr, int]:
    """The furthest lead under each node, or 0."""
    return fold(
        roots, lambda at, xs: max(at.value[1], 0) if at.op == "variable" else max(xs, default=0)
    )


def split_future(root: Expr) -> tuple[Expr, Expr]:
    """The terms of `root` that are known today, and those that are not."""
    ahead = leads([root])
    if not ahead[root]:
        return root, ZERO
    signed = [(ahead[term], -term if minus else term) for minus, term in summands(root)]
    return total(x for lead, x in signed if not lead), total(x for lead, x in signed if lead)


def build_system(declared: Declarations) -> System:
    if declared.model is None:
        raise ModelError(f"{declared.file} has no model block.")
    builder = _Builder(declared)
    names: set[str] = set()
    dynamic: list[Equation] = []
    static: list[Equation] = []
    plan, regimes = read_plan(declared, builder.resolve), read_regimes(declared, builder.resolve)
    rows = [(row, builder.resolve(row.residual, row.span)) for row in declared.rows]
    for number, (row, residual) in enumerate(merge_regimes(rows, regimes), 1):
        name = row.tags.get("name") or f"equation {number} (line {row.span.place.line})"
        name = f"{name} (equation {number})" if name in names else name
        names.add(name)
        is_free = name == row.tags.get("name") and name not in declared.kinds and not name.isdigit()
        multiplier = name if is_free and name != "value" else f"MULT_{len(dynamic) + 1}"
        equation = builder.equation(name, row, residual)._replace(multiplier=multiplier)
        if "static" in row.tags:
            (residual,) = in_steady_state([equation.residual])
            static.append(Equation(name, builder.shorten(residual, row.span)))
        else:
            dynamic.append(equation._replace(residual=builder.shorten(equation.residual, row.span)))
    endogenous = declared.named("endogenous")
    if plan is not None:
        _check_plan(declared, plan, len(dynamic), any(x.slack for x in dynamic) or bool(regimes))
    elif len(dynamic) != len(endogenous) or not dynamic:
        raise declared.model.error(
            f"the model has {len(dynamic)} equations for {len(endogenous)} endogenous variables."
        )
    if len(static) != sum("dynamic" in row.tags for row in declared.rows):
        raise declared.model.error("there must be as many [static] equations as [dynamic] ones.")
    dynamic += builder.definitions
    used = {at.value[0] for at in leaves((x.residual for x in dynamic), "variable")}
    used |= {at.value[0] for at in leaves((x.slack for x in dynamic if x.slack), "variable")}
    used |= {at.value[0] for at in leaves(plan.roots if plan else [], "variable")}
    if unused := [name for name in endogenous if name not in used]:
        raise declared.model.error(f"no equation uses the variables {listing(unused)}.")
    return System(dynamic, builder.helpers, static, plan, bool(regimes))


def _check_plan(declared: Declarations, plan: Plan, equations: int, has_bounds: bool) -> None:
    variables, place = len(declared.named("endogenous")), declared.planners[0].whole
    if not 0 < equations < variables or len(plan.instruments) not in (0, variables - equations):
        raise place.error(
            f"the model has {equations} equations for {variables} endogenous variables. A planner "
            "needs fewer equations than variables, by the number of its instruments."
        )
    if has_bounds or any("static" in row.tags for row in declared.rows):
        raise place.error(
            "a planner's equations can have no mcp, bind, relax or static tag. For a bound, use "
            "ramsey_constraints."
        )


class _Builder:
    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self.helpers: dict[str, Expr] = {}
        self.definitions: list[Equation] = []
        self.helper_for: dict[Expr, str] = {}
        self.locals: dict[str, Expr] = {}
        self.factors: dict[str, Expr] = {}
        for name, trend in declared.trends.items():
            self.factors[name] = self.resolve(trend.factor, trend.span, timed=False)
        for name, (value, span) in declared.locals.items():
            self.locals[name] = self.resolve(value, span)

    def equation(self, name: str, row: Row, residual: Expr) -> Equation:
        if "mcp" not in row.tags:
            return Equation(name, residual)
        found = _BOUND.fullmatch(row.tags["mcp"])
        try:
            subject, sign, text = found.groups() if found else ()
            is_parameter = self.declared.kinds.get(text) == "parameter"
            bound = parameter(text) if is_parameter else constant(float(text))
        except ValueError:
            raise row.span.error(
                "an mcp tag reads 'variable > number' or 'variable < number'."
            ) from None
        gap = variable(self.declared.require(subject, row.span, "endogenous")) - bound
        return Equation(name, residual, gap) if sign == ">" else Equation(name, -residual, -gap)

    def resolve(self, root: Expr, span: Span, timed: bool = True) -> Expr:
        """Syntax with its names looked up, and its operators and functions spelled out."""

        def rule(at: Expr, args: list[Expr]) -> Expr | None:
            if at.op == "binary":
                return apply(at.value, *args)
            if at.op == "signed":
                return -args[0]
            if at.op == "constant":
                return at
            if at.op == "string":
                raise span.error("text cannot stand in an equation.")
            name = at.value[0] if at.op == "declared" else at.value
            if at.op == "expectation":
                if name.lower() != "expectation" or len(args) != 2:
                    raise span.error(
                        f"syntax error: an operator is missing after {name}(...).", name
                    )
                return node("expectation", args[1], value=_date(name, args[:1], span))
            if name in self.declared.kinds:
                return self.symbol(
                    name, _date(name, args, span) if at.op == "call" else 0, span, timed
                )
            if at.op == "call":
                return self.call(name, args, span)
            if name.lower() in ("inf", "nan"):
                return constant(float(name))
            raise self.declared.undeclared(name, span)

        return rewrite([root], rule)[0]

    def symbol(self, name: str, lead: int, span: Span, timed: bool) -> Expr:
        kind = self.declared.kinds[name]
        if kind == "parameter":
            return parameter(name)
        if kind == "local":
            if name not in self.locals:
                raise span.error(f"the local variable {name!r} is used before it is defined.", name)
            return self.shift(self.locals[name], lead, span)
        lead -= timed and name in self.declared.predetermined
        if name not in self.declared.trends:
            return variable(name, lead)
        if name not in self.factors:
            raise span.error(f"the trend of {name!r} is used before it is declared.", name)
        if kind == "trend":
            return variable(name, lead)
        deflator = self.shift(self.factors[name], lead, span)
        return apply(
            "+" if self.declared.trends[name].logged else "*", variable(name, lead), deflator
        )

    def call(self, name: str, args: list[Expr], span: Span) -> Expr:
        word = name.lower()
        if word == "diff" and len(args) == 1:
            return args[0] - self.shift(args[0], -1, span)
        if word == "steady_state" and len(args) == 1:
            level = self.detrend(in_steady_state(args)[0], span)
            steady = {at: node("steady", value=at.value[0]) for at in leaves([level], "variable")}
            return substitute([level], steady)[0]
        if len(args) in functions.arities(name):
            return functions.call(name, *args)
        if functions.arities(name):
            raise span.error(f"{name} does not take {len(args)} arguments.", name)
        if name in self.declared.external:
            raise self.declared.external[name].error(
                f"external functions are not supported; line {span.locate(name).line} calls this."
            )
        if len(args) == 1 and args[0].op == "constant":
            raise self.declared.undeclared(name, span)
        raise span.error(
            f"{name!r} is neither declared nor one of Dynare's functions, "
            "and external functions are not supported.",
            name,
        )

    def shift(self, root: Expr, periods: int, span: Span) -> Expr:
        """`root` dated later, with the information of its expectations."""
        if not periods:
            return root

        def rule(at: Expr, args: list[Expr]) -> Expr | None:
            if at.op == "variable":
                _date(at.value[0], [constant(at.value[1] + periods)], span)
                return variable(at.value[0], at.value[1] + periods)
            return node(at.op, *args, value=at.value + periods) if at.op == "expectation" else None

        return rewrite([root], rule)[0]

    def detrend(self, root: Expr, span: Span) -> Expr:
        """`root` with each trend measured against its level today."""

        def rule(at: Expr, _: list[Expr]) -> Expr | None:
            if at.op != "variable" or self.declared.kinds.get(at.value[0]) != "trend":
                return None
            name, lead = at.value
            dates = range(1, lead + 1) if lead > 0 else range(lead + 1, 1)
            growth = [self.shift(self.factors[name], date, span) for date in dates]
            if any(x.value[0] in self.declared.trends for x in leaves(growth, "variable")):
                raise self.declared.trends[name].span.error("a growth factor must be stationary.")
            if self.declared.trends[name].logged:
                return total(growth) if lead > 0 else -total(growth)
            product = functools.reduce(Expr.__mul__, growth, ONE)
            return product if lead > 0 else ONE / product

        return rewrite([root], rule)[0] if self.declared.trends else root

    def helper(self, meaning: Expr, span: Span) -> str:
        """A hidden variable equal to the expectation of `meaning`, which has short dates."""
        if meaning not in self.helper_for:
            if len(self.helpers) == MAX_HELPERS:
                raise span.error(
                    f"the leads and lags need more than {MAX_HELPERS} helper variables."
                )
            name = f"helper {len(self.helpers) + 1}"
            self.helper_for[meaning] = name
            self.helpers[name] = meaning
            label = f"{name} (a lead or lag in line {span.place.line})"
            self.definitions.append(
                Equation(label, variable(name) - meaning, None, f"MULT of {name}")
            )
        return self.helper_for[meaning]

    def shorten(self, root: Expr, span: Span) -> Expr:
        """`root` with no trend, no EXPECTATION, and no lead or lag beyond one."""

        def rule(at: Expr, args: list[Expr]) -> Expr | None:
            if at.op != "expectation":
                return None
            then = self.shift(args[0], -at.value, span)
            inner = self.shorten_lags(self.shorten_leads(then, span), span)
            return variable(self.helper(inner, span), at.value)

        root = rewrite([self.detrend(root, span)], rule)[0]
        return self.shorten_lags(self.shorten_leads(root, span), span)

    def shorten_lags(self, root: Expr, span: Span) -> Expr:
        def rule(at: Expr, _: list[Expr]) -> Expr | None:
            if at.op != "variable" or at.value[1] >= -1:
                return None
            earlier = variable(at.value[0], -1)
            for _step in range(-at.value[1] - 1):
                earlier = variable(self.helper(earlier, span), -1)
            return earlier

        return rewrite([root], rule)[0]

    def shorten_leads(self, root: Expr, span: Span) -> Expr:
        """Applies the law of iterated expectations, E_t f = E_t E_{t+1} f, furthest date first.

        An expectation passes through sums, and past factors that are known by its date. Any other
        term is replaced whole, since E f(x) is not f(E x).
        """
        while (last := (ahead := leads([root]))[root]) > 1:

            def whole(at: Expr, ahead: dict[Expr, int] = ahead, last: int = last) -> bool:
                far = [ahead[arg] == last for arg in at.args]
                linear = at.op in ("+", "-", "negative") or (at.op == "*" and not all(far))
                return ahead[at] < last or not (linear or (at.op == "/" and not far[1]))

            new: dict[Expr, Expr] = {}
            for at in walk([root], whole):
                if ahead[at] < last:
                    new[at] = at
                elif whole(at):
                    meaning = self.shorten_lags(self.shift(at, 1 - last, span), span)
                    new[at] = variable(self.helper(meaning, span), last - 1)
                else:
                    new[at] = apply(at.op, *(new[arg] for arg in at.args))
            root = new[root]
        return root


def _date(name: str, args: list[Expr], span: Span) -> int:
    lead = args[0].value if len(args) == 1 and args[0].op == "constant" else 0.5
    if not lead.is_integer():
        raise span.error(f"{name}(...) needs a whole number of periods. Is a `*` missing?", name)
    if abs(lead) > MAX_LAG:
        raise span.error(f"a lead or lag is longer than the limit of {MAX_LAG} periods.", name)
    return int(lead)
