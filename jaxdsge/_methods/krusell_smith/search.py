"""The search for a law of motion that the economy follows when households believe in it.

Each trial solves the households under a law B, simulates them, and regresses the simulation to get
G(B). Anderson's method finds B = G(B). Krusell and Smith (1998), section II.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _anderson, _covariance, _iteration, _trees

from ..._compile import brief_stage, stage
from ..._errors import Status
from ..._pytree import pytree, static
from ..._solution.rule import State
from ..._solution.solution import Solution
from ..guess import Guess, saved_state
from ..households.block import HouseholdBlock
from ..households.invariant import zeros_like_result
from ..households.policies import Continuation, Step
from ..households.solution import StationaryRule
from . import household_problem, simulation
from .household_problem import Grid, HouseholdProblem, Nodes
from .law_of_motion import AggregateEconomy
from .rule import KrusellSmithRule
from .simulation import Data, Draws, Panel, Sample
from .temporary_equilibrium import Tables, TemporaryEquilibrium, tabulate

_MEMORY = 8  # of Anderson's method
_SHOCK_WIDTH = 3.5  # standard deviations on each side
# On the first lag's grid, by the number of states; and on the others, which matter less.
_FIRST_POINTS, _OTHER_POINTS = {1: 7, 2: 5, 3: 4, 4: 4}, 3
_LEAST_WIDTH_IN_LOGS, _LEAST_WIDTH_IN_UNITS = 0.1, 0.01  # of a lag's grid, each way


class Iterate(NamedTuple):
    """All that the search needs to carry on.

    Attributes:
        mixer: holds the law.
        bounds: (2, n_lags), measured, of the default grid.
        continuation: where the households' problem starts at each node.
    """

    mixer: _anderson.Mixer
    bounds: Array
    continuation: Continuation


class Trial(NamedTuple):
    """What came of one `law`: the households' `step` at the `nodes` of a `grid`, and a `sample`."""

    law: Array
    grid: Grid
    nodes: Nodes
    step: Step
    continuation: Continuation
    solved: Array
    tables: Tables
    sample: Sample


class Progress(NamedTuple):
    """The next `iterate`, and the largest change in a forecast from refitting the last `trial`."""

    iterate: Iterate
    trial: Trial
    error: Array
    weights: Array  # of the law's coefficients, by their effect on the forecasts
    done: Array


