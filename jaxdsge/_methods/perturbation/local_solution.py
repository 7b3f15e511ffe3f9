"""The steady state and the first-order rule, from which every method for equations starts."""

from collections.abc import Mapping
from typing import NamedTuple

from jax import Array, lax

from ..._checks import Check
from ..._compile import stage, with_fallbacks
from ..._declare.bellman import Bellman, as_model
from ..._declare.planner import Planner
from ..._declare.signature import Problem, Setting
from ..._solution.linear_rule import LinearRule
from ..._solution.rule import State
from ..guess import Guess
from ..steady_state.search import Steady, find_steady, local_stage
from .concavity import check_concavity, curvature_at
from .first_order import FirstOrder, first_order
from .planner_concavity import check_planner

__all__ = ["local_solution"]


class LocalSolution(NamedTuple):
    """A model near its steady state. `second_order` is empty unless it has an objective."""

    steady: Steady
    linear: FirstOrder
    second_order: list[Check]

    @property
    def setting(self) -> Setting:
        """The parameters, the steady state and the law of the shocks."""
        return self.steady.setting

    @property
    def state(self) -> State:
        """The steady state as a `State`."""
        flat, (_, x, shocks) = self.steady.flat, self.setting
        regime = flat.exogenous.nearest_regime(shocks.mean, shocks)
        return State(x[flat.states], x[flat.n_y :], regime)

    @property
    def rule(self) -> LinearRule:
        """The first-order rule."""
        return self.linear.rule

    @property
    def checks(self) -> list[Check]:
        """That the steady state exists, is a maximum, and has exactly one stable solution."""
        return [*self.steady.checks, *self.second_order, *self.linear.checks]


def local_solution(
    problem: Problem, params: Mapping[str, Array], guess: Guess = None
) -> LocalSolution:
    """The steady state and the first-order solution, as a start for another method.

    The result has `setting`, the steady `state`, the linear `rule`, and the `checks` that they are
    valid. The rule has no derivatives in the parameters. The arguments are those of `Method.solve`.
    """
    return around(problem, find_steady(as_model(problem).flat, params, guess))


def around(
    problem: Problem, steady: Steady, differentiable: bool = False, solver: str = "reduction"
) -> LocalSolution:
    """The local solution at a steady state. The rule has derivatives only if `differentiable`."""
    linear = linearize(steady, differentiable, solver)
    if isinstance(problem, Bellman):
        concave = stage(lambda: check_concavity(problem, curvature_at(problem, steady.setting)))
    elif isinstance(steady.flat, Planner):
        concave = stage(check_planner, steady.flat, steady.setting)
    else:
        return LocalSolution(steady, linear, [])
    return LocalSolution(steady, linear, [concave.unless(linear.kinked)])


def linearize(
    steady: Steady, differentiable: bool = False, solver: str = "reduction"
) -> FirstOrder:
    """The first-order part of `around` alone."""

    def solve(fallbacks: bool) -> tuple[FirstOrder, Array]:
        def of_setting() -> FirstOrder:
            setting = steady.setting if differentiable else lax.stop_gradient(steady.setting)
            return first_order(steady.flat, setting, solver, fallbacks)

        found = local_stage(steady.flat, of_setting)
        return found, found.decided

    return with_fallbacks(solve)
