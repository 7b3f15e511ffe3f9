"""The solution of an economy: aggregates as for any model, and the households behind them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _interpolate, _lottery

from ..._compile import compiled
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date, FlatHousehold
from ..._declare.general_household import GeneralHousehold
from ..._declare.layout import Shape, join
from ..._declare.signature import Problem, Setting
from ..._declare.views import check_names
from ..._errors import ModelError, as_floats, blank_unless, concrete, listing, unknown_name, warn
from ..._pytree import narrow, pytree, static
from ..._solution import plots
from ..._solution.distribution import Distribution
from ..._solution.households import EconomyRule
from ..._solution.rule import State
from ..._solution.solution import Solution, check_solution
from ..._solution.values import Values
from ..._storage.stored import Entries, Stored
from ..._types import ByName
from .asset_grid import BLOCKS
from .block import HouseholdBlock
from .general import individual, stored_form
from .general.block import GeneralBlock
from .policies import Continuation, Policy, Start, Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


@pytree
class StationaryRule(EconomyRule):
    """The `repeating` step of the households, and its fixed points `expected` and `end_mass`."""

    kind: ClassVar[str] = "stationary"
    dynamic: ClassVar[bool] = False
    averaged: ClassVar[bool] = False
    """Whether `distribution` is a mean over the business cycle, and not the stationary one."""

    households: HouseholdBlock
    repeating: Step
    expected: Array
    end_mass: Array
    distribution: Distribution

    @property
    def continuation(self) -> Continuation:
        """What the period before any period of this equilibrium looks at."""
        return Continuation(self.expected, self.repeating.policy.start)

    def __call__(self, state: State, setting: Setting) -> Array:
        raise ModelError(
            "A Stationary solution has no aggregate dynamics. Solve by jd.SequenceSpace() for "
            "impulse responses, simulations and moments."
        )

    def extras(self, solution: Solution) -> dict[str, object]:
        return {"distribution": self.distribution}

    def probabilities(
        self,
        solution: "EconomySolution",
        lag: Mapping[str, ArrayLike],
        now: Mapping[str, ArrayLike],
    ) -> Values:
        if not self.households.flat.discrete:
            return super().probabilities(solution, lag, now)
        if self.averaged:
            raise ModelError("Probabilities are those of a stationary equilibrium: use Stationary.")
        return solution._of_individual(lag, now)[1]

    def schedules(
        self,
        solution: "EconomySolution",
        lag: Mapping[str, ArrayLike],
        now: Mapping[str, ArrayLike],
    ) -> Values:
        flat = self.households.flat
        if not (isinstance(flat, GeneralHousehold) and flat.schedules):
            return super().schedules(solution, lag, now)
        past = [name for name in flat.shocks.names if name in flat.reads.lag]
        ages = ["age"] if flat.ages else []
        _check_names(lag, (), [*flat.states, *past], "lag")
        _check_names(now, ages, [*flat.guesses, *flat.shocks.names], "now")
        found, outside, strayed = _prices(solution, *_as_arrays(flat, lag, now))
        _warn_of_states(flat, "now", outside, strayed)
        return found

    def to_arrays(self) -> Entries:
        """The axes are (age, option, state, assets), less age for infinite lives.

        What does not depend on the option has no such axis.
        """
        policy, lottery = self.repeating.policy, self.repeating.policy.lottery
        if isinstance(self.households, GeneralBlock):
            return stored_form.to_arrays(self.households, policy) | {
                "continuation": self.expected,
                "end_of_period_mass": self.end_mass,
                "distribution": self.distribution,
            }
        low, high = lottery.weights
        return {
            "solver": self.households.solver,
            "asset_grid": self.households.grid,
            "value_or_marginal_value": policy.backward_variable,
            "continuation": self.expected,
            "continuation_cell": policy.cell,
            "option_shares": policy.share,
            "lottery": {"cell": lottery.cell, "low": low, "high": high},
            "policies": policy.variables,
            "reward": policy.reward,
            "intratemporal_choices": policy.within,
            "intratemporal_multipliers": policy.multipliers,
            "euler_wedge": policy.euler_wedge,
            "feasible": policy.feasible,
            "idiosyncratic_transition": self.repeating.transition,
            "end_of_period_mass": self.end_mass,
            "distribution": self.distribution,
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "StationaryRule":
        flat = narrow(FlatEconomy, problem.flat).household
        if stored.plain("solver", str) == GeneralBlock.solver:
            date = Date.stationary(setting.steady, setting.params)
            return StationaryRule(*stored_form.from_arrays(stored, flat, date))
        grid = stored.floats("asset_grid", None)
        households = BLOCKS[stored.plain("solver", str, tuple(BLOCKS))](grid, flat)
        ages, states, options = table_shapes(households)
        concave, converged, start = _unsearched(households)
        weights = tuple(stored.floats(f"lottery/{end}", *options) for end in ("low", "high"))
        policy = Policy(
            backward_variable=stored.floats("value_or_marginal_value", *states),
            cell=stored.integers("continuation_cell", *states),
            share=stored.floats("option_shares", *options),
            lottery=_lottery.Lottery(
                stored.integers("lottery/cell", *options), weights, households.shape
            ),
            variables={
                n: stored["policies"].numbers(n, *options, *x) for n, x in flat.shapes.items()
            },
            reward=stored.floats("reward", *options),
            within=stored.floats("intratemporal_choices", *options, flat.within.size),
            multipliers=stored.floats("intratemporal_multipliers", *options, flat.corners.size),
            euler_wedge=stored.floats("euler_wedge", *options),
            feasible=stored.flags("feasible", *states),
            concave=concave,
            converged=converged,
            start=start,
        )
        step = Step(policy, stored.floats("idiosyncratic_transition", *ages, flat.n_e, flat.n_e))
        people, shape = stored["distribution"], options if flat.discrete else states
        names = dict.fromkeys([*people.names, "mass", f"lag_{flat.asset}", "value", *flat.shapes])
        return StationaryRule(
            households,
            step,
            stored.floats("continuation", *states),
            stored.floats("end_of_period_mass", *states),
            Distribution({name: people.numbers(name, *shape, ...) for name in names}),
        )


def table_shapes(households: HouseholdBlock) -> tuple[Shape, Shape, Shape]:
    """The shapes (age,), (age, state, assets) and (age, option, state, assets)."""
    flat = households.flat
    ages, own = (flat.ages,) if flat.ages else (), (flat.n_e, len(households.grid))
    return ages, (*ages, *own), (*ages, len(flat.options), *own)


@compiled
def _unsearched(households: HouseholdBlock) -> tuple[Array, Array, Start]:
    """The end of a `Policy` that no file keeps: two flags for messages, and starting points."""
    ages, yes = table_shapes(households)[0], jnp.array(True)
    parts = yes, yes, households.cold_start().start
    return jax.tree.map(lambda x: jnp.broadcast_to(x, ages + x.shape), parts)


@pytree
class EconomySolution(Solution):
    """A `Solution` whose `policy` and `plot` also know the individual household."""

    signature: FlatEconomy = static()
    rule: StationaryRule

    __repr__ = Solution.__repr__

    @property
    def date(self) -> Date:
        """Any date of the stationary equilibrium."""
        return Date.stationary(self.setting.steady, self.setting.params)

    def policy(self, lag: ByName | None = None, now: ByName | None = None) -> Values:
        """One household's variables, given its states in `lag` and its shocks and age in `now`.

        That is its rule in the stationary equilibrium. It takes the likeliest options, unless `now`
        gives some. Without any of the household's own variables, it is the aggregates' rule.
        """
        flat = self.signature.household
        lag, now = check_names(lag, "`lag`"), check_names(now, "`now`")
        own = [*flat.shocks.names, *(["age"] if flat.ages else [])]
        if not set(lag) & set(flat.shapes) and not set(now) & {*own, *flat.discrete}:
            return super().policy(lag, now)
        if jnp.ndim(self.status):
            return jax.vmap(lambda one: one.policy(lag, now))(self)
        return self._of_individual(lag, now)[0]

    def _of_individual(self, lag: ByName, now: ByName) -> tuple[Values, Values]:
        """One household's variables, and the probabilities of its options."""
        households = self.rule.households
        flat = households.flat
        own = [*flat.shocks.names, *(["age"] if flat.ages else [])]
        past = [name for name in flat.shocks.names if name in flat.reads.lag]
        ignored = [name for name in flat.shapes if name in flat.risk_reads.lag]
        _check_names(lag, flat.states, past + ignored, "lag")
        _check_names(now, own, flat.discrete, "now")
        lag = {name: x for name, x in lag.items() if name in (*flat.states, *past)}
        values, chances, outside, strayed = _individuals(self, *_as_arrays(flat, lag, now))
        _warn_of_states(flat, "lag", outside, strayed)
        return values, chances

    def plot(self, names: Sequence[str] | None = None, state: str | None = None) -> "Figure":
        """A matplotlib figure of the households' rules along their assets, one line for each state.

        With several states they run along `state`, by default the last, with the others at their
        medians. With a life cycle it shows means by age instead.
        """
        if state is not None and state in self.signature.variables:
            return super().plot(names, state)
        check_solution(self)
        flat, known = self.signature.household, concrete(self.rule.distribution)
        given = {*flat.shocks.names, "age"}
        names = names or [n for n, shape in flat.shapes.items() if not shape and n not in given]
        households = self.rule.households
        if isinstance(households, GeneralBlock) and not flat.ages:
            return individual.plot_rules(
                households, self.rule.repeating.policy, known, names, state
            )
        mass, grid = known["mass"], np.asarray(households.grid)
        figure, axes = plots.panels(names)
        for panel, name in zip(axes, names, strict=True):
            if flat.ages:
                rows = mass.reshape(flat.ages, -1)
                totals = (rows * known[name].reshape(rows.shape)).sum(axis=1)
                panel.plot(totals / np.where(rows.sum(axis=1) > 0, rows.sum(axis=1), np.nan))
            else:
                shown = (
                    np.searchsorted(np.cumsum(mass.reshape(-1, len(grid)).sum(axis=0)), 0.999) + 2
                )
                share = np.asarray(self.rule.repeating.policy.share)
                panel.plot(grid[:shown], (share * known[name]).sum(axis=0).T[:shown])
            panel.set_xlabel("age" if flat.ages else f"lag.{flat.asset}", parse_math=False)
        if not flat.ages:
            scalars = [name for name in flat.shocks.names if not flat.shapes[name]]
            states = {n: known[n].reshape(-1, *mass.shape[-2:])[0, :, 0] for n in scalars}
            plots.label_states(figure, states)
        return figure


