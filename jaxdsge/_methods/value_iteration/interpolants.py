"""The continuation value between the points of the interpolated states, from its table."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _indexing, _interpolate, _lagrange, _polynomials

from .continuation import Continuation, Stencil, tensor_terms
from .period_return import Payoff, PeriodReturn, Scalars

# A higher degree magnifies the error of the fit too much beyond the grid.
_MOST_DEGREE = 5


class Interpolant:
    """A tensor product of cubic splines, or of straight lines."""

    def __init__(self, period: PeriodReturn) -> None:
        self.period, self.roles = period, period.roles
        self.fitters = _interpolate.fitters(period.knots, "cubic") if self.roles.cubic else ()

    def fit(self, table: Array) -> Array:
        """Coefficients (rows × indexed, ...) along the interpolated axes of `table` (rows, own)."""
        table = table.reshape(-1, *self.roles.shape(self.roles.interpolated))
        if not self.roles.cubic:
            return table
        return jnp.moveaxis(_interpolate.refit(self.fitters, jnp.moveaxis(table, 0, -1)), -1, 0)

    def stencils(self, now: Scalars) -> list[Stencil]:
        """Where `read` finds tomorrow's own state among the coefficients."""
        return next_stencils(self.period, now)

    def later(
        self, continuation: Continuation, coefficients: Array, successor: Array
    ) -> Callable[[Payoff], Array]:
        """The discounted value of the state to which some choices lead."""

        def of(payoff: Payoff) -> Array:
            value = self.read(coefficients, successor, self.stencils(payoff.now))
            return continuation.discounted(payoff.discount, value)

        return of

    def read(self, coefficients: Array, successor: Array, stencils: list[Stencil]) -> Array:
        return read(coefficients, successor, stencils)


class CompletePolynomial(Interpolant):
    """A least-squares fit on evenly spaced grids, which also holds beyond their ends.

    A linear law of motion maps the polynomials of one total degree into themselves, so iterating
    stays stable where it carries the corners of the grid far outside. A tensor product blows up
    there. Judd (1998), Numerical Methods in Economics, sections 6.12 and 12.8.
    """

    def __init__(self, period: PeriodReturn) -> None:
        self.period, self.roles = period, period.roles
        shape = self.roles.shape(self.roles.interpolated)
        degree = min(min(shape) - 1, _MOST_DEGREE)
        self.exponents = _polynomials.complete_exponents(len(shape), degree)
        nodes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
        terms = (np.stack(nodes, -1).reshape(-1, 1, len(shape)) ** self.exponents).prod(axis=-1)
        self.projection = np.linalg.pinv(terms).T.astype(period.dtype)

    def fit(self, table: Array) -> Array:
        return table @ self.projection

    def stencils(self, now: Scalars) -> list[Stencil]:
        low, high = self.period.ends
        x = 2 * (self.period.next_state(now) - low) / (high - low) - 1
        return [(jnp.int32(0), _polynomials.basis("monomial", self.exponents, x))]

    def read(self, coefficients: Array, successor: Array, stencils: list[Stencil]) -> Array:
        return (_indexing.pick(coefficients, successor) * stencils[0][1]).sum()


def interpolant_of(period: PeriodReturn) -> Interpolant:
    return CompletePolynomial(period) if period.roles.polynomial else Interpolant(period)


def next_stencils(period: PeriodReturn, now: Scalars) -> list[Stencil]:
    """Where tomorrow's own state reads the coefficients, along each interpolated axis."""
    roles = period.roles
    pairs = zip(period.knots, (now[entry] for entry in roles.interpolated), strict=True)
    if roles.free and not roles.cubic:
        return [_lagrange.rounded(grid, x, period.eps**0.25) for grid, x in pairs]
    return [
        _interpolate.stencil(grid, x, "cubic" if roles.cubic else "linear") for grid, x in pairs
    ]


def read(coefficients: Array, successor: Array, stencils: list[Stencil]) -> Array:
    """The interpolant at the first index `successor` of `Interpolant.fit`'s coefficients."""
    shape = coefficients.shape[1:]
    if len(stencils) <= 2:
        terms = tensor_terms(successor * math.prod(shape), stencils, shape)
        parts = [weight * _indexing.pick(coefficients.ravel(), index) for index, weight in terms]
        return sum(parts[1:], parts[0])
    starts, sizes = [start for start, _ in stencils], [len(w) for _, w in stencils]
    block = lax.dynamic_slice(coefficients, [successor, *starts], [1, *sizes])[0]
    for _, weights in reversed(stencils):
        block = (block * weights).sum(axis=-1)
    return block
