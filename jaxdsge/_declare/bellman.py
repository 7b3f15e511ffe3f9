"""A model declared as an optimisation problem."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import cast

import numpy as np

from .._errors import ModelError, as_floats, concrete
from .._types import ByName, Numbers
from .exogenous import Declared
from .flat import Equations
from .flat_bellman import Discount, FlatBellman, Objective, PeriodFunction
from .forward import RecursionFunction, ScheduleFunction
from .idiosyncratic import DeclaredRisk
from .model import Model
from .optimality import Optimality
from .parameters import ClosedForm
from .recursive_optimality import RecursiveOptimality
from .signature import Problem, read_guesses
from .views import check_names

__all__ = ["Bellman", "Discrete"]


@dataclasses.dataclass(frozen=True, eq=False)
class Discrete:
    """A choice among a few numbers, as in `choices={"work": Discrete([0, 1])}`.

    Args:
        values: the options. Ties go to the one listed first.
        scale: of a mean-zero extreme-value shock to each option's value: a number, or a
            parameter's name. Several choices nest in the order declared, so that the first is made
            before the second's shocks are seen. Continuous choices are made last.
    """

    values: Numbers
    scale: float | str = 0.0

    def __post_init__(self) -> None:
        values = np.asarray(as_floats(self.values, "The values of a Discrete choice"))
        proper = values.ndim == 1 and values.size and np.isfinite(values).all()
        if not proper or len(np.unique(values)) < len(values):
            raise ModelError(f"Discrete takes a list of distinct numbers, not {self.values!r}.")
        object.__setattr__(self, "values", values)
        if not isinstance(self.scale, str):
            scale = concrete(as_floats(self.scale, "The scale of a Discrete choice"))
            if scale is None or scale.ndim or not 0 <= scale < np.inf:
                raise ModelError(
                    "The scale of a Discrete choice must be one number that is not negative, or "
                    f"a parameter's name, not {self.scale!r}."
                )
            object.__setattr__(self, "scale", float(scale))


Choices = Mapping[str, Numbers | Discrete]


def read_choices(
    choices: Choices,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, float | str]]:
    """A guess for every choice, and the options and the scale of each discrete one."""
    choices = check_names(choices, "`choices`")
    if not choices:
        raise ModelError("`choices` must name at least one choice.")
    options = {name: np.asarray(x.values) for name, x in choices.items() if isinstance(x, Discrete)}
    scales = {name: x.scale for name, x in choices.items() if isinstance(x, Discrete)}
    guesses = {n: options[n][0] if isinstance(x, Discrete) else x for n, x in choices.items()}
    return read_guesses(guesses, "`choices`"), options, scales


class Bellman(Problem):
    """value(lag) = max over the choices of reward(lag, now) + discount · E value(now).

    Args:
        period: `period(lag, now, p)` returns the reward, or the reward and a dict of variables
            that follow from the choices. A NaN or -inf reward marks an infeasible choice. A
            vector reward means one type of agent for each entry.
        choices: {name: guess of the steady state, or `Discrete`}.
        discount: a number, a parameter's name, or a function of `(lag, now, p)`.
        exogenous: a function of `p` that returns {name: process}.
        params: {name: default value}.
        constraints: `constraints(lag, now, p)` returns {name: expression that must be ≥ 0}.
            Solutions hold each multiplier under that name.
        variables: {name: guess} for variables that are not choices. One that `period` returns
            is a law of motion that the agent understands; it takes any other as given.
        equations: determines the variables that are taken as given, as for a `Model`.
        aggregates: such as {"K": "k"}: the agent takes K as given, and K = k in equilibrium.
        steady_state: a closed form, as for a `Model`.
        idiosyncratic: `idiosyncratic(lag, now, p)` returns {name: `MarkovChain`}, the moves from
            last period into this one. They may depend on the agent's own `lag`, and it knows that.
        schedules: {name: function of `(lag, now, E, p)`}, prices that the agent knows for every
            choice that it might make. Inside `E`, next period follows the solution's own rule.
        recursion: in place of `discount`, `recursion(reward, lag, now, E, p)` returns the value.
            Inside `E` it reads `nxt.value` and next period's exogenous variables.
    """

    flat: FlatBellman

    def __init__(
        self,
        period: PeriodFunction,
        choices: Choices,
        discount: Discount | None = None,
        exogenous: Declared = None,
        params: ByName | None = None,
        *,
        constraints: PeriodFunction | None = None,
        variables: ByName | None = None,
        equations: Equations | None = None,
        aggregates: Mapping[str, str] | None = None,
        steady_state: ClosedForm = None,
        idiosyncratic: DeclaredRisk | None = None,
        schedules: Mapping[str, ScheduleFunction] | None = None,
        recursion: RecursionFunction | None = None,
    ) -> None:
        guesses, discrete, scales = read_choices(choices)
        if (discount is None) == (recursion is None):
            raise ModelError("Give a Bellman either `discount` or `recursion`, and not both.")
        self.flat = FlatBellman(
            Objective(period, constraints, 0.0 if discount is None else discount),
            guesses,
            discrete,
            read_guesses(variables, "`variables`"),
            check_names(aggregates, "`aggregates`"),
            equations,
            exogenous,
            params,
            steady_state,
            scales=scales,
            idiosyncratic=idiosyncratic,
            schedules=schedules,
            recursion=recursion,
        )

    def equilibrium(self) -> Model:
        """The first-order and Kuhn-Tucker conditions, as a `Model`.

        Its equations are `foc_x` for each choice x, `envelope_m` for each law of motion m,
        `define_c` for each variable c that `period` returns, one under each constraint's name,
        `bellman`, and those of `equations`. With `recursion`, `slope_s` gives the value's slope in
        each state s.
        """
        if why := self.flat.without_conditions:
            raise ModelError(f"{why[0].upper()}{why[1:]}. Use jd.ValueIteration.")
        return self._equilibrium

    @functools.cached_property
    def _equilibrium(self) -> Model:
        conditions = RecursiveOptimality if self.flat.recursion else Optimality
        return Model._of(conditions(self.flat))


def as_model(problem: Problem) -> Model:
    """The equilibrium conditions of a `Model` or a `Bellman`."""
    return problem.equilibrium() if isinstance(problem, Bellman) else cast(Model, problem)


def lacks_equations(problem: Problem, is_local: bool = False) -> str | None:
    """Why `as_model` cannot serve: the objection of every method that needs equations."""
    if not isinstance(problem, Model | Bellman):
        return f"it solves a Model or a Bellman, and this is {type(problem).__name__}"
    if isinstance(problem, Bellman):
        return problem.flat.without_conditions
    ignored = problem.flat.has_regimes and not is_local
    return "it would never let the file's occbin_constraints bind" if ignored else None
