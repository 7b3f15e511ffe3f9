"""What a file declares. As in Dynare, these parts count wherever in the file they stand."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from lark import Tree

from ..._declare.signature import Title
from ..._errors import ModelError, unknown_name
from . import functions
from .expressions import ZERO, Expr, leaves, node
from .keywords import DECLARATIONS, PLANNERS, REFUSED_ANYWHERE
from .options import Options
from .scanner import Statement, scan
from .source import Source, Span
from .syntax import parse, parse_command

DISCOUNT = "optimal_policy_discount_factor"  # the parameter that Dynare adds for a planner

_FIRST_LINE = re.compile(r"\s*// *--\+ *options:(.*?)(\+--|$)", re.M)
_OPERATORS = ("diff", "steady_state", "inf", "nan")
_ON_THE_FLY = {"e": "endogenous", "x": "exogenous", "p": "parameter"}


class Row(NamedTuple):
    """An equation as written: `residual` is its left side minus its right."""

    residual: Expr
    tags: dict[str, str]
    span: Span


class Trend(NamedTuple):
    """The growth factor of a trend, or the deflator of a variable; `logged` ones add."""

    factor: Expr
    logged: bool
    span: Span


@dataclass
class Declarations:
    file: str
    characters: int
    kinds: dict[str, str] = field(default_factory=dict)
    places: dict[str, Span] = field(default_factory=dict)
    predetermined: set[str] = field(default_factory=set)
    trends: dict[str, Trend] = field(default_factory=dict)
    locals: dict[str, tuple[Expr, Span]] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    external: dict[str, Span] = field(default_factory=dict)
    options: Options = field(default_factory=Options)  # of the first line, and of `model`
    model: Span | None = None
    closed_form: list[Span] = field(default_factory=list)
    titles: dict[str, Title] = field(default_factory=dict)
    observed: list[str] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)  # the rest, in order

    @property
    def linear(self) -> bool:
        return "linear" in self.options

    @property
    def strict(self) -> bool:
        return "nostrict" not in self.options

    @property
    def planners(self) -> list[Statement]:
        return self.saying(*PLANNERS)

    def saying(self, *words: str) -> list[Statement]:
        return [x for x in self.statements if x.word in words]

    def named(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.kinds.items() if its_kind == kind]

    def require(self, name: str, span: Span, *kinds: str) -> str:
        """`name`, if it is declared as one of `kinds`."""
        name = str(name)
        if name not in self.kinds:
            raise self.undeclared(name, span)
        if self.kinds[name] not in kinds:
            wanted = " or ".join(kinds)
            raise span.error(f"{name!r} is declared as {self.kinds[name]}, not as {wanted}.", name)
        return name

    def undeclared(self, name: str, span: Span) -> ModelError:
        hint = str(unknown_name(name, self.kinds, "name")).partition(".")[2].partition("Known:")[0]
        return span.error(
            f"{name!r} is not declared.{hint.rstrip() if '.' not in name else ''}", name
        )

    def add(self, name: str, kind: str, span: Span) -> None:
        if "." in name:
            raise span.error(f"{name!r} is not a valid name.", name)
        self.places.setdefault(name, span)
        if self.kinds.setdefault(name, kind) != kind:
            raise span.error(f"{name!r} is already declared as {self.kinds[name]}.", name)


def declare(source: Source, file: str) -> Declarations:
    found = Declarations(file, len(source.text), options=_first_line_options(source))
    for statement in scan(source, found.kinds):
        word, span = statement.word, statement.span
        if word in REFUSED_ANYWHERE:
            raise statement.whole.error(
                f"`{word}` is not supported: it is {REFUSED_ANYWHERE[word]}."
            )
        if word in DECLARATIONS:
            _names(found, word, span)
        elif word == "model":
            found.model = found.model or statement.whole
            found.options |= parse_command(span)[0]
            _model(found, statement.body)
            if not found.strict:
                _declare_the_rest(found)
        elif word == "model_options":
            found.options |= parse_command(span)[0]
        elif word == "steady_state_model":
            found.closed_form += statement.body
        elif word == "predetermined_variables":
            found.predetermined |= {
                found.require(x, span, "endogenous") for x in parse_command(span)[1]
            }
        elif word == "varobs":
            found.observed += [found.require(x, span, "endogenous") for x in parse_command(span)[1]]
        elif word == "external_function":
            found.external |= dict.fromkeys(parse_command(span)[0].words("name"), statement.whole)
        elif word == "change_type":
            options, names = parse_command(span)
            if (
                len(options) != 1
                or (kind := DECLARATIONS.get(next(iter(options)))) not in _ON_THE_FLY.values()
            ):
                raise span.error("change_type takes one of var, varexo, varexo_det and parameters.")
            for name in names:
                found.kinds[found.require(name, span, *_ON_THE_FLY.values())] = str(kind)
        else:
            found.statements.append(statement)
    for statement in found.planners[:1]:
        found.add(DISCOUNT, "parameter", statement.whole)
    if not found.strict:
        used = {name for name, _ in _mentions(found)}
        found.kinds = {x: k for x, k in found.kinds.items() if x in used or k != "endogenous"}
    return found


def _first_line_options(source: Source) -> Options:
    """`// --+ options: nostrict +--` stands for Dynare's command line. -D and -I are for macros."""
    line = _FIRST_LINE.match(source.text)
    if line is None:
        return Options()
    span = Span(source, line.start(1), line[1])
    names = re.findall(r"(?<![^ ,])[a-z]\w*", re.sub(r"\[.*?\]", "", span.text))
    if edits := [name for name in names if name in ("exclude_eqs", "include_eqs")]:
        raise span.error(f"{edits[0]} is not supported: it edits a declared model.", edits[0])
    return Options({name: ([], span) for name in names})


