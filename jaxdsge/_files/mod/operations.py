"""The arithmetic that expressions may use, once for NumPy and once for JAX."""

import math
import operator
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _switches


class Operation(NamedTuple):
    arity: int
    numpy: Callable[..., np.ndarray]
    jax: Callable[..., Array]


def _elementwise(function: Callable[[float], float]) -> Callable[..., np.ndarray]:
    def guarded(x: float) -> float:
        try:
            return function(x)
        except (ValueError, OverflowError):
            return math.nan

    return np.vectorize(guarded, otypes=[float])


def _comparison(test: Callable[..., np.ndarray]) -> Operation:
    return Operation(2, lambda a, b: test(a, b) * 1.0, lambda a, b: jnp.where(test(a, b), 1.0, 0.0))


def _power(base: Array, exponent: Array | float) -> Array:
    """A whole exponent multiplies, which has every derivative at zero and is much faster."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return lax.integer_pow(base, int(exponent))
    return _real_power(base, exponent)


@jax.jit
def _real_power(base: Array, exponent: Array) -> Array:
    """As in Dynare, an exponent that happens to be whole allows a zero or negative base."""
    fixed = lax.stop_gradient(exponent)
    whole, negative = fixed == jnp.floor(fixed), base < 0
    low = (base == 0) & ((fixed == 0) | (fixed == 1) | (fixed == 2))
    sign = jnp.where(
        negative, jnp.where(whole, 1 - 2 * (fixed - 2 * jnp.floor(fixed / 2)), jnp.nan), 1.0
    )
    general = sign * jnp.where(low, 1.0, jnp.where(negative, -base, base)) ** exponent
    return jnp.where(
        low, jnp.where(fixed == 0, 1.0, base * jnp.where(fixed == 1, 1.0, base)), general
    )


def _normal_quantile(x: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * x - 1)


_SHARED = (
    "negative exp log log10 log2 log1p expm1 sqrt cbrt sign floor ceil trunc "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
)

# At a kink Dynare gives `abs` the slope 0, and `max` and `min` that of their first argument.
OPERATIONS: dict[str, Operation] = {
    **{name: Operation(1, getattr(np, name), getattr(jnp, name)) for name in _SHARED.split()},
    "+": Operation(2, np.add, operator.add),
    "-": Operation(2, np.subtract, operator.sub),
    "*": Operation(2, np.multiply, operator.mul),
    "/": Operation(2, np.divide, operator.truediv),
    "^": Operation(2, np.power, _power),
    "<": _comparison(operator.lt),
    ">": _comparison(operator.gt),
    "<=": _comparison(operator.le),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "abs": Operation(1, np.abs, lambda x: x * jnp.sign(x)),
    "max": Operation(2, np.maximum, lambda a, b: jnp.where((b > a) | (b != b), b, a)),
    "min": Operation(2, np.minimum, lambda a, b: jnp.where((b < a) | (b != b), b, a)),
    "regime": Operation(2, lambda bind, relax: np.zeros_like(bind), _switches.regime),
    "erf": Operation(1, _elementwise(math.erf), lax.erf),
    "erfc": Operation(1, _elementwise(math.erfc), lax.erfc),
    "gammaln": Operation(1, _elementwise(math.lgamma), lax.lgamma),
    "norminv": Operation(1, _elementwise(statistics.NormalDist().inv_cdf), _normal_quantile),
}
