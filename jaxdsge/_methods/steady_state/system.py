"""The equations of a steady state, with the targets of a calibration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _implicit, _indexing, _lapack, _linalg, _newton

from ..._declare.flat import FlatModel
from ..._declare.functions import Combine, fischer_burmeister
from ..._declare.layout import Layout, join, shapes_of
from ..._declare.optimality import Optimality
from ..._declare.signature import Setting
from ..._declare.views import Period, blame, parameter_view, refuse_comparison
from ..._errors import ModelError

Target = Callable[[Period, Period], ArrayLike]
Targets = tuple[tuple[str, Target], ...]


class Inputs(NamedTuple):
    """The parameters, and any means of z (n_z,) that replace the declared ones."""

    params: dict[str, Array]
    means: Array | None = None


class Unknowns:
    """What a steady state is solved for: the free variables, then the calibrated parameters.

    A closed form assumes the declared means of z, so with `other_means` it pins nothing.
    """

    def __init__(self, flat: FlatModel, targets: Targets, other_means: bool) -> None:
        self.flat, self.targets = flat, targets
        self.pinned = () if other_means else flat.pinned
        pinned = set(map(flat.canonical, self.pinned))
        self.unpinned = flat.endogenous.select(set(flat.endogenous.names) - pinned)
        self.free = flat.variables.indices(self.unpinned.names)
        self.solved_for = Layout(shapes_of({n: flat.parameters.defaults[n] for n, _ in targets}))

    def setting(self, unknowns: Array, inputs: Inputs) -> Setting:
        count = len(self.free)
        setting = self.flat.setting(
            inputs.params | self.solved_for.unpack(unknowns[count:]), inputs.means
        )
        return self.with_free(setting, unknowns[:count])

    def with_free(self, setting: Setting, values: Array) -> Setting:
        """`setting` with these free variables. XLA would make a loop of `at[...].set`."""
        order = np.arange(len(setting.steady))
        order[self.free] = len(order) + np.arange(len(values))
        return setting._replace(steady=_indexing.pick(jnp.append(setting.steady, values), order))


def miss(name: str, target: Target, steady: Period, params: dict[str, Array]) -> Array:
    """By how much the `steady` state misses the `target` for the parameter `name`."""
    with blame(f"the target for {name}"):
        gap = jnp.asarray(target(steady, parameter_view(params)))
    refuse_comparison(gap, f"The target for {name!r}")
    if gap.size != params[name].size:
        raise ModelError(
            f"Parameter {name!r} has shape {params[name].shape}, but its target has shape "
            f"{gap.shape}."
        )
    return gap


class SteadyStateSystem(Unknowns):
    """F(x, x, x) = 0 and the targets.

    If `other_means` release a unit root that the closed form pinned, the nearest steady state will
    do.
    """

    def __init__(self, flat: FlatModel, targets: Targets, other_means: bool) -> None:
        super().__init__(flat, targets, other_means)
        released = self.pinned != flat.pinned
        self.keeps_continuum = flat.keeps_continuum or released
        self.on_continuum = flat.on_continuum or released
        # The closed form repeats the means of these.
        self.restated = flat.exogenous.layout.select(map(flat.canonical, self.pinned))
        self.discount_varies = (
            isinstance(flat, Optimality) and flat.problem.objective.discount_varies
        )

    @property
    def multipliers(self) -> np.ndarray | None:
        """Which unknowns are multipliers, if any are."""
        indices = self.unpinned.indices(n for n in self.flat.multipliers if n in self.unpinned)
        count = self.unpinned.size + self.solved_for.size
        return np.isin(np.arange(count), indices) if len(indices) else None

    @property
    def equation_labels(self) -> list[str]:
        return [
            *(f"equation {label!r}" for label in self.flat.equations.labels),
            *(f"equation {label!r}" for label in self.flat.static_equations),
            *(f"the mean of exogenous {label!r}" for label in self.restated.labels),
            *(f"the target for {label!r}" for label in self.solved_for.labels),
        ]

    def residuals(self, unknowns: Array, inputs: Inputs) -> Array:
        setting = self.setting(unknowns, inputs)
        return self._evaluate(setting.steady, setting, jnp.minimum)

    def nearest_the_guess(self, root: Array, inputs: Inputs) -> Array:
        """`root`, with a derivative that follows the guess wherever the equations leave it free."""

        def drift(inputs: Inputs) -> Array:
            guess = self.flat.complete_guess(self.flat.setting(*inputs))[self.free]
            return jnp.pad(guess - lax.stop_gradient(guess), (0, self.solved_for.size))

        def residuals(unknowns: Array, inputs: Inputs) -> Array:
            return self.residuals(unknowns + drift(inputs), inputs)

        def least_change(times: Callable, rhs: Array, root: Array, inputs: Inputs) -> Array:
            at, fixed = lax.stop_gradient((root, inputs))
            size = jnp.where(jnp.abs(at) > 1e-8, jnp.abs(at), 1.0)
            local = self.linearize(at, fixed, self.flat.setting(*fixed))
            scale = _linalg.reciprocal(local.magnitude @ size + local.offset)
            jacobian = scale[:, None] * jax.jacfwd(times)(root) * size
            # A corner entry of one makes the cut-off absolute, even if every slope is noise.
            padded = jnp.pad(jacobian, ((0, 1), (0, 1))).at[-1, -1].set(1.0)
            inverse = _lapack.pinv(padded, float(jnp.finfo(root.dtype).eps) ** 0.7)[:-1, :-1]
            return size * (inverse @ (scale * rhs))

        return _implicit.implicit(residuals, root, inputs, least_change) + drift(inputs)

    def _evaluate(self, now: Array, setting: Setting, combine: Combine) -> Array:
        """The residuals with `now` today, and `setting.steady` at every other date."""
        flat, other = self.flat, setting.steady
        parts = [
            flat.perfect_foresight_residuals(
                other[flat.states], now, other, setting, combine=combine
            )
        ]
        if flat.static_equations:
            parts.append(flat.static_residuals(now, setting))
        entries = flat.exogenous.layout.indices(self.restated.names)
        if len(entries):
            parts.append(now[flat.n_y + entries] - setting.shocks.mean[entries])
        steady = Period(flat.named(now) | setting.params, "ss")
        parts += [miss(name, target, steady, setting.params) for name, target in self.targets]
        return join(parts)

    def linearize(self, unknowns: Array, inputs: Inputs, given: Setting) -> _newton.Linearization:
        """Differentiate today and other dates apart: under a unit root their sum is only noise.

        `given` is the setting at `inputs`, which stands throughout a search without targets.
        """
        count, n_x = len(self.free), len(given.steady)
        combine = fischer_burmeister if self.flat.complements else jnp.minimum

        def shifted(shifts: Array) -> tuple[Array, tuple[Array, Array]]:
            today, other, calibrated = jnp.split(shifts, [n_x, 2 * n_x])
            if self.targets:
                moved = join([unknowns[:count], unknowns[count:] + calibrated])
                setting = self.setting(moved, inputs)
            else:
                setting = self.with_free(given, unknowns)
            x = setting.steady
            value = self._evaluate(x + today, setting._replace(steady=x + other), combine)
            return value, (value, x)

        zeros = jnp.zeros(2 * n_x + self.solved_for.size, given.steady.dtype)
        slopes, (value, x) = jax.jacfwd(shifted, has_aux=True)(zeros)
        today, other, calibrated = jnp.split(slopes, [n_x, 2 * n_x], axis=1)
        magnitude = jnp.nan_to_num(jnp.abs(today) + jnp.abs(other), posinf=0.0)
        held = ~np.isin(np.arange(n_x), self.free)
        return _newton.Linearization(
            value,
            jnp.hstack([(today + other)[:, self.free], calibrated]),
            jnp.hstack([magnitude[:, self.free], jnp.abs(calibrated)]),
            magnitude @ jnp.where(held, jnp.where(jnp.abs(x) < 1e-13, 1e-3, jnp.abs(x)), 0.0),
        )
