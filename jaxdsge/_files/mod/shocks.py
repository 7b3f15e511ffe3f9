"""What `shocks` blocks have said so far: second moments, and paths known in advance."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._errors import unknown_name
from .declarations import Declarations
from .expressions import TWO, ZERO, Expr, apply
from .scanner import Statement
from .source import Span
from .syntax import parse, parse_command

MAX_PERIODS = 100_000
Pairs = dict[frozenset[str], Expr]


class Move(NamedTuple):
    """An exogenous variable's level over a range of periods, or a factor on it."""

    name: str
    first: int
    last: int
    value: Expr
    multiplies: bool
    span: Span


@dataclass
class Shocks:
    """`stderr` of an endogenous variable is that of its measurement error."""

    declared: Declarations
    scalar: Callable[[Expr, Span], Expr]
    vector: Callable[[Expr, Span], np.ndarray]
    stderr: dict[str, Expr] = field(default_factory=dict)
    covariance: Pairs = field(default_factory=dict)
    moves: list[Move] = field(default_factory=list)
    surprises: list[Move] = field(default_factory=list)

    def read(self, body: tuple[Span, ...], overwrite: bool, multiplies: bool) -> None:
        if overwrite:
            self.moves = []
            if not multiplies:
                self.stderr, self.covariance = {}, {}
        correlation = {}
        rows = iter([(parse(span, "shock"), span) for span in body])
        for tree, span in rows:
            if tree.data == "chosen":
                self._chosen(self._name(tree.children[0], span), span, rows, multiplies)
                continue
            if tree.data in ("stderr", "periods", "values", "scales"):
                raise span.error(f"`{tree.data}` must follow `var NAME;`.")
            names = [self._name(name, span) for name in tree.children[:-1]]
            value = self.scalar(tree.children[-1], span)
            if tree.data == "correlation":
                if names[0] == names[1] or abs(value.number or 0) > 1:
                    raise span.error("a correlation is between two variables, and from -1 to 1.")
                correlation[frozenset(names)] = value
            elif len(set(names)) == 2:
                self.covariance[frozenset(names)] = value
            elif value.number is not None and value.number < 0:
                raise span.error(f"the variance of {names[0]!r} is negative.")
            else:
                self.stderr[names[0]] = _root(value)
        self.covariance |= covariances(self.stderr, correlation)  # by the whole block's variances

    def read_surprises(self, body: tuple[Span, ...], overwrite: bool) -> None:
        """`shocks(surprise)`, which only `occbin_solver` applies."""
        self.surprises = [*([] if overwrite else self.surprises), *self.paths(body, "exogenous")]

    def read_triangle(self, span: Span) -> None:
        """`Sigma_e = [...]`, the upper or lower triangle of the covariance matrix."""
        names = self.declared.named("exogenous")
        rows = [row.children for row in parse(span, "triangle").children]
        lengths, rising = [*map(len, rows)], [*range(1, len(names) + 1)]
        if lengths not in (rising, rising[::-1]):
            raise span.error(f"Sigma_e must be a triangle with {len(names)} rows.")
        for i, row in enumerate(rows):
            for j, entry in enumerate(row, 0 if lengths == rising else i):
                if i == j:
                    self.stderr[names[i]] = _root(self.scalar(entry, span))
                else:
                    self.covariance[frozenset((names[i], names[j]))] = self.scalar(entry, span)

    def matrix(self) -> np.ndarray:
        """MATLAB's `M_.Sigma_e`."""
        names = self.declared.named("exogenous")
        entries = np.full((len(names), len(names)), ZERO, dtype=object)
        for i, name in enumerate(names):
            entries[i, i] = apply("^", self.stderr.get(name, ZERO), TWO)
        for pair, value in self.covariance.items():
            if pair <= {*names}:
                i, j = map(names.index, pair)
                entries[i, j] = entries[j, i] = value
        return entries

    def set_matrix(self, entries: np.ndarray) -> None:
        """Assign `M_.Sigma_e`. An entry that changes on one side of the diagonal does on both."""
        names = self.declared.named("exogenous")
        for i, j in reversed(np.argwhere(entries != self.matrix())):
            if i == j:
                self.stderr[names[i]] = _root(entries[i, j])
            else:
                self.covariance[frozenset((names[i], names[j]))] = entries[i, j]

    def set_stderr(self, name: str, value: Expr) -> None:
        self.stderr[name] = apply("abs", value)

    def _name(self, name: str, span: Span) -> str:
        return self.declared.require(name, span, "exogenous", "endogenous")

    def _chosen(
        self, name: str, start: Span, rows: Iterator[tuple[Any, Span]], multiplies: bool
    ) -> None:
        tree, span = next(rows, (None, start))
        if tree is not None and tree.data == "stderr":
            self.set_stderr(name, self.scalar(tree.children[0], span))
            return
        self.moves += self._moves(
            name, start, "exogenous", [(tree, span), *islice(rows, 1)], multiplies
        )

    def paths(self, body: tuple[Span, ...], kind: str) -> list[Move]:
        """A block that has only `var NAME; periods ...;` with `values`, or `scales` to multiply."""
        rows = [(parse(span, "shock"), span) for span in body]
        moves: list[Move] = []
        for i, (tree, span) in list(enumerate(rows))[::3]:
            if tree.data != "chosen":
                raise span.error("this should read `var NAME; periods ...; values ...;`.")
            moves += self._moves(str(tree.children[0]), span, kind, rows[i + 1 : i + 3], None)
        return moves

    def _moves(
        self,
        name: str,
        start: Span,
        kind: str,
        rows: list[tuple[Any, Span]],
        multiplies: bool | None,
    ) -> Iterator[Move]:
        """From the rows `periods` and `values`. Where `multiplies` is None, `scales` does."""
        words = [tree and tree.data for tree, _ in rows]
        if words != ["periods", "values"] and (words, multiplies) != (["periods", "scales"], None):
            raise start.error("`var NAME;` needs `stderr`, or `periods` and `values`, after it.")
        self.declared.require(name, start, kind)
        (tree, span), (values, values_span) = rows
        amounts, multiplies = values.children[0].children, multiplies or values.data == "scales"
        if len(amounts) != len(tree.children):
            raise values_span.error(
                f"there are {len(amounts)} values for {len(tree.children)} periods or ranges."
            )
        for dates, amount in zip(tree.children, amounts, strict=True):
            ends = [end for end in dates.children if end is not None]
            if not all(end.isdigit() and float(end) <= MAX_PERIODS for end in ends):
                raise span.error(f"periods are whole numbers up to {MAX_PERIODS:,}.")
            first, last = int(float(ends[0])), int(float(ends[-1]))
            entries = self.vector(amount, values_span).ravel()
            if first > last or len(entries) not in (1, last - first + 1):
                raise values_span.error(f"the values do not fit the periods {first}:{last}.")
            for i, entry in enumerate(entries):
                until = last if len(entries) == 1 else first + i
                yield Move(name, first + i, until, entry, multiplies, span)


