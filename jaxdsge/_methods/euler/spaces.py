"""Families of functions on the unit cube, and the box of states that maps onto it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _interpolate, _polynomials

from ..._pytree import pytree, replace, static

# A complete or sparse basis is fitted on a tensor grid of at most this many nodes.
_MOST_TENSOR_NODES = 2500
# A coarser grid keeps at least this many points on an axis, which a cubic needs to be any good.
_LEAST_POINTS = 7


class Box(NamedTuple):
    """Bounds (d,) on the continuous states. A `in_logs` axis is measured in logs."""

    low: Array
    high: Array
    in_logs: Array

    def to_unit(self, point: Array) -> Array:
        """The position (d,) in the unit cube."""
        low, high = self._positive()
        logged = _log(jnp.where(self.in_logs, point / low, 1.0)) / jnp.log(high / low)
        return jnp.where(self.in_logs, logged, (point - self.low) / (self.high - self.low))

    def from_unit(self, unit: Array) -> Array:
        """The states at positions (..., d) in the unit cube."""
        low, high = self._positive()
        straight = self.low + unit * (self.high - self.low)
        return jnp.where(self.in_logs, low * (high / low) ** unit, straight)

    def to_logs(self, values: Array) -> Array:
        """`values` (..., d), in logs where their axis is, and still about their own size."""
        low = self._positive()[0]
        return jnp.where(
            self.in_logs, low * _log(jnp.where(self.in_logs, values / low, 1.0)), values
        )

    def from_logs(self, values: Array) -> Array:
        """The inverse of `to_logs`."""
        low = self._positive()[0]
        return jnp.where(
            self.in_logs, low * _exp(jnp.where(self.in_logs, values / low, 0.0)), values
        )

    def _positive(self) -> tuple[Array, Array]:
        return jnp.where(self.in_logs, self.low, 1.0), jnp.where(self.in_logs, self.high, 2.0)

    def shrunk(self, centre: Array, share: Array | np.ndarray | float) -> "Box":
        """The box moved towards `centre` until `share` of its width is left."""
        gap = 1 - share
        low, high = (end + gap * (centre - end) for end in (self.low, self.high))
        return Box(low, high, self.in_logs)


def _log(x: Array) -> Array:
    """The logarithm, continued by its tangent below a half."""
    above = jnp.where(x < 0.5, 0.5, x)
    return jnp.log(above) + 2 * (x - above)


def _exp(x: Array) -> Array:
    """The inverse of `_log`."""
    above = jnp.where(x < -math.log(2), -math.log(2), x)
    return jnp.exp(above) + (x - above) / 2


@pytree
class Space:
    """Functions on [0, 1]^d that depend linearly on their values at `size` nodes."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes along each axis, or their total if they form no tensor grid."""
        return ()

    @property
    def touched(self) -> int:
        """How many coefficients one evaluation reads."""
        return 1

    @property
    def terms(self) -> int:
        """How many free coefficients a function has."""
        return self.size

    @property
    def fit_floats(self) -> int:
        """The memory that `fit` needs for its own tables."""
        return 0

    def with_fitters(self) -> "Space":
        """The same space, with all of `fit` that depends only on the nodes worked out."""
        return self

    def without_fitters(self) -> "Space":
        """The space as a decision rule keeps it."""
        return self

    def coarser(self, share: float) -> "Space":
        """A space of the same kind with about this `share` of the nodes, if there is one."""
        return self

    def proper(self) -> Array:
        """Whether grids that `jit` hid from the first checks are increasing."""
        return jnp.array(True)

    def suits_logs(self, lags: int) -> bool:
        """Whether to measure positive stocks in logs, in a model with this many `lags`."""
        return True

    def nodes(self) -> Array:
        """(size, d)."""
        return jnp.zeros((1, 0))

    def weights(self) -> np.ndarray:
        """Each node's share (size,) of the squared error that `fit` minimises."""
        return np.full(self.size, 1 / self.size)

    def fit(self, values: Array) -> Array:
        """The coefficients of n functions, from their `values` (size, n)."""
        return values[0]

    def evaluate(self, coefficients: Array, unit: Array) -> Array:
        """Their values (n,) at one point (d,)."""
        return coefficients

    def evaluate_across(self, coefficients: Array, shared: Array, rest: Array) -> Array:
        """Their values (m, n) at points whose first coordinates are `shared`, and then `rest`.

        Next period's outcomes share their lags, so a tensor product deals with those only once.
        """
        return jax.vmap(lambda own: self.evaluate(coefficients, jnp.append(shared, own)))(rest)


