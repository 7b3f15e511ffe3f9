"""The parameters to estimate: their bounds, their priors, and coordinates free of bounds."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._declare.layout import Layout
from ..._errors import ModelError, unknown_name
from ..._types import Floats, Numbers
from .priors import Prior

Ends = tuple[Numbers | None, Numbers | None]  # (low, high), with None for no bound
Free = Mapping[str, Ends | None] | Collection[str]
Priors = Mapping[str, Prior | Callable[[Array], Array]]

NOISE = "noise."  # the start of the name of a measurement error's standard deviation


class Box(NamedTuple):
    """Bounds (n,) on x, and the coordinates v in which a sampler moves freely.

    Between two bounds v is a logit, beside one a log, and without any x itself.
    """

    low: Array | np.ndarray
    high: Array | np.ndarray

    @staticmethod
    def endless(size: int) -> "Box":
        return Box(np.full(size, -np.inf), np.full(size, np.inf))

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """Which bounds are finite, and the bounds with zero for the others."""
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return below, above, jnp.where(below, self.low, 0.0), jnp.where(above, self.high, 0.0)

    def values(self, v: Array) -> Array:
        """x at v (..., n)."""
        below, above, low, high = self._ends()
        gap = jnp.exp(jnp.where(below == above, 0.0, jnp.where(below, v, -v)))
        bounded = [low + (high - low) * jax.nn.sigmoid(v), low + gap, high - gap]
        return jnp.select([below & above, below, above], bounded, v)

    def coordinates(self, x: Array) -> Array:
        """v at x."""
        below, above, low, high = self._ends()
        ratio = jnp.where(below, x - low, 1.0) / jnp.where(above, high - x, 1.0)
        return jnp.where(below | above, jnp.log(ratio), x)

    def slopes(self, x: Array) -> Array:
        """dx/dv at x."""
        below, above, low, high = self._ends()
        room = jnp.where(below, x - low, 1.0) * jnp.where(above, high - x, 1.0)
        return room / jnp.where(below & above, high - low, 1.0)


@dataclass(frozen=True)
class Unknowns:
    """A vector x (n,) between `low` and `high`, as a smooth function of an unbounded u.

    Between two bounds u is a logit, beside one a log, and without any an inverse sinh, so that
    a unit of u is a large change whatever the parameter's scale.
    """

    layout: Layout
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def _kinds(self) -> list[np.ndarray]:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        return [below & above, below, above]

    @property
    def _scale(self) -> np.ndarray:
        return np.where(self.start == 0, 0.1, np.abs(self.start))

    @np.errstate(all="ignore")
    def values(self, u: np.ndarray) -> np.ndarray:
        """x at u (..., n)."""
        share = (self.high - self.low) / (1 + np.exp(-u))
        bounded = [self.low + share, self.low + np.exp(u), self.high - np.exp(-u)]
        return np.select(self._kinds(), bounded, self.start + self._scale * np.sinh(u))

    @np.errstate(all="ignore")
    def slopes(self, u: np.ndarray) -> np.ndarray:
        """dx/du."""
        bounded = [(self.high - self.low) / (2 + 2 * np.cosh(u)), np.exp(u), np.exp(-u)]
        return np.select(self._kinds(), bounded, self._scale * np.cosh(u))

    @property
    @np.errstate(all="ignore")
    def origin(self) -> np.ndarray:
        """The u of `start`."""
        below, above = np.log(self.start - self.low), np.log(self.high - self.start)
        return np.select(self._kinds(), [below - above, below, -above], 0.0)

    def nearing_bound(self, u: np.ndarray) -> np.ndarray:
        """-1 or 1 where u is far closer to the lower or upper bound than the start was, else 0."""
        x, near = self.values(u), 2e-3 * np.minimum(self.start - self.low, self.high - self.start)
        return (self.high - x < near).astype(int) - (x - self.low < near)


def read_priors(priors: Priors, free: Collection[str]) -> dict[str, Callable]:
    """{name: log density}. An object with a `log_prob`, as in NumPyro, stands for that."""
    if not isinstance(priors, Mapping):
        raise ModelError(f"`priors` must be {{name: jd.Prior(...)}}, not {priors!r}.")
    densities: dict = {name: getattr(prior, "log_prob", prior) for name, prior in priors.items()}
    for name, density in densities.items():
        if name not in free:
            raise unknown_name(name, free, "free parameter in `priors`:")
        if not callable(density):
            raise ModelError(
                f"The prior of {name!r} must be a jd.Prior or a function that gives the log "
                f"density, not {density!r}."
            )
    return densities


def read_free(free: Free | None) -> dict[str, Ends | None]:
    """{name: bounds} from that or from a list of names."""
    if isinstance(free, str):
        free = [free]
    if not isinstance(free, Collection) or not free:
        raise ModelError(
            f'`free` must name the parameters to estimate, as in {{"rho": (0, 1)}}, not {free!r}.'
        )
    return dict(free) if isinstance(free, Mapping) else dict.fromkeys(free)


def read_unknowns(
    free: Mapping[str, Ends | None],
    starts: Mapping[str, Floats],
    priors: Mapping[str, Callable],
    params: Collection[str],
) -> Unknowns:
    """Check each start against its bounds, which a prior's support narrows.

    A name that is not among the `params` is a measurement error, by default a positive one.
    """
    rows = []
    for name, bounds in free.items():
        start = np.asarray(starts[name], float)
        low, high = _read_bounds(
            name, bounds or (None if name in params else (0, None)), start.shape
        )
        if isinstance(prior := priors.get(name), Prior):
            low, high = np.maximum(low, prior.low), np.minimum(high, prior.high)
        span = f"({low.max():g}, {high.min():g})"
        if not (low < high).all():
            raise ModelError(f"The bounds of {name!r} leave no room: {span}.")
        if not ((low <= start) & (start <= high) & np.isfinite(start)).all():
            raise ModelError(
                f"{name!r} starts at {start}, outside its bounds {span}. Widen them, or set "
                f"another start with `{'noise' if name.startswith(NOISE) else 'params'}`."
            )
        margin = 0.01 * np.minimum(high - low, np.maximum(np.abs(start), 1.0))
        start = start + margin * (start == low) - margin * (start == high)
        rows.append(np.stack([start, low, high]).reshape(3, -1))
    layout = Layout({name: np.shape(starts[name]) for name in free})
    return Unknowns(layout, *np.concatenate(rows, axis=1))


def _read_bounds(
    name: str, bounds: Ends | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        return np.full(shape, low, float), np.full(shape, high, float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {name!r} must be (low, high), with None for no bound, not {bounds!r}."
        ) from None
