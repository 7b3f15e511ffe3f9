"""The ranges in which a model's variables make sense, such as positive consumption."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .layout import Layout
from .parameters import read_range

# Distances from a limit, as shares of the variable's guess.
_TOUCHING, _NEAR = 1e-12, 0.05


class Tightest(NamedTuple):
    """The entry of y, or of a path of y, with the least `room` inside its limits."""

    room: Array
    position: Array
    value: Array

    @property
    def inside(self) -> Array:
        return ~(self.room <= _TOUCHING)


class VariableLimits:
    """An open range for each entry of some variables. They check a result and do not steer it."""

    def __init__(
        self, declared: Mapping[str, tuple[float, float]], variables: Layout, guess: np.ndarray
    ) -> None:
        self._limited = variables.select(declared)
        self._indices = variables.indices(self._limited.names)
        self._ranges = np.zeros((len(self._indices), 2))
        for name, pair in declared.items():
            self._ranges[self._limited.slices[name]] = read_range(name, pair)
        self._unit = np.where(guess == 0, 1.0, np.abs(guess))[self._indices]

    def tightest(self, y: Array) -> Tightest:
        """Of y (n_y,) or (periods, n_y). NaN counts as inside."""
        if not self._limited.size:
            return Tightest(jnp.array(jnp.inf), jnp.int32(0), jnp.zeros(()))
        values = lax.stop_gradient(y)[..., self._indices]
        room = jnp.minimum(values - self._ranges[:, 0], self._ranges[:, 1] - values) / self._unit
        room = jnp.where(jnp.isnan(room), jnp.inf, room).ravel()
        return Tightest(room.min(), room.argmin().astype(jnp.int32), values.ravel()[room.argmin()])

    def explain(self, tightest: Tightest, dated: bool = False) -> str:
        """A sentence on a concrete entry that is near its limit or beyond it, or nothing."""
        if tightest.room > _NEAR:
            return ""
        period, entry = divmod(int(tightest.position), self._limited.size)
        label, (low, high) = self._limited.labels[entry], self._ranges[entry]
        return (
            f"There may be no feasible {label}{f' in period {period}' * dated}: the search ended "
            f"with it at {tightest.value:.3g}, and it must lie strictly between {low:g} and "
            f"{high:g}. Check what it has to draw on."
        )
