"""Prior distributions, given as economists give them: by mean and standard deviation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._errors import ModelError, unknown_name

__all__ = ["Prior"]


class _Law(NamedTuple):
    """A log density, and the same distribution as SciPy names it: shapes, location and scale."""

    density: Callable[[Array], Array]
    name: str
    arguments: tuple[float, ...]


@dataclass(frozen=True)
class Prior:
    """A prior with this `mean` and `std`. Called on a value, it gives the log density.

    `family` is "normal", "beta", "gamma", "inverse_gamma", "root_inverse_gamma", "weibull" or
    "uniform". The square of a "root_inverse_gamma" is inverse gamma: it is the usual prior of
    a shock's size, and Dynare's `inv_gamma_pdf`. Both inverse gammas take an infinite `std`.

    `low` moves the origin of a family of positive numbers, and with `high` it stretches a beta.
    A uniform takes either pair of arguments. A normal is cut off there, and not rescaled.
    """

    family: str
    mean: float = math.nan
    std: float = math.nan
    low: float = field(default=math.nan, kw_only=True)
    high: float = field(default=math.nan, kw_only=True)
    _law: _Law = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.family not in _FAMILIES:
            raise unknown_name(self.family, _FAMILIES, "family of priors")
        build, usual_low, usual_high = _FAMILIES[self.family]
        mean, std, low, high = map(float, (self.mean, self.std, self.low, self.high))
        if self.family == "uniform":
            if math.isnan(low + high):
                low, high = mean - math.sqrt(3) * std, mean + math.sqrt(3) * std
            mean, std = (low + high) / 2, (high - low) / math.sqrt(12)
        low, high = usual_low if math.isnan(low) else low, usual_high if math.isnan(high) else high
        if not (low < mean < high and std > 0 and (std < math.inf or "inverse" in self.family)):
            raise ModelError(
                f"A {self.family} prior needs a mean between {low:g} and {high:g} and a positive, "
                f"finite std, not {mean:g} and {std:g}."
            )
        law = build(mean, std, low, high)
        for name, value in {"mean": mean, "std": std, "low": low, "high": high}.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_law", law)

    def _holds(self, value: ArrayLike) -> bool:
        """Whether a known `value` lies in the support, or at its edge."""
        return bool(np.all((self.low <= np.asarray(value)) & (np.asarray(value) <= self.high)))

    def __call__(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        outside = (value <= self.low) | (value >= self.high)
        return jnp.where(outside, -jnp.inf, self._law.density(jnp.where(outside, self.mean, value)))


def quantile(prior: Prior, shares: float | np.ndarray) -> np.ndarray:
    """The values below which `prior` has these `shares` of its mass, before a normal is cut off."""
    from scipy import stats

    return getattr(stats, prior._law.name).ppf(shares, *prior._law.arguments)


def _normal(mean: float, std: float, low: float, high: float) -> _Law:
    norm = math.log(std * math.sqrt(2 * math.pi))
    return _Law(lambda x: -(((x - mean) / std) ** 2) / 2 - norm, "norm", (mean, std))


def _uniform(mean: float, std: float, low: float, high: float) -> _Law:
    return _Law(lambda x: 0 * x - math.log(high - low), "uniform", (low, high - low))


def _beta(mean: float, std: float, low: float, high: float) -> _Law:
    widest = math.sqrt((mean - low) * (high - mean))
    if std >= widest:
        raise ModelError(f"A beta prior with mean {mean:g} needs a std below {widest:g}.")
    total = (widest / std) ** 2 - 1
    a, b = total * (mean - low) / (high - low), total * (high - mean) / (high - low)
    norm = math.lgamma(a) + math.lgamma(b) - math.lgamma(total) + (total - 1) * math.log(high - low)

    def density(x: Array) -> Array:
        return (a - 1) * jnp.log(x - low) + (b - 1) * jnp.log(high - x) - norm

    return _Law(density, "beta", (a, b, low, high - low))


def _generalised_gamma(shape: float, scale: float, power: float, low: float) -> _Law:
    """The density of x when ((x - low) / scale)^power is a standard gamma of this `shape`."""
    norm = math.lgamma(shape) + math.log(scale / abs(power))

    def density(x: Array) -> Array:
        x = (x - low) / scale
        return (shape * power - 1) * jnp.log(x) - x**power - norm

    return _Law(density, "gengamma", (shape, power, low, scale))


def _gamma(mean: float, std: float, low: float, high: float) -> _Law:
    return _generalised_gamma(((mean - low) / std) ** 2, std**2 / (mean - low), 1, low)


def _inverse_gamma(mean: float, std: float, low: float, high: float) -> _Law:
    shape = 2 + ((mean - low) / std) ** 2
    return _generalised_gamma(shape, (mean - low) * (shape - 1), -1, low)


def _root_inverse_gamma(mean: float, std: float, low: float, high: float) -> _Law:
    def log_mean(shape: float) -> float:
        return math.lgamma(shape - 0.5) - math.lgamma(shape)

    excess = _match_spread(lambda x: -math.log(x) - 2 * log_mean(1 + x), std / (mean - low))
    return _generalised_gamma(1 + excess, (mean - low) / math.exp(log_mean(1 + excess)), -2, low)


def _weibull(mean: float, std: float, low: float, high: float) -> _Law:
    power = _match_spread(
        lambda x: math.lgamma(1 + 2 / x) - 2 * math.lgamma(1 + 1 / x), std / (mean - low)
    )
    return _generalised_gamma(1, (mean - low) / math.gamma(1 + 1 / power), power, low)


def _match_spread(log_ratio: Callable[[float], float], spread: float) -> float:
    """The shape at which the falling `log_ratio`, log(E x² / (E x)²), has this std / mean.

    It bisects in Python's floats, since `bisect` would take 50 ms to compile for each prior.
    """
    low, high = 1e-15, 1e6
    for _ in range(70):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if log_ratio(middle) > math.log1p(spread**2) else (low, middle)
    return low


_FAMILIES = {
    "normal": (_normal, -math.inf, math.inf),
    "beta": (_beta, 0.0, 1.0),
    "gamma": (_gamma, 0.0, math.inf),
    "inverse_gamma": (_inverse_gamma, 0.0, math.inf),
    "root_inverse_gamma": (_root_inverse_gamma, 0.0, math.inf),
    "weibull": (_weibull, 0.0, math.inf),
    "uniform": (_uniform, -math.inf, math.inf),
}
