"""Dense linear algebra that is fast for small matrices and lowers to every platform."""

import functools
import os

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from . import _lapack
from ._indexing import slice_at
from ._profile import device_profile

# Up to this size a fused elimination beats a call to LAPACK, alone and under `vmap`.
_SMALL = 12


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve `matrix` (n, n) times x = `rhs` (n,) or (n, k). A singular matrix gives NaN or inf."""
    if rhs.size == 0:
        return rhs
    if len(matrix) == 1:
        return rhs / matrix[0, 0]
    if len(matrix) > _SMALL:
        use_one_lapack_thread()
        return _lapack.solve(matrix, rhs)
    return _solve_small(matrix, rhs)


@functools.cache
def use_one_lapack_thread() -> None:
    """JAX calls SciPy's copy of OpenBLAS, whose threads wait for each other by spinning.

    Beside any busy process that makes small solves ten times slower. The user's own setting stands,
    and so does a library that NumPy shares.
    """
    if os.environ.keys() & {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"}:
        return
    import scipy.linalg
    import threadpoolctl

    for library in threadpoolctl.ThreadpoolController().lib_controllers:
        if library.filepath.startswith(os.path.realpath(scipy.__path__[0])):
            library.set_num_threads(1)


@jax.custom_jvp
@jax.jit
def _solve_small(matrix: Array, rhs: Array) -> Array:
    n = len(matrix)
    table = jnp.concatenate([matrix, rhs.reshape(n, -1)], axis=1)
    return _gauss_jordan(table)[:, n:].reshape(rhs.shape)


@custom_vmap
def _gauss_jordan(table: Array) -> Array:
    """Reduce the first n columns of `table` (..., n, m) to the identity, with partial pivoting."""
    n = table.shape[-2]
    rows = jnp.arange(n)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        def column(x: Array) -> Array:
            return slice_at(x, k, axis=-1)

        sizes = jnp.where(rows >= k, jnp.abs(column(table)), -1.0)
        pivot = jnp.argmax(sizes, axis=-2, keepdims=True)
        if table.ndim == 2:  # XLA makes a loop of this one gather
            pivot_row = slice_at(table, pivot[0, 0], axis=0)
        else:
            pivot_row = jnp.take_along_axis(table, pivot, axis=-2, mode="promise_in_bounds")
        pivot_row = pivot_row / column(pivot_row)
        swapped = jnp.where(rows == pivot, slice_at(table, k, axis=-2), table)
        return jnp.where(rows == k, pivot_row, swapped - column(swapped) * pivot_row)

    return lax.fori_loop(0, n, eliminate, table, unroll=device_profile().unroll)


@_gauss_jordan.def_vmap
def _on_leading_axis(members: int, batched: list[bool], table: Array) -> tuple[Array, bool]:
    """Plain `vmap` would turn each slice into a gather, which takes a CPU three times as long."""
    return _gauss_jordan(table), batched[0]


@_solve_small.defjvp
def _solve_small_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (matrix, rhs), (d_matrix, d_rhs) = primals, tangents
    inverted = inverse(matrix)
    x = inverted @ rhs
    return x, inverted @ (d_rhs - d_matrix @ x)


def inverse(matrix: Array) -> Array:
    """The inverse of `matrix` (n, n)."""
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def reciprocal(size: Array) -> Array:
    """1 / `size` as a constant scale factor, and 1 where `size` is zero or not finite."""
    size = lax.stop_gradient(size)
    return 1 / jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)


def equilibrate(
    magnitude: Array, sweeps: int = 8, size: Array | None = None
) -> tuple[Array, Array]:
    """Scales r (m,) and c (n,) that bring each row and column of r·|A|·c to a norm near 1.

    Many scales do that. Those found are near the units `size` (n,) of the unknowns, if it is given.
    Ruiz (2001), "A scaling algorithm to equilibrate both rows and columns norms in matrices".
    """
    magnitude = lax.stop_gradient(jnp.abs(magnitude))

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        scaled = rows[:, None] * magnitude * columns
        return (
            rows * jnp.sqrt(reciprocal(scaled.sum(axis=1))),
            columns * jnp.sqrt(reciprocal(scaled.sum(axis=0))),
        )

    m, n = magnitude.shape
    start = jnp.ones(m, magnitude.dtype), jnp.ones(n, magnitude.dtype)
    if size is not None:
        start = reciprocal(magnitude @ size), size
    return lax.fori_loop(0, sweeps, sweep, start)


def solve_scaled(matrix: Array, rhs: Array) -> Array:
    """Solve a badly scaled system, `matrix` (m, n) with m ≥ n and `rhs` (m,).

    With m > n the system must be consistent. Its rows are then shrunk but never stretched,
    since a redundant row may hold nothing but rounding noise. Unlike `solve`, it can be transposed
    in `rhs`, as a derivative rule needs.
    """
    m, n = matrix.shape
    rows = reciprocal(jnp.abs(matrix).max(axis=1, initial=0.0))
    if m == n:
        return _solve_linear_in_rhs(rows[:, None] * matrix, rows * rhs)
    rows = jnp.minimum(rows, 1.0)
    q, r = _lapack.qr(rows[:, None] * matrix)
    return _solve_linear_in_rhs(r, q.T @ (rows * rhs))


def _solve_linear_in_rhs(matrix: Array, rhs: Array) -> Array:
    return inverse(matrix) @ rhs if len(matrix) <= _SMALL else solve(matrix, rhs)


def semidefinite_cholesky(cov: Array) -> Array:
    """Lower-triangular L with L Lᵀ = `cov` (n, n), which may be singular."""
    cov, rows = jnp.asarray(cov), jnp.arange(len(cov))

    def take_column(rest: Array, k: Array) -> tuple[Array, Array]:
        positive = rest[k, k] > 100 * jnp.finfo(cov.dtype).eps * cov[k, k]
        root = jnp.sqrt(jnp.where(positive, rest[k, k], 1.0))
        column = jnp.where(positive & (rows >= k), rest[:, k] / root, 0.0)
        return rest - jnp.outer(column, column), column

    return lax.scan(take_column, cov, rows)[1].T
