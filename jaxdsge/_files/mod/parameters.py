"""A file's calibration as the parameters and shocks of a model."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._declare.exogenous import Exogenous
from ..._declare.layout import Layout, join
from ..._declare.parameters import ClosedForm, Parameters
from ..._declare.processes import AR1, VAR1
from ..._declare.views import Period, check_names, parameter_view
from ..._errors import ModelError, as_floats
from ..._types import ByName, Floats
from .calibration import Calibration
from .expressions import ZERO, Expr, leaves
from .program import compile_program

# An override of a derived parameter travels under its name plus this, so that it is never
# confused with a derived value that is merely passed back.
SET = " (set)"


def evaluate(calibration: Calibration, roots: Sequence[Expr], given: Mapping[str, Array]) -> Array:
    """The values (len(roots),) of a calibration's expressions, from the `given` parameters."""
    expressed = calibration.express(roots, given)
    inputs = leaves(expressed, "parameter")
    return compile_program(expressed, inputs)(join(given[at.value] for at in inputs))


class ModParameters(Parameters):
    """Parameters that follow those from which the file derives them, unless they are set too."""

    def __init__(self, calibration: Calibration, own: ClosedForm) -> None:
        super().__init__(calibration.free)
        self.calibration, self.own = calibration, own
        self.derived = tuple(x for x in calibration.derived if x not in calibration.closed)
        self.returned = dict.fromkeys([*self.derived, *calibration.closed], ())

    def resolve(self, overrides: ByName | None) -> dict[str, Array]:
        free, forced = {}, {}
        for key, value in check_names(overrides, "`params`").items():
            name = key.removesuffix(SET)
            if name in self.derived and name not in self.calibration.locked:
                forced[name + SET] = as_floats(value, f"Parameter {name!r}")
                if forced[name + SET].shape:
                    raise ModelError(f"Parameter {name!r} is one number. For many, use jax.vmap.")
            else:
                free[name] = value
        return super().resolve(free) | forced

    def check_free(self, name: str) -> None:
        if name in self.derived:
            by = "the steady state of the file" if name in self.calibration.locked else "the file"
            raise ModelError(
                f"Parameter {name!r} is derived from others by {by}. Set those instead."
            )
        super().check_free(name)

    def complete(self, params: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        kept = {
            n: jnp.asarray(x) for n, x in params.items() if n in self.defaults or n.endswith(SET)
        }
        given = {name.removesuffix(SET): value for name, value in kept.items()}
        if self.own is not None:
            given |= self.call_own(given)
        calibration = self.calibration
        roots = [*(calibration.values[x] for x in self.derived), *calibration.closed.values()]
        known = Layout(self.returned).unpack(evaluate(calibration, roots, given))
        return kept | {name: known.pop(name) for name in self.derived}, known

    def call_own(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """What the user's own steady state returns. It may read derived parameters too."""
        values = [self.calibration.values[name] for name in self.derived]
        derived = Layout(dict.fromkeys(self.derived, ())).unpack(
            evaluate(self.calibration, values, given)
        )
        known = self.own(parameter_view({**derived, **given})) if callable(self.own) else self.own
        named = check_names(known, "The result of `steady_state`")
        return {name: as_floats(x, f"{name!r} from `steady_state`") for name, x in named.items()}


def exogenous(parameters: ModParameters) -> Exogenous:
    """Each varexo as a normal variable that is independent over time."""
    calibration = parameters.calibration
    names = tuple(calibration.means)
    n = len(names)
    pairs = [
        (sorted(map(names.index, pair)), x)
        for pair, x in calibration.covariance.items()
        if x is not ZERO
    ]
    roots = [*calibration.means.values(), *calibration.stderr.values(), *(x for _, x in pairs)]
    reads = [
        at.value for at in leaves(calibration.express(roots, parameters.abstract), "parameter")
    ]

    def processes(p: Period) -> dict[tuple[str, ...], AR1 | VAR1]:
        if reads:
            values: Floats = evaluate(calibration, roots, {name: p[name] for name in reads})
        else:
            values = np.array([root.number for root in roots])
        mean, stderr, covariances = values[:n], values[n : 2 * n], values[2 * n :]
        if not pairs:
            return {names: AR1(0.0, stderr, mean)}
        rows, columns = np.transpose([cell for cell, _ in pairs])
        upper = jnp.zeros((n, n)).at[rows, columns].set(covariances)
        cov = jnp.diag(stderr**2) + upper + upper.T
        return {names: VAR1(np.zeros((n, n)), cov, mean)}

    return Exogenous(processes if names else None, parameters.abstract)
