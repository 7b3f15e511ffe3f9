"""A model in which a planner sets policy."""

from .._errors import ModelError, as_floats, unknown_name
from .._options import check_choice
from .._types import ByName
from .discretion import Discretion
from .exogenous import Declared, Exogenous
from .flat import Equations
from .model import Model
from .parameters import ClosedForm, Parameters
from .planner import Commitment, Planner
from .private_sector import Constraints, Objective, PrivateSector
from .signature import read_guesses

__all__ = ["OptimalPolicy"]


class OptimalPolicy(Model):
    """Maximise E Σ discountᵗ objective(lag, now), subject to the private sector's equations.

    Solutions also hold `value`, the expected discounted objective, and each equation's multiplier
    under its name. The Lagrangian is objective + multiplier × residual.

    Args:
        equations: as for a `Model`, but fewer than the variables: the policy rule is left out.
        objective: `objective(lag, now, p)` returns one number. Give a loss a minus sign.
        discount: a number or a parameter's name. At exactly one, `value` is NaN.
        variables: {name: guess of the steady state}. The multipliers need no guess.
        exogenous: a function of `p` that returns {name: process}.
        params: {name: default value}.
        commitment: True for the Ramsey plan, whose lagged multipliers start at their steady state.
            False for the Markov-perfect equilibrium of linear equations and a quadratic objective.
        constraints: under commitment, as for a `Bellman`.
        steady_state: a closed form, as for a `Model`.
    """

    flat: Planner

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        discount: float | str,
        variables: ByName,
        exogenous: Declared = None,
        params: ByName | None = None,
        *,
        commitment: bool = True,
        constraints: Constraints | None = None,
        steady_state: ClosedForm = None,
    ) -> None:
        check_choice("commitment", commitment, (True, False))
        guesses = read_guesses(variables, "`variables`")
        parameters = Parameters(params, steady_state, guesses)
        processes = Exogenous(exogenous, parameters.abstract)
        private = PrivateSector(equations, objective, constraints, guesses, processes, parameters)
        private.model.check_derived(private.reads.anywhere())
        planner = Commitment if commitment else Discretion
        self.flat = planner(private, _read_discount(discount, parameters))
        self._equilibrium = Model._of(self.flat)

    def equilibrium(self) -> Model:
        """The private sector's equations and the planner's conditions `foc_x`, as a `Model`."""
        return self._equilibrium


def _read_discount(discount: float | str, parameters: Parameters) -> float | str:
    if isinstance(discount, str):
        if discount not in parameters.abstract:
            raise unknown_name(discount, parameters.abstract, "parameter in `discount`:")
        if not parameters.abstract[discount].shape:
            return discount
    elif (number := as_floats(discount, "`discount`")).ndim == 0 and 0 < number <= 1:
        return float(number)
    raise ModelError(
        f"A planner's `discount` must be one number in (0, 1], or its name, not {discount!r}."
    )