def _check_names(
    given: Iterable[str], needed: Sequence[str], optional: Sequence[str], date: str
) -> None:
    for name in set(given) - {*needed, *optional}:
        raise unknown_name(name, [*needed, *optional], f"state of a household in `{date}`:")
    if missing := [name for name in needed if name not in given]:
        raise ModelError(f"A household's rule needs {missing[0]!r} in `{date}`.")


def _as_arrays(flat: FlatHousehold, *parts: ByName) -> list[dict[str, Array]]:
    """`lag` and `now`, once each discrete choice in them is seen to be an option."""
    dated = [{n: as_floats(x, f"{n!r}") for n, x in part.items()} for part in parts]
    for name, options in flat._household._discrete.items():
        for known in concrete([part[name] for part in dated if name in part]) or ():
            if not np.isclose(known[..., None], options).any(axis=-1).all():
                raise ModelError(f"The options of {name!r} are {listing(options.tolist())}.")
    return dated


def _warn_of_states(
    flat: FlatHousehold, date: str, outside: dict[str, Array], strayed: Array
) -> None:
    for name, flag in (concrete(outside) or {}).items():
        if flag:
            warn(f"{date}.{name} lies outside the grid, where the rule is only extrapolated.")
    if concrete(strayed):
        own = [*flat.shocks.names, *(["age"] if flat.ages else [])]
        warn(f"No state has these values of {', '.join(own)}, so the nearest was used.")


