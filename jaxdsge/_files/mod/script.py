"""Runs a file up to a solving command or to its end, through MATLAB's loops and branches."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._errors import ModelError
from . import matlab, native
from .declarations import Declarations
from .expressions import ZERO, leaves, unknown
from .keywords import COMPUTING, PLANNERS, REFUSED, SETTINGS
from .scanner import Statement
from .source import MAX_NESTING, Span, line_numbers
from .state import State
from .syntax import parse_command
from .values import Unreadable, known, matrix, numeric, scalar

_CONTROL = re.compile(
    r"\s*(?:(?P<open>if|for|parfor|while|switch|try|function)"
    r"|(?P<next>elseif|else|case|otherwise|catch)"
    r"|(?P<close>end(?:if|for|while|switch|function|_try_catch)?)"
    r"|(?P<jump>break|continue|return))\b"
)
_STOCH_SIMUL = re.compile(r"\s*(\[[\w\s,~]*\]|\w+)\s*=\s*stoch_simul\s*\([\w\s,]*\)\s*")
_LOOP = re.compile(r"\s*(\(?)\s*([A-Za-z]\w*)\s*=")


@dataclass
class _Branch:
    """A MATLAB keyword, the text after it, the statements under it, and the next branch."""

    word: str
    head: Span
    body: list["Statement | _Branch"] = field(default_factory=list)
    otherwise: "_Branch | None" = None
    jumps: bool = False


class _Stop(Exception):
    def __init__(self, statement: Statement | None) -> None:
        self.statement = statement


def run(declared: Declarations, stops: frozenset[str]) -> tuple[State, Statement | None]:
    """The state at the first of the commands in `stops`, and that command."""
    runner = _Runner(State(declared), stops)
    first = next((x for x in declared.statements if x.word in stops), None)
    last = runner.run_to_stop(_nest(declared.statements, first))
    later = [x for x in declared.statements if last and x.whole.start > last.whole.start]
    runner.leave(later)
    return runner.state, last


def run_all(state: State, perform: Callable[[Statement], None]) -> None:
    """Run up to the last computing command, and `perform` each of them."""
    statements = state.declared.statements
    commands = [x for x in statements if x.word in COMPUTING or _calls_stoch_simul(x)]
    runner = _Performer(state, perform)
    try:
        runner.run_to_stop(_nest(statements, commands[-1]) if commands else [])
    finally:
        runner.leave([x for x in statements if not runner.at or x.whole.start > runner.at.start])


def _calls_stoch_simul(statement: Statement) -> bool:
    return statement.word == "matlab" and bool(_STOCH_SIMUL.fullmatch(statement.span.text))


def _nest(statements: list[Statement], last: Statement | None) -> list[Statement | _Branch]:
    """The statements as a tree, as far as the end of whatever holds `last`."""
    top: list[Statement | _Branch] = []
    stack: list[_Branch] = []
    solved = False
    for statement in statements:
        body = stack[-1].body if stack else top
        found = _CONTROL.match(statement.span.text) if statement.word == "matlab" else None
        if solved and not stack:
            break
        if found is None:
            body.append(statement)
            solved |= statement is last
            continue
        branch = _Branch(found[0].strip(), statement.span.cut(found.end()))
        if found["open"] or found["jump"]:
            body.append(branch)
        elif not stack:
            raise statement.whole.error(f"this `{branch.word}` closes nothing.")
        if found["open"]:
            stack.append(branch)
        elif found["next"]:
            stack[-1].otherwise = branch
            stack[-1] = branch
        elif found["close"]:
            stack.pop()
        elif branch.word != "return":
            for outer in stack:
                outer.jumps = True
        if len(stack) > MAX_NESTING:
            raise statement.whole.error(f"MATLAB code is nested more than {MAX_NESTING} deep.")
    if stack and not solved:
        raise stack[-1].head.error(f"this `{stack[-1].word}` has no `end`.")
    return top


class _Runner:
    def __init__(self, state: State, stops: frozenset[str]) -> None:
        self.state, self.stops = state, stops
        self.skipped: dict[int, None] = {}
        self.at: Span | None = None

    def run_to_stop(self, body: list[Statement | _Branch]) -> Statement | None:
        """Run `body`. Returns the command that stopped it, if one did."""
        try:
            self.run(body)
        except _Stop as stop:
            return stop.statement
        except matlab.TooMuchWork as reason:
            assert self.at
            raise self.at.error(f"{reason}.") from None
        return None

    def run(self, body: list[Statement | _Branch]) -> None:
        for item in body:
            self.at = item.head if isinstance(item, _Branch) else item.whole
            self.state.evaluator.spend(1)
            if isinstance(item, _Branch):
                self.control(item)
            elif item.word != "matlab":
                self.command(item)
            else:
                self.native(item)

    def native(self, statement: Statement) -> None:
        if not native.execute(self.state, statement.span):
            self.skipped[statement.span.place.line] = None

    def leave(self, later: list[Statement]) -> None:
        """End the run before the `later` statements, and note the MATLAB that was not followed."""
        self.state.later = [x for x in later if x.word != "matlab"]
        unread = [x.span for x in later if x.word == "matlab" and not _CONTROL.match(x.span.text)]
        if lines := list(dict.fromkeys([*self.skipped, *(span.place.line for span in unread)])):
            self.state.note(f"Skipped MATLAB statements ({line_numbers(lines)}).")

    def command(self, statement: Statement) -> None:
        state, word, span = self.state, statement.word, statement.span
        state.evaluator.spend(len(span.text) / 20 + 5 * len(statement.body))
        state.passed.append(statement)
        if word in REFUSED:
            raise statement.whole.error(f"`{word}` is not supported: it is {REFUSED[word]}.")
        if word in SETTINGS | self.stops and (doubt := state.in_doubt(statement.whole)):
            raise ModelError(f"{doubt.value}.")
        if word == "=":
            state.assign(span)
        elif word in ("initval", "endval", "shocks", "mshocks"):
            options = parse_command(span)[0]
            known = {"overwrite", "all_values_required", *["surprise"] * (word == "shocks")}
            if odd := sorted(options.keys() - known):
                raise span.error(f"`{word}({odd[0]})` is not supported.")
            if word.endswith("val"):
                state.set_levels(statement)
            elif "surprise" in options:
                state.shocks.read_surprises(statement.body, "overwrite" in options)
            else:
                state.shocks.read(statement.body, "overwrite" in options, word == "mshocks")
        elif word == "histval":
            state.set_history(statement)
        elif word == "sigma_e":
            state.shocks.read_triangle(span)
        elif word == "homotopy_setup":
            state.set_homotopy(statement)
        elif word == "load_params_and_steady_state":
            state.load(span)
        elif word == "steady":
            state.steady(statement)
        elif word in ("check", "estimation", "identification", "unit_root_vars"):
            state.keep_options(statement)
        elif word == "resid" and state.doubt is None:
            state.run_closed_form()
        elif word == "periods":
            state.options["periods"] = [span.text.strip("= \n")], span
        elif word in ("perfect_foresight_setup", "simul"):
            state.set_up_path(statement)
        elif word in PLANNERS:
            state.set_discount(statement)
        elif word == "occbin_setup":
            state.options |= parse_command(span)[0]
        elif word == "stoch_simul" and word not in self.stops:
            state.options |= parse_command(span)[0].only("loglinear")
        if word in self.stops:
            raise _Stop(statement)

    def control(self, branch: _Branch) -> None:
        if branch.word == "return":
            if self.state.doubt is not None:
                raise native.refusal(branch.head, "return")
            raise _Stop(None)
        if branch.word == "if":
            self.choose(branch)
        elif branch.word in ("for", "parfor"):
            self.loop(branch)
        elif branch.word == "try":
            self.run(branch.body)
        elif branch.word == "switch":
            self.select(branch)
        elif branch.word == "while":
            native.check_calls(self.state, branch.head)
            self.run_in_doubt(branch)

    def run_in_doubt(self, first: _Branch) -> None:
        """Go through every branch, and treat whatever it assigns as unknown."""
        outer, self.state.doubt = self.state.doubt, first.head
        branch: _Branch | None = first
        while branch:
            self.run(branch.body)
            branch = branch.otherwise
        self.state.doubt = outer

    def choose(self, branch: _Branch | None) -> None:
        while branch and branch.word != "else":
            try:
                entries = list(numeric(native.evaluate(self.state, branch.head)).flat)
                holds = bool(entries) and all(map(known, entries))
            except Unreadable:
                self.run_in_doubt(branch)
                return
            if leaves(entries, "assigned"):
                self.note_decided("if", branch.head)
            if holds:
                break
            branch = branch.otherwise
        if branch:
            self.run(branch.body)

    def select(self, switch: _Branch) -> None:
        def constants(span: Span) -> set[str | float]:
            value = native.evaluate(self.state, span)
            entries = value if isinstance(value, tuple) else (value,)
            numbers = [scalar(x) for x in entries if not isinstance(x, str)]
            if leaves(numbers, "assigned"):
                self.note_decided("switch", switch.head)
            return {x for x in entries if isinstance(x, str)} | {*map(known, numbers)}

        case = switch.otherwise
        try:
            subject = constants(switch.head)
            while case and case.word == "case" and subject.isdisjoint(constants(case.head)):
                case = case.otherwise
        except Unreadable:
            self.run_in_doubt(switch)
            return
        self.run(case.body if case else [])

    def note_decided(self, word: str, head: Span) -> None:
        line = head.place.line
        self.state.note(f"The `{word}` on line {line} was decided at the file's own parameters.")

    def loop(self, branch: _Branch) -> None:
        found = _LOOP.match(branch.head.text)
        if not found:
            raise branch.head.error("syntax error: a loop reads `for name = values`.")
        end = branch.head.text.rfind(")") if found[1] else None
        values = native.evaluate(self.state, branch.head.cut(found.end(), end))
        readable = isinstance(values, np.ndarray) and all(x.op != "unknown" for x in values.flat)
        if branch.jumps or not readable:
            reason = f"{branch.head.place}: only MATLAB can run this loop"
            self.state.workspace[found[2]] = matrix(unknown(reason))
            self.run_in_doubt(branch)
            return
        outer, columns = self.state.unfinished, numeric(values).T
        for done, column in enumerate(columns, 1):
            self.state.workspace[found[2]] = matrix(*column)
            self.state.unfinished = branch.head if done < len(columns) else outer
            self.run(branch.body)


class _Performer(_Runner):
    """MATLAB that cannot be followed is an error only once another command is to be computed."""

    def __init__(self, state: State, perform: Callable[[Statement], None]) -> None:
        super().__init__(state, frozenset())
        self.perform = perform
        self.obstacle: ModelError | None = None
        self.last_simulation: Statement | None = None

    def native(self, statement: Statement) -> None:
        if _calls_stoch_simul(statement) and self.last_simulation and self.state.doubt is None:
            listed = parse_command(self.last_simulation.span)[1]
            again = Span(statement.span.source, statement.span.start, " ".join(listed))
            self.command(Statement("stoch_simul", statement.whole, again))
            self.state.workspace["info"] = matrix(ZERO)
            return
        try:
            if statement.span.text.lstrip().startswith("options_."):  # applied, or named later
                native.execute(self.state, statement.span)
            else:
                super().native(statement)
        except ModelError as error:
            self.obstacle = self.obstacle or error
            self.skipped[statement.span.place.line] = None

    def command(self, statement: Statement) -> None:
        state, word = self.state, statement.word
        if word in COMPUTING and (doubt := state.in_doubt(statement.whole)):
            raise self.obstacle or ModelError(f"{doubt.value}.")
        if word in COMPUTING and self.obstacle:
            raise self.obstacle
        super().command(statement)
        if word == "method_of_moments":
            self.obstacle = statement.whole.error(f"`{word}` would set parameters, but is not run.")
        if word in COMPUTING:
            self.last_simulation = statement if word == "stoch_simul" else self.last_simulation
            self.perform(statement)
            state.evaluator.renew()

    def note_decided(self, word: str, head: Span) -> None:
        """Parameters are numbers here, so a branch needs no remark."""
