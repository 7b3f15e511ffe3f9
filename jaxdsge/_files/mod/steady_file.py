"""A `_steadystate.m` file cannot be run, but its plain assignments can be read.

They give the parameters that it sets, and guesses from which the steady state is found numerically.
"""

import re
from pathlib import Path

from ..._errors import listing
from . import matlab
from .expressions import Expr, apply, leaves, unknown
from .scanner import scan_matlab
from .source import Place, Source, Span, read_text
from .state import State
from .syntax import parse_matlab

_ASSIGNMENT = re.compile(r"\s*(\[[^\]]*\]|[A-Za-z]\w*)\s*(\([^=]*\))?\s*=(?!=)")
_OPENS = re.compile(r"\s*(if|for|while|switch|try)\b")
_CLOSES = re.compile(r"\s*end(if|for|while|switch|_try_catch)?\s*$")
_SOLVER = re.compile(r"\s*(fzero|fsolve|csolve)\s*\(")
_WRITES_BACK = re.compile(r"params\s*\([^=\n]*\)\s*=(?!=)|set_param_value")
_ROUGH = "a solver's starting point"


def find(model: Path) -> Path | None:
    path = model.with_name(f"{model.stem}_steadystate.m")
    return path if path.is_file() else None


def follow(state: State, path: Path, superseded: bool) -> None:
    """Update the parameters and levels of `state`. The user's own function may supersede it."""
    text = read_text(path)
    lines = [(line + "\n", Place(str(path), i)) for i, line in enumerate(text.split("\n"), 1)]
    values = _assignments(state, Source(lines))
    followed, lost = [], []
    for name, (value, span) in values.items():
        kind = state.declared.kinds.get(name)
        rough = any(at.value == _ROUGH for at in leaves([value], "assigned"))
        if kind == "endogenous" and value.number is not None:
            state.levels[name] = value
        elif (
            kind == "parameter"
            and value is not state.params.get(name)
            and _WRITES_BACK.search(text)
        ):
            if value.number is not None and not rough:
                followed.append(name)
                state.set_parameter(name, value, span)
                state.set_by_closed_form.add(name)
            elif name in state.params:
                lost.append(name)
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
    if lost:
        note += (
            f" It also sets {listing(lost)}, which keep the values in the .mod file, so results "
            "can differ from Dynare's."
        )
    state.note(note)


def _assignments(state: State, source: Source) -> dict[str, tuple[Expr, Span]]:
    values: dict[str, tuple[Expr, Span]] = {}

    def lookup(name: str) -> matlab.Value | None:
        if name in values:
            return matlab.matrix(values[name][0])
        if name == "M_.params" or state.declared.kinds.get(name) in ("parameter", "exogenous"):
            return state.in_dynare(name)
        return None

    def number(span: Span) -> Expr:
        syntax = parse_matlab(span.text)
        try:
            if syntax is not None:
                return matlab.scalar(state.value(syntax, span, lookup))
        except matlab.Unreadable:
            pass
        return unknown(span.place)

    depth = functions = 0
    for span in scan_matlab(source, 0, len(source.text)):
        functions += span.text.split()[0] == "function"
        depth = max(depth + bool(_OPENS.match(span.text)) - bool(_CLOSES.match(span.text)), 0)
        found = _ASSIGNMENT.match(span.text)
        if functions > 1:
            break
        if not found:
            continue
        names, right = re.findall(r"\w+", found[1]), span.cut(found.end())
        values_here = dict.fromkeys(names, unknown(span.place))
        if names and (solver := _SOLVER.match(right.text)):
            arguments = [
                *scan_matlab(
                    source, right.start + solver.end(), right.start + right.text.rfind(")")
                )
            ]
            if len(arguments) > 1:
                values_here[names[0]] = apply("assigned", number(arguments[1]), value=_ROUGH)
        elif len(names) == 1 and not depth and not found[2]:
            values_here[names[0]] = number(right)
        values |= {name: (value, span) for name, value in values_here.items()}
    return values
