"""Everything that a file says, with no call to JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..._errors import ModelError
from . import matlab, script, steady_file
from .command import Command, read_command
from .declarations import Declarations, declare
from .equations import System, build_system
from .estimation import Estimated, before_estimation, read_estimated, read_options
from .keywords import RUN
from .macros import expand
from .options import Options
from .scanner import Statement
from .state import Stage, State
from .tasks import SOLVE, Task


@dataclass(frozen=True)
class ModFile:
    """`state` and `stage` are as they stand at `stop`, the command at which the run ended.

    Each row of `exposed` makes a parameter. They include those that the file has `estimated`.
    """

    state: State
    stage: Stage
    system: System
    command: Command
    estimated: dict[str, Estimated]
    estimation: Options
    stop: Statement | None
    before_estimation: tuple[Statement, ...]
    exposed: dict[str, Estimated]


def read(path: Path, defines: Mapping[str, object], own_steady_state: bool, task: Task) -> ModFile:
    declared = declare(expand(path, defines), str(path))
    system = build_system(declared)
    try:
        state, last = _run(declared, task)
        command = read_command(state, last if task is SOLVE else None)
        stands, before = last is not None and last.word in RUN, before_estimation(declared)
        try:
            estimated, estimation = read_estimated(state, stands, before), read_options(state)
        except ModelError as error:
            if not stands:
                raise
            estimated, estimation = {}, Options()
            state.note(f"What the file estimates is left out, since it cannot be read ({error})")
        steady_file.follow(state, path, own_steady_state)
        stage = state.run_closed_form()
        return ModFile(
            state, stage, system, command, estimated, estimation, last, before, estimated
        )
    except matlab.TooMuchWork as reason:
        raise ModelError(f"{path}: {reason}.") from None


def _run(declared: Declarations, task: Task) -> tuple[State, Statement | None]:
    """Up to the task's own command if the file gets there, or else to the first that solves."""
    state, last = script.run(declared, SOLVE.stops)
    if (
        last is None
        or last.word in task.stops
        or task.stops.isdisjoint(x.word for x in state.later)
    ):
        return state, last
    try:
        return script.run(declared, task.stops)
    except ModelError as error:
        state.note(f"The model is as it stands on line {last.whole.place.line}, since {error}")
        return state, last
