"""The path of prices at which markets clear at every date, and its derivatives.

Newton's method on the whole path. The market equations are linearised where the path stands, and
the households by their Jacobians at the final equilibrium (Auclert, Bardóczy, Rognlie and Straub
2021, section 6). Anderson acceleration makes up for the error in those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _anderson, _implicit, _iteration, _krylov, _linalg, _trees

from ..._compile import stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.signature import Setting
from ..._pytree import narrow
from .along_path import Future, PathOutcomes, Violations, follow_path
from .block import HouseholdBlock
from .general.block import GeneralBlock
from .general.initial import end_mass_of
from .invariant import zeros_like_result
from .linear_paths import LinearPaths

_MEMORY = 8  # steps that Anderson acceleration mixes
_PATIENCE = 12  # steps without progress


class PathProblem(NamedTuple):
    """All that a path of T dates depends on.

    Attributes:
        setting: the final equilibrium, in which households look at `end`.
        before, end_mass: x and the households' savings at date -1.
        z, params: the exogenous variables, and the parameters that change, from date -1 to T.
        people: the distribution of date -1, if it moves on by chains that read date 0.
    """

    setting: Setting
    households: HouseholdBlock
    end: Future
    before: Array
    end_mass: Array
    z: Array
    params: dict[str, Array]
    people: dict[str, Array]


class Found(NamedTuple):
    """The best `path` (T, n_y), with its relative `residuals`, and the households along it."""

    path: Array
    residuals: Array
    outcomes: PathOutcomes
    violations: Violations
    iterations: Array

    @property
    def error(self) -> Array:
        """The largest relative residual."""
        return jnp.abs(self.residuals).max()


class Limits(NamedTuple):
    """When the search for a path stops."""

    tolerance: ArrayLike
    max_iterations: ArrayLike


class _Search(NamedTuple):
    mixer: _anderson.Mixer
    best: Found
    done: Array


class _AlongPath(LinearPaths):
    """The linear system when `local` has a last axis of dates."""

    def times(self, path: Array) -> Array:
        dated = jnp.stack([path[:-2].T, path[1:-1].T, path[2:].T])
        supplied = LinearPaths.times(self._replace(local=jnp.zeros_like(self.local[..., 0])), path)
        return (self.local * dated[:, None]).sum(axis=(0, 2)).T + supplied


class PathSystem(NamedTuple):
    """The conditions on a path of `flat`, whose households are solved in some `blocks`."""

    flat: FlatEconomy
    blocks: int

    def _rows(self, path: Array, problem: PathProblem) -> tuple[Array, dict[str, Array]]:
        """x (T, 3, n_x) and the changing parameters, at each date and its two neighbours."""
        n_y = self.flat.n_y
        y = jnp.vstack([problem.before[:n_y], path, problem.setting.steady[:n_y]])
        series = jnp.hstack([y, problem.z]), problem.params
        return jax.tree.map(lambda x: jnp.stack([x[:-2], x[1:-1], x[2:]], axis=1), series)

    def _markets(self, x: Array, changing: dict[str, Array], setting: Setting) -> Array:
        """One date's market equations, followed by its aggregates."""
        before, now, after = ({name: p[i] for name, p in changing.items()} for i in range(3))
        setting, flat = setting._replace(params=setting.params | now), self.flat
        equations = flat.perfect_foresight_residuals(
            x[0, flat.states], x[1], x[2], setting, (before, after)
        )
        return jnp.concatenate([equations, x[1, flat.total_indices]])

    def dates(
        self, path: Array, problem: PathProblem
    ) -> tuple[Callable[[tuple], Date], tuple[Array, dict[str, Array]]]:
        """A function that makes a `Date` from a row, and the rows (T, ...)."""
        setting = problem.setting

        def date(row: tuple) -> Date:
            x, changing = row
            before, now, after = (
                setting.params | {n: p[i] for n, p in changing.items()} for i in range(3)
            )
            return Date(x[0], x[1], setting.steady, now, before, x[2], after)

        return date, self._rows(path, problem)

    def residuals(
        self, path: Array, problem: PathProblem
    ) -> tuple[Array, PathOutcomes, Violations]:
        """The market equations and then "aggregate - households' mean", (T, n_y)."""
        date, rows = self.dates(path, problem)
        ends = problem.end, problem.end_mass
        if problem.people:
            x, _, steady, params, earlier, *_ = first = date(jax.tree.map(lambda x: x[0], rows))
            before = Date(x, x, steady, earlier, earlier, first.now, params)
            households = narrow(GeneralBlock, problem.households)
            ends = problem.end, end_mass_of(households, before, problem.people).end_mass
        outcomes, violations = follow_path(
            self.flat, problem.households, (date, rows), *ends, self.blocks
        )
        markets = jax.vmap(self._markets, (0, 0, None))(*rows, problem.setting)
        supplied = jnp.pad(outcomes.totals, [(0, 0), (self.flat.equations.size, 0)])
        return markets - supplied, outcomes, violations

    def _linear(self, path: Array, problem: PathProblem, final_system: LinearPaths) -> LinearPaths:
        slopes = jax.vmap(jax.jacfwd(self._markets), (0, 0, None))
        local = slopes(*self._rows(path, problem), problem.setting).transpose(2, 1, 3, 0)
        return _AlongPath(*final_system._replace(local=local))

    def search(
        self, problem: PathProblem, final_system: LinearPaths, unit: Array, limits: Limits
    ) -> Found:
        """Search from the final equilibrium. `unit` (n_x,) holds the variables' typical sizes."""
        n_y = self.flat.n_y
        scale = _linalg.reciprocal((jnp.abs(final_system.local) * unit).sum(axis=(0, 2)))

        @jax.jit
        def evaluate(path: Array) -> tuple[Found, Array]:
            residuals, outcomes, violations = self.residuals(path, problem)
            return Found(path, residuals * scale, outcomes, violations, jnp.int32(0)), residuals

        def advance(s: _Search, count: Array) -> _Search:
            found, residuals = stage(evaluate, s.mixer.trial)
            better = _trees.stored((count == 0) | (found.error < s.best.error))
            best = _trees.choose(better, found._replace(iterations=count + 1), s.best)
            done = (best.error <= limits.tolerance) | (count + 1 - best.iterations >= _PATIENCE)

            def newton() -> Array:
                return -self._linear(s.mixer.trial, problem, final_system).solve(residuals)

            step = lax.cond(done | jnp.isnan(found.error), lambda: residuals * jnp.nan, newton)
            mixer = _anderson.advance(s.mixer, step, 1 / unit[:n_y])
            return _Search(mixer, best, done | ~mixer.started)

        start = jnp.broadcast_to(problem.setting.steady[:n_y], (len(problem.z) - 2, n_y))
        blank = zeros_like_result(evaluate, start)[0]
        last, count = _iteration.iterate(
            advance,
            _Search(_anderson.start(start, _MEMORY), blank, jnp.array(False)),
            lambda s: ~s.done,
            limits.max_iterations,
            error=lambda s: s.best.error,
        )
        return last.best._replace(iterations=count)

    def differentiable(
        self, found: Found, problem: PathProblem, final_system: LinearPaths
    ) -> tuple[Array, PathOutcomes]:
        """The path and its households, with exact derivatives with respect to `problem`."""

        def conditions(root: tuple[Array, PathOutcomes], args: tuple) -> tuple[Array, PathOutcomes]:
            residuals, outcomes, _ = self.residuals(root[0], args[0])
            return residuals, jax.tree.map(jnp.subtract, root[1], outcomes)

        def solver(
            times: Callable, rhs: tuple, root: tuple, args: tuple
        ) -> tuple[Array, PathOutcomes]:
            problem, arrays = lax.stop_gradient(args)
            near = self._linear(
                lax.stop_gradient(root[0]), problem, final_system._replace(**arrays)
            )
            still = jax.tree.map(jnp.zeros_like, root[1])
            rough = jax.jit(lambda scaled: near.solve(scaled / near.rows))
            exact = jax.jit(lambda change: times((change, still)))

            def product(scaled: Array) -> Array:
                return near.rows * exact(rough(scaled))[0]

            change = rough(_krylov.solve(product, near.rows * rhs[0], tolerance=1e-8))
            return change, jax.tree.map(jnp.subtract, rhs[1], exact(change)[1])

        arrays = {name: x for name, x in final_system._asdict().items() if name != "inputs"}
        return _implicit.implicit(
            conditions, (found.path, found.outcomes), (problem, arrays), solver
        )
