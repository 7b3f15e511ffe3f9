"""What one command leaves for the next, and how each reads its options."""

from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np
from jax import Array

from ..._errors import ModelError
from ..._files.mod.foresight import helper_params, state_in_period_0
from ..._files.mod.keywords import words
from ..._files.mod.options import Options
from ..._files.mod.scanner import Statement
from ..._files.mod.session import CurrentModel, Session
from ..._files.mod.state import State
from ..._files.mod.syntax import parse_command
from ..._files.mod.tasks import unapplied

# As in Dynare, the other options of a command hold for those after it.
_NOT_KEPT = words("order parameter_set controlled_varexo use_shock_groups solver_periods replic")


@dataclass
class Context:
    """`estimates` has the values of Dynare's parameter sets, such as "mle_mode".

    `order` is that of the last solution.
    """

    session: Session
    seed: int
    checkpoints: Path | None
    estimates: dict[str, dict[str, float]] = field(default_factory=dict)
    left_out: dict[str, None] = field(default_factory=dict)
    followed: set[str] = field(default_factory=set)
    keys_taken: int = 0
    order: int = 1

    @property
    def state(self) -> State:
        return self.session.state

    def options(self, statement: Statement, applied: str, keep: bool = True) -> Options:
        """Those of a command, over those that last. Any that is not `applied` will be named."""
        own = parse_command(statement.span)[0]
        self.followed |= words(applied)
        self.left_out |= dict.fromkeys(unapplied(own, words(applied)))
        options = self.state.options | own
        if keep:
            self.state.options |= own.only(*(name for name in own if name not in _NOT_KEPT))
        return options

    def key(self) -> Array:
        """A new random key."""
        self.keys_taken += 1
        return jax.random.fold_in(jax.random.key(self.seed), self.keys_taken)

    def beside_the_model(self, name: str) -> Path:
        return self.session.path.parent / name.replace("\\", "/")

    def history(self, model: CurrentModel) -> dict[str, np.ndarray] | None:
        """The states that `histval` gives, as `initial=`. As in Dynare, the others are zero."""
        flat, history = model.compiled.flat, self.state.history
        if history is None or not flat.lags.size:
            return None
        numbers = {key: x.number for key, x in history.items() if x.number is not None}
        if lost := [x for key, x in history.items() if key not in numbers]:
            raise ModelError(f"{lost[0].value}. It is needed for histval.")
        x = state_in_period_0(flat, {}, numbers, helper_params(flat, model.params))
        return dict(zip(flat.lags.names, x[flat.states], strict=True))
