"""Parsing: text in, trees whose expressions are unresolved `Expr` nodes out."""

import re
from typing import Any

import lark

from .expressions import Expr, constant, node, rewrite, substitute
from .options import Options, read_float
from .scanner import MATLAB_STRING
from .source import Span, complaint, grammar

_STARTS = (
    "declaration",
    "command",
    "row",
    "assignment",
    "shock",
    "triangle",
    "trend",
    "estimate",
    "formula",
)
_MATLAB_PIECE = re.compile(rf"{MATLAB_STRING}|\s+|.", re.S)
_STARTS_ENTRY = re.compile(r"""[\w(\[{'"]|\.\d|[-+~](?![\s=])""")


@lark.v_args(inline=True)
class _Builder(lark.Transformer[lark.Token, Expr]):
    """Makes nodes as the parser goes, so that no tree is ever walked by recursion."""

    def number(self, text: str) -> Expr:
        return constant(read_float(text))

    def name(self, name: str) -> Expr:
        return node("name", value=str(name))

    def string(self, text: str) -> Expr:
        return node("string", value=text[1:-1])

    def declared(self, name: str, kind: str) -> Expr:
        return node("declared", value=(str(name), kind.lower()))

    def arguments(self, *args: Expr | None) -> list[Expr]:
        return [arg for arg in args if arg is not None]

    def call(self, name: str, args: list[Expr]) -> Expr:
        return node("call", *args, value=str(name))

    def expectation(self, name: str, date: list[Expr], args: list[Expr]) -> Expr:
        return node("expectation", *date, *args, value=str(name))

    def binary(self, left: Expr, sign: str, right: Expr) -> Expr:
        return node("binary", left, right, value=str(sign))

    def signed(self, sign: str, operand: Expr) -> Expr:
        return operand if sign == "+" else node("signed", operand, value=str(sign))

    def range(self, *parts: Expr | None) -> Expr:
        return node("range", *self.arguments(*parts))

    def transpose(self, operand: Expr) -> Expr:
        return node("transpose", operand)

    def everything(self) -> Expr:
        return node("string", value=":")

    def matrix(self, *rows: list[Expr]) -> Expr:
        return node("rows", *(node("columns", *row) for row in rows if row))

    def cell(self, *rows: list[Expr]) -> Expr:
        return node("cell", *(entry for row in rows for entry in row))


def parse(span: Span, start: str) -> Any:
    """The tree of a piece of Dynare's language. A syntax error gives its file, line and column."""
    try:
        return grammar("dynare", _STARTS, _Builder).parse(span.text, start=start)
    except lark.UnexpectedInput as error:
        offset, message = complaint(error, span.text)
        raise span.source.place(span.start + offset).error(message) from None


def parse_command(span: Span) -> tuple[Options, list[str]]:
    """The options of a command, each with the words of its value, and the names after them."""
    given, *names = parse(span, "command").children
    options = Options()
    for name, setting in (option.children for option in given.children) if given else ():
        key = name.strip("'\"") if name.type == "STRING" else name.lower()
        options[key] = [word.strip("'\"") for word in setting.children] if setting else [], span
    return options, [str(name) for name in names]


def expression(span: Span) -> Expr:
    """The syntax of a piece of text that is one expression."""
    return parse(span, "formula").children[0]


def option_text(span: Span, name: str) -> Span | None:
    """The value of a command's option as it is written, for one that may be an expression."""
    found, depth = re.search(rf"\b{name}\s*=", span.text, re.I), 0
    for mark in re.compile("[(),]").finditer(span.text, found.end()) if found else ():
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if found and (depth < 0 or (mark[0] == "," and not depth)):
            return span.cut(found.end(), mark.start())
    return None


def parse_matlab(text: str) -> Expr | None:
    """A MATLAB expression, or None if it uses more of the language than the grammar has."""
    pieces: list[str] = []
    brackets = ["("]
    for found in _MATLAB_PIECE.finditer(text):
        piece = found[0]
        if piece in ("(", "[", "{"):
            brackets.append(piece)
        elif piece in (")", "]", "}") and len(brackets) > 1:
            brackets.pop()
        elif piece.isspace() and brackets[-1] != "(":
            if "\n" in piece:
                piece = ";"
            elif re.match(r"""[\w)\]}'".]""", pieces[-1][-1]) and _STARTS_ENTRY.match(
                text, found.end()
            ):
                piece = ","
        pieces.append(piece)
    try:
        parsed: Any = grammar("matlab", ("start",), _Builder).parse("".join(pieces))
    except lark.UnexpectedInput:
        return None
    return rewrite([parsed], _spell_out_end)[0] if "end" in text else parsed


def _spell_out_end(at: Expr, args: list[Expr]) -> Expr | None:
    """v(end) as v(numel(v)), and m(1, end) as m(1, size(m, 2))."""
    if at.op != "call":
        return None
    owner, end = node("name", value=at.value), node("name", value="end")
    sizes = [node("call", owner, constant(i), value="size") for i in range(1, len(args) + 1)]
    sizes = [node("call", owner, value="numel")] if len(args) == 1 else sizes
    indices = (substitute([arg], {end: size})[0] for arg, size in zip(args, sizes, strict=True))
    return node("call", *indices, value=at.value)
