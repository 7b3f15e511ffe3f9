"""What the nonlinear filters share: one period of `simulate`, as a function of its innovations."""

import jax.numpy as jnp
from jax import Array

from ..._declare.economy import Economy
from ..._errors import ModelError
from ..._solution.paths import Cursor, Scenario, Simulator
from ..._solution.solution import Solution


class Stepper:
    """The periods of a solution.

    Its cursors stand before a period's innovations, and after its Markov chains have moved.
    """

    def __init__(self, solution: Solution, initial: dict | None = None) -> None:
        if isinstance(solution.problem, Economy):
            raise ModelError("A nonlinear filter needs a representative agent, not an Economy.")
        self.simulator = Simulator(solution, Scenario(initial or {}))
        self.loading = solution.setting.shocks.loading[:, solution.signature.exogenous.continuous]

    def begin(self, before: Array | None = None, uniform: Array | None = None) -> Cursor:
        """Period 0. The uniform draws (n_chains,) set the chains in period -1, and move them."""
        return self.simulator.begin(self._inputs(uniform), before)

    def shocked(self, cursor: Cursor, innovations: Array) -> Cursor:
        state = cursor.state
        return cursor._replace(state=state._replace(z=state.z + self.loading @ innovations))

    def period(self, cursor: Cursor, uniform: Array | None = None) -> tuple[Cursor, Array]:
        """The next cursor, and x (n_x,), given one that has had its innovations."""
        memory, x = self.simulator.decide(cursor)
        return Cursor(
            self.simulator.next_state(x, cursor.state.regime, self._inputs(uniform)), memory
        ), x

    def _inputs(self, uniform: Array | None) -> tuple:
        none = jnp.zeros(len(self.loading), self.loading.dtype)
        return none, uniform, none[:0]
