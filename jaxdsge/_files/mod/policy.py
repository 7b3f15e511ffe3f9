"""What a file says of a planner, and of regimes that switch its equations."""

import re
from collections.abc import Callable
from typing import NamedTuple

from .declarations import DISCOUNT, Declarations, Row
from .expressions import ONE, Expr, apply, leaves, node, parameter, total
from .source import Span
from .syntax import expression, parse_command

Resolve = Callable[[Expr, Span], Expr]

_CONDITION = re.compile(r"\s*(name|bind|relax|error_bind|error_relax)\b", re.I)


class Plan(NamedTuple):
    """A planner's `objective`, and `constraints` that must not be negative, by name."""

    objective: Expr
    constraints: dict[str, Expr]
    commitment: bool
    instruments: tuple[str, ...]

    @property
    def roots(self) -> list[Expr]:
        return [self.objective, *self.constraints.values(), parameter(DISCOUNT)]


def read_plan(declared: Declarations, resolve: Resolve) -> Plan | None:
    """The planner of `ramsey_model`, `ramsey_policy` or `discretionary_policy`, if there is one."""
    if not declared.planners:
        return None
    first, found = declared.planners[0], declared.saying("planner_objective")
    if len({x.word == "discretionary_policy" for x in declared.planners}) > 1:
        raise first.whole.error("a file cannot have both commitment and discretion.")
    if len(found) != 1:
        raise first.whole.error(f"`{first.word}` needs exactly one `planner_objective`.")
    constraints: dict[str, Expr] = {}
    for span in (row for block in declared.saying("ramsey_constraints") for row in block.body):
        margin = resolve(_margin(span), span)
        subject = "_".join(at.value[0] for at in leaves([margin], "variable"))
        constraints[f"BOUND_{len(constraints) + 1}_{subject}"] = margin
    given = [(parse_command(x.span)[0].words("instruments"), x.span) for x in declared.planners]
    named = [declared.require(name, span, "endogenous") for names, span in given for name in names]
    objective = resolve(expression(found[0].span), found[0].span)
    plan = Plan(
        objective, constraints, first.word != "discretionary_policy", (*dict.fromkeys(named),)
    )
    dates = {at.value[1] for at in leaves(plan.roots, "variable")}
    if dates - {0, -1}:
        raise found[0].whole.error(
            "a planner's objective and constraints can have no lead, and one lag."
        )
    return plan


def _margin(span: Span) -> Expr:
    """The syntax of what is positive where an inequality holds."""
    test = expression(span)
    if test.op != "binary" or test.value[0] not in "<>":
        raise span.error("this should be one inequality, such as `i > 0`.")
    return node("binary", *test.args[:: 1 if test.value[0] == ">" else -1], value="-")


def read_regimes(declared: Declarations, resolve: Resolve) -> dict[str, Expr]:
    """For each entry of `occbin_constraints`, what is 1 while it binds, and otherwise 0."""
    conditions: dict[str, dict[str, Expr]] = {}
    for block in declared.saying("occbin_constraints"):
        own = None
        for span in block.body:
            found = _CONDITION.match(span.text)
            if found is None or (own is None and found[1].lower() != "name"):
                raise span.error("a constraint reads `name 'x'; bind ...; relax ...;`.")
            word, rest = found[1].lower(), span.cut(found.end())
            if word == "name":
                own = conditions[rest.text.strip().strip("'\"")] = {}
            elif own is not None and word in ("bind", "relax"):
                own[word] = resolve(_margin(rest), rest)
        if lacking := [name for name, x in conditions.items() if "bind" not in x]:
            raise block.whole.error(f"the constraint {lacking[0]!r} has no `bind`.")
    return {
        name: node("regime", x["bind"], x.get("relax", -x["bind"]))
        for name, x in conditions.items()
    }


def merge_regimes(rows: list[tuple[Row, Expr]], regimes: dict[str, Expr]) -> list[tuple[Row, Expr]]:
    """`rows` with their residuals, and one for all the `bind` and `relax` versions of a name."""
    merged: dict[object, list[tuple[Row, Expr]]] = {}
    for number, (row, residual) in enumerate(rows):
        switches = bool(row.tags.keys() & {"bind", "relax"})
        if switches and "name" not in row.tags:
            raise row.span.error("an equation with a `bind` or `relax` tag needs a `name` too.")
        merged.setdefault(row.tags["name"] if switches else number, []).append((row, residual))
    return [
        (versions[0][0], _switched(versions, regimes) if isinstance(key, str) else versions[0][1])
        for key, versions in merged.items()
    ]


def _switched(versions: list[tuple[Row, Expr]], regimes: dict[str, Expr]) -> Expr:
    """The sum of each version's residual times the indicator of its regimes."""
    demands = [_demands(row, regimes) for row, _ in versions]
    clash = any(
        all(a.get(name, binds) == binds for name, binds in b.items())
        for i, a in enumerate(demands)
        for b in demands[:i]
    )
    if clash or sum(0.5 ** len(x) for x in demands) != 1:
        row = versions[0][0]
        raise row.span.error(f"{row.tags['name']!r} needs exactly one version for each regime.")
    terms = []
    for demand, (_, residual) in zip(demands, versions, strict=True):
        for name, binds in demand.items():
            residual = apply("*", regimes[name] if binds else ONE - regimes[name], residual)
        terms.append(residual)
    return total(terms)


def _demands(row: Row, regimes: dict[str, Expr]) -> dict[str, bool]:
    """{constraint: whether it binds} where this version holds."""
    listed = {x: row.tags.get(x, "").replace(",", " ").split() for x in ("relax", "bind")}
    demands = {name: tag == "bind" for tag, names in listed.items() for name in names}
    if unknown := [name for name in demands if name not in regimes]:
        raise row.span.error(f"no occbin_constraints block names {unknown[0]!r}.")
    return demands
