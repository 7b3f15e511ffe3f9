"""The rule of backward induction, which compares the options afresh at any state."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _gradients, _indexing, _markov, _trees

from ...._declare.flat_bellman import FlatBellman
from ...._declare.signature import Problem, Setting, Signature
from ...._errors import ModelError
from ...._pytree import narrow, pytree
from ...._solution.ergodic import LagGrid
from ...._solution.rule import State
from ...._storage.stored import Entries, Stored
from ..grids import Grids
from ..locate import lag_grids
from ..period_return import PeriodReturn
from ..queries import ChoosingRule
from ..roles import Roles, entries
from ..stored_grids import grids_from_arrays, grids_to_arrays
from .choice_order import ChoiceOrder
from .expectations import Expectations, table_rows
from .menu import Menu, Position, Tabulated
from .objective import Objective


def jump_refusal(roles: Roles, entry: int) -> ModelError:
    """The error for a derivative through a listed choice."""
    label = roles.label(entry)
    if entry not in ChoiceOrder(roles).unscaled:
        advice = "Differentiate `probabilities` or a mean of `distribution`, or give it in `now`."
    elif entry in roles.discrete:
        advice = "Give it taste shocks, with jd.Discrete(..., scale=)."
    else:
        advice = "Use `interpolation`, or declare it as jd.Discrete(points, scale=)."
    return ModelError(
        f"The choice {label!r} moves in jumps, so a derivative through it would be wrongly zero. "
        + advice
    )


@pytree
class InductionRule(ChoosingRule):
    """Tomorrow is interpolated between the grid's points, and today's choices are made given that.

    Attributes:
        table: (rows, states), as for `Expectations`.
        bounds: the domain.
    """

    kind: ClassVar[str] = "backward_induction"
    tabulated: Tabulated
    table: Array
    bounds: tuple[Array, Array]

    @property
    def roles(self) -> Roles:
        return self.tabulated.roles

    @property
    def grids(self) -> Grids:
        return self.tabulated.grids

    def __call__(self, state: State, setting: Setting) -> Array:
        return self._jumps(self.decide(state, setting), self.roles.listed)

    def decide(self, state: State, setting: Setting, refine: bool = True) -> Array:
        """y (n_y,) under the likeliest options. Unless `refine`, gridded choices price nothing."""
        menu = Menu(self.tabulated, state, setting)
        return menu.variables(menu.likeliest(menu.values), menu.value, refine)

    def draw(self, state: State, uniform: Array, setting: Setting) -> Array:
        menu = Menu(self.tabulated, state, setting)
        chances = lax.stop_gradient(menu.choose(menu.values).probabilities)
        y = menu.variables(_markov.draw(chances.ravel(), uniform), menu.value)
        return self._jumps(y, self.roles.listed)

    def by_name(self, state: State, setting: Setting) -> dict[str, Array]:
        return self.given_choices(state, {}, setting)

    def given_choices(
        self, state: State, choices: Mapping[str, Array], setting: Setting
    ) -> dict[str, Array]:
        menu, roles, flat = Menu(self.tabulated, state, setting), self.roles, self.roles.flat
        values, permitted = menu.values, menu.permitted(choices)
        option = menu.likeliest(jnp.where(permitted, values, -jnp.inf))
        value = menu.choose(jnp.where(permitted, values, -jnp.inf)).value
        if choices:  # an option that is not feasible has no variables, and the value -inf
            option = jnp.where(value > -jnp.inf, option, permitted.argmax().astype(option.dtype))
        named = flat.named(menu.variables(option, value), flat.endogenous)
        moving = tuple(e for e in roles.listed if e not in entries(flat, choices))
        named = {name: self._jumps(x, moving) for name, x in named.items()}
        return named | dict(choices) | {"value": value.astype(state.lag.dtype)}

    def chances(
        self, state: State, choices: Mapping[str, Array], setting: Setting
    ) -> dict[str, Array]:
        menu, roles = Menu(self.tabulated, state, setting), self.roles
        permitted = menu.permitted(choices)
        joint = jnp.where(permitted, menu.choose(menu.values).probabilities, 0)
        # Bayes' rule, unless the given choices are too unlikely to have any digits.
        possible = joint.sum() > jnp.finfo(joint.dtype).tiny ** 0.25
        forced = menu.choose(jnp.where(permitted, menu.values, -jnp.inf))
        joint = jnp.where(
            possible, joint / jnp.where(possible, joint.sum(), 1), forced.probabilities
        )
        joint = self._smoothed(joint, setting) * jnp.where(forced.value > -jnp.inf, 1, jnp.nan)
        given, found = entries(roles.flat, choices), {}
        for i, name in enumerate(roles.flat.discrete):
            earlier = set(roles.discrete[: i + 1]) - set(given)
            marginal = joint.sum(axis=tuple(set(range(joint.ndim)) - {i}))
            found[name] = self._jumps(marginal, tuple(earlier & set(ChoiceOrder(roles).unscaled)))
        return found

    def prices(self, state: State, x: Array, setting: Setting) -> dict[str, Array]:
        menu, flat = Position(self.tabulated, state, setting), self.roles.flat
        chosen = {e: x[e].astype(self.table.dtype) for e in entries(flat, flat.choices)}
        laws = {e: x[e].astype(self.table.dtype) for e in entries(flat, flat.laws)}
        objective = Objective(menu.period, lambda now: menu.anywhere(now | laws))
        now = objective.payoff(menu.known, chosen).now
        return {name: now[entries(flat, [name])[0]].astype(x.dtype) for name in flat.prices}

    def lag_grids(self) -> list[LagGrid]:
        return lag_grids(self.roles, self.grids)

    def options(self, state: State, setting: Setting, most: int) -> tuple[Array, Array]:
        menu, order = Menu(self.tabulated, state, setting), ChoiceOrder(self.roles)
        chances = menu.choose(menu.values).probabilities.ravel()
        if not self.roles.flat.taste_shocks:
            kept = menu.likeliest(menu.values)[None]
        elif len(chances) > most:
            kept = lax.top_k(lax.stop_gradient(chances).astype(jnp.float32), most)[1]
        else:
            kept = _indexing.arange(len(chances))
        y = jax.vmap(lambda option: menu.variables(option, menu.value))(kept)
        return self._jumps(self._smoothed(chances[kept], setting), order.unscaled), y

    def domain(self) -> tuple[Array, Array]:
        return self.bounds

    def to_arrays(self) -> Entries:
        """States are in the order of a table of `GridRule`, and branches as declared."""
        return {
            **grids_to_arrays(self.roles, self.grids),
            "table": self.table,
            "expected": self.tabulated.fitted,
            "free_choices": self.tabulated.free,
            "gridded_choices": self.tabulated.gridded,
            "leeway": self.tabulated.leeway,
            "low": self.bounds[0],
            "high": self.bounds[1],
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "InductionRule":
        flat = narrow(FlatBellman, problem.flat)
        axes = flat.lags.size + flat.exogenous.layout.size
        bounds = stored.floats("low", axes), stored.floats("high", axes)
        stored = stored.in_precision_of("shock_transition")
        roles, grids = grids_from_arrays(stored, flat, setting)
        table = stored.floats("table", table_rows(roles), roles.states)
        period = PeriodReturn(roles, grids._replace(setting=_trees.cast(setting, table.dtype)))
        shape = jax.eval_shape(lambda table: Expectations(period).fit(table), table).shape
        free = stored.floats(
            "free_choices", roles.states, ChoiceOrder(roles).branches, len(roles.free)
        )
        leeway = stored.integers("leeway", roles.states).astype(jnp.int8)
        gridded = None
        if "gridded_choices" in stored:
            options = math.prod(roles.shape(roles.discrete))
            gridded = stored.integers("gridded_choices", roles.states, options)
        tabulated = Tabulated(
            roles, grids, stored.floats("expected", *shape), free, gridded, leeway
        )
        return cls(tabulated, table, bounds)

    @classmethod
    def signature_of(cls, problem: Problem) -> Signature:
        return problem.flat

    def _jumps(self, x: Array, listed: tuple[int, ...]) -> Array:
        """`x`, which has no derivative if any of these `listed` choices moves it."""
        return _gradients.refuse_if_used(x, jump_refusal(self.roles, listed[0])) if listed else x

    def _smoothed(self, chances: Array, setting: Setting) -> Array:
        return with_positive_scales(self.roles.flat, chances, setting)


def with_positive_scales(flat: FlatBellman, x: Array, setting: Setting) -> Array:
    """`x`, whose derivative is NaN if a parameter sets a taste shock's scale to zero."""
    if not flat.taste_shocks.parameters:
        return x
    scales = jnp.array([setting.params[name] for name in flat.taste_shocks.parameters])
    factor = lax.stop_gradient(jnp.where((scales > 0).all(), 1, jnp.nan).astype(x.dtype))
    return _gradients.scale_derivative(x, factor)
