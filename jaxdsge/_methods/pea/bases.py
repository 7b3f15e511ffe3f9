"""The regressors: polynomials in the states, or the last hidden layer of a neural network."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _polynomials, _random

from ..._pytree import pytree, static

if TYPE_CHECKING:
    from optax import OptState, Params

_CHEBYSHEV_WIDTH = 3.5  # standard deviations that map to [-1, 1]
_TRAINING_STEPS, _BATCH = 2000, 256

_exponents = functools.lru_cache(maxsize=16)(_polynomials.complete_exponents)


@pytree
class Polynomials:
    """The complete polynomials of a `family` up to a total `degree`."""

    family: str = static()
    degree: int = static()

    def __call__(self, x: Array) -> Array:
        """The terms at the states `x` (d,), which are in standard deviations."""
        width = _CHEBYSHEV_WIDTH if self.family == "chebyshev" else 1.0
        return _polynomials.basis(self.family, _exponents(len(x), self.degree), x / width)


@pytree
class Network:
    """A constant, the states, and the units of the second of two tanh layers.

    Duffy and McNelis (2001), "Approximating and simulating the stochastic growth model".
    """

    first: Array  # (1 + d, width)
    second: Array  # (1 + width, width)

    @classmethod
    def random(cls, key: Array, dimensions: int, width: int) -> "Network":
        """Weights small enough that the units are smooth over a few standard deviations."""
        weights = _random.normal(key, 0, 2 + dimensions + width, width)
        first, second = jnp.split(weights, [1 + dimensions])
        return cls(0.4 * first / len(first) ** 0.5, second / len(second) ** 0.5)

    def __call__(self, x: Array) -> Array:
        hidden = jnp.tanh(self.first[0] + x @ self.first[1:])
        last = jnp.tanh(self.second[0] + hidden @ self.second[1:])
        return jnp.concatenate([jnp.ones(1, x.dtype), x, last])

    def trained(self, x: Array, regime: Array, targets: Array, readout: Array) -> "Network":
        """The network after Adam has fitted `targets` (n, n_w) at `x` (n, d) and `regime` (n,).

        `readout` gives only the shape of the output layer, which a regression then replaces.
        """
        import optax

        targets = targets - targets.mean(axis=0)
        targets = targets / jnp.maximum(targets.std(axis=0), jnp.finfo(x.dtype).eps ** 0.5)
        optimizer = optax.adam(optax.cosine_decay_schedule(0.01, _TRAINING_STEPS, 0.01))
        stride = -(-len(x) // _BATCH)

        def loss(weights: tuple[Network, Array], rows: Array) -> Array:
            fitted = combine(jax.vmap(weights[0])(x[rows]), regime[rows], weights[1])
            return ((fitted - targets[rows]) ** 2).mean()

        def step(count: Array, carry: tuple["Params", "OptState"]) -> tuple["Params", "OptState"]:
            weights, state = carry
            rows = (count + stride * jnp.arange(min(len(x), _BATCH))) % len(x)
            updates, state = optimizer.update(jax.grad(loss)(weights, rows), state)
            return optax.apply_updates(weights, updates), state

        weights = self, jnp.zeros_like(readout)
        return lax.fori_loop(0, _TRAINING_STEPS, step, (weights, optimizer.init(weights)))[0][0]


def combine(terms: Array, regime: Array, coefficients: Array) -> Array:
    """`terms` (..., k) times the `coefficients` (regimes, k, n_w) of each one's `regime` (...)."""
    if len(coefficients) == 1:
        return terms @ coefficients[0]
    return (terms[..., None] * coefficients[regime]).sum(axis=-2)
