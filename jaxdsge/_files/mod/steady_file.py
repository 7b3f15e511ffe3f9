"""A `_steadystate.m` file cannot be run, but its plain assignments can be read.

They give the parameters that it sets, and guesses from which the steady state is found numerically.
A solver's call is followed where it finds the root of a function of one number.
"""

import re
from pathlib import Path

import numpy as np

from ..._errors import listing
from .expressions import Expr, apply, compute, constant, leaves, substitute, unknown, variable
from .scanner import scan_matlab
from .source import Source, Span
from .state import State
from .syntax import parse_matlab
from .values import Unreadable, Value, matrix, scalar

_ASSIGNMENT = re.compile(r"\s*(\[[^\]]*\]|[A-Za-z][\w.]*)\s*(?:\(([^=]*)\))?\s*=(?!=)")
_SET_PARAMETER = re.compile(r"\s*set_param_value\s*\(\s*'(\w+)'\s*,(.*)\)\s*$")
_OPENS = re.compile(r"\s*(if|for|while|switch|try)\b")
_CLOSES = re.compile(r"\s*end(if|for|while|switch|_try_catch)?\s*$")
_SOLVER = re.compile(r"\s*(fzero|fsolve|csolve)\s*\(")
_FUNCTION = re.compile(r"\s*@\s*\(\s*(\w+)\s*\)")
_WRITES_BACK = re.compile(r"params\s*\([^=\n]*\)\s*=(?!=)|params\s*=\s*\[|set_param_value")
# What "assigned" nodes hold, in the place of a parameter's name.
_ROUGH, _ROOT = "a solver's starting point", "a solver's root"
_NEWTON_STEPS = 8  # from the root at the file's parameters to that at any others


def follow(state: State, model: Path, superseded: bool) -> None:
    """Update the parameters and levels of `state` from any such file beside the `model`.

    The user's own function may supersede it.
    """
    path = model.with_name(f"{model.stem}_steadystate.m")
    if state.declared.closed_form or not path.is_file():
        return
    source = Source.read(path)
    followed = []
    for name, (value, span) in _Reader(state, source).assignments().items():
        kind = state.declared.kinds.get(name)
        marks = {
            at: constant(at.number or 0)
            for at in leaves([value], "assigned")
            if at.value in (_ROUGH, _ROOT)
        }
        if kind == "endogenous" and value.number is not None:
            state.levels[name] = substitute([value], marks)[0]
        elif (
            kind == "parameter"
            and value is not state.params.get(name)
            and _WRITES_BACK.search(source.text)
        ):
            if value.number is not None and all(at.value == _ROOT for at in marks):
                followed.append(name)
                state.set_parameter(name, value, span)
                if not marks:
                    state.set_by_closed_form.add(name)
            elif name in state.params:
                state.uncomputed.append(name)
            else:
                state.params[name] = unknown(
                    f"{span.place}: only MATLAB can compute {name}; return it from `steady_state=`"
                )
    if superseded:
        state.note(f"{path.name} is not run: `steady_state=` takes its place.")
        return
    note = (
        f"{path.name} is not run: the steady state is found numerically (or pass `steady_state=`)."
    )
    if followed:
        note += f" Its formulas for the parameters {listing(followed)} are used."
    if lost := state.uncomputed:
        note += (
            f" It also sets {listing(lost)}, which keep the values in the .mod file, so results "
            "can differ from Dynare's."
        )
    state.note(note)


