"""How long households live, and how fast their number grows."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, as_floats, concrete
from .._types import Floats, Numbers
from .views import Period, blame, parameter_view

AgeProfile = Numbers | str | Callable[[Period], Numbers]


class Demography:
    """Survival and growth by age. `reads` holds the parameters that they depend on."""

    def __init__(
        self,
        ages: int,
        survival: AgeProfile | None,
        growth: AgeProfile | None,
        params: Mapping[str, jax.ShapeDtypeStruct],
    ) -> None:
        self.ages, self.reads = ages, set[str]()
        self._declared = {
            "survival": 1.0 if survival is None else survival,
            "growth": 0.0 if growth is None else growth,
        }
        for name, declared in self._declared.items():
            with blame(name):
                jax.eval_shape(lambda p, name=name: self._by_age(name, p), dict(params))
            if not callable(declared) and not isinstance(declared, str):
                self._refuse(name, concrete(self._by_age(name, {})))

    def _by_age(self, name: str, params: Mapping[str, Array]) -> Floats:
        """One entry for each step from an age to the next, (ages - 1,)."""
        declared, p = self._declared[name], parameter_view(params, self.reads)
        if isinstance(declared, str):
            declared = p[declared]
        values = as_floats(declared(p) if callable(declared) else declared, f"`{name}`")
        if values.shape not in ((), (self.ages - 1,), (self.ages,)):
            missing = values.ndim == 1 and len(values) < self.ages
            detail = f", so it has no entry for age {len(values)}" if missing else ""
            raise ModelError(
                f"`{name}` has shape {values.shape}{detail}. With {self.ages} ages it must be a "
                f"number, or have {self.ages - 1} entries: entry j leads from age j to j + 1."
            )
        return values[: self.ages - 1] if values.shape else values + np.zeros(self.ages - 1)

    def survival(self, params: Mapping[str, Array]) -> Array:
        """The probability of reaching the next age, (ages,). The last is zero."""
        return jnp.append(self._by_age("survival", params), 0.0)

    def growth(self, params: Mapping[str, Array]) -> Array:
        """How far the cohort one age younger exceeded each at birth, (ages,). The first is zero."""
        return jnp.append(0.0, self._by_age("growth", params))

    def valid(self, params: Mapping[str, Array]) -> Array:
        """Whether survival is a probability and growth is above -1."""
        checks = [_proper(name, self._by_age(name, params)).all() for name in self._declared]
        return jnp.array(checks).all()

    def check(self, params: Mapping[str, Array]) -> None:
        """Raise the reason why `valid` is false at these concrete parameters, if it is."""
        for name in self._declared:
            self._refuse(name, np.asarray(self._by_age(name, params)))

    def _refuse(self, name: str, values: np.ndarray | None) -> None:
        if values is not None and not _proper(name, values).all():
            age = int(np.argmin(_proper(name, values)))
            rule = "lie in [0, 1]" if name == "survival" else "be finite and above -1"
            raise ModelError(f"`{name}` is {values[age]:.6g} at age {age}, but must {rule}.")


def _proper(name: str, values: Floats) -> Floats:
    if name == "survival":
        return (values >= 0) & (values <= 1)
    return (values > -1) & (values < np.inf)
