"""What time iteration and projection share: the solve, and the ways in which it can fail."""

import abc
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxdsge.kernels import _devices, _quadrature, _trees

from ..._checks import Check, status_of
from ..._compile import expect_iteration, stage
from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem, Setting
from ..._errors import Status, concrete
from ..._options import check_choice, check_count, check_tolerances, refuse_too_large
from ..._pytree import replace
from ..._solution import expectation
from ..._solution.rule import State
from ..._solution.solution import Solution
from .. import domain
from ..base import Method, Result
from ..guess import Guess, earlier_solution
from .accuracy import measure_accuracy
from .coarse import coarse_space, start_from
from .conditions import Conditions
from .diagnostics import doubts, search_checks
from .domain_search import DomainSolution, ResumeState, search_domain
from .first_guess import FirstGuess
from .iteration import differentiable
from .margins import find_margins
from .rule import FittedRule
from .spaces import Box, Space

_WIDTH = 5.5  # of the default box, in standard deviations each way
_FINE_SHOCK_NODES = {1: 11, 2: 7}  # by the number of shocks: for a kink, or in a refinement
# Each refinement multiplies the nodes and the ranges of the shocks by these. On Lucas trees a wider
# range left a polynomial's ends so far apart in size that the iteration failed.
_REFINEMENTS = ((4, 1.25), (16, 1.5))


class Discretization(NamedTuple):
    """A method's choices for one model. `given` holds the user's {axis: (low, high)}."""

    space: Space
    given: dict[int, tuple[Array, Array]]
    nodes: int | None
    quadrature: str = "auto"
    dtype: DTypeLike | None = None
    mesh: Mesh | None = None