class _Reader:
    """Goes through the file's first function. What a branch or a loop assigns is unknown."""

    def __init__(self, state: State, source: Source) -> None:
        self.state, self.source = state, source
        self.values: dict[str, tuple[Expr, Span]] = {}
        self.arrays: dict[str, Value | None] = {}
        self.functions: dict[str, Span] = {}
        self.within: list[str] = []

    def assignments(self) -> dict[str, tuple[Expr, Span]]:
        headers = 0
        for span in scan_matlab(self.source, 0, len(self.source.text)):
            headers += span.text.split()[0] == "function"
            if headers > 1:
                break
            if opens := _OPENS.match(span.text):
                self.within.append(opens[1])
                if counter := opens[1] == "for" and _ASSIGNMENT.match(span.text, opens.end()):
                    self.values.pop(counter[1], None)
            elif _CLOSES.match(span.text):
                del self.within[-1:]
            elif found := _SET_PARAMETER.match(span.text):
                self.store([found[1]], span.cut(*found.span(2)), span)
            elif found := _ASSIGNMENT.match(span.text):
                right = span.cut(found.end())
                if found[1] in ("params", "M_.params"):
                    self.store(self.parameters_at(found[2], right), right, span)
                else:
                    self.assign(re.findall(r"[\w.]+", found[1]), right, span, found[2] is None)
        return self.values

    def parameters_at(self, index: str | None, right: Span) -> list[str]:
        """Those that `params(index) = right` sets; none for the loop that copies them all back."""
        names = self.state.declared.named("parameter")
        if index is None:
            return names if right.text.lstrip().startswith("[") else []
        syntax = parse_matlab(index)
        try:
            found = self.state.value(syntax, right, self.lookup) if syntax else index.strip()
            return [names[i] for i in self.state.evaluator.positions(found, len(names))]
        except (Unreadable, IndexError):
            return []

    def store(self, names: list[str], right: Span, span: Span) -> None:
        """Give each name its entry of `right`. In a branch, only the value that it has is known."""
        value = self.value(right)
        entries = [*value.flat] if isinstance(value, np.ndarray) else []
        if len(entries) != len(names):
            entries = [unknown(span.place)] * len(names)
        for name, entry in zip(names, entries, strict=True):
            held = self.lookup(name)
            same = isinstance(held, np.ndarray) and held.flat[0] is entry
            self.values[name] = entry if same or not self.within else unknown(span.place), span

    def assign(self, names: list[str], right: Span, span: Span, whole: bool) -> None:
        values, array = dict.fromkeys(names, unknown(span.place)), None
        if names and _FUNCTION.match(right.text):
            self.functions[names[0]] = right
        elif names and (solver := _SOLVER.match(right.text)):
            ends = right.start + solver.end(), right.start + right.text.rfind(")")
            arguments = [*scan_matlab(self.source, *ends)]
            if len(arguments) > 1:
                values[names[0]] = self.solve(*arguments[:2])
        elif len(names) == 1 and whole and not self.within:
            values[names[0]], array = self.number(right), self.value(right)
        self.arrays |= dict.fromkeys(names, array)
        self.values |= {name: (value, span) for name, value in values.items()}

    def lookup(self, name: str) -> Value | None:
        state = self.state
        if isinstance(array := self.arrays.get(name), np.ndarray) and array.size > 1:
            return array
        if name in self.values:
            return matrix(self.values[name][0])
        if name.startswith("M_.") or state.declared.kinds.get(name) in ("parameter", "exogenous"):
            return state.in_dynare(name)
        return state.in_matlab("M_.params") if name == "params" else None

    def value(self, span: Span, argument: str = "") -> Value:
        def lookup(name: str) -> Value | None:
            return matrix(variable(name)) if name == argument else self.lookup(name)

        syntax = parse_matlab(span.text)
        return self.state.value(syntax, span, lookup) if syntax else matrix(unknown(span.place))

    def number(self, span: Span, argument: str = "") -> Expr:
        try:
            return scalar(self.value(span, argument))
        except Unreadable:
            return unknown(span.place)

    def solve(self, function: Span, start: Span) -> Expr:
        """The root if it can be had, or else the start, which may still serve as a guess."""
        function, given = self.functions.get(function.text.strip(), function), self.value(start)
        header = _FUNCTION.match(function.text)
        ends = [x.number for x in given.flat] if isinstance(given, np.ndarray) else []
        if header and {*self.within} <= {"try"} and len(ends) in (1, 2) and None not in ends:
            residual = self.number(function.cut(header.end()), header[1])
            root = _root(residual, variable(header[1]), ends)
            if root is not None:
                return apply("assigned", root, value=_ROOT)
        return apply("assigned", self.number(start), value=_ROUGH)


def _root(residual: Expr, x: Expr, start: list[float]) -> Expr | None:
    """A root as an expression of the parameters, which is NaN where Newton's method fails.

    At the file's own parameters it is `fzero`'s: between two `start`s, or else in the first
    interval around one over which `residual` changes sign. The bisection is in NumPy, since the
    kernels' would be compiled anew for each such expression, to be run once.
    """
    if leaves([residual], "unknown", "solved") or x not in leaves([residual], "variable"):
        return None
    widths = (abs(start[0]) or 1) / 50 * 2 ** (np.arange(1, 80) / 2)
    ends = np.array(start[1:] or np.outer(widths, [-1, 1]).ravel() + start[0])
    inner, (at_inner,) = start[0], compute([residual], {x: np.float64(start[0])})
    crossed = compute([residual], {x: ends})[0] * at_inner <= 0
    if not crossed.any():
        return None
    outer = ends[crossed.argmax()]
    for _ in range(100):
        middle = (inner + outer) / 2
        same_side = compute([residual], {x: middle})[0] * at_inner > 0
        inner, outer = (middle, outer) if same_side else (inner, middle)
    size = max(abs(outer), 1e-3)
    root, h = constant(outer), constant(1e-6 * size)
    for _ in range(_NEWTON_STEPS):
        here, up, down = (substitute([residual], {x: at})[0] for at in (root, root + h, root - h))
        step = here * (h + h) / (up - down)
        root -= step
    settled = apply("<", apply("abs", step), constant(1e-8 * size))
    root *= settled / settled
    return root if abs((root.number or 0) - outer) < 1e-6 * size else None
