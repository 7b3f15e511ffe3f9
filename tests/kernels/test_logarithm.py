"""The vectorised logarithm, against decimal arithmetic."""

from decimal import Decimal

import jax
import numpy as np

from jaxdsge.kernels import _logarithm

log = jax.jit(_logarithm.log)


def test_it_is_within_two_units_in_the_last_place():
    rng, limits = np.random.default_rng(0), np.finfo(float)
    seams = np.sqrt(2) * 2.0 ** np.arange(-3, 3)[:, None] * (1 + limits.eps * np.arange(-4, 5))
    near_one = 1 + rng.uniform(-1, 1, 2000) * 10.0 ** rng.uniform(-15, -1, 2000)
    wide = np.exp(rng.uniform(-708, 709, 2000))
    x = np.hstack([seams.ravel(), near_one, rng.uniform(0.25, 4, 20_000), wide])
    x = np.append(x, [limits.tiny, limits.max])
    exact = np.array([float(Decimal(value).ln()) for value in x])
    assert (np.abs(log(x) - exact) <= 2 * np.spacing(np.abs(exact))).all()


def test_its_edges():
    x = np.array([1.0, 0.0, -0.0, 5e-324, -1.0, -np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(log(x), [0, *[-np.inf] * 3, np.nan, np.nan, np.inf, np.nan])


def test_its_derivative_and_single_precision():
    assert jax.grad(log)(4.0) == 0.25
    assert log(np.float32(2)).dtype == np.float32
    np.testing.assert_allclose(log(np.float32(2)), np.log(2), rtol=2e-7)
