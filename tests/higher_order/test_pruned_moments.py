"""Moments of the pruned system, against its expansion in all past innovations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.kernels import _stein, _taylor
from jaxdsge.kernels._profile import device_profile, use_profile

PERIODS = 22


def short_memory(lag, now, E, p):
    return [
        now.x - 1 - 0.3 * jnp.log(lag.x) * jnp.exp(now.z) - 0.2 * lag.y * now.z - now.z**2,
        now.y - 0.1 * lag.x**2 - E(lambda nxt: nxt.x * jnp.exp(nxt.z + lag.z)),
        now.log_y - jnp.log(now.y),
    ]


@pytest.fixture(scope="module")
def solution():
    model = jd.Model(short_memory, {"x": 1.0, "y": 1.1, "log_y": 0.1}, {"z": jd.AR1(-0.3, 0.3)})
    return jd.solve(model, jd.Perturbation(3))


@pytest.fixture(scope="module")
def autocovariances(solution):
    """Cov(x(+j), x) for x, y and log y, from their Hermite coefficients on past innovations."""

    def last(shocks):
        path = jd.simulate(solution, shocks={"z": shocks})
        return jnp.stack([path[name][0, -1] for name in ("x", "y", "log_y")])

    # A cubic's coefficients are its exact finite differences.
    steps = np.vstack([np.zeros(PERIODS), np.eye(PERIODS)])
    points = steps[:, None, None] + steps[:, None] + steps
    f = np.array(jax.jit(jax.vmap(last))(points.reshape(-1, PERIODS))).reshape(*points.shape[:3], 3)
    f = np.moveaxis(f, 3, 0)
    first = f[:, 1:] - f[:, :1]
    second = first[:, :, 1:] - first[:, :, :1]
    third = second[..., 1:] - second[..., :1]
    second = second[..., 0] - (np.einsum("viij->vij", third) + np.einsum("vijj->vij", third)) / 2
    first = first[..., 0, 0] - np.einsum("vii->vi", second) / 2 - np.einsum("viii->vi", third) / 6
    first += np.einsum("vijj->vi", third) / 2

    def at(j):
        early, late = slice(PERIODS - j), slice(j, None)
        return (
            np.einsum("vi,wi->vw", first[:, early], first[:, late])
            + np.einsum("vij,wij->vw", second[:, early, early], second[:, late, late]) / 2
            + np.einsum("vijk,wijk->vw", third[:, early, early, early], third[:, late, late, late])
            / 6
        )

    return np.array([at(j) for j in range(PERIODS)])


def test_unfiltered(solution, autocovariances):
    moments, (cov, lagged) = jd.moments(solution), autocovariances[:2]
    assert_allclose([moments.std["x"] ** 2, moments.std["y"] ** 2], np.diag(cov)[:2], rtol=1e-8)
    assert_allclose(moments.autocorr["y"], lagged[1, 1] / cov[1, 1], rtol=1e-7)
    assert_allclose(moments.corr["x"]["y"], cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]), rtol=1e-8)


@pytest.mark.parametrize("smoothing", [6.25, 1600, 129600])
def test_filtered_and_in_logs(solution, autocovariances, smoothing):
    moments = jd.moments(solution, hp=smoothing, log=["y"])
    frequency = np.pi * (np.arange(4000) + 0.5) / 4000
    penalty = 4 * smoothing * (1 - np.cos(frequency)) ** 2
    own = autocovariances[:, 2, 2]
    spectrum = 2 * np.cos(np.outer(frequency, np.arange(PERIODS))) @ own - own[0]
    spectrum *= (penalty / (1 + penalty)) ** 2
    assert_allclose(moments.std["y"] ** 2, spectrum.mean(), rtol=1e-7)
    assert_allclose(moments.autocorr["y"], np.cos(frequency) @ spectrum / spectrum.sum(), rtol=1e-6)
    assert_allclose(moments.mean["y"], moments.mean["log_y"])


def test_a_unit_root_leaves_the_other_variables_exact():
    def equations(lag, now, E, p):
        return [
            now.x - lag.x - now.g - p.bend * now.g**2,
            now.d - (now.x - lag.x),
            now.growth - jnp.exp(now.x) / jnp.exp(lag.x),
            now.square - now.x**2,
        ]

    model = jd.Model(
        equations,
        {"x": 0.0, "d": 0.0, "growth": 1.0, "square": 0.0},
        {"g": jd.AR1(0.5, 0.01)},
        {"bend": 0.0},
        lambda p: {"x": 0.0},
    )
    solution, variance = jd.solve(model, jd.Perturbation(2)), 1e-4 / 0.75
    with pytest.warns(jd.SolveWarning, match="x, square: nonstationary"):
        moments = jd.moments(solution)
    assert np.isnan(moments.std["x"])
    assert_allclose([moments.std["d"] ** 2, moments.autocorr["d"]], [variance, 0.5])
    assert_allclose(moments.std["growth"] ** 2, variance + variance**2 / 2)
    assert_allclose(moments.mean["growth"], 1 + variance / 2)
    with pytest.warns(jd.SolveWarning, match="^square: nonstationary"):
        assert_allclose(jd.moments(solution, hp=1600).std["x"], 0.021307, atol=1e-6)

    drifting = jd.solve(model, jd.Perturbation(2), {"bend": 30.0})
    with pytest.warns(jd.SolveWarning, match="^square: nonstationary"):
        moments = jd.moments(drifting, hp=1600)
    assert np.isnan(moments.mean["x"])
    assert_allclose(moments.mean["d"], 30 * variance)


def test_a_drifting_variable_has_no_resting_point():
    model = jd.Model(
        lambda lag, now, E, p: [now.x - lag.x - now.d, now.d - E(lambda nxt: nxt.e**2)],
        {"x": 0.0, "d": 0.0},
        {"e": jd.Normal(0.1)},
        steady_state=lambda p: {"x": 0.0},
    )
    with pytest.warns(jd.SolveWarning, match="^x: risk makes a unit root drift"):
        rest = jd.solve(model, jd.Perturbation(2)).stochastic_steady_state
    assert_allclose([rest["x"], rest["d"]], [np.nan, 0.01])


solve_stein = jax.jit(_stein.solve_stein)


@given(st.integers(0, 2**30), st.floats(0.1, 1.3))
def test_stein_on_a_tensor_matches_the_kronecker_form(seed, radius):
    rng = np.random.default_rng(seed)
    left, right, constant = (rng.normal(size=shape) for shape in [(2, 2), (3, 3), (2, 3, 3, 3)])
    right *= radius / np.abs(np.linalg.eigvals(right)).max()
    left *= 0.95 / radius**3 / np.abs(np.linalg.eigvals(left)).max()
    dense = np.kron(left, np.kron(right, np.kron(right, right)).T)
    expected = np.linalg.solve(np.eye(54) - dense, constant.ravel())
    found = solve_stein(left, right, constant).ravel()
    assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


def test_columns_in_chunks():
    table, picks = np.arange(12.0).reshape(3, 4), np.array([[0, 1, 2, 3, 1], [3, 3, 0, 1, 2]])
    with use_profile(replace(device_profile(), taylor_numbers=7)):
        found = _taylor.over_columns(jnp.multiply, jnp.asarray(table), picks)
    assert_allclose(found, table[:, picks[0]] * table[:, picks[1]])
