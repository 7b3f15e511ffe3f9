"""Each prior integrates to one and has the mean and the spread that were asked for."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdsge as jd

GRID = np.linspace(-3, 30, 330_001) + 5e-5


@pytest.mark.parametrize(
    "family",
    ["normal", "beta", "gamma", "inverse_gamma", "root_inverse_gamma", "weibull", "uniform"],
)
@pytest.mark.parametrize("shifted", [False, True])
def test_moments(family, shifted):
    bounds = {"low": -1.0, "high": 40.0} if shifted and family not in ("normal", "uniform") else {}
    mass = np.exp(jd.Prior(family, 0.6, 0.2, **bounds)(GRID)) * 1e-4
    moments = [mass.sum(), mass @ GRID, np.sqrt(mass @ (GRID - 0.6) ** 2)]
    np.testing.assert_allclose(moments, [1, 0.6, 0.2], rtol=2e-4)


def test_infinite_spread():
    """Dynare's inv_gamma_pdf, 0.1, inf has two degrees of freedom."""
    square = stats.invgamma(1, scale=0.1**2 / np.pi)
    expected = square.logpdf(0.3**2) + np.log(2 * 0.3)
    np.testing.assert_allclose(jd.Prior("root_inverse_gamma", 0.1, np.inf)(0.3), expected)
    expected = stats.invgamma(2, scale=0.1).logpdf(0.3)
    np.testing.assert_allclose(jd.Prior("inverse_gamma", 0.1, np.inf)(0.3), expected)


def test_outside_the_support():
    assert jax.value_and_grad(jd.Prior("beta", 0.5, 0.2))(1.5) == (-np.inf, 0.0)
    assert jd.Prior("uniform", low=1, high=3)(2.5) == -np.log(2)


@pytest.mark.parametrize(
    "args, message",
    [
        (("betta", 0.5, 0.1), "Did you mean 'beta'"),
        (("beta", 1.5, 0.1), "between 0 and 1"),
        (("beta", 0.5, 0.6), "below 0.5"),
        (("gamma", 1.0), "positive, finite std"),
    ],
)
def test_bad_priors(args, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.Prior(*args)
