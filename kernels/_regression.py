"""Least squares that stays accurate when the regressors are nearly collinear."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import _lapack


class Design(NamedTuple):
    """Regressors X (n, k), rotated so that they are orthonormal over the sample.

    A regression has *scores* (k, m), its coefficients on the rotated regressors. Their norm is
    the root mean square of the fitted values. Directions that the sample cannot tell apart are
    zero in every field.

    Attributes:
        projector: (k, n), from observations to scores.
        to_coefficients: (k, k), from scores to coefficients on X.
        to_scores: (k, k), its inverse.
        shrinkage: (k,), the share of each score that the ridge leaves.
    """

    projector: Array
    to_coefficients: Array
    to_scores: Array
    shrinkage: Array

    @property
    def rank(self) -> Array:
        """How many of the regressors are independent."""
        return (self.shrinkage > 0).sum(axis=-1)

    def fit(self, values: Array) -> Array:
        """The coefficients (k, m) of the regression of `values` (n, m)."""
        return self.to_coefficients @ (self.shrinkage[:, None] * (self.projector @ values))


def design(regressors: Array, weights: Array, ridge: ArrayLike = 0.0) -> Design:
    """Prepare to minimise Σ w_i (y_i - x_i·b)² / Σ w_i + ridge Σ (s_j b_j)² for any y.

    s_j is the root mean square of column j of `regressors` (n, k), so its units do not matter.
    The scaled columns are factored by QR and then SVD, which never squares their condition number.
    A row whose weight is zero may hold NaN. Judd, Maliar and Maliar (2011), "Numerically stable
    and accurate stochastic simulation approaches for solving dynamic economic models".
    """
    (n, k), dtype = regressors.shape, regressors.dtype
    weights = weights.astype(dtype)
    root = jnp.sqrt(weights / jnp.where(weights.any(), weights.sum(), 1.0))[:, None]
    weighted = jnp.where(root > 0, root * regressors, 0.0)
    size = jnp.linalg.norm(weighted, axis=0)
    size = jnp.where(size > 0, size, 1.0)
    columns, triangle = _lapack.qr(jnp.pad(weighted / size, ((0, max(k - n, 0)), (0, 0))))
    # LAPACK's SVD may never return from a NaN.
    finite = jnp.isfinite(triangle).all()
    rotation, singular, directions = _lapack.svd(jnp.where(finite, triangle, 0.0))
    kept = singular > jnp.finfo(dtype).eps ** 0.65 * singular[0]
    singular = jnp.where(kept, singular, 1.0)
    return Design(
        jnp.where(kept, (root * columns[:n]) @ rotation, 0.0).T,
        directions.T * (kept / singular) / size[:, None],
        (kept * singular)[:, None] * directions * size,
        kept * singular**2 / (singular**2 + ridge),
    )