def _mentions(found: Declarations) -> Iterator[tuple[str, Span]]:
    """Each name in the model block that is not that of a function."""
    for value, span in [*found.locals.values(), *((x.residual, x.span) for x in found.rows)]:
        for at in leaves([value], "name", "call", "declared"):
            name = at.value[0] if at.op == "declared" else at.value
            built_in = functions.arities(name) or name.lower() in _OPERATORS
            if name in found.kinds or not (built_in or name in found.external):
                yield name, span


def _declare_the_rest(found: Declarations) -> None:
    for name, span in _mentions(found):
        if name not in found.kinds:
            found.add(name, "exogenous", span)


def _names(found: Declarations, word: str, span: Span) -> None:
    parts = [part for part in parse(span, "declaration").children if part is not None]
    trend = None
    for name, factor in (part.children for part in parts if part.data == "trait"):
        trait = name.lower()
        allowed = {
            "var": "deflator",
            "trend_var": "growth_factor",
            "log_trend_var": "growth_factor",
        }
        if factor is not None and trait.removeprefix("log_") == allowed.get(word):
            trend = Trend(factor, trait.startswith("log_"), span)
        elif (word, trait) != ("var", "log"):  # which only changes how Dynare displays the rule
            raise span.error(f"`{word}` has no option {str(name)!r}.", name)
    if trend is None and DECLARATIONS[word] == "trend":
        raise span.error(f"`{word}` needs a growth factor.")
    for first, *rest in (part.children for part in parts if part.data == "entry"):
        found.add(name := str(first), DECLARATIONS[word], span)
        tags = {str(x.children[0]): x.children[1] for x in rest if isinstance(x, Tree)}
        tex = next((str(x) for x in rest if isinstance(x, str) and x.strip("$ ")), "")
        if title := str(tags.get("long_name") or "")[1:-1].strip() or tex:
            found.titles[name] = Title(title, tex)
        if trend:
            found.trends[name] = trend


def _model(found: Declarations, body: tuple[Span, ...]) -> None:
    tags: dict[str, str] = {}
    for span in body:
        tree = parse(span, "row")
        if tree.data == "local":
            name, value = str(tree.children[0]), tree.children[1]
            found.add(name, "local", span)
            if name in found.locals:
                raise span.error(f"the local variable {name!r} is defined twice.", name)
            found.locals[name] = value, span
        else:
            *groups, left, right = tree.children
            for key, text in (tag.children for group in groups for tag in group.children):
                tags[key.lower()] = text[1:-1] if text else ""
            if left is None:
                continue
            for kind in tags.keys() & _ON_THE_FLY.values():
                found.add(tags[kind], kind, span)
            value = node("binary", left, right or ZERO, value="-")
            found.rows.append(Row(value, tags, span))
            tags = {}
        for name, letter in (
            (at.value for at in leaves([value], "declared")) if "|" in span.text else ()
        ):
            if letter not in _ON_THE_FLY:
                raise span.error(f"after `{name}|` must come e, x or p.", name)
            found.add(name, _ON_THE_FLY[letter], span)