def read_groups(
    declared: Declarations, statements: Sequence[Statement], name: str
) -> dict[str, list[str]]:
    """The last `shock_groups` block of this name, whose rows read `supply = a, b;`."""
    blocks = [x for x in statements if x.word == "shock_groups"]
    named = {"".join(parse_command(x.span)[0].words("name")) or "default": x for x in blocks}
    if name not in named:
        raise unknown_name(name, named, "shock_groups block")
    groups = {}
    for span in named[name].body:
        label, _, shocks = span.text.rpartition("=")
        if not label.strip():
            raise span.error("a group reads `name = shock, shock;`.")
        members = shocks.replace(",", " ").split()
        groups[label.strip().strip("'")] = [declared.require(x, span, "exogenous") for x in members]
    return groups


def correlations(stderr: Mapping[str, Expr], covariance: Pairs) -> Pairs:
    """Those of the pairs that have a covariance, and both vary."""
    spreads = {pair: _spread(stderr, pair) for pair in covariance}
    return {pair: x / spreads[pair] for pair, x in covariance.items() if spreads[pair].number}


def covariances(stderr: Mapping[str, Expr], correlation: Pairs) -> Pairs:
    return {pair: x * _spread(stderr, pair) for pair, x in correlation.items()}


def _spread(stderr: Mapping[str, Expr], pair: frozenset[str]) -> Expr:
    a, b = (stderr.get(name, ZERO) for name in sorted(pair))
    return a * b


def _root(variance: Expr) -> Expr:
    """The standard deviation. That of `sigma^2` keeps a derivative at zero."""
    squared = variance.op == "^" and variance.args[1] is TWO
    return apply("abs", variance.args[0]) if squared else apply("sqrt", variance)
