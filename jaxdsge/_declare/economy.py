"""Households and the markets that they trade in."""

import contextlib
from collections.abc import Mapping

import numpy as np

from .._errors import ModelError, check_known, listing
from .._types import ByName
from .exogenous import Declared, Exogenous
from .flat import Equations, FlatModel
from .flat_household import FlatHousehold, NotOneAsset
from .general_household import GeneralHousehold
from .household import ENTRY_VALUE, Household
from .layout import Layout, shapes_of
from .parameters import ClosedForm, Parameters
from .signature import Problem, read_guesses
from .views import check_names

__all__ = ["Economy"]


class FlatEconomy(FlatModel):
    """The market equations over x = (variables, aggregates, z), and the household.

    The equations are fewer than y by the aggregates, each of which is a mean over households.

    Attributes:
        household: its flat form.
        aggregates: {"K": "a"}.
        totals: the layout of the aggregates, which end y.
        total_indices: where they lie in x.
        guessed: the names of the aggregates for which the user gave a guess.
        household_lags, household_now, household_ahead: the indices in x that households read
            at each date.
        household_reads: every name that households read, parameters too.
    """

    def __init__(
        self,
        household: Household,
        equations: Equations | None,
        aggregates: Mapping[str, str],
        variables: Mapping[str, np.ndarray],
        exogenous: Declared,
        params: ByName | None,
        steady_state: ClosedForm,
    ) -> None:
        entry = {ENTRY_VALUE: ENTRY_VALUE} if household._has_entry else {}
        if entry and ENTRY_VALUE in aggregates:
            raise ModelError(f"{ENTRY_VALUE!r} is the value of newcomers. Rename that aggregate.")
        self.aggregates = aggregates = {**aggregates, **entry}
        typical = household._guesses | household._laws
        self.guessed = tuple(name for name in aggregates if name in variables)
        parameters = Parameters(params, steady_state, [*variables, *aggregates])
        processes = Exogenous(exogenous, parameters.abstract)
        guesses = {name: x for name, x in variables.items() if name not in aggregates}
        for name, own in aggregates.items():
            if not isinstance(own, str):
                raise ModelError(f"Aggregate {name!r} must name a household's variable: {own!r}.")
            guesses[name] = variables.get(name, typical.get(own, np.ones(())))

        def flatten() -> FlatHousehold:
            layout = Layout(shapes_of(guesses) | processes.layout.shapes)
            known = {n: x for n, x in parameters.abstract.items() if n not in processes.layout}
            with contextlib.suppress(NotOneAsset):
                return FlatHousehold(household, layout, known)
            return GeneralHousehold(household, layout, known)

        self.household = flatten()
        shapes = self.household.shapes | dict.fromkeys(entry, ())
        check_known(aggregates.values(), shapes, "household variable in `aggregates`:")
        self.totals = Layout({name: shapes[own] for name, own in aggregates.items()})
        if reshaped := [n for n, shape in self.totals.shapes.items() if guesses[n].shape != shape]:
            for name in reshaped:
                if guesses[name].shape:
                    raise ModelError(
                        f"The guess for {name!r} has shape {guesses[name].shape}, not "
                        f"{self.totals.shapes[name]}."
                    )
                guesses[name] = np.full(self.totals.shapes[name], guesses[name])
            self.household = flatten()

        super().__init__(equations or (lambda lag, now, E, p: {}), guesses, processes, parameters)
        self.total_indices = self.variables.indices(self.totals.names)
        period, risk = self.household.reads, self.household.risk_reads
        # A chain's last state travels with the distribution, whose rows it has shaped.
        self.set_lags(self.reads.lag | (period.lag | risk.lag) - set(processes.chain_names))
        self.household_lags = self._indices(period.lag | risk.lag)
        self.household_now = self._indices(period.now | period.nxt | risk.now)
        self.household_ahead = self._indices(set())
        if self.household.looks_ahead:
            self.household_now = self._indices(period.now | period.nxt | risk.now | risk.lag)
            self.household_ahead = self._indices(risk.now)
        self.household_reads = period.anywhere() | risk.anywhere()
        self.household_reads |= {x for x in household._scales.values() if isinstance(x, str)}
        if self.household.demography:
            self.household_reads |= self.household.demography.reads
        self._check_markets()

    def _indices(self, names: set[str]) -> np.ndarray:
        return self.variables.indices(self.variables.select(names).names)

    def _check_markets(self) -> None:
        unknown = self.endogenous.select(set(self.endogenous.names) - set(self.aggregates))
        if self.equations.size != unknown.size:
            raise ModelError(
                f"Too {'few' if self.equations.size < unknown.size else 'many'} equations: there "
                f"are {self.equations.size} equations for {unknown.size} variables. Aggregates "
                f"need none. Equations: {listing(self.equations.labels) or 'none'}. Variables: "
                f"{listing(unknown.labels) or 'none'}."
            )
        read = self.reads.anywhere() | self.household_reads
        if unread := [name for name in unknown.names if name not in read]:
            raise ModelError(f"Nothing reads {listing(unread)}, so nothing determines it.")
        self.check_derived(read)


class Economy(Problem):
    """A continuum of households, and equations for the prices and policies that they face.

    Args:
        household: a `Household`.
        equations: `equations(lag, now, E, p)` returns one residual for each of `variables`, as
            for a `Model`. Without them, prices are parameters: partial equilibrium.
        aggregates: such as {"K": "a"}: K is the mean of the households' `a` over those alive now.
            With `entrants` it is their sum.
        variables: {name: guess} for prices, taxes and the like. Naming an aggregate here only
            gives it a guess.
        exogenous: a function of `p` that returns {name: process}, for aggregate shocks.
        params: {name: default value}, for households and equations alike.
        steady_state: a closed form for some variables and derived parameters, as for a `Model`.
    """

    flat: FlatEconomy

    def __init__(
        self,
        household: Household,
        equations: Equations | None = None,
        aggregates: Mapping[str, str] | None = None,
        variables: ByName | None = None,
        exogenous: Declared = None,
        params: ByName | None = None,
        steady_state: ClosedForm = None,
    ) -> None:
        if not isinstance(household, Household):
            raise ModelError(f"An Economy takes a jd.Household, not {type(household).__name__}.")
        self.flat = FlatEconomy(
            household,
            equations,
            check_names(aggregates, "`aggregates`"),
            read_guesses(variables, "`variables`"),
            exogenous,
            params,
            steady_state,
        )