@pytree
class Search:
    """A search in which every trial meets the same `draws`, from the same period -1.

    `given` holds the user's measured axis for each coordinate, or None.
    """

    economy: AggregateEconomy
    households: HouseholdBlock
    given: tuple[Array | None, ...]
    draws: Draws
    w: Array
    end_mass: Array
    panel: Panel | None
    shock_deviations: Array
    burn_in: int = static()

    def axes(self, bounds: Array) -> tuple[Array, ...]:
        """The user's axes, and even ones between `bounds` or around the shocks' means."""
        layout = self.economy.layout
        widths = _SHOCK_WIDTH * self.shock_deviations / self.economy.unit[layout.shocks] + 1e-6
        own = [
            low
            + (high - low)
            * np.linspace(0, 1, _OTHER_POINTS if i else _FIRST_POINTS[len(layout.states)])
            for i, (low, high) in enumerate(bounds.T)
        ]
        own += [width * np.linspace(-1, 1, layout.nodes_per_shock) for width in widths]
        return tuple(b if a is None else a for a, b in zip(self.given, own, strict=True))

    def first(self, stationary: StationaryRule) -> Iterate:
        """The first iterate, from the stationary equilibrium and any linear responses around it."""
        economy, lags = self.economy, self.economy.layout.lags
        law = jnp.tile(economy.first_law(), (economy.regimes, 1, 1))
        start, width = economy.measure(self.w[lags], lags), 2 * self._least_widths()
        bounds = jnp.stack([jnp.minimum(start, 0) - width, jnp.maximum(start, 0) + width])
        if stationary.dynamic:
            data = self.data(self._linear_path(stationary))
            fitted = simulation.fit(economy, data), self._bounds(data)
            law, bounds = _trees.choose(jnp.isfinite(fitted[0]).all(), fitted, (law, bounds))
        nodes = economy.regimes * math.prod(map(len, self.axes(bounds)))
        continuation = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (nodes, *x.shape)), stationary.continuation
        )
        return Iterate(_anderson.start(law, _MEMORY), bounds, continuation)

    def resumed(self, first: Iterate, guess: Guess) -> Iterate:
        """The iterate in `guess`. Its history counts only if the same search ran out."""
        if not isinstance(guess, Solution) or not isinstance(guess.rule, KrusellSmithRule):
            return first
        steady = self.economy.steady
        if (state := saved_state(guess, "iterate", (first, steady))) is None:
            return _from_rule(first, guess.rule, jnp.isfinite(guess.stats["error"]))
        saved, before = state
        same = (guess.status == Status.NOT_CONVERGED) & jnp.allclose(before, steady, 1e-7, 1e-9)
        mixer = _trees.choose(same, saved.mixer, _anderson.start(saved.mixer.point, _MEMORY))
        near = jnp.allclose(before, steady, 0.05, 1e-3)
        continuation = _trees.choose(near, saved.continuation, first.continuation)
        return _trees.choose(saved.mixer.started, Iterate(mixer, saved.bounds, continuation), first)

    def _linear_path(self, rule: StationaryRule) -> Array:
        """w from period -1, under a linear `rule`."""
        setting, layout = self.economy.setting, self.economy.layout
        first = State(self.w[layout.flat.states], self.draws.z[0], self.draws.state[:0])

        def advance(carry: object, z: Array) -> tuple[object, Array]:
            carry, y = rule.step(carry, first._replace(z=z), setting)
            return carry, jnp.concatenate([y, z, self.w[layout.n_x :]])

        return jnp.vstack([self.w, lax.scan(advance, rule.start(first, setting), self.draws.z)[1]])

    def _least_widths(self) -> Array:
        logged = self.economy.logged[self.economy.layout.lags]
        return jnp.where(logged, _LEAST_WIDTH_IN_LOGS, _LEAST_WIDTH_IN_UNITS)

    def _bounds(self, data: Data) -> Array:
        """Half as wide again as the sample's range."""
        lags = data.points[:, : len(self.economy.layout.lags)]
        low, high = lags.min(axis=0), lags.max(axis=0)
        width = jnp.hypot(0.75 * (high - low), self._least_widths())
        return (low + high) / 2 + width * np.array([[-1], [1]])

    def data(self, w: Array) -> Data:
        """The part of a simulation that is fitted."""
        return Data.of(self.economy, self.draws, w, self.burn_in)

    def equilibrium(self, trial: Trial) -> TemporaryEquilibrium:
        """The economy whose households decide as in `trial`."""
        problem = HouseholdProblem(self.economy, self.households, trial.law, trial.grid)
        return TemporaryEquilibrium(
            problem, trial.nodes.now, trial.tables, trial.step.transition[0]
        )

    @jax.jit  # so that one trace gives both the loop's body and the shapes of its first state
    def attempt(self, iterate: Iterate) -> Trial:
        """Solve the households under the law on trial, and simulate them."""

        def perceive() -> tuple[HouseholdProblem, Nodes]:
            grid = Grid.along(self.axes(iterate.bounds))
            problem = HouseholdProblem(self.economy, self.households, iterate.mixer.trial, grid)
            return problem, problem.nodes()

        def simulate() -> Sample:
            equilibrium = TemporaryEquilibrium(problem, nodes.now, tables, step.transition[0])
            return simulation.simulate(equilibrium, self.draws, self.w, self.end_mass, self.panel)

        problem, nodes = brief_stage(perceive)
        step, continuation, solved = stage(
            household_problem.solve, problem, nodes, iterate.continuation
        )
        tables = tabulate(problem, nodes, step)
        sample = stage(simulate)
        return Trial(problem.law, problem.grid, nodes, step, continuation, solved, tables, sample)

    def run(
        self, first: Iterate, damping: ArrayLike, tolerance: ArrayLike, max_iterations: ArrayLike
    ) -> tuple[Progress, Array]:
        """Where the search ends, and how many trials it made."""

        def refit(iterate: Iterate, weights: Array, trial: Trial) -> Progress:
            data = self.data(trial.sample.w)
            gap = jnp.where(trial.solved, simulation.fit(self.economy, data) - trial.law, jnp.nan)
            usable = jnp.isfinite(gap).all()
            error = jnp.where(usable, jnp.abs(data.predicted(gap)).max(), jnp.nan)
            visits = (data.regime[:, None] == np.arange(self.economy.regimes)).mean(axis=0)
            sizes = jnp.append(1.0, jnp.sqrt((data.points**2).mean(axis=0)))
            weights = jnp.where(usable, jnp.sqrt(visits)[:, None] * sizes, weights)
            mixer = _anderson.advance(iterate.mixer, gap, weights[..., None], damping)
            onward = self._bounds(data), trial.continuation
            iterate = Iterate(mixer, *_trees.choose(mixer.streak > 0, onward, iterate[1:]))
            return Progress(iterate, trial, error, weights, (error <= tolerance) | mixer.stuck)

        blank, weights = (
            zeros_like_result(self.attempt, first),
            jnp.ones(first.mixer.trial.shape[:2]),
        )
        return _iteration.iterate(
            lambda s, _: brief_stage(refit, s.iterate, s.weights, self.attempt(s.iterate)),
            Progress(first, blank, jnp.full((), jnp.inf, float), weights, done=jnp.array(False)),
            lambda s: ~s.done,
            max_iterations,
            error=lambda s: s.error,
        )


def _from_rule(first: Iterate, rule: KrusellSmithRule, usable: Array) -> Iterate:
    """`first`, with the law of motion and the range of an earlier `rule`."""
    problem = rule.equilibrium.problem
    if problem.law.shape != first.mixer.trial.shape:
        return first
    lags = problem.grid.axes[: first.bounds.shape[1]]
    bounds = jnp.array([[axis[end] for axis in lags] for end in (0, -1)], first.bounds.dtype)
    stored = Iterate(_anderson.start(problem.law, _MEMORY), bounds, first.continuation)
    return _trees.choose(usable & jnp.isfinite(problem.law).all(), stored, first)


def shock_deviations(economy: AggregateEconomy) -> Array:
    """The standard deviation of each continuous shock, or NaN if any has a unit root."""
    shocks, free = economy.setting.shocks, economy.layout.flat.exogenous.continuous
    block = np.ix_(free, free)
    power, cov = _covariance.accumulated(shocks.persistence[block], shocks.loading[block], 24)
    return jnp.sqrt(jnp.diag(cov)) * jnp.where(jnp.abs(power).sum() < 1e-6, 1.0, jnp.nan)
