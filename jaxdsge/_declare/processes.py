"""Exogenous processes."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _lapack, _linalg, _markov, _unit_roots

from .._errors import ModelError, as_floats, concrete
from .._options import check_count, refuse_too_large
from .._pytree import pytree
from .._types import Floats
from .layout import Shape

__all__ = ["AR1", "VAR1", "MarkovChain", "Normal", "rouwenhorst", "tauchen"]

ROW_TOLERANCE = 1e-6
_MATRICES = 4  # of n × n numbers, that building a chain holds at once
_MOST_PERSISTENT = 1 - 2e-6  # a larger root would count as a unit root


Key = str | tuple[str, ...]  # under which a process is declared
# Pairs of an array that must be true, and the message for its first false entry.
Conditions = list[tuple[Floats, Callable[[int], str]]]


class Law(NamedTuple):
    """z' = mean + persistence (z - mean) + loading ε, with shapes (n,), (n, n) and (n, n)."""

    mean: Array
    persistence: Array
    loading: Array


class Process:
    """A law of motion that nothing in the model affects."""

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None or name != "initial":
                vars(self)[name] = as_floats(value, f"`{name}` of {type(self).__name__}")
        self._shape()
        known = concrete(self)
        if known is not None:
            for passed, message in known._conditions(np):
                if not np.all(passed):
                    raise ModelError(message(int(np.argmin(passed))))

    def _shape(self) -> Shape:
        """The shape of the variable. Raises if the fields' shapes disagree."""
        return ()

    def _conditions(self, xp: ModuleType) -> Conditions:
        """What must hold of the fields, computed by `xp`: NumPy or JAX's."""
        return []

    def _law(self) -> Law:
        raise NotImplementedError

    def _valid(self) -> Array:
        return jnp.stack([jnp.all(passed) for passed, _ in self._conditions(jnp)]).all()


@pytree
class AR1(Process):
    """z' = mean + rho (z - mean) + sigma ε, with ε standard normal.

    Array arguments give an array of independent processes.
    """

    rho: Any
    sigma: Any
    mean: Any = 0.0

    def _shape(self) -> Shape:
        shapes = self.rho.shape, self.sigma.shape, self.mean.shape
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise ModelError(f"AR1's rho, sigma and mean have unequal shapes: {shapes}.") from None

    def _conditions(self, xp: ModuleType) -> Conditions:
        finite = xp.isfinite(self.rho + self.sigma + self.mean)
        return [
            (finite, lambda _: "A process's rho, sigma and mean must be finite."),
            (self.sigma >= 0, lambda _: f"A process's sigma cannot be negative: {self.sigma}."),
        ]

    def _law(self) -> Law:
        mean, rho, sigma = (
            jnp.broadcast_to(x, self._shape()).ravel() for x in (self.mean, self.rho, self.sigma)
        )
        return Law(mean, jnp.diag(rho), jnp.diag(sigma))


@pytree
class Normal(Process):
    """z = sigma ε, with ε standard normal and independent over time."""

    sigma: Any

    def _shape(self) -> Shape:
        return self.sigma.shape

    def _conditions(self, xp: ModuleType) -> Conditions:
        return AR1(0.0, self.sigma)._conditions(xp)

    def _law(self) -> Law:
        return AR1(0.0, self.sigma)._law()


@pytree
class VAR1(Process):
    """z' = mean + matrix (z - mean) + u, with u normal and of covariance `cov`.

    Declare it under a tuple of n names, or under one name for an array (n,). The innovations are
    made independent by the Cholesky factor of `cov`, in that order.
    """

    matrix: Any
    cov: Any
    mean: Any = 0.0

    def _shape(self) -> Shape:
        side = self.matrix.shape[:1]
        if not side or self.matrix.shape != side * 2 or self.cov.shape != side * 2:
            raise ModelError(
                f"VAR1 needs a square matrix and a covariance of the same shape, not "
                f"{self.matrix.shape} and {self.cov.shape}."
            )
        if self.mean.shape not in ((), side):
            raise ModelError(f"VAR1's mean has shape {self.mean.shape}, not {side}.")
        return side

    def _conditions(self, xp: ModuleType) -> Conditions:
        spread = xp.sqrt(xp.abs(xp.diag(self.cov)))
        slack = np.finfo(self.cov.dtype).eps ** 0.4 * xp.outer(spread, spread)
        if xp is np:
            unit = np.where(spread > 0, spread, 1.0)
            correlation = np.nan_to_num(self.cov / np.outer(unit, unit))
            semidefinite = np.linalg.eigvalsh(correlation) >= -1e-7
        else:
            loading = _linalg.semidefinite_cholesky(self.cov)
            semidefinite = xp.abs(loading @ loading.T - self.cov) <= slack
        finite = xp.isfinite(self.matrix + self.cov + self.mean)
        return [
            (finite, lambda _: "VAR1's matrix, cov and mean must be finite."),
            (xp.abs(self.cov - self.cov.T) <= slack, lambda _: "VAR1's cov is not symmetric."),
            (semidefinite, lambda _: "VAR1's cov is not positive semidefinite."),
        ]

    def _law(self) -> Law:
        mean = jnp.broadcast_to(self.mean, self._shape())
        return Law(mean, self.matrix, _linalg.semidefinite_cholesky(jnp.asarray(self.cov)))