@pytree
class Splines(Space):
    """Linear or cubic interpolation on a tensor grid."""

    grids: tuple[Array, ...]
    kind: str = static()
    reach: float = static()  # cells beyond the grid before a cubic turns straight
    fitters: tuple[_interpolate.Fitter, ...] | None = None  # only while a solve is refitting

    @classmethod
    def on(cls, grids: Sequence[Array], kind: str, reach: float) -> "Splines":
        """The splines on these grids."""
        return cls(tuple(grids), kind, reach)

    def with_fitters(self) -> "Splines":
        return replace(self, fitters=_interpolate.fitters(self.grids, self.kind))

    def without_fitters(self) -> "Splines":
        return replace(self, fitters=None)

    def coarser(self, share: float) -> "Splines":
        """Every few points of each grid. The long grids make up for those too short to thin."""
        counts, left = list(self.shape), share
        for done, axis in enumerate(np.argsort(counts)):
            n = counts[axis]
            counts[axis] = min(max(round(n * left ** (1 / (len(counts) - done))), _LEAST_POINTS), n)
            left *= n / counts[axis]
        grids = tuple(
            grid[np.linspace(0, len(grid) - 1, count).round().astype(int)]
            for grid, count in zip(self.grids, counts, strict=True)
        )
        return Splines(grids, self.kind, self.reach)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(grid.shape[-1] for grid in self.grids)

    @property
    def touched(self) -> int:
        return (4 if self.kind == "cubic" else 2) ** len(self.grids)

    def proper(self) -> Array:
        return jnp.array([(jnp.diff(grid) > 0).all() for grid in self.grids], bool).all()

    def nodes(self) -> Array:
        return _interpolate.mesh(self.grids)

    def fit(self, values: Array) -> Array:
        table = values.reshape(*self.shape, values.shape[-1])
        if self.fitters is None:
            return _interpolate.fit(self.grids, table, self.kind)
        return _interpolate.refit(self.fitters, table)

    def evaluate(self, coefficients: Array, unit: Array) -> Array:
        return _interpolate.evaluate(self.grids, coefficients, unit, self.kind, self.reach)

    def evaluate_across(self, coefficients: Array, shared: Array, rest: Array) -> Array:
        split, options = len(shared), (self.kind, self.reach)
        reads = len(rest) * (4 if self.kind == "cubic" else 2) ** rest.shape[1]
        if math.prod(coefficients.shape[split:-1]) > reads:
            whole = functools.partial(_interpolate.evaluate, self.grids, coefficients)
            return jax.vmap(lambda own: whole([*shared, *own], *options))(rest)
        section = _interpolate.evaluate(self.grids[:split], coefficients, shared, *options)
        return jax.vmap(lambda x: _interpolate.evaluate(self.grids[split:], section, x, *options))(
            rest
        )


@pytree
class TensorChebyshev(Space):
    """Every product of Chebyshev polynomials up to `degrees`, handled one axis at a time."""

    degrees: tuple[int, ...] = static()
    collocate: bool = static()
    smooth: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(_node_count(degree, self.collocate) for degree in self.degrees)

    @property
    def terms(self) -> int:
        return math.prod(degree + 1 for degree in self.degrees)

    @property
    def touched(self) -> int:
        return self.terms // (self.degrees[0] + 1)

    def _axes(self) -> list["_Design"]:
        return [_design("complete", 1, degree, self.collocate) for degree in self.degrees]

    def nodes(self) -> Array:
        return _interpolate.mesh([jnp.asarray(axis.nodes[:, 0]) for axis in self._axes()])

    def weights(self) -> np.ndarray:
        return functools.reduce(np.kron, (axis.weights for axis in self._axes()))

    def fit(self, values: Array) -> Array:
        projectors = [jnp.asarray(axis.projector, values.dtype) for axis in self._axes()]
        return _along_axes(projectors, values.reshape(*self.shape, values.shape[-1]))

    def evaluate(self, coefficients: Array, unit: Array) -> Array:
        """Given only the first coordinates, this leaves coefficients along the other axes."""
        for row in _chebyshev(unit, max(self.degrees), self.smooth):
            coefficients = jnp.tensordot(row[: len(coefficients)], coefficients, 1)
        return coefficients

    def evaluate_across(self, coefficients: Array, shared: Array, rest: Array) -> Array:
        return jax.vmap(self.evaluate, (None, 0))(self.evaluate(coefficients, shared), rest)


@pytree
class SparseChebyshev(Space):
    """The "complete" polynomials of a total degree, or those of a "smolyak" level."""

    basis: str = static()
    dimensions: int = static()
    degree: int = static()
    collocate: bool = static()
    smooth: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (_node_total(self.basis, self.dimensions, self.degree, self.collocate),)

    @property
    def terms(self) -> int:
        return _node_total(self.basis, self.dimensions, self.degree, True)

    @property
    def touched(self) -> int:
        return self.terms

    @property
    def fit_floats(self) -> int:
        return 6 * self.size * self.terms

    def suits_logs(self, lags: int) -> bool:
        """Many stocks with shocks of their own meet in sums, as countries do in a world budget.

        In logs a sum needs the cross terms that this basis leaves out.
        """
        return lags < 3 or lags > self.dimensions - lags

    def _design(self) -> "_Design":
        return _design(self.basis, self.dimensions, self.degree, self.collocate)

    def nodes(self) -> Array:
        return jnp.asarray(self._design().nodes)

    def weights(self) -> np.ndarray:
        return self._design().weights

    def fit(self, values: Array) -> Array:
        return jnp.asarray(self._design().projector, values.dtype) @ values

    def evaluate(self, coefficients: Array, unit: Array) -> Array:
        exponents = self._design().exponents
        table = _chebyshev(unit, int(exponents.max()), self.smooth)
        return _polynomials.products(exponents, table) @ coefficients