def _at_each(
    solution: EconomySolution, f: Callable[..., T], lag: dict[str, Array], now: dict[str, Array]
) -> tuple[T, Shape, Array]:
    """f(age, state of the chains, lag, now) with one row for each household, the shape that they
    broadcast to, and whether any shock is unknown.

    A shock that is not given is nearest to its mean, or at its first value if choices move it.
    """
    flat = solution.rule.households.flat
    try:
        batch = np.broadcast_shapes(
            *(x.shape[: x.ndim - len(flat.shapes[n])] for n, x in (*lag.items(), *now.items()))
        )
    except ValueError:
        raise ModelError("The states' shapes do not broadcast together.") from None

    def as_rows(name: str, x: Array) -> Array:
        return jnp.broadcast_to(x, batch + flat.shapes[name]).reshape(-1, *flat.shapes[name])

    def at_one(lag: dict[str, Array], now: dict[str, Array]) -> tuple[T, Array]:
        age = jnp.clip(jnp.round(now.get("age", 0)), 0, (flat.ages or 1) - 1).astype(jnp.int32)
        risk = flat.risk(solution.date, age)
        today, yesterday = flat.named_shocks(risk.values)
        pairs = [(today[n], now[n]) for n in today if n in now] + [
            (yesterday[n], lag[n]) for n in yesterday if n in lag
        ]
        columns = [x.reshape(len(x), -1) for x, _ in pairs]
        values, asked = jnp.hstack([risk.values[:, :0], *columns]), join(x for _, x in pairs)
        distance = ((values - asked) ** 2).sum(axis=1)
        if set(today) - set(now):
            general = narrow(GeneralHousehold, flat)
            given = general.risks(solution.date, age)[0]
            from_mean = ((given.values - given.initial @ given.values) ** 2).sum(axis=1)
            nearest = distance == distance.min()
            distance = jnp.where(nearest, jnp.repeat(from_mean, general.n_own), jnp.inf)
        e = jnp.argmin(distance).astype(jnp.int32)
        strayed = ~jnp.allclose(values[e], asked, 1e-3) | (now.get("age", 0) != age)
        return f(age, e, lag, now), strayed

    rows = [{name: as_rows(name, x) for name, x in part.items()} for part in (lag, now)]
    found, strayed = jax.vmap(at_one, axis_size=math.prod(batch))(*rows)
    return found, batch, strayed.any()