class EulerMethod(Method):
    """A method that solves the equilibrium conditions at the nodes of a function space."""

    _resumable: ClassVar[bool] = True
    _solver_state: ClassVar[str | None] = "resume_state"

    shock_nodes: int | None
    refine: bool | None
    tolerance: float | None
    max_iterations: int

    @abc.abstractmethod
    def _discretize(self, flat: FlatModel) -> Discretization:
        """The space, bounds and quadrature."""

    @abc.abstractmethod
    def _finer(self, rule: FittedRule, box: Box, growth: float) -> "EulerMethod | None":
        """This method on `box`, with `growth` times the nodes that `rule` has on each axis.

        None if the user chose the size, or if the nodes are no tensor grid.
        """

    @abc.abstractmethod
    def _too_large(self, space: Space) -> tuple[str, str]:
        """What to call `space` if it cannot fit in memory, and what to try instead."""

    def _extra_floats(self, flat: FlatModel, space: Space, regimes: int, outcomes: int) -> int:
        """The memory that this method needs beyond the iteration's."""
        return 0

    def _finish(
        self, conditions: Conditions, found: DomainSolution, tolerance: Array
    ) -> tuple[Array, list[Check]]:
        """The differentiable values at the nodes, and any further checks of them."""
        return differentiable(conditions, found.attempt.solved), []

    def _refinements(self, solution: Solution) -> Iterator[Method]:
        rule = solution.rule
        assert isinstance(rule, FittedRule)
        flat, box = rule.flat, concrete(rule.box)
        is_lag = np.arange(len(box.low)) < flat.lags.size
        for growth, width in _REFINEMENTS if len(is_lag) else ():
            wider = box.shrunk((box.low + box.high) / 2, np.where(is_lag, 1, width))
            if finer := self._finer(rule, wider, growth ** (1 / len(is_lag))):
                nodes = self.shock_nodes or _FINE_SHOCK_NODES.get(len(flat.exogenous.continuous))
                yield replace(finer, shock_nodes=nodes)

    def _check_shared_options(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_choice("refine", self.refine, (None, True, False))
        if self.shock_nodes is not None:
            check_count("shock_nodes", self.shock_nodes, least=2)
        if self.tolerance is not None:
            check_tolerances(1, tolerance=self.tolerance)

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        expect_iteration()
        flat, name = as_model(problem).flat, type(self).__name__
        scheme, setting = self._discretize(flat), flat.setting(params)
        draws, n_bytes = self._draws(flat, scheme, expectation.regime_count(setting.shocks))
        dtype = jax.dtypes.canonicalize_dtype(scheme.dtype or float)
        axes = domain.continuous_axes(flat)
        free = ~np.isin(axes, list(scheme.given))
        movable = bool((free & (domain.axis_indices(flat)[axes] < flat.n_y)).any())

        first = FirstGuess(problem, params, guess, sets_domain=movable)
        setting = setting._replace(steady=first.steady)
        entries, on_states = domain.axis_indices(flat).tolist(), (first.on_lag, first.on_z)
        essential = movable and domain.essential_axes(flat, setting, entries)
        low, high = domain.default_bounds(flat, setting, *on_states, _WIDTH, essential)
        for axis, ends in lax.stop_gradient(scheme.given).items():
            low, high = low.at[axis].set(ends[0]), high.at[axis].set(ends[1])
        box = Box(low[axes], high[axes], jnp.zeros(len(axes), bool))
        space = lax.stop_gradient(scheme.space).with_fitters()
        margins = find_margins(flat, setting, dtype)
        conditions = Conditions(
            flat, setting, space, box, draws, margins, scheme.mesh, in_levels=not movable
        )
        conditions = _trees.cast(conditions, dtype)
        before = [
            *first.checks(name, low, high, bounded=bool(scheme.given)),
            Check(
                (box.low < box.high).all() & space.proper(),
                Status.BAD_INPUT,
                "Every grid and pair of bounds must be finite and strictly increasing.",
            ),
        ]
        sound = status_of(before) == 0

        tolerance = jnp.array(self.tolerance or (1e-10 if dtype == jnp.float64 else 1e-5), dtype)
        budget = jnp.where(sound, self.max_iterations, 0)
        start, earlier = first.start((low + high) / 2, dtype), earlier_solution(guess)
        coarse = coarse_space(conditions) if earlier is None else None

        def search() -> tuple[DomainSolution, ResumeState]:
            task = conditions, free, start, tolerance, budget
            state = None if earlier is None else earlier.evidence.get("resume_state")
            return search_domain(*task, state if coarse is None else start_from(coarse, *task))

        found, resume_state = stage(_devices.in_groups_under_vmap, search, n_bytes)
        conditions = replace(conditions, box=found.box)
        measure = partial(measure_accuracy, conditions, found, start.centre)
        accuracy = stage(_devices.in_groups_under_vmap, measure, n_bytes)
        y, fitted = self._finish(conditions, found, tolerance)
        refine = not flat.smooth if self.refine is None else self.refine
        rule = FittedRule.through(y, conditions, refine)
        if not first.needed:
            at_rest = partial(stage, _resting_point, rule, setting, start.centre)
            setting = setting._replace(steady=lax.cond(first.found, lambda: first.steady, at_rest))

        checks = [*before, *first.causes(name, found.attempt.ok | found.attempt.interrupted)]
        checks += [*search_checks(name, conditions, found, tolerance), *fitted]
        checks += doubts(conditions, found, accuracy, first.found)
        stats = {
            "iterations": found.attempt.iterations,
            "error": found.attempt.error,
            **accuracy.stats,
            "nodes": jnp.array(len(y)),
            "steady_state_found": first.found,
        }
        evidence = {"resume_state": resume_state._replace(warm=resume_state.warm & sound)}
        return Result(setting, rule, checks, stats, evidence)

    def _draws(
        self, flat: FlatModel, scheme: Discretization, regimes: int
    ) -> tuple[_quadrature.Quadrature, int]:
        """The rule for the innovations and the bytes that a solve needs, if there are so many."""
        space, n_shocks, nodes = scheme.space, len(flat.exogenous.continuous), scheme.nodes
        if nodes is None and not flat.smooth and scheme.quadrature in ("auto", "hermite"):
            nodes = _FINE_SHOCK_NODES.get(n_shocks)
        count = expectation.innovation_count(n_shocks, nodes, scheme.quadrature)
        at_node = count * (space.touched + 8 * regimes * flat.variables.size)
        at_node += count * regimes * flat.n_w * flat.n_y  # the slopes of each expectation
        floats = space.size * regimes * (at_node + flat.n_y * (6 * flat.n_y + 120))
        floats += space.fit_floats + self._extra_floats(flat, space, regimes, count * regimes)
        what, advice = self._too_large(space)
        refuse_too_large(f"{what}, with {count * regimes:,} outcomes each,", 8 * floats, advice)
        rule = expectation.innovation_rule(n_shocks, nodes, scheme.quadrature)
        return expectation.likely_nodes(rule), 8 * floats


def _resting_point(rule: FittedRule, setting: Setting, centre: Array) -> Array:
    """x where the rule comes to rest if no shock arrives; NaN if that is not in the box."""
    flat, shocks, plain = rule.flat, setting.shocks, replace(rule, expected=None)
    low, high = (end[: flat.lags.size] for end in (rule.box.low, rule.box.high))
    regime = flat.exogenous.nearest_regime(shocks.mean, shocks)

    def following(x: Array) -> Array:
        state = State(jnp.clip(x[flat.states], low, high), shocks.mean, regime)
        return jnp.concatenate([plain(state, setting), shocks.mean])

    x = lax.fori_loop(0, 500, lambda _, x: following(x), centre.astype(shocks.mean.dtype))
    inside = (jnp.abs(x[flat.states] - (low + high) / 2) <= 0.501 * (high - low)).all()
    return jnp.where(inside | (np.arange(len(x)) >= flat.n_y), x, jnp.nan)