def default_level(dimensions: int, lags: int) -> int:
    """The highest Smolyak level, up to 4, whose number of terms is modest.

    Many lags driven by fewer shocks move together, so from some nodes the next state lies well
    outside the box. Extrapolating there with degree 8 makes the iteration unstable, and such a
    model gets level 2.
    """
    together = dimensions > 4 and lags > dimensions - lags
    most = {2: 1500} if together else {4: 600, 3: 600, 2: 1500}
    return next((n for n in most if _polynomials.smolyak_size(dimensions, n) <= most[n]), 1)


def _along_axes(matrices: Sequence[Array], table: Array) -> Array:
    """`table` with matrix i applied along axis i."""
    for i, matrix in enumerate(matrices):
        table = jnp.moveaxis(jnp.tensordot(matrix, table, (1, i), precision="highest"), 0, i)
    return table


def _chebyshev(unit: Array, degree: int, smooth: bool) -> Array:
    """T_0, ..., T_degree at 2 `unit` - 1, continued by their tangents once the last grows large.

    The last coefficients of a kinked function are not small, so there "large" comes sooner. At a
    high degree any steeper tangent than that at the ends makes the iteration unstable.
    """
    large = 1e4 if smooth else 20 if degree <= 5 else 1
    reach = math.cosh(math.acosh(large) / degree)
    x = 2 * unit - 1
    inside = jnp.where(x < -reach, -reach, jnp.where(x > reach, reach, x))
    derivatives = np.polynomial.chebyshev.chebder(np.eye(degree + 1))
    left, right = np.polynomial.chebyshev.chebval([-reach, reach], derivatives).T.astype(x.dtype)
    tangent = (x - inside)[:, None] * jnp.where(x[:, None] < 0, left, right)
    return _polynomials.univariate("chebyshev", inside, degree) + tangent


class _Design(NamedTuple):
    """Terms, nodes in the unit cube, their weights, and the map from values to coefficients."""

    exponents: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    projector: np.ndarray


def _node_count(degree: int, collocate: bool) -> int:
    """Nodes along one axis: one a term, or enough to integrate the residual."""
    return degree + 1 if collocate else 3 * degree // 2 + 3


def _tensor_count(basis: str, dimensions: int, degree: int) -> int | None:
    """Gauss-Legendre nodes an axis, if a product rule is affordable for this basis."""
    highest = degree if basis == "complete" else 2**degree
    counts = range(min(_node_count(highest, False), _MOST_TENSOR_NODES), highest + 1, -1)
    return next((n for n in counts if n**dimensions <= _MOST_TENSOR_NODES), None)


def _node_total(basis: str, dimensions: int, degree: int, collocate: bool) -> int:
    """len(_design(...).nodes), without building them."""
    if collocate:
        size = _polynomials.complete_size if basis == "complete" else _polynomials.smolyak_size
        return size(dimensions, degree)
    if count := _tensor_count(basis, dimensions, degree):
        return count**dimensions
    return _polynomials.smolyak_size(dimensions, degree + (basis == "smolyak"))


@functools.lru_cache(maxsize=16)
def _design(basis: str, dimensions: int, degree: int, collocate: bool) -> _Design:
    complete = basis == "complete"
    terms = _polynomials.complete_exponents if complete else _polynomials.smolyak_exponents
    exponents, weights = terms(dimensions, degree), None
    if collocate and complete:
        nodes = _leja_order(_polynomials.chebyshev_nodes(degree + 1))[exponents]
    elif collocate:
        nodes = _polynomials.smolyak_nodes(dimensions, degree)
    elif count := _tensor_count(basis, dimensions, degree):
        points, masses = np.polynomial.legendre.leggauss(count)
        which = _polynomials.tensor_exponents([count - 1] * dimensions)
        nodes, weights = points[which], (masses / 2)[which].prod(axis=1)
    else:
        nodes = _polynomials.smolyak_nodes(dimensions, degree + (not complete))
    weights = np.full(len(nodes), 1 / len(nodes)) if weights is None else weights
    matrix = np.ones((len(nodes), len(exponents)))
    for column, powers in zip(nodes.T, exponents.T, strict=True):
        matrix *= np.polynomial.chebyshev.chebvander(column, powers.max())[:, powers]
    q, r = np.linalg.qr(np.sqrt(weights)[:, None] * matrix)
    return _Design(exponents, (nodes + 1) / 2, weights, np.linalg.solve(r, q.T * np.sqrt(weights)))


def _leja_order(points: np.ndarray) -> np.ndarray:
    """`points` from the middle one, each as far as can be from those before it.

    Indexed by a basis's exponents, they give nodes that determine it (Chkifa, Cohen and Schwab
    2014, "High-dimensional adaptive sparse polynomial interpolation").
    """
    order, distance = [len(points) // 2], np.ones(len(points))
    while len(order) < len(points):
        distance *= 2 * np.abs(points - points[order[-1]])
        order.append(int(distance.argmax()))
    return points[order]
