"""One period of a household or firm with any states, as functions of arrays."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _logarithm, _markov

from .._errors import ModelError, as_floats
from . import pieces
from .flat_bellman import Outcome
from .flat_household import Date, FlatHousehold, Point, Risk, combine, remember
from .forward import Recursion, Schedules
from .functions import taking_logs_by
from .household import Rate
from .layout import Layout, join
from .processes import Key, MarkovChain
from .taste_shocks import TasteShocks
from .views import Period

EXITS = "exit_probability"


class Agent(NamedTuple):
    """One household, with an option taken and its continuous choices still open.

    Attributes:
        lag: its states, the discrete ones first.
        shock: its idiosyncratic values. `row` numbers its state in the chains that it influences.
        option: the values of its discrete and listed choices.
        expected: what stands inside E, in the recursion and then the schedules, given its choices.
            Without it the value and the prices mean nothing, but where it goes is still right.
    """

    lag: Array
    shock: Array
    row: Array
    option: Array
    age: Array
    date: Date
    expected: Array | None = None


class Flow(NamedTuple):
    """What follows from an agent's choices.

    Attributes:
        reward: under a recursion, the whole value. The discount is then zero.
        discount: which includes the chance of staying, `stays`, but not survival.
        carried: (k,), next period's continuous states.
        moves: (n_own,), the chance of each state of the chains that the agent influences.
        slack: (m,), the constraints.
        proper: whether `stays` and `moves` are probabilities.
    """

    reward: Array
    discount: Array
    carried: Array
    moves: Array
    slack: Array
    stays: Array
    proper: Array
    variables: dict[str, Array]


DECISIVE = Flow._fields.index("stays")  # the fields before it decide what is best


class GeneralPeriod(FlatHousehold):
    """V(e, d, x) = max over options and h of R + discount (1 - exits) E V(e', d', x').

    `GeneralHousehold` discovers the attributes below.

    It shares the views of the economy, the demography and the chains with the one-asset form. Of
    that form's attributes it lacks those about the asset and its limits.

    Attributes:
        lasting: {name: values} of the discrete states d.
        continuous: the names of the continuous states x, which are choices or laws of motion.
        within: the layout of all continuous choices h.
        listed: the choices that stay on a list, and so count among the options.
        n_e, n_own: the states of the chains that the household takes as given, and of the others.
        slacks: the layout of the constraints. `n_slacks` also counts those that bound a piece.
        switches: where the period is not smooth.
        turnover: whether households leave or arrive, other than by age.
        counted: whether they have `entrants`, so that aggregates are sums.
        looks_ahead: whether they influence a chain, which may read the next date.
        recursion, schedules: its functions that take E, or None. `prices` names the schedules.
        n_expected: how many numbers stand inside E, the first `n_recursion` in the recursion.
    """

    lasting: dict[str, np.ndarray]
    continuous: tuple[str, ...]
    listed: tuple[str, ...]
    guesses: dict[str, np.ndarray]
    tastes: TasteShocks
    slacks: Layout
    switches: pieces.Switches
    turnover: bool
    recursion: Recursion | None
    schedules: Schedules | None
    n_expected: int
    n_recursion: int
    _own_keys: list[Key]  # of the chains that the household influences
    _groups: list[Layout]  # the variables of the chains that it takes as given, and of the others
    _remembered: list[bool]  # whether the period reads each group's lags

    @property
    def states(self) -> tuple[str, ...]:
        """The names of all endogenous states, the discrete ones first."""
        return (*self.lasting, *self.continuous)

    @property
    def has_newborns(self) -> bool:
        return self.turnover or bool(self.ages)

    @property
    def option_names(self) -> tuple[str, ...]:
        return (*self.discrete, *self.listed)

    def _dated(
        self, lag: dict[str, Array], now: dict[str, Array], date: Date, age: Array
    ) -> tuple[dict[str, Array], dict[str, Array], Period]:
        """The whole of `lag` and `now`, given the household's own part, and `steady_state`."""
        past, present, steady = self._views(date)
        past |= lag | ({"age": age - 1} if self.ages else {})
        present |= now | ({"age": age} if self.ages else {})
        return past, present, steady

    def _period(
        self, lag: dict[str, Array], now: dict[str, Array], date: Date, age: Array
    ) -> tuple[Outcome, Array]:
        """The outcome and the chance of leaving, given the household's own variables."""
        past, present, steady = self._dated(lag, now, date, age)
        with taking_logs_by(_logarithm.log):
            outcome = self._objective(past, present, date.params, steady)
        exits = self._rate("exits", self._household._exits, past, present | outcome.outputs, date)
        return outcome, exits

    def _rate(self, what: str, rate: Rate, lag: dict, now: dict, date: Date) -> Array:
        """A number, a name in `now` or a function, evaluated. None is zero."""
        steady, reads = self._views(date)[2], self.reads
        present = Period(now, "now", steady, reads.now)
        value = present[rate] if isinstance(rate, str) else rate
        if callable(rate):
            past = Period(lag, "lag", steady, reads.lag)
            value = rate(past, present, Period(date.params, "p", steady, reads.p))
        number = jnp.asarray(as_floats(0.0 if value is None else value, f"`{what}`"))
        if number.shape:
            raise ModelError(f"`{what}` must be one number, but has shape {number.shape}.")
        return number

    def entrants(self, date: Date) -> Array:
        """The mass that arrives at this `date`. If that is not `counted`, one."""
        rate = self._household._entrants if self.counted else 1.0
        return self._rate("entrants", rate, *self._views(date)[:2], date)

    def newborn(self, date: Date) -> Array:
        """The lagged states of those who arrive at this `date`."""
        given = {name: x[0] for name, x in self.lasting.items()} | self._household._newborn
        lag, now, _ = self._views(date)
        return join(self._rate("newborn", given.get(n), lag, now, date) for n in self.states)

    def named_shocks(self, shock: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Today's idiosyncratic variables, and those of yesterday that are remembered."""
        dated: tuple[dict[str, Array], dict[str, Array]] = {}, {}
        for group, remembered in zip(self._groups, self._remembered, strict=True):
            for named in dated[: 1 + remembered]:
                named.update(group.unpack(shock[..., : group.size]))
                shock = shock[..., group.size :]
        return dated

    def chains(
        self, date: Date, age: Array, own: Mapping[str, Array] | None = None
    ) -> dict[Key, MarkovChain]:
        """The user's chains, after a period in which the household's variables were `own`."""
        shapes = {name: shape for name, shape in self.shapes.items() if name != "age"}
        lags = {n: jnp.broadcast_to(self.guesses.get(n, 0.5), x) for n, x in shapes.items()}
        lags |= {name: x for name, x in (own or {}).items() if name in shapes}
        return self._chains(date, age, lambda economy: economy | lags)

    def moves(
        self, date: Date, age: Array, own: Mapping[str, Array], row: Array
    ) -> tuple[Array, Array]:
        """The chances (n_own,) after `own` variables at this `date`, and if they are valid."""
        if not self.looks_ahead:
            return jnp.ones(1), jnp.array(True)
        age = jnp.minimum(age + 1, (self.ages or 1) - 1)
        moves = self.risks(date.later, age, own)[1].transition[row]
        return moves, (moves >= -1e-9).all() & (jnp.abs(moves.sum() - 1) < 1e-6)

    def risks(self, date: Date, age: Array, own: Mapping[str, Array] | None = None) -> list[Risk]:
        """The chains that households take as given, and those that depend on their `own` lags.

        Without `own`, the transition of the second means nothing.
        """
        chains = self.chains(date, age, own)
        mine = [chains.pop(key) for key in self._own_keys]
        risks = map(combine, (chains.values(), mine))
        return [remember(x) if r else x for x, r in zip(risks, self._remembered, strict=True)]

    def risk(self, date: Date, age: Array) -> Risk:
        """All chains as one, those that the household influences moving fastest."""
        given, own = self.risks(date, age)
        chains = (_markov.Chain(*risk[:3]) for risk in (given, own))
        return Risk(*_markov.product(chains), given.unique, given.valid)

    def _own(self, h: Array, agent: Agent) -> tuple[dict[str, Array], dict[str, Array]]:
        """The household's own part of `lag`, and its choices and shocks of today."""
        today, yesterday = self.named_shocks(agent.shock)
        now = (
            self.within.unpack(h) | dict(zip(self.option_names, agent.option, strict=True)) | today
        )
        return dict(zip(self.states, agent.lag, strict=True)) | yesterday, now

    def priced(self, h: Array, agent: Agent, laws: dict[str, Array]) -> dict[str, Array]:
        """The schedules at the choices `h`, which move the `laws` of motion to these values."""
        if self.schedules is None or agent.expected is None:
            return dict.fromkeys(self.prices, jnp.ones(()))
        lag, now = self._own(h, agent)
        past, present, steady = self._dated(lag, now | laws, agent.date, agent.age)
        w = jnp.asarray(agent.expected)[self.n_recursion :]
        found = self.schedules.given(past, present, w, agent.date.params, steady)
        return dict(zip(self.prices, found, strict=True))

    def reward_at_prices(self, h: Array, agent: Agent, prices: dict[str, Array]) -> Array:
        """The period's reward, if the schedules were these `prices`."""
        lag, now = self._own(h, agent)
        return self._period(lag, now | prices, agent.date, agent.age)[0].reward

    def _flow(self, h: Array, agent: Agent) -> Flow:
        (lag, now), date, laws = self._own(h, agent), agent.date, {}
        if self.schedules and self.reads.now & set(self._household._laws):
            unpriced = now | dict.fromkeys(self.prices, jnp.ones(()))
            moved = self._period(lag, unpriced, date, agent.age)[0].outputs
            laws = {name: moved[name] for name in self._household._laws}
        now |= self.priced(h, agent, laws)
        outcome, exits = self._period(lag, now, date, agent.age)
        if self.recursion and agent.expected is not None:
            reward, w = outcome.reward, jnp.asarray(agent.expected)[: self.n_recursion]
            past, present, steady = self._dated(lag, now | outcome.outputs, date, agent.age)
            present[Recursion.REWARD] = reward
            value = self.recursion.given(past, present, w, date.params, steady)
            outcome = outcome._replace(reward=jnp.where(reward > -jnp.inf, value, -jnp.inf))
        variables = now | outcome.outputs | ({"age": agent.age} if self.ages else {})
        variables |= {EXITS: exits} if EXITS in self.shapes else {}
        moves, proper = self.moves(agent.date, agent.age, variables, agent.row)
        proper &= (exits >= -1e-9) & (exits <= 1 + 1e-9)
        return Flow(
            reward=outcome.reward,
            discount=outcome.discount * (1 - exits),
            carried=join(variables[name] for name in self.continuous),
            moves=moves,
            slack=self.slacks.pack(outcome.constraints),
            stays=1 - exits,
            proper=proper,
            variables=variables,
        )

    def flow(self, h: Array, agent: Agent, sides: Array | None = None) -> Flow:
        """What follows from the choices `h`, on the piece with these `sides` of the switches.

        The constraints that bound the piece follow the household's own.
        """
        if sides is None or not self.switches.gaps:
            return self._flow(h, agent)
        flow, h = self._of_all_that_moves(h, agent)
        traced, shapes = jax.make_jaxpr(flow, return_shape=True)(h, agent)
        switches = pieces.find_switches(traced, 0, 1, DECISIVE)
        results, slacks = pieces.on_piece(traced, jax.tree.leaves((h, agent)), switches, sides)
        found = jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))
        return found._replace(slack=join([found.slack, *slacks]))

    def _of_all_that_moves(
        self, h: Array, agent: Agent
    ) -> tuple[Callable[[Array, Agent], Flow], Array]:
        """The flow as a function of one vector, and that: `h`, and the expectations it moves."""
        if not (n := self.within.size) or agent.expected is None:
            return self._flow, h
        both = join([h, agent.expected])
        return lambda x, agent: self._flow(x[:n], agent._replace(expected=x[n:])), both

    def destination(self, h: Array, agent: Agent, sides: Array | None) -> tuple[Array, Array]:
        """The flow's `carried` and `moves`, which are known before the expectations are."""
        found = self.flow(h, agent._replace(expected=jnp.ones(self.n_expected)), sides)
        return found.carried, found.moves

    def integrands(self, agent: Agent, variables: dict[str, Array]) -> Array:
        """What stood inside E last period (n_expected,), if the agent has these `variables` today.

        They include its `value`.
        """
        date, lag = agent.date, self._own(jnp.asarray(self.within_guess), agent)[0]
        past, present, steady = self._dated(lag, variables, date, agent.age)
        parts = filter(None, (self.recursion, self.schedules))
        return join(part.integrands(past, present, date.lag_params, steady) for part in parts)

    def inside_recursion(self, value: Array, shock: Array, date: Date) -> Array:
        """The recursion's integrands at this `value`, if everything else stays as it is."""
        assert self.recursion is not None
        _, now, steady = self._views(date)
        now |= self.named_shocks(shock)[0]
        return self.recursion.integrands(now, now | {"value": value}, date.params, steady)

    def discount(self, shock: Array, age: Array, date: Date) -> Array:
        """The discount factor of a typical household, exits included."""
        one = jnp.ones(())
        point = Point(one, one, shock, jnp.asarray(self.options[0]), age, date)
        return self.outcome(point, jnp.asarray(self.within_guess)).discount

    def outcome(self, point: Point, h: Array) -> Outcome:
        """The period of one whose continuous states are `point.a` times their guesses.

        Its outputs hold all else that was declared, so that it tells one model from another.
        """
        date = point.date
        lag = join(self.guesses[n] * (1 if n in self.lasting else point.a) for n in self.states)
        option = join([point.option, *(self.guesses[name] for name in self.listed)])
        agent = Agent(lag, point.shock, jnp.int32(0), option, point.age, date)
        found = self.flow(h, agent)
        if self.n_expected:  # halfway to one, since an integrand of zero would hide the rest
            inside = self.integrands(agent, found.variables | {"value": point.a})
            found = self.flow(h, agent._replace(expected=(1 + inside) / 2))
            found.variables["value"] = inside
        rest = join([self.entrants(date), self.newborn(date), *self.tastes.scales(date.params)])
        outputs = found.variables | {"mass": rest}
        return Outcome(found.reward, outputs, self.slacks.unpack(found.slack), found.discount)
