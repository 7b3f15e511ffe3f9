"""What one household maximises on one branch: an option, and a smooth piece of its period."""

import itertools
import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _hermite, _indexing, _poles

from ...._declare.general_household import GeneralHousehold
from ...._declare.general_period import Agent, Flow
from ...._pytree import pytree, static
from ..policies import Situation
from . import expectations

# An edge yields by this share of a state's size, so that a constraint there binds in its place.
_GIVE = 1e-5


class Case(NamedTuple):
    """A household on a branch.

    Attributes:
        sides: of the switches, on its piece.
        rows: (n_own,), the functions in `Objective.tables` that it may face tomorrow.
        steers: (k,), whether its continuous choices move each continuous state.
        patches: of each layer, where it is known to land. With None they are looked up.
    """

    lag: Array
    shock: Array
    own: Array
    option: Array
    sides: Array
    rows: Array
    steers: Array
    patches: tuple[_hermite.Patch, ...] | None = None


class Prospect(NamedTuple):
    """A `flow`, with its `value`. `slack` ends with the grids' lower edges, and then the upper."""

    value: Array
    slack: Array
    flow: Flow


@pytree
class Objective:
    """R + discount · survival · Σ moves · W(next states), at one date and age.

    Attributes:
        grids: of the continuous states. `lists` holds the values of the listed choices.
        now: its `discount` is survival alone.
        tables: the interpolant of W and of each further layer, by (e, own, discrete states).
        repaid: (k,), the states that may not end below zero, since the oldest leave no debt.
    """

    grids: tuple[Array, ...]
    lists: tuple[Array, ...]
    now: Situation
    tables: tuple[tuple[Array, ...], ...]
    repaid: Array
    flat: GeneralHousehold = static()

    @property
    def stages(self) -> tuple[int, ...]:
        """The number of options of each discrete and listed choice, and then of pieces."""
        return (
            *map(len, self.flat.values.values()),
            *map(len, self.lists),
            2**self.flat.switches.gaps,
        )

    @property
    def edges(self) -> tuple[Array, Array]:
        """The least and the most (k,) of each continuous state."""
        return tuple(jnp.array([grid[end] for grid in self.grids], float) for end in (0, -1))  # type: ignore[return-value]

    @property
    def chosen(self) -> np.ndarray:
        """Which continuous states (k,) are choices, and not laws of motion."""
        return np.array([name in self.flat.within for name in self.flat.continuous], bool)

    @property
    def lasting_states(self) -> int:
        """How many combinations of the discrete states there are."""
        return math.prod(map(len, self.flat.lasting.values()))

    @property
    def digits(self) -> np.ndarray:
        """(branches, stages): each branch's place in each stage."""
        return np.array(list(itertools.product(*map(range, self.stages))), np.int32)

    @property
    def options(self) -> Array:
        """(branches, choices): each branch's discrete and listed choices."""
        choices, digits = (*map(jnp.asarray, self.flat.values.values()), *self.lists), self.digits
        options = jnp.array([x[i] for x, i in zip(choices, digits.T, strict=False)], float)
        return options.reshape(len(choices), len(digits)).T

    def case(self, lag: Array, e: Array, own: Array, branch: Array) -> Case:
        """The household with states `lag`, in the states `e` and `own` of its chains."""
        flat, digits = self.flat, self.digits
        lasting = np.zeros(len(digits), np.int32)
        for name, values in flat.lasting.items():
            lasting = lasting * len(values) + digits[:, flat.discrete.index(name)]
        rows = (e * flat.n_own + jnp.arange(flat.n_own, dtype=jnp.int32)) * self.lasting_states
        case = Case(
            lag=lag,
            shock=_indexing.pick(self.now.shocks, e * flat.n_own + own),
            own=own,
            option=self.options[branch],
            sides=jnp.asarray(flat.switches.sides[digits[:, -1]])[branch],
            rows=rows + _indexing.pick(jnp.asarray(lasting), branch),
            steers=jnp.asarray(self.chosen),
        )
        if not flat.within.size or self.chosen.all():
            return case
        agent, guess = self.agent(case), jnp.asarray(flat.within_guess)
        slopes = jax.jacfwd(lambda h: flat.destination(h, agent, case.sides)[0])(guess)
        return case._replace(steers=(slopes != 0).any(axis=1))

    def agent(self, case: Case) -> Agent:
        return Agent(case.lag, case.shock, case.own, case.option, self.now.age, self.now.date)

    def read(self, x: Array, case: Case) -> list[Array]:
        """Each layer (n_own,) at the continuous states `x`."""
        patches = case.patches or self._patches(x, case)
        return [patch.at(list(x)).reshape(case.rows.shape) for patch in patches]

    def _patches(self, x: Array, case: Case) -> tuple[_hermite.Patch, ...]:
        rows = (
            case.rows.squeeze()
        )  # XLA does not vectorise work on arrays that end in an axis of one
        cell, shape = _hermite.locate(self.grids, rows, list(x)), tuple(map(len, self.grids))
        return tuple(_hermite.Patch.of(shape, tables, cell) for tables in self.tables)

    def landed(self, h: Array, case: Case) -> Case:
        """The `case` with its patches at the choices `h`, so that all derivatives share them."""
        carried = self.flat.destination(h, self.agent(case), case.sides)[0]
        return case._replace(patches=self._patches(jax.lax.stop_gradient(carried), case))

    def informed(self, case: Case, read: list[Array], moves: Array) -> Agent:
        """The agent with its expectations, given what was `read` and the `moves` of its chains."""
        e = _indexing.divide(case.rows[0], self.flat.n_own * self.lasting_states)[0]
        by_own = expectations.integrands(self.flat, self.now, read, e)
        return self.agent(case)._replace(expected=reduce(jnp.add, (moves * by_own).T))

    @jax.jit
    def prospect(self, h: Array, case: Case) -> Prospect:
        """What follows from the continuous choices `h`.

        They must keep the states that they steer on the grids, and the oldest may leave no debt.
        A state that leaves its grid by itself is valued at the edge.
        """
        flat, agent, (low, high) = self.flat, self.agent(case), self.edges
        if flat.n_expected:
            carried, moves = flat.destination(h, agent, case.sides)
        else:
            flow = flat.flow(h, agent, case.sides)
            carried, moves = flow.carried, flow.moves
        x = jnp.where(case.steers, carried, inside(carried, low, high))
        read = self.read(x, case)
        if flat.n_expected:
            agent = self.informed(case, read, moves)
            flow = flat.flow(h, agent, case.sides)
        later = reduce(jnp.add, moves * read[0])
        typical = np.array([abs(flat.guesses[name]) or 1.0 for name in flat.continuous])
        limited = np.array(flat.limited, bool)
        below, above = (_GIVE * (typical + jnp.abs(end)) * limited for end in (low, high))
        low, high = jnp.where(self.repaid, 0.0, low - below), high + above
        edges = (jnp.where(case.steers, slack, 1.0) for slack in (x - low, high - x))
        reward = _poles.excluding_far_side(
            flow.reward,
            lambda x, _: flat.flow(x[0], agent._replace(option=x[1]), case.sides).reward,
            ((h, case.option), None),
        )
        value = reward + self.now.discount * flow.discount * later
        return Prospect(value, jnp.concatenate([flow.slack, *edges]), flow)

    def programme(self, h: Array, case: Case) -> tuple[Array, Array]:
        return self.prospect(h, case)[:2]


def inside(x: Array, low: Array, high: Array) -> Array:
    """`x`, clipped. Unlike `jnp.clip`, it keeps its whole derivative within rounding of an edge."""
    margin = 1e-10 * (high - low)
    kept = x - jax.lax.stop_gradient(x - jnp.clip(x, low, high))
    return jnp.where(x < low - margin, low, jnp.where(x > high + margin, high, kept))
