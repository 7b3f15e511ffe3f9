"""A model declared by its equilibrium conditions."""

from collections.abc import Collection, Mapping

from .._errors import ModelError
from .._types import ByName
from .exogenous import Declared, Exogenous
from .flat import Equations, FlatModel
from .limits import VariableLimits
from .misfit import naming_misfit
from .parameters import ClosedForm, Parameters
from .signature import Problem, read_guesses
from .views import check_names

__all__ = ["Model"]


class Model(Problem):
    """Equilibrium conditions F(lag, now, E f(next), p) = 0.

    A variable is dated when it is chosen. A state is a variable whose `lag` is read.

    Args:
        equations: `equations(lag, now, E, p)` returns {name: residual}, with as many entries as
            the variables have.
        variables: {name: guess of the steady state}. A guess may be an array.
        exogenous: a function of `p` that returns {name: process}.
        params: {name: default value}.
        steady_state: a function of `p` that returns the steady state of some or all variables,
            and any parameters derived from others. It is always verified.
        hidden: helper variables to leave out of results.
        limits: {name: (low, high)}. A parameter outside its range is refused. A steady state or a
            transition fails unless a variable is strictly inside its own. Both name the entry.
    """

    flat: FlatModel

    def __init__(
        self,
        equations: Equations,
        variables: ByName,
        exogenous: Declared = None,
        params: ByName | None = None,
        steady_state: ClosedForm = None,
        *,
        hidden: Collection[str] = (),
        limits: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        guesses = read_guesses(variables, "`variables`")
        if not guesses:
            raise ModelError("A model needs at least one variable.")

        def flatten(params: ByName | None) -> FlatModel:
            parameters = Parameters(params, steady_state, guesses)
            processes = Exogenous(exogenous, parameters.abstract)
            flat = FlatModel(equations, guesses, processes, parameters, hidden)
            flat.check_complete()
            return flat

        with naming_misfit(flatten, Parameters(params).declared):
            self.flat = flat = flatten(params)
        ranges = check_names(limits, "`limits`")
        of_variables = {name: ranges.pop(name) for name in guesses if name in ranges}
        flat.limits = VariableLimits(of_variables, flat.endogenous, flat.guess)
        flat.parameters.set_limits(ranges)

    @classmethod
    def _of(cls, flat: FlatModel) -> "Model":
        model = object.__new__(cls)
        model.flat = flat
        return model