class Chain(NamedTuple):
    """A chain's values (n, k), transition (n, n), and first period's distribution (n,) or None."""

    values: Array
    transition: Array
    initial: Array | None


@pytree
class MarkovChain(Process):
    """A variable that takes `values[i]` in state i, and moves to j with `transition[i, j]`.

    Args:
        values: (n,), or (n, k) for an array or a tuple of k names.
        transition: (n, n). Rows are today's state and sum to one.
        initial: (n,), the distribution of the first period's state. By default the stationary one.
    """

    values: Any
    transition: Any
    initial: Any = None

    def _shape(self) -> Shape:
        side = self.values.shape[:1]
        if side in ((), (0,)) or self.transition.shape != side * 2:
            raise ModelError(
                f"A MarkovChain with values of shape {self.values.shape} needs one row and one "
                f"column of `transition` for each value, not shape {self.transition.shape}."
            )
        if self.initial is not None and self.initial.shape != side:
            raise ModelError(f"MarkovChain's initial has shape {self.initial.shape}, not {side}.")
        return self.values.shape[1:]

    def _conditions(self, xp: ModuleType) -> Conditions:
        sums = self.transition.sum(axis=1)
        conditions: Conditions = [
            (xp.isfinite(self.values), lambda _: "A MarkovChain's values must be finite."),
            (
                (self.transition >= -1e-14).all(axis=1),
                lambda row: f"Row {row} of a MarkovChain's transition has a negative or NaN entry.",
            ),
            (
                xp.abs(sums - 1) <= ROW_TOLERANCE,
                lambda row: (
                    f"Row {row} of a MarkovChain's transition sums to {sums[row]:.8g}, not one. "
                    "Rows are today's state; divide each by its sum if that is rounding."
                ),
            ),
        ]
        if self.initial is not None:
            proper = (self.initial >= 0) & (xp.abs(self.initial.sum() - 1) <= ROW_TOLERANCE)
            message = "A MarkovChain's initial must be probabilities that sum to one."
            conditions.append((proper, lambda _: message))
        return conditions

    def _chain(self) -> Chain:
        transition = jnp.asarray(self.transition)
        return Chain(
            jnp.reshape(self.values, (len(transition), -1)),
            transition / transition.sum(axis=1, keepdims=True),
            None if self.initial is None else jnp.asarray(self.initial) / self.initial.sum(),
        )

    def _law(self, stationary: bool = True) -> Law:
        """The autoregression with the chain's mean, variance and persistence.

        A chain that almost never moves, or that cycles, has a unit root and no innovation. If
        `stationary`, its persistence gives way a little so that its variance stays right.
        """
        values, transition, initial = self._chain()
        weights = _markov.stationary(transition, initial)
        mean = weights @ values
        gaps = values - mean
        weighted = weights[:, None] * gaps
        variance, lagged = gaps.T @ weighted, (transition @ gaps).T @ weighted
        if len(mean) == 1:
            persistence = lagged / jnp.where(variance > 0, variance, 1.0)
        else:
            persistence = lagged @ _lapack.pinv(variance, rtol=1e-12, hermitian=True)
        share: ArrayLike = 1.0
        if stationary:
            single = jnp.abs(persistence).max() <= _MOST_PERSISTENT
            stable = single if len(mean) == 1 else _unit_roots.dies_out(persistence)
            share = jnp.where(stable | ~_markov.is_unique(transition), 1.0, _MOST_PERSISTENT)
        persistence = persistence * share
        innovation = variance - share * persistence @ lagged.T
        return Law(mean, persistence, _linalg.semidefinite_cholesky(innovation))


def tauchen(ar1: AR1, n: int, width: ArrayLike = 3) -> MarkovChain:
    """A chain on n even points within `width` unconditional standard deviations of the mean.

    Tauchen (1986). It overstates the variance of a persistent process: `rouwenhorst` does not.
    """
    ar1 = _stationary_scalar(ar1, n, "tauchen")
    known = concrete(width)
    if known is not None and not known > 0:
        raise ModelError(f"tauchen's `width` must be positive, not {width}.")
    nodes, transition = _markov.tauchen(ar1.rho, n, as_floats(width, "`width`"))
    return MarkovChain(ar1.mean + ar1.sigma * nodes, transition)


def rouwenhorst(ar1: AR1, n: int) -> MarkovChain:
    """A chain on n even points with exactly the mean, variance and persistence of `ar1`."""
    ar1 = _stationary_scalar(ar1, n, "rouwenhorst")
    nodes, transition = _markov.rouwenhorst(ar1.rho, n)
    return MarkovChain(ar1.mean + ar1.sigma * nodes, transition)


def _stationary_scalar(process: AR1 | Normal, n: int, caller: str) -> AR1:
    check_count("n", n, least=2)
    refuse_too_large(f"A chain of {n:,} states", 8 * _MATRICES * int(n) ** 2, "Use a smaller `n`.")
    ar1 = AR1(0.0, process.sigma) if isinstance(process, Normal) else process
    if not isinstance(ar1, AR1) or ar1._shape():
        raise ModelError(f"{caller} takes one scalar AR1, not {process!r}.")
    rho = concrete(ar1.rho)
    if rho is not None and not abs(rho) < 1:
        raise ModelError(f"{caller} needs a stationary process, but rho is {rho}.")
    return ar1