def _outside(households: HouseholdBlock, states: dict[str, Array]) -> dict[str, Array]:
    """Whether each of these `states` is ever off its grid."""
    return {
        name: (jnp.maximum(low - states[name], states[name] - high) > 1e-9 * (high - low)).any()
        for name, (low, high) in households.ends.items()
        if name in states
    }


def _shown(
    solution: EconomySolution, rows: dict[str, Array], names: Iterable[str], batch: Shape
) -> Values:
    rows = blank_unless(solution.ok, rows)
    return Values({n: rows[n].reshape(batch + rows[n].shape[1:]) for n in names}, solution.status)


@compiled
def _individuals(
    solution: EconomySolution, lag: dict[str, Array], now: dict[str, Array]
) -> tuple[Values, Values, dict[str, Array], Array]:
    """Variables, probabilities, whether each state is ever off its grid, and any shock unknown."""
    rule = solution.rule
    flat, households = rule.households.flat, rule.households

    def choose(age: Array, e: Array, lag: dict[str, Array], now: dict[str, Array]) -> tuple:
        if isinstance(households, GeneralBlock):
            return individual.choose(households, solution.date, rule.continuation, age, e, lag, now)
        return _interpolated(rule, solution.date, age, e, lag[flat.asset], now)

    (found, joint), batch, strayed = _at_each(solution, choose, lag, now)
    joint = joint.reshape(len(joint), *map(len, flat._household._discrete.values()), -1)
    chances = {
        name: jnp.moveaxis(joint, axis, 1).reshape(len(joint), joint.shape[axis], -1).sum(axis=2)
        for axis, name in enumerate(flat.discrete, 1)
    }
    names = [name for name in rule.distribution if name in found]
    values = _shown(solution, found, names, batch)
    return (
        values,
        _shown(solution, chances, flat.discrete, batch),
        _outside(households, lag),
        strayed,
    )


@compiled
def _prices(
    solution: EconomySolution, lag: dict[str, Array], now: dict[str, Array]
) -> tuple[Values, dict[str, Array], Array]:
    """The schedules, whether each choice is ever off its grid, and any shock unknown."""
    households = narrow(GeneralBlock, solution.rule.households)
    prices = partial(individual.prices, households, solution.date, solution.rule.expected)
    found, batch, strayed = _at_each(solution, prices, lag, now)
    return (
        _shown(solution, found, households.flat.prices, batch),
        _outside(households, now),
        strayed,
    )


def _interpolated(
    rule: StationaryRule, date: Date, age: Array, e: Array, held: Array, now: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The variables of one who has `held` one asset, and each option's chance, between points."""
    flat, share = rule.households.flat, rule.repeating.policy.share
    rows = {n: x for n, x in rule.distribution.items() if n not in ("mass", f"lag_{flat.asset}")}
    if flat.ages:
        share, rows = jax.tree.map(lambda x: x[age], (share, rows))
    if not flat.discrete:
        rows = {name: x[None] for name, x in rows.items()}
    cell, t = _interpolate.bracket(rule.households.grid, held)

    def between(x: Array) -> Array:
        return (1 - t) * x[:, e, cell] + t * x[:, e, cell + 1]

    allowed = individual.matching(flat.discrete, jnp.asarray(flat.options), now)
    option = jnp.argmax(jnp.where(allowed, between(share), -jnp.inf))
    found = {name: between(x)[option] for name, x in rows.items()}
    if set(now) & set(flat.discrete):
        policy = rule.repeating.policy
        reward, later = policy.reward, rule.expected
        if flat.ages:
            reward, later = reward[age], later[jnp.minimum(age + 1, flat.ages - 1)]
        discount = rule.households.situation(date, age).discount[e]
        gain = jnp.interp(found[flat.asset], rule.households.grid, later[e])
        found["value"] = between(reward)[option] + discount * gain
    return found, 1.0 * (jnp.arange(len(allowed)) == option)
