"""A household's problem as functions of arrays: the form that its solvers consume."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from types import MethodType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _dead_code, _logarithm, _markov, _natural_newton

from .._errors import ModelError, listing
from . import dependence
from .demography import Demography
from .dependence import AGE, HELD, KINK, OPTION, SAVED, WITHIN, Overrun
from .exogenous import layout_of, read_chains
from .flat import Reads
from .flat_bellman import Objective, Outcome
from .functions import taking_logs_by
from .household import Household
from .layout import Layout, shapes_of
from .processes import Key, MarkovChain
from .views import Period, blame, check_distinct

# The reward of a state with no feasible choice. Finite, so that zero mass times it is zero.
INFEASIBLE_REWARD = -1e10


T = TypeVar("T")


class Date(NamedTuple):
    """The economy as households see it: x yesterday, today and in the steady state, each (n_x,),
    and the parameters of today and yesterday. Tomorrow's, if not given, are today's."""

    lag: Array
    now: Array
    steady: Array
    params: dict[str, Array]
    lag_params: dict[str, Array]
    ahead: Array | None = None
    ahead_params: dict[str, Array] | None = None

    @property
    def later(self) -> "Date":
        """The next date."""
        ahead = self.now if self.ahead is None else self.ahead
        return Date(self.now, ahead, self.steady, self.ahead_params or self.params, self.params)

    @classmethod
    def stationary(cls, x: Array, params: dict[str, Array]) -> "Date":
        """A date at which nothing changes."""
        return cls(x, x, x, params, params)


class Point(NamedTuple):
    """One household: its assets `a` on arrival and `a_next` on leaving, its idiosyncratic values
    `shock` (k,), the values of its discrete choices `option`, and its `age`."""

    a: Array
    a_next: Array
    shock: Array
    option: Array
    age: Array
    date: Date


class Risk(NamedTuple):
    """All idiosyncratic chains as one, from last period into this.

    Attributes:
        values: (n_e, k).
        transition: (n_e, n_e).
        initial: (n_e,), each chain's `initial`, or else its stationary distribution.
        unique: false if a chain without `initial` has several stationary distributions.
        valid: false if a traced input broke a chain's conditions.
    """

    values: Array
    transition: Array
    initial: Array
    unique: Array
    valid: Array


class NotOneAsset(ModelError):
    """The household needs the general form."""


class _EconomyOnly(dict):
    """The `lag` of a one-asset household's chains. Any other name may be the household's own."""

    def __contains__(self, name: object) -> bool:
        if not super().__contains__(name):
            raise NotOneAsset(f"`idiosyncratic` reads lag.{name}.")
        return True


class FlatHousehold:
    """max R(a, a', h, d, e) + discount E v(a', e'), subject to constraints ≥ 0.

    It is static under `jit`, and hashed by identity.

    Attributes:
        asset: the name of a. `guess` is its typical value and `scale` a positive size.
        within: the layout of the continuous choices h, with guesses `within_guess`.
        discrete: the names of the choices d. `options` (branches, len(discrete)) lists them.
        shocks: the layout of e. `n_e` counts its states.
        shapes: of every variable that can be summed over households.
        corners, limits, bans: the layouts of the constraints that involve h, those that involve
            a' but not h, and the rest.
        limits_read_assets: whether a limit on a' depends on a.
        kinked: whether the reward or a constraint has a kink or jump in assets or a choice.
        smooth: whether endogenous grid points apply: no kink, jump or discrete choice.
        demography: None for infinite lives.
        profiles: the parameters that are indexed by age.
        reads, risk_reads: the names that `period`, and `idiosyncratic`, read.
    """

    counted = looks_ahead = False  # see `GeneralHousehold`
    prices: tuple[str, ...] = ()
    log: Callable[[Array], Array] = staticmethod(jnp.log)  # which `crra` takes

    def __init__(
        self, household: Household, economy: Layout, params: Mapping[str, jax.ShapeDtypeStruct]
    ) -> None:
        """`economy` is the layout of x, and `params` holds the parameters' shapes."""
        if not household._may_have_one_asset:
            raise NotOneAsset("The declaration asks for more than one asset.")
        self._declare(household, economy, params)
        guesses, discrete = dict(household._guesses), household._discrete
        self.asset = next(iter(guesses))
        self.guess = float(guesses.pop(self.asset))
        self.scale = abs(self.guess) or 1.0
        continuous = {name: x for name, x in guesses.items() if name not in discrete}
        self.within = Layout(shapes_of(continuous))
        self.within_guess = np.concatenate([np.zeros(0), *map(np.ravel, continuous.values())])

        date, age = self._abstract_date()
        self._remembers = False
        with blame("idiosyncratic"):
            self.n_e = len(self._check_ages(self.risk, date, age)[0].transition)
        self._check_names(household._guesses)
        self._discover(date, age)
        self.risk = jax.jit(self.risk)  # type: ignore[method-assign]
        self._trace_once()

    def _trace_once(self) -> None:
        """Solvers call these very often. Under `jit` each is traced and differentiated once."""
        for name in ("outcome", "constraints", "discount", "saving_limits"):
            jit = jax.jit if name == "outcome" else _dead_code.jit_pruned
            setattr(self, name, jit(MethodType(getattr(type(self), name), self)))

    @functools.cached_property
    def for_sweeps(self) -> "FlatHousehold":
        """The same, for a search that spends its time on the reward: its logs vectorise."""
        twin = copy.copy(self)
        twin.log = _logarithm.log
        twin._trace_once()
        return twin

    def _declare(
        self, household: Household, economy: Layout, params: Mapping[str, jax.ShapeDtypeStruct]
    ) -> None:
        """Set what every form of a household has."""
        self._household, self._economy, self._params = household, economy, params
        self._objective = Objective(household._period, household._constraints, household._discount)
        self.reads, self.risk_reads = self._objective.reads, Reads()
        self.discrete = tuple(household._discrete)
        self.options = np.array(list(itertools.product(*household._discrete.values())), dtype=float)
        self.other_forms: dict[tuple[str, ...], FlatHousehold] = {}
        self.ages, self.demography = household._ages, None
        if self.ages:
            self.demography = Demography(self.ages, household._survival, household._growth, params)

    def _abstract_date(self) -> tuple[Any, Any]:
        """The shapes of a date and of an age."""
        x = jax.ShapeDtypeStruct((self._economy.size,), jnp.result_type(float))
        return Date.stationary(x, dict(self._params)), jax.ShapeDtypeStruct((), jnp.int32)  # type: ignore[arg-type]

    def _check_names(self, choices: Iterable[str]) -> None:
        check_distinct(
            {
                "a parameter": self._params,
                "a variable of the economy": self._economy.names,
                "a choice": choices,
                "an idiosyncratic variable": self.shocks.names,
                "the age": ["age"] if self.ages else [],
            }
        )

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the endogenous states."""
        return (self.asset,)

    def typical(self, name: str) -> float:
        """The user's guess for a state."""
        return float((self._household._guesses | self._household._laws)[name])

    @property
    def all_ages(self) -> Array:
        """0, 1, ..., the last age. An infinite life has the one age 0."""
        return jnp.arange(self.ages or 1, dtype=jnp.int32)

    def _views(self, date: Date) -> tuple[dict, dict, Period]:
        """The economy's part of `lag` and `now`, and `steady_state`."""
        steady = self._economy.unpack(date.steady) | date.params
        return (
            date.lag_params | self._economy.unpack(date.lag),
            date.params | self._economy.unpack(date.now),
            Period(steady, "steady_state", reads=self.reads.steady),
        )

    def risk(self, date: Date, age: Array) -> Risk:
        """The idiosyncratic risk of households who are of this `age` at this `date`."""
        chains = self.chains(date, age)
        self.shocks = layout_of(chains, "idiosyncratic")
        risk = combine(chains.values())
        return remember(risk) if self._remembers else risk

    def chains(self, date: Date, age: Array) -> dict[Key, MarkovChain]:
        """The user's chains."""
        return self._chains(date, age, _EconomyOnly)

    def _chains(
        self, date: Date, age: Array, lags: Callable[[dict], Mapping[str, Array]]
    ) -> dict[Key, MarkovChain]:
        """`lags` adds the household's own lags to the economy's."""
        declared, reads = self._household._idiosyncratic, self.risk_reads
        if callable(declared):
            lag, now, steady = self._views(date)
            why = "`idiosyncratic` cannot depend on a household's own choices of today. Read `lag`."
            hints = dict.fromkeys(self._household._guesses, why)
            lag |= {"age": age - 1} if self.ages else {}
            declared = declared(
                Period(lags(lag), "lag", steady, reads.lag),
                Period(now | ({"age": age} if self.ages else {}), "now", steady, reads.now, hints),
                Period(date.params, "p", steady, reads.p),
            )
        return {} if declared is None else read_chains(declared)

    def named_shocks(self, shock: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Today's idiosyncratic variables, and those of yesterday that are remembered."""
        size = self.shocks.size
        past = self.shocks.unpack(shock[..., size:]) if self._remembers else {}
        return self.shocks.unpack(shock[..., :size]), past

    def own_variables(self, point: Point, h: Array) -> dict[str, Array]:
        """Today's choices, idiosyncratic variables and age, by name."""
        return {
            self.asset: point.a_next,
            **self.within.unpack(h),
            **{name: point.option[i] for i, name in enumerate(self.discrete)},
            **self.shocks.unpack(point.shock[: self.shocks.size]),
            **({"age": point.age} if self.ages else {}),
        }

    def outcome(self, point: Point, h: Array) -> Outcome:
        """The reward, what follows, the constraints and the discount, with choices `h` (n_h,)."""
        lag, now, steady = self._views(point.date)
        own = self.own_variables(point, h)
        # Every lag is offered, so that `_discover` can say why one is refused.
        lag |= own | self.shocks.unpack(point.shock[len(point.shock) - self.shocks.size :])
        lag |= {self.asset: point.a} | ({"age": point.age - 1} if self.ages else {})
        with taking_logs_by(self.log):
            return self._objective(lag, now | own, point.date.params, steady)

    def constraints(self, point: Point, h: Array) -> dict[str, Array]:
        """That part of `outcome` alone."""
        return self.outcome(point, h).constraints

    def discount(self, shock: Array, age: Array, date: Date) -> Array:
        """The discount factor between today and tomorrow, apart from survival."""
        a, option, h = (
            jnp.asarray(x, float) for x in (self.guess, self.options[0], self.within_guess)
        )
        return self.outcome(Point(a, a, shock, option, age, date), h).discount

    def allows(self, point: Point, h: Array) -> Array:
        """Whether the constraints that no continuous choice can mend are met."""
        if not self.bans.size:
            return jnp.array(True)
        return (self.bans.pack(self.constraints(point, h)) >= 0).all()

    def limit_slack(self, point: Point) -> tuple[Array, Array]:
        """The constraints on saving, and their derivatives with respect to it, each (n,)."""

        def slack(a_next: Array) -> Array:
            at = point._replace(a_next=a_next)
            return self.limits.pack(self.constraints(at, jnp.asarray(self.within_guess)))

        return jax.jvp(slack, (point.a_next,), (jnp.ones_like(point.a_next),))

    def saving_limits(self, point: Point) -> tuple[Array, Array]:
        """The least and the most that may be saved, by Newton's method from `point.a_next`."""
        if not self.limits.size:
            return jnp.array(-jnp.inf), jnp.array(jnp.inf)

        def at(a_next: Array, point: Point = point) -> tuple[Array, Array]:
            return self.limit_slack(point._replace(a_next=a_next))

        def edge(k: Array) -> Array:
            return _natural_newton.scalar_root(
                lambda a_next, args: at(a_next, args[0])[0][args[1]],
                point.a_next,
                (point, k),
                self.scale,
            )[0]

        slack, slope = at(jnp.zeros_like(point.a_next) if self._linear else point.a_next)
        if self._linear:
            found = 0.0 - slack / jnp.where(slope == 0, 1.0, slope)
        else:
            found = jax.vmap(edge)(jnp.arange(len(slack)))
        low, high = jnp.where(slope > 0, found, -jnp.inf), jnp.where(slope < 0, found, jnp.inf)
        return low.max(), high.min()

    def _labelled(self, function: Callable[..., T], *args: object) -> tuple[T, Any]:
        """The shapes of `function(*args)`, and the labels of what each result depends on."""

        def label(arg: Any) -> Any:
            if isinstance(arg, Point):
                own: tuple[set[str], ...] = ({HELD}, {SAVED}, set(), {OPTION})
                return Point(*map(frozenset, own), label(arg.age), label(arg.date))  # type: ignore[call-arg, arg-type]
            if isinstance(arg, Date):
                params = {
                    name: frozenset({dependence.Profile(name)} if x.shape else ())
                    for name, x in arg.params.items()
                }
                return Date.stationary(frozenset(), params)  # type: ignore[arg-type]
            return frozenset({WITHIN} if arg.shape else {AGE, dependence.EXACT_AGE})

        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        labels = dependence.sources(traced.jaxpr, jax.tree.leaves([label(arg) for arg in args]))
        return shapes, jax.tree.unflatten(jax.tree.structure(shapes), labels)

    def _check_ages(self, function: Callable[..., T], *args: object) -> tuple[T, Any]:
        """`_labelled`, once the function's arrays are seen to fit the life cycle."""
        shapes, labels = self._labelled(function, *args)
        found = sorted(
            {x for leaf in jax.tree.leaves(labels) for x in leaf if isinstance(x, Overrun)}
        )
        self.profiles = tuple({name: 0 for x in found if x.length == self.ages for name in x.names})
        for names, length in found:
            assert self.ages is not None
            if length > self.ages or 0 < length < self.ages or -length > self.ages:
                which = f"The age profile {listing(map(repr, names))}" if names else "An array"
                gap = (
                    f"it has none for age {length}" if 0 < length < self.ages else "it is too long"
                )
                raise ModelError(
                    f"{which} is indexed by now.age and has {abs(length)} entries, but there are "
                    f"{self.ages} ages: {gap}. Give one entry for each age from 0 to "
                    f"{self.ages - 1}."
                )
        return shapes, labels

    def _discover(self, date: Date, age: Array) -> None:
        """Trace the period, to learn what it reads and returns and where it has kinks."""

        def floats(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        shock, option = floats(2 * self.shocks.size), floats(len(self.discrete))
        point, h = Point(floats(), floats(), shock, option, age, date), floats(self.within.size)
        with blame("period"):
            shapes, labels = self._check_ages(self.outcome, point, h)
        self._check_outcome(shapes, labels)
        if self.reads.lag & set(self.shocks.names):
            self._remembers, self.n_e = True, self.n_e**2

        constraints, depends = Layout(shapes_of(shapes.constraints)), labels.constraints
        self.corners = constraints.select(n for n, x in depends.items() if WITHIN in x)
        rest = [name for name in constraints.names if name not in self.corners]
        self.limits = constraints.select(n for n in rest if SAVED in depends[n])
        self.bans = constraints.select(n for n in rest if n not in self.limits)
        self.limits_read_assets = any(HELD in depends[name] for name in self.limits.names)
        self._linear = SAVED not in self._labelled(self.limit_slack, point)[1][1]
        self.kinked = any(KINK in x for x in (labels.reward, *depends.values()))
        banned_wealth = any(HELD in depends[name] for name in self.bans.names)
        self.smooth = not (self.kinked or self.discrete or banned_wealth)
        own = jax.eval_shape(self.own_variables, point, h)
        self.shapes = shapes_of(own) | shapes_of(shapes.outputs)
        check_distinct(
            {
                "a choice or an idiosyncratic variable": own,
                "a variable that `period` returns": shapes.outputs,
                "a constraint": constraints.names,
                "a name that the distribution uses": ["mass", "value", f"lag_{self.asset}"],
            }
        )

    def _check_numbers(self, shapes: Outcome) -> None:
        if shapes.reward.shape or shapes.discount.shape:
            raise ModelError(
                f"A household's reward and discount must be numbers, not of shapes "
                f"{shapes.reward.shape} and {shapes.discount.shape}. For several types, add a "
                "chain to `idiosyncratic` whose transition is the identity."
            )

    def _check_outcome(self, shapes: Outcome, labels: Any) -> None:
        self._check_numbers(shapes)
        if self.reads.lag & set(self._household._guesses) != {self.asset}:
            raise NotOneAsset("The first choice is not the only state.")
        if labels.discount & {HELD, SAVED, WITHIN, OPTION}:
            raise NotOneAsset("The discount factor depends on the household's choices.")
        for label, date in ((HELD, "lag"), (SAVED, "now")):
            if not any(label in x for x in (labels.reward, *labels.constraints.values())):
                raise ModelError(
                    f"The reward does not depend on {date}.{self.asset}. A household's first "
                    "choice must be the asset that it carries into the next period."
                )


def combine(declared: Iterable[MarkovChain]) -> Risk:
    """Independent chains as one."""
    chains, unique, valid = [], jnp.array(True), jnp.array(True)
    for chain in declared:
        values, transition, initial = chain._chain()
        if initial is None:
            initial, unique = _markov.stationary(transition), unique & _markov.is_unique(transition)
        chains.append(_markov.Chain(values, transition, initial))
        valid &= chain._valid()
    return Risk(*_markov.product(chains), unique=unique, valid=valid)


def remember(risk: Risk) -> Risk:
    """The chain of pairs (yesterday's state, today's). Values hold today's, then yesterday's."""
    n = len(risk.transition)
    values = jnp.concatenate([jnp.tile(risk.values, (n, 1)), jnp.repeat(risk.values, n, axis=0)], 1)
    transition = jnp.tile((jnp.eye(n)[:, :, None] * risk.transition).reshape(n, n * n), (n, 1))
    return risk._replace(
        values=values, transition=transition, initial=jnp.diag(risk.initial).ravel()
    )
