"""A household or firm that faces risks of its own."""

from collections.abc import Mapping

from .._compile import Declaration
from .._errors import ModelError, as_floats, concrete
from .._options import check_count
from .bellman import Choices, read_choices
from .demography import AgeProfile
from .flat_bellman import Discount, PeriodFunction
from .forward import RecursionFunction, ScheduleFunction
from .idiosyncratic import DeclaredRisk
from .signature import read_guesses
from .views import check_distinct, check_names

__all__ = ["Household"]

Rate = float | str | PeriodFunction | None
ENTRY_VALUE = "entry_value"


class Household(Declaration):
    """value(lag, e) = max reward + discount · survival · E value(now, e'). Put it in an `Economy`.

    Every choice whose lag it reads is a state. Its functions read its own variables, the
    economy's variables and the parameters from `lag` and `now`, as for a `Bellman`.

    Args:
        period: `period(lag, now, p)` returns the reward, or the reward and a dict of variables
            that follow from the choices. A NaN or -inf reward marks an infeasible choice.
        choices: {name: a typical value, or `Discrete`}.
        discount: a number, a parameter's name, or a function of `(lag, now, p)`.
        constraints: `constraints(lag, now, p)` returns {name: expression that must be ≥ 0}.
        idiosyncratic: a function of `(lag, now, p)` that returns {name: `MarkovChain`}, the moves
            from last period into this one. It may read aggregates, `now.age` and the household's
            own `lag`. Chains are independent. For permanent types, use the identity matrix and
            `initial=` shares.
        ages: the length of a life, or None for infinite lives. `now.age` counts from 0. Newborns
            draw from each chain's `initial`. The oldest leave no debt, and of one asset, nothing.
        survival: the probability of living from age j to j + 1. A number, an array over ages, a
            parameter's name or a function of `p`.
        growth: the rate at which each cohort exceeds the one before, in the same forms.
        variables: {name: a typical value} for laws of motion, which `period` returns.
        exits: the chance of leaving at the end of this period, with no continuation: a number, a
            parameter's name or a function of `(lag, now, p)`.
        entrants: the mass that arrives this period, in the same forms or as a variable's name.
            Aggregates are then sums. Without it, each who leaves is replaced.
        newborn: {state: its lag on arrival}, by default zero or a `Discrete`'s first option. The
            economy's variable `entry_value` is the expected value of those who arrive.
        schedules: {name: function of `(lag, now, E, p)`}, prices that the household knows for every
            choice that it might make. Inside `E`, next period follows its own rule, if it stays.
        recursion: in place of `discount`, `recursion(reward, lag, now, E, p)` returns the value.
            Inside `E` it reads `nxt.value` and next period's idiosyncratic variables.
    """

    def __init__(
        self,
        period: PeriodFunction,
        choices: Choices,
        discount: Discount | None = None,
        *,
        constraints: PeriodFunction | None = None,
        idiosyncratic: DeclaredRisk | None = None,
        ages: int | None = None,
        survival: AgeProfile | None = None,
        growth: AgeProfile | None = None,
        variables: Mapping[str, float] | None = None,
        exits: Rate = None,
        entrants: Rate = None,
        newborn: Mapping[str, float | str] | None = None,
        schedules: Mapping[str, ScheduleFunction] | None = None,
        recursion: RecursionFunction | None = None,
    ) -> None:
        if (discount is None) == (recursion is None):
            raise ModelError("Give a Household either `discount` or `recursion`, and not both.")
        if recursion is not None and (ages is not None or exits is not None):
            raise ModelError(
                "`recursion` cannot be combined with `ages` or `exits`: those who leave have a "
                "continuation of zero, which means nothing under recursive preferences."
            )
        self._schedules, self._recursion = check_names(schedules, "`schedules`"), recursion
        self._guesses, self._discrete, self._scales = read_choices(choices)
        self._laws = read_guesses(variables, "`variables`")
        check_distinct({"a choice": self._guesses, "a variable": self._laws})
        self._exits, self._entrants = exits, entrants
        self._newborn = check_names(newborn, "`newborn`")
        _check_rate("exits", exits, 1.0, "a probability")
        _check_rate("entrants", entrants, float("inf"), "a mass that is not negative")
        if self._newborn and ages is None and exits is None and entrants is None:
            raise ModelError("`newborn` describes those who arrive: give `ages` or `exits` too.")
        for name, value in self._newborn.items():
            if name in self._discrete and value not in self._discrete[name].tolist():
                raise ModelError(f"`newborn` has {name!r} = {value!r}, which is not an option.")
        if ages is not None:
            check_count("ages", ages, least=2)
        elif survival is not None or growth is not None:
            raise ModelError("`survival` and `growth` describe a life cycle: give `ages` too.")
        self._period, self._constraints = period, constraints
        self._discount = 0.0 if discount is None else discount
        self._idiosyncratic, self._ages = idiosyncratic, ages
        self._survival, self._growth = survival, growth

    @property
    def _has_entry(self) -> bool:
        """Whether the declaration speaks of arrivals, whose value is then a variable."""
        return self._exits is not None or self._entrants is not None or bool(self._newborn)

    @property
    def _may_have_one_asset(self) -> bool:
        """Whether the first choice can be the only state, as far as that needs no tracing."""
        first = next(iter(self._guesses))
        other = first in self._discrete or self._guesses[first].shape or self._laws
        forward = self._schedules or self._recursion is not None
        return not (other or forward or self._has_entry or any(self._scales.values()))

    def __repr__(self) -> str:
        life = f"; ages: {self._ages}" if self._ages else ""
        return f"Household(choices: {', '.join(self._guesses)}{life})"


def _check_rate(name: str, rate: Rate, most: float, meaning: str) -> None:
    if rate is None or callable(rate) or isinstance(rate, str):
        return
    known = concrete(as_floats(rate, f"`{name}`"))
    if known is None or known.ndim or not 0 <= known <= most:
        raise ModelError(f"`{name}` must be {meaning}, a name or a function, not {rate!r}.")
