"""Everything that a file says, with no call to JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._errors import ModelError
from . import matlab, script, steady_file
from .command import Command, read_command
from .declarations import declare
from .equations import System, build_system
from .estimation import Estimated, read_estimated, read_options
from .keywords import RUN
from .macros import expand
from .state import Stage, State


@dataclass(frozen=True)
class ModFile:
    """`state` and `stage` are as they stand at the first solving command."""

    state: State
    stage: Stage
    system: System
    command: Command
    estimated: dict[str, Estimated]
    estimation: dict[str, list[str]]


def read(path: Path, defines: Mapping[str, Any], own_steady_state: bool = False) -> ModFile:
    declared = declare(expand(path, defines), str(path))
    system = build_system(declared)
    try:
        state, last = script.run(declared)
        command = read_command(state, last)
        stands = last is not None and last.word in RUN
        try:
            estimated, estimation = read_estimated(state, stands), read_options(declared)
        except ModelError as error:
            if not stands:
                raise
            estimated, estimation = {}, {}
            state.note(f"What the file estimates is left out, since it cannot be read ({error})")
        if not declared.closed_form and (external := steady_file.find(path)):
            steady_file.follow(state, external, own_steady_state)
        return ModFile(state, state.run_closed_form(), system, command, estimated, estimation)
    except matlab.TooMuchWork:
        raise ModelError(
            f"{path} takes more than the limit of {matlab.MAX_WORK:,} steps."
        ) from None
