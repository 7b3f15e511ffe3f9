"""A model's parameters: defaults, overrides, and those that a closed form derives."""

from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, as_floats, concrete, unknown_name
from .._types import ByName, Numbers
from .layout import Shape, abstract_floats, entry_labels, shapes_of
from .views import Period, blame, check_names, parameter_view

ClosedForm = Callable[[Period], ByName] | ByName | None


def read_range(name: str, pair: Numbers) -> tuple[float, float]:
    """Check the (low, high) that `limits` gives for `name`."""
    ends = as_floats(pair, f"The limits of {name!r}")
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise ModelError(f"The limits of {name!r} must be (low, high), not {pair!r}.")
    return float(ends[0]), float(ends[1])


class Parameters:
    """The names and shapes of the parameters, and the user's closed-form steady state.

    Attributes:
        defaults: the parameters that a caller may override.
        returned: the shape of everything that the closed form returns.
        derived: those of its names that are parameters.
        limits: {name: (low, high)}, the closed range of each entry of some parameters.
    """

    limits: Mapping[str, tuple[float, float]] = {}

    def __init__(
        self, params: ByName | None, closed_form: ClosedForm = None, variables: Collection[str] = ()
    ) -> None:
        """Whatever `closed_form` returns that is not in `variables` is a derived parameter."""
        self.declared = {
            name: as_floats(value, f"Parameter {name!r}")
            for name, value in check_names(params, "`params`").items()
        }
        self._closed_form = closed_form
        self.returned: dict[str, Shape] = {}
        if closed_form is not None:
            with blame("steady_state"):
                jax.eval_shape(
                    lambda p: self.returned.update(shapes_of(self._call(p))), self.declared
                )
        self.derived = tuple(name for name in self.returned if name not in variables)
        self.defaults = {n: x for n, x in self.declared.items() if n not in self.derived}

    @property
    def abstract(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of all parameters, derived ones too, for `jax.eval_shape`."""
        shapes = shapes_of(self.defaults) | {name: self.returned[name] for name in self.derived}
        return abstract_floats(shapes)

    def exclude(self, variables: Collection[str]) -> None:
        """Note further names that are variables, and so not derived parameters."""
        self.derived = tuple(name for name in self.derived if name not in variables)

    def resolve(self, overrides: ByName | None) -> dict[str, Array]:
        """The defaults with `overrides` in place, after checking their names and shapes."""
        params = dict(self.defaults)
        for name, value in check_names(overrides, "`params`").items():
            self.check_free(name)
            params[name] = as_floats(value, f"Parameter {name!r}")
            given, needed = params[name].shape, self.defaults[name].shape
            if given != needed:
                advice = " To solve for many values, use jax.vmap." * (len(given) > len(needed))
                if len(given) == len(needed) == 1:
                    fault = "missing" if given < needed else "one too many"
                    advice = f" {name}[{min(given, needed)[0]}] is {fault}."
                raise ModelError(
                    f"Parameter {name!r} has shape {needed}, but was given shape {given}.{advice}"
                )
        if fault := self.beyond_limits(params):
            raise ModelError(fault)
        return params

    def set_limits(self, limits: Mapping[str, tuple[float, float]]) -> None:
        """Check and keep a declaration's {parameter: (low, high)}."""
        ranges = {}
        for name, pair in check_names(limits, "`limits`").items():
            self.check_free(name)
            ranges[name] = read_range(name, pair)
        self.limits = ranges
        self.resolve(None)

    def within_limits(self, params: Mapping[str, Array]) -> Array:
        """Whether all of `params` that have limits keep to them."""
        limited = [(x, *self.limits[name]) for name, x in params.items() if name in self.limits]
        return jnp.array([((x >= low) & (x <= high)).all() for x, low, high in limited], bool).all()

    def beyond_limits(self, params: Mapping[str, Array]) -> str:
        """The message for the first entry of `params` known to break its limits, or nothing."""
        for name, (low, high) in self.limits.items():
            value = concrete(params.get(name))
            if value is not None and (wrong := ~((value >= low) & (value <= high))).any():
                first = int(np.argmax(wrong))
                return (
                    f"Parameter {entry_labels(name, value.shape)[first]} is "
                    f"{value.flat[first]:.6g}, but must lie in [{low:g}, {high:g}]."
                )
        return ""

    def check_free(self, name: str) -> None:
        """Refuse a name that is not a parameter which a caller may set."""
        if name in self.derived:
            raise ModelError(
                f"Parameter {name!r} is derived from others by `steady_state`, so it cannot be "
                "set. Set those instead."
            )
        if name not in self.defaults:
            raise unknown_name(name, self.defaults, "parameter")

    def complete(self, params: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """All parameters, derived ones too, and the variables that the closed form gives."""
        free = {name: jnp.asarray(params[name]) for name in self.defaults}
        known = self._call(self.declared | free)
        derived = {name: jnp.asarray(known.pop(name)) for name in self.derived}
        return free | derived, known

    def _call(self, params: Mapping[str, Array]) -> dict[str, Array]:
        known = self._closed_form
        if callable(known):
            known = known(parameter_view(params))
        return {
            name: as_floats(value, f"{name!r} from `steady_state`")
            for name, value in check_names(known, "The result of `steady_state`").items()
        }


class WithDerived(Parameters):
    """`base`, and further parameters of these `shapes`, which `derive` computes from its own."""

    def __init__(
        self,
        base: Parameters,
        derive: Callable[[dict[str, Array]], dict[str, Array]],
        shapes: Mapping[str, Shape],
    ) -> None:
        vars(self).update(vars(base))
        self._base, self._derive = base, jax.jit(derive)
        self.returned, self.derived = base.returned | dict(shapes), (*base.derived, *shapes)

    def resolve(self, overrides: ByName | None) -> dict[str, Array]:
        return self._base.resolve(overrides)

    def complete(self, params: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        params, known = self._base.complete(params)
        return params | self._derive(params), known
