"""`ValueIteration`: its options and their checks.

`options` gives each variable one of the `roles`, `grids` lays out the points, and `period_return`
evaluates one period on them. `monotone_dp` and `discrete_dp` solve the Bellman equation on the
grid, `fitted` between its points, and `recursive_equilibrium` with aggregates. `fixed_points`
chooses among them and runs them as `stages`. `solve` gives them a `start`, and returns a
`rule.GridRule`. Taste shocks, schedules, a recursion and controlled risk go to `induction`.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from ..._checks import Verdict
from ..._compile import brief_stage
from ..._declare.bellman import Bellman
from ..._declare.flat_bellman import FlatBellman
from ..._declare.signature import Problem
from ..._errors import ModelError, concrete, listing
from ..._options import check_choice, check_count, check_mesh, check_tolerances
from ..._pytree import narrow, pytree, replace, static
from ..._solution.solution import Solution
from ..base import Method, Result, Solve, conclude
from ..domain import check_grid
from ..guess import Guess
from .accuracy import is_measured, measure_accuracy
from .diagnostics import Motion
from .induction.choice_order import needs_induction
from .induction.rule import InductionRule
from .options import Options, lacking, read_grids
from .refinement import Grid, finer_grids, wider_grid
from .roles import entries, has_feedback
from .rule import GridRule
from .shifted_grids import TOLERANCE, compared, disagreement, shifted_grid
from .shock_nodes import more_nodes, tests_nodes
from .solve import solve_problem

__all__ = ["ValueIteration"]

# From so many points in the user's grids, vectorised code repays its slower compilation.
_MANY_POINTS = 50_000
_MANY_REWARDS = 2**24  # or from about so many in each of the many sweeps of backward induction
_SWEEPS_ON_TRIAL = 80  # of more nodes. If they are still too few, the policy cycles for ever
_ADVICE = "Give `grid` more points where the value bends most, or raise `shock_nodes`."


@pytree
class ValueIteration(Method):
    """Solve v(lag, z) = max reward + discount · E v(now, z') on a grid of states.

    The maximum over gridded and discrete choices is global, as far as `search` shows. The
    objective must be concave in the continuous ones. Bellman (1957), Dynamic Programming; Heer
    and Maussner (2009), Dynamic General Equilibrium Modeling, chapter 4.

    Args:
        grid: {name: increasing points} for states, continuous shocks, aggregates, and any other
            choice that should be made from a list. States left out get a grid round the
            first-order solution.
        shock_nodes: the number of points for each continuous shock that `grid` leaves out: by
            default 11, 7 or 5 for one, two or more shocks, and more if an eager call finds
            those too few.
        interpolation: None makes each choice of a state a point of its grid. "linear" and
            "cubic" make it continuous, and interpolate the value. With no `grid` for any state,
            None means "cubic" if there are several states, aggregates, or several other choices.
        search: "full" checks every point at every state. "auto" searches locally, and audits that
            by a full search at sampled states, more of them after each miss. "monotone" assumes
            that the choice of a state rises with its lag, and falls back on "full" if an audit
            disagrees. `stats` says which search stood.
        tolerance: on the relative residual of the Bellman equation: by default 1e-12, or 1e-10
            with interpolation or aggregates. It is raised to what `dtype` can reach.
        max_iterations: the most improvements of the policy: by default 500, or 3,000 with
            aggregates or `schedules`.
        dtype: `jnp.float32` halves the memory.
        mesh: devices among which to split the states.
    """

    grid: Mapping[str, Array | np.ndarray] | None = None
    shock_nodes: int | None = static(default=None)
    interpolation: str | None = static(default=None)
    search: str = static(default="auto")
    tolerance: float | None = static(default=None)
    max_iterations: int | None = static(default=None)
    dtype: DTypeLike | None = static(default=None)
    mesh: Mesh | None = static(default=None)

    _resumable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("interpolation", self.interpolation, (None, "linear", "cubic"))
        check_choice("search", self.search, ("auto", "full", "monotone"))
        if self.shock_nodes is not None:
            check_count("shock_nodes", self.shock_nodes, 2)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)
        if self.tolerance is not None:
            check_tolerances(1, tolerance=self.tolerance)
        if self.dtype not in (None, float, jnp.dtype("float32"), jnp.dtype("float64")):
            raise ModelError(f"`dtype` must be jnp.float32 or jnp.float64, not {self.dtype!r}.")
        check_mesh(self.mesh)
        vars(self)["grid"] = check_grid(self.grid)

    def _optimizes(self, problem: Problem) -> bool:
        flat = narrow(FlatBellman, problem.flat)
        points = math.prod(points.shape[-1] for points in (self.grid or {}).values())
        options = points * math.prod(map(len, flat.discrete.values()))
        rewards = flat.exogenous.regimes * options**2
        return points >= _MANY_POINTS or (needs_induction(flat) and rewards >= _MANY_REWARDS)

    def _objection(self, problem: Problem) -> str | None:
        if not isinstance(problem, Bellman):
            return f"it needs a reward to maximise, a Bellman, and this is {type(problem).__name__}"
        flat = problem.flat
        if flat.types:
            return "it solves one agent's problem, and the reward has an entry for each of several"
        if flat.discrete and has_feedback(flat):
            return (
                f"with the discrete choice {listing(flat.discrete)}, agents who are alike need "
                "not choose alike, so the aggregates have no representative agent. For a price "
                "that depends on the agent's own rule, such as that of a bond which may default, "
                "declare `schedules` in place of `equations`"
            )
        if has_feedback(flat) and (flat.without_conditions or flat.recursion):
            return (
                "it takes no `schedules`, `idiosyncratic` or `recursion` together with aggregates, "
                "or with `equations` that read the agent's variables"
            )
        if flat.market is not None and flat.exogenous.controlled:
            return "it takes no `equations` together with risk that depends on the agent's choices"
        if flat.market is not None and "value" in flat.market.reads.anywhere():
            return "`equations` reads `value`"
        return None

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        assert isinstance(problem, Bellman)
        options = Options(*(getattr(self, name) for name in Options._fields))
        result, flat = solve_problem(options, problem, params, guess), problem.flat
        if not isinstance(result.rule, GridRule):
            return result
        roles, given = result.rule.roles, read_grids(flat, self.grid)
        if not is_measured(roles, given):
            return result
        accuracy = brief_stage(
            measure_accuracy, conclude(problem, self, result)[0], lacking(roles, given)
        )
        labels = [f"foc_{roles.label(e)}" for e in entries(flat, flat.choices)]
        checks = [*result.checks, accuracy.check(labels, _ADVICE)]
        return dataclasses.replace(result, checks=checks, stats={**result.stats, **accuracy.stats})

    def _widened(self, solution: Solution, verdict: Verdict) -> "ValueIteration | None":
        rule = solution.rule
        assert isinstance(rule, GridRule | InductionRule)
        if rule.roles.flat.without_conditions and isinstance(rule, InductionRule):
            return None
        if concrete(solution.status) != 0:
            few = concrete(next(c.values["few"] for c in verdict.checks if "few" in c.values))
            given = read_grids(rule.roles.flat, self.grid)
            nodes = next(more_nodes(rule.roles, given, solved=False), None)
            if not (few and nodes) or self.shock_nodes:
                return None
            brief = None if has_feedback(rule.roles.flat) else _SWEEPS_ON_TRIAL
            most, last = self.max_iterations or brief, narrow(ValueIteration, solution.method)
            return replace(last, shock_nodes=nodes, max_iterations=most)
        if not (default := self._default_states(rule)):
            return None
        motion = next(c.values["motion"] for c in verdict.checks if "motion" in c.values)
        grid = wider_grid(rule, narrow(Motion, motion), default)
        nodes = max(rule.roles.shock_sizes, default=None)
        return None if grid is None else self._on(grid, nodes, rule)

    def _measured(
        self, solution: Solution, verdict: Verdict, solve: Solve
    ) -> tuple[Solution, Verdict]:
        rule = solution.rule
        assert isinstance(rule, GridRule | InductionRule)
        roles, default = rule.roles, self._default_states(rule)
        default = [entry for entry in default if entry in roles.interpolated]
        if not default or is_measured(roles, read_grids(roles.flat, self.grid)):
            return solution, verdict
        if concrete(solution.status) != 0:
            return solution, verdict
        nodes = max(roles.shock_sizes, default=None)
        shifted = self._on(shifted_grid(rule, default), nodes, rule)
        other = solve(replace(shifted, tolerance=max(self.tolerance or 0, TOLERANCE)))[0].rule
        assert isinstance(other, GridRule | InductionRule)
        accuracy = disagreement(*lax.stop_gradient((rule, other, solution.setting)))
        error = accuracy.stats["accuracy"]
        worst = jnp.maximum(solution.stats.get("accuracy", error), error)
        stats = {**solution.stats, "accuracy": worst, "grid_accuracy": error}
        doubt = accuracy.check([*map(roles.label, compared(roles))], _ADVICE)
        return replace(solution, stats=stats), verdict.with_doubt(doubt)

    def _refinements(self, solution: Solution) -> Iterator[Method]:
        rule = solution.rule
        assert isinstance(rule, GridRule | InductionRule)
        given = read_grids(rule.roles.flat, self.grid)
        coarse = solution.stats.get("grid_accuracy", 0) >= solution.stats["accuracy"]
        if tests_nodes(rule.roles, given) and not coarse:
            for count in () if self.shock_nodes else more_nodes(rule.roles, given, solved=True):
                yield replace(narrow(ValueIteration, solution.method), shock_nodes=count)
            return
        for grid, nodes in finer_grids(rule, self._default_states(rule)):
            yield self._on(grid, nodes, rule)

    def _default_states(self, rule: GridRule | InductionRule) -> list[int]:
        """Those whose grids may change. If any state must stay on its grid, there are none."""
        roles, given = rule.roles, read_grids(rule.roles.flat, self.grid)
        default = [entry for entry in lacking(roles, given) if entry in roles.own]
        free = self.search == "auto" and set(roles.indexed) <= set(default)
        return default if free or not roles.indexed else []

    def _on(
        self, grid: Grid, shock_nodes: int | None, rule: GridRule | InductionRule
    ) -> "ValueIteration":
        """This method with these options wherever the user chose none, in place of `rule`'s."""
        cubic = rule.roles.cubic or rule.roles.indexed
        return replace(
            self,
            grid={**grid, **(self.grid or {})},
            shock_nodes=self.shock_nodes or shock_nodes,
            interpolation=self.interpolation or ("cubic" if cubic else None),
        )
