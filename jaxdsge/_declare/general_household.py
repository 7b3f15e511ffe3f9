"""The structure of a household or firm with any states: its states, chains and kinks."""

import copy
import functools
import itertools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _dead_code, _jaxprs

from .._errors import ModelError, UnknownNameError, check_known
from .._pytree import narrow
from . import pieces
from .exogenous import layout_of
from .flat_bellman import Outcome
from .flat_household import Date, FlatHousehold, NotOneAsset
from .forward import Recursion, Schedules
from .general_period import DECISIVE, EXITS, Agent, Flow, GeneralPeriod
from .household import ENTRY_VALUE, Household
from .layout import Layout, Shape, shapes_of
from .processes import Key, MarkovChain
from .taste_shocks import TasteShocks
from .views import AnyName, blame, check_distinct

_MOST_SWITCHES = 5  # each doubles the work


class GeneralHousehold(GeneralPeriod):
    """A `GeneralPeriod`, whose structure is found by tracing the user's functions once.

    Attributes:
        steered: whether the continuous choices can move each continuous state.
        limited: whether a constraint reads each continuous state.
        smooth: whether there is no kink, and no choice that jumps as prices change.
    """

    def __init__(
        self,
        household: Household,
        economy: Layout,
        params: Mapping[str, jax.ShapeDtypeStruct],
        listed: tuple[str, ...] = (),
    ) -> None:
        self._declare(household, economy, params)
        self.asset, self.scale, self.listed = "", 1.0, listed
        self.values = household._discrete
        self.tastes = TasteShocks(household._scales, params)
        self.guesses = household._guesses | household._laws
        self.within = Layout(shapes_of(household._guesses)).select(
            set(household._guesses) - {*self.discrete, *listed}
        )
        self.within_guess = np.concatenate(
            [np.zeros(0), *(self.guesses[name].ravel() for name in self.within.names)]
        )
        self.turnover = household._exits is not None or household._entrants is not None
        self.counted, self.has_entry = household._entrants is not None, household._has_entry
        self.recursion, self.schedules = None, None
        if household._recursion is not None:
            self.recursion = Recursion(household._recursion, self.reads)
        if household._schedules:
            self.schedules = Schedules(household._schedules, self.reads, ["age"] * bool(self.ages))
        self.prices = tuple(household._schedules)

        date, age = self._abstract_date()
        with blame("idiosyncratic"):
            self._sort_chains(date, age)
        self._check_names([*self.guesses])
        others = [*params, *economy.names, *self.guesses, *self.shocks.names]
        check_distinct({"a schedule": self.prices, "a variable or parameter": others})
        with blame("period"):
            self._find_states(date, age)
        with blame("idiosyncratic"):
            self._check_ages(self.risk, date, age)
        with blame("entrants and newborn"):
            jax.eval_shape(lambda date: (self.entrants(date), self.newborn(date)), date)
        self.flow = _dead_code.jit_pruned(self.flow)  # type: ignore[method-assign]
        self.destination = _dead_code.jit_pruned(self.destination)  # type: ignore[method-assign]
        self.integrands = _dead_code.jit_pruned(self.integrands)  # type: ignore[method-assign]
        self.risks = _dead_code.jit_pruned(self.risks)  # type: ignore[method-assign]

    @functools.cached_property
    def one_asset_form(self) -> FlatHousehold | None:
        """The household without its recursion, if that leaves one asset with a borrowing limit."""
        if not self.recursion or self.listed or len(self.states) > 1:
            return None
        additive = copy.copy(self._household)
        additive._recursion = None
        try:
            flat = FlatHousehold(additive, self._economy, self._params)
        except NotOneAsset:
            return None
        return flat if flat.limits.size else None

    @property
    def move_prices(self) -> tuple[str, ...]:
        """The listed and discrete choices on whose chances a schedule depends. They come first."""
        if not self.schedules:
            return ()
        read, names = self.schedules.tomorrow, self.option_names
        if read & (set(self.shapes) - {*names, *self.shocks.names, "age"}):
            return names
        return names[: max((i + 1 for i, name in enumerate(names) if name in read), default=0)]

    @property
    def why_prices_jump(self) -> str | None:
        """A clause that names a choice which moves a schedule and has no taste shocks, or None."""
        for name in self.move_prices:
            if not self.tastes.declared.get(name):
                return (
                    f"the choice {name!r} moves a schedule in jumps, so a derivative through it "
                    "would be wrongly zero. Give it taste shocks, with jd.Discrete(..., scale=)"
                )
        return None

    def _sort_chains(self, date: Date, age: Array) -> None:
        """Find which chains read the household's own lags, and the names and sizes of all."""
        found: dict[Key, MarkovChain] = {}

        def trace(guesses: dict[str, Array], stand_in: Array, date: Date, age: Array) -> list:
            found.update(self._chains(date, age, lambda lags: AnyName(lags | guesses, stand_in)))
            return [jnp.asarray(x) for c in found.values() for x in (c.values, c.transition)]

        jaxpr = jax.make_jaxpr(trace)(self.guesses, 0.5, date, age).jaxpr
        depends = _jaxprs.depend_on(jaxpr, jaxpr.invars[: len(self.guesses) + 1])
        if fixed := [key for key, flag in zip(found, depends[::2], strict=True) if flag]:
            raise ModelError(
                f"The values of idiosyncratic {fixed[0]!r} depend on the household's own lags, but "
                "only its transition may. Use a law of motion, or compute it in `period`."
            )
        self._own_keys = [key for key, flag in zip(found, depends[1::2], strict=True) if flag]
        self.looks_ahead = bool(self._own_keys)
        for key in self._own_keys:
            if self.has_newborns and found[key].initial is None:
                raise ModelError(
                    f"The chain of {key!r} depends on last period's choices, of which newcomers "
                    "have none. Give their shares as MarkovChain(..., initial=shares)."
                )
        self._groups, self._sizes = [], []
        for keys in [key for key in found if key not in self._own_keys], self._own_keys:
            self._groups.append(layout_of({key: found[key] for key in keys}, "idiosyncratic"))
            self._sizes.append(math.prod(len(found[key].transition) for key in keys))
        given_first = sorted(found, key=self._own_keys.__contains__)
        self.shocks = layout_of({key: found[key] for key in given_first}, "idiosyncratic")
        self._remembered = [False, False]

    def _find_states(self, date: Date, age: Array) -> None:
        """Trace the period with every lag on offer, and then as solvers will."""
        shocks = {name: np.ones(shape) for name, shape in self.shocks.shapes.items()}

        def with_every_lag(own: dict[str, Array], date: Date, age: Array) -> Outcome:
            now = {name: x for name, x in own.items() if name not in self._household._laws}
            return self._period(own, now | dict.fromkeys(self.prices, jnp.ones(())), date, age)[0]

        try:
            found = jax.eval_shape(with_every_lag, self.guesses | shocks, date, age)
        except UnknownNameError as error:
            hint = " To read the lag of a variable that `period` returns, give it a guess in the "
            hint += "household's `variables`."
            raise UnknownNameError(str(error) + hint * ("`lag`" in str(error))) from None
        self._check_shapes(found)
        self._discover_expectations(shapes_of(found.outputs))

        def constraints(own: dict[str, Array], date: Date, age: Array) -> dict[str, Array]:
            return with_every_lag(own, date, age).constraints

        lags = self.reads.lag
        self.lasting = {name: x for name, x in self.values.items() if name in lags}
        self.continuous = tuple(n for n in self.guesses if n in lags and n not in self.values)
        for name in self.continuous:
            if self.guesses[name].shape:
                raise ModelError(
                    f"The state {name!r} has shape {self.guesses[name].shape}, but each of a "
                    "household's states must be one number, with a name and a grid of its own."
                )
        jaxpr = jax.make_jaxpr(constraints)(self.guesses | shocks, date, age).jaxpr
        inputs = dict(zip(sorted(self.guesses | shocks), jaxpr.invars, strict=False))
        self.limited = [
            any(_jaxprs.depend_on(jaxpr, jaxpr.invars if n in found.outputs else [inputs[n]]))
            for n in self.continuous
        ]
        self._remembered = [bool(lags & set(group.names)) for group in self._groups]
        self.n_e, self.n_own = (
            n ** (1 + r) for n, r in zip(self._sizes, self._remembered, strict=True)
        )
        self.slacks = Layout(shapes_of(found.constraints))
        chosen = self._household._guesses
        self.shapes = shapes_of(chosen) | self.shocks.shapes | ({"age": ()} if self.ages else {})
        self.shapes |= dict.fromkeys(self.prices, ())
        reserved = ["mass", "value", ENTRY_VALUE, EXITS, *(f"lag_{name}" for name in self.states)]
        check_distinct(
            {
                "a choice, a schedule or an idiosyncratic variable": self.shapes,
                "a variable that `period` returns": found.outputs,
                "a constraint": self.slacks.names,
                "a name that the distribution uses": reserved,
            }
        )
        self.shapes |= shapes_of(found.outputs)
        self.shapes |= {} if self._household._exits is None else {EXITS: ()}
        check_known(self._household._newborn, self.states, "state in `newborn`:")
        if not (self.states or self.shocks.size or self.discrete or self.has_newborns):
            raise ModelError(
                f"The reward does not depend on lag.{next(iter(chosen))}, and the household has no "
                "other state and no risk, so nothing links one period to the next."
            )
        self._find_switches(date, age)
        if unread := [n for n in chosen if n not in self.reads.anywhere() | self.risk_reads.lag]:
            raise ModelError(f"Nothing reads the choice {unread[0]!r}.")

    def _discover_expectations(self, outputs: dict[str, Shape]) -> None:
        """Trace `recursion` and `schedules`. What stands inside E is computed a period later, when
        all that it reads of today is a lag."""
        given = self._economy.shapes | self.shocks.shapes | ({"age": ()} if self.ages else {})
        own = given | shapes_of(self.guesses)
        every = own | outputs | dict.fromkeys(self.prices, ())
        if self.recursion:
            now = every | {Recursion.REWARD: ()}
            self.recursion.discover(own, now, given | {"value": ()}, self._params, list(given))
        if self.schedules:
            known = [*(name for name in self.guesses if name in self.reads.lag), *given]
            self.schedules.discover(own, own, every | {"value": ()}, self._params, known)
        parts = list(filter(None, (self.recursion, self.schedules)))
        self.reads.lag.update(*(part.today for part in parts))
        self.n_recursion = self.recursion.size if self.recursion else 0
        self.n_expected = sum(part.size for part in parts)

    def _check_prices_come_last(self, agent: Agent) -> None:
        """A price needs to know where the household goes, and so cannot decide that."""

        def destination(prices: dict[str, Array], agent: Agent) -> list[Array]:
            lag, now = self._own(jnp.asarray(self.within_guess), agent)
            now |= prices
            now |= self._period(lag, now, agent.date, agent.age)[0].outputs
            moves = self.moves(agent.date, agent.age, now, agent.row)[0]
            return [*(now[name] for name in self.continuous), moves]

        jaxpr = jax.make_jaxpr(destination)(dict.fromkeys(self.prices, 1.0), agent).jaxpr
        *states, risk = _jaxprs.depend_on(jaxpr, jaxpr.invars[: len(self.prices)])
        for name in itertools.compress(self.continuous, states):
            raise ModelError(
                f"The law of motion of {name!r} depends on a schedule, which needs to know "
                f"now.{name} first. Make {name!r} a choice."
            )
        if risk:
            raise ModelError(
                "`idiosyncratic` reads a lag that depends on a schedule, which needs to know next "
                "period's risk first. Let the risk depend on the choices alone."
            )

    def _check_shapes(self, found: Outcome) -> None:
        self._check_numbers(found)
        for name, guess in self._household._laws.items():
            if name not in found.outputs or found.outputs[name].shape != guess.shape:
                raise ModelError(
                    f"{name!r} is in the household's `variables`, so `period` must return it, with "
                    f"the shape of its guess, {guess.shape}. Prices go in the Economy's."
                )

    def _find_switches(self, date: Date, age: Array) -> None:
        width = sum(g.size * (1 + r) for g, r in zip(self._groups, self._remembered, strict=True))
        lag, shock, option = map(np.ones, (len(self.states), width, len(self.option_names)))
        agent = Agent(lag, shock, age, option, age, date)  # type: ignore[arg-type]
        if self.schedules:
            self._check_prices_come_last(agent)
        priced = agent._replace(expected=np.ones(self.n_expected)) if self.n_expected else agent  # type: ignore[arg-type]

        def at_age(date: Date, age: Array) -> Flow:
            return self._flow(self.within_guess, priced._replace(row=0, age=age, date=date))  # type: ignore[arg-type]

        self._check_ages(at_age, date, age)
        flow, x = self._of_all_that_moves(self.within_guess, priced)  # type: ignore[arg-type]
        traced = jax.make_jaxpr(flow)(x, priced)
        self.switches = pieces.find_switches(traced, 0, 1, DECISIVE)
        if self.switches.gaps > _MOST_SWITCHES:
            raise ModelError(
                f"The household's choices cross {self.switches.gaps} kinks or jumps (comparisons, "
                f"abs, maximum, minimum), and at most {_MOST_SWITCHES} can be searched. Compute "
                "each once, in a local variable, or replace some by a jd.Discrete choice."
            )
        self.kinked = self.switches.kinked

        def carried(h: Array, agent: Agent) -> list[Array]:
            variables = self._flow(h, agent).variables
            return [variables[name] for name in self.continuous]

        jaxpr = jax.make_jaxpr(carried)(self.within_guess, agent).jaxpr
        self.steered = [
            x and self.within.size > 0 for x in _jaxprs.depend_on(jaxpr, jaxpr.invars[:1])
        ]
        sides = self.switches.sides[0]
        self.n_slacks = jax.eval_shape(self.flow, self.within_guess, priced, sides).slack.size
        scaled = all(self._household._scales.values()) and not (self.discrete and self.continuous)
        self.smooth = scaled and not (self.kinked or self.listed)


def general_form(flat: FlatHousehold, listed: tuple[str, ...]) -> GeneralHousehold:
    """The same household, with the `listed` choices kept on lists. Each form is made once."""
    if isinstance(flat, GeneralHousehold) and flat.listed == listed:
        return flat
    if listed not in flat.other_forms:
        made = GeneralHousehold(flat._household, flat._economy, flat._params, listed)
        flat.other_forms[listed] = made
    return narrow(GeneralHousehold, flat.other_forms[listed])
