"""What a file's first solving command asks for."""

import math
from dataclasses import dataclass

from .scanner import Statement
from .source import Span
from .state import State
from .syntax import parse_command

_NOT_APPLIED = (
    "bandpass_filter",
    "one_sided_hp_filter",
    "relative_irf",
    "conditional_variance_decomposition",
)


@dataclass(frozen=True)
class Command:
    """The options of `stoch_simul` or of a perfect-foresight simulation, with Dynare's defaults.

    Attributes:
        name: "stoch_simul", "perfect_foresight", or None if the file has neither.
        variables, shocks: those to report; all of them unless the command lists some.
        periods: the length of the path.
        not_applied: options that ask for a report which `jaxdsge solve` does not make.
    """

    name: str | None
    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    order: int = 1
    irf: int = 40
    hp_filter: float | None = None
    loglinear: bool = False
    periods: int = 0
    not_applied: tuple[str, ...] = ()


def read_command(state: State, last: Statement | None) -> Command:
    """The command at which the run stopped, or the `stoch_simul` after one that is not run."""
    declared = state.declared
    variables, shocks = (tuple(declared.named(kind)) for kind in ("endogenous", "exogenous"))
    if last is not None and last.word in ("simul", "perfect_foresight_solver"):
        return _path(state, last, variables, shocks)
    if last is not None and last.word != "stoch_simul":
        later = (x for x in declared.statements if x.whole.start > last.whole.start)
        line, word = last.whole.place.line, last.word
        last = next((x for x in later if x.word == "stoch_simul"), None)
        if last is not None:
            state.note(f"`{word}` on line {line} is not run: the model is as it stands before it.")
    if last is None:
        return Command(None, variables, shocks)

    given, listed = parse_command(last.span)
    options, span = state.options | given, last.whole
    if "partial_information" in options:
        raise span.error("partial information is not supported.", "partial_information")
    if "qz_criterium" in options:
        state.note("qz_criterium is not applied: roots up to 1 + 1e-6 count as stable.")
    order = _count(options, "order", 2, span)
    if order < 1:
        raise span.error("the order must be at least 1.", "order")
    listed = [declared.require(name, last.span, "endogenous") for name in listed]
    chosen = [declared.require(name, span, "exogenous") for name in options.get("irf_shocks", ())]
    return Command(
        "stoch_simul",
        tuple(dict.fromkeys(listed)) or variables,
        tuple(dict.fromkeys(chosen)) or shocks,
        order=1 if declared.linear or _flag(options, "linear") else order,
        irf=_count(options, "irf", 40, span),
        hp_filter=_number(options, "hp_filter", 0, span) or None,
        loglinear=_flag(options, "loglinear"),
        not_applied=tuple(name for name in _NOT_APPLIED if _flag(options, name)),
    )


def _path(
    state: State, last: Statement, variables: tuple[str, ...], shocks: tuple[str, ...]
) -> Command:
    options, span = state.options | parse_command(last.span)[0], last.whole
    if state.scenario is None:
        raise span.error("perfect_foresight_setup must come before the solver.")
    if "linear_approximation" in options:
        raise span.error("linear_approximation is not supported.", "linear_approximation")
    periods = _count(options, "periods", 0, span)
    if periods < 1:
        raise span.error("a perfect-foresight simulation needs `periods`.")
    for move in state.scenario.moves:
        if move.last > periods:
            raise move.span.error(f"period {move.last} is after the last of {periods} periods.")
        if move.first == 0:
            state.note("A shock in period 0 counts, though Dynare 5 drops it from the lags.")
    mcp = any("mcp" in row.tags for row in state.declared.rows)
    if mcp and "lmmcp" not in options and options.get("solve_algo") not in (["10"], ["11"]):
        state.note("The mcp tags are enforced, though Dynare would need the option lmmcp.")
    return Command("perfect_foresight", variables, shocks, periods=periods)


def _flag(options: dict[str, list[str]], name: str) -> bool:
    return options.get(name, ["0.0"]) not in (["0.0"], ["false"])


def _number(options: dict[str, list[str]], name: str, default: float, span: Span) -> float:
    try:
        (text,) = options.get(name, [str(default)])
        number = float(text.lower().replace("d", "e"))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise span.error(f"the option {name} must be a number, and not negative.", name)
    return number


def _count(options: dict[str, list[str]], name: str, default: int, span: Span) -> int:
    number = _number(options, name, default, span)
    if not float(number).is_integer():
        raise span.error(f"the option {name} must be a whole number.", name)
    return int(number)
