"""`log_likelihood` and `smooth`, against statsmodels and against the model's own simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import assert_lowers_to_cuda

import jaxdsge as jd
from jaxdsge.models.hansen import model as hansen

T = 32


@pytest.fixture(scope="module")
def solution():
    return jd.solve(hansen)


@pytest.fixture(scope="module")
def sample(solution):
    paths = jd.simulate(solution, jax.random.key(0), periods=T)
    return {name: np.asarray(paths[name])[0] for name in paths}


def test_observed_autoregression(solution, sample):
    z, rho, sigma = sample["z"], 0.95, 0.00717
    errors = np.append(z[0] * np.sqrt(1 - rho**2), z[1:] - rho * z[:-1]) / sigma
    expected = (np.log(1 - rho**2) - T * np.log(2 * np.pi * sigma**2) - errors @ errors) / 2
    np.testing.assert_allclose(jd.log_likelihood(solution, {"z": z}), expected, rtol=1e-12)
    newest_first = pd.DataFrame({" Z": z}, pd.period_range("2001Q1", periods=T, freq="Q"))[::-1]
    np.testing.assert_allclose(jd.log_likelihood(solution, newest_first), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "dates",
    [
        ["2001Q4", "2001Q2", "2001Q1"],
        ["01.10.2001", "01.04.2001", "01.01.2001"],
        pd.to_datetime(["2001-12-31", "2001-06-30", "2001-03-31"], utc=True),
        [2004, 2002, 2001],
    ],
)
def test_a_frame_is_ordered_by_its_dates_however_they_are_written(solution, dates):
    expected = jd.log_likelihood(solution, {"y": [1.1, 1.12, np.nan, 1.11]})
    frame = pd.DataFrame({"Date": dates, "y": [1.11, 1.12, 1.1]})
    assert jd.log_likelihood(solution, frame.set_index("Date")) == expected
    if frame["Date"].dtype != int:  # a column of whole numbers may be a series
        assert jd.log_likelihood(solution, frame) == expected


def test_trend_and_cycle_against_statsmodels():
    def equations(lag, now, E, p):
        return {"trend": now.x - lag.x - now.e, "sum": now.y - now.x - now.cycle}

    model = jd.Model(
        equations,
        variables={"x": 0.0, "y": 0.0},
        exogenous={"e": jd.Normal(0.5), "cycle": jd.AR1(0.7, 1.0)},
        steady_state={"x": 0.0},
    )
    y = 50 + np.random.default_rng(0).normal(size=T).cumsum()
    y[[0, 7, 8]] = np.nan
    peer = UnobservedComponents(y, "llevel", autoregressive=1, use_exact_diffuse=True)
    peer = peer.smooth([0.2**2, 0.5**2, 1.0, 0.7])
    solution = jd.solve(model)
    np.testing.assert_allclose(jd.log_likelihood(solution, {"y": y}, {"y": 0.2}), peer.llf)
    smoothed = jd.smooth(solution, {"y": y}, {"y": 0.2})
    np.testing.assert_allclose([smoothed["x"], smoothed["cycle"]], peer.smoothed_state)
    with pytest.raises(jd.ModelError, match="unit root"):
        jd.log_likelihood(solution, {"y": y}, {"y": 0.2}, diffuse=False)


def test_smoothed_shocks_retrace_the_data(solution, sample):
    smoothed = jd.smooth(solution, {"y": sample["y"]})
    np.testing.assert_allclose(smoothed["y"], sample["y"], rtol=1e-12)
    again = jd.simulate(solution, periods=T, shocks=smoothed.shocks, initial=smoothed.initial)
    for name in smoothed:
        np.testing.assert_allclose(again[name][0], smoothed[name], atol=1e-10)


def test_transformations(solution, sample):
    data = {"y": sample["y"], "c": sample["c"]}

    def likelihood(rho):
        return jd.log_likelihood(jd.solve(hansen, params={"rho": rho}), data, {"c": 0.001})

    points = np.array([0.9 - 1e-6, 0.9, 0.9 + 1e-6, 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(points)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)
    assert np.isnan(values[3])
    assert_lowers_to_cuda(jax.grad(likelihood), 0.9)
    assert_lowers_to_cuda(lambda data: jd.smooth(solution, data, {"c": 0.001}), data)


def test_singular_forecasts_are_named(solution, sample):
    data = {"y": sample["y"], "c": sample["c"]}
    with pytest.raises(jd.ModelError, match="singular.*'[yc]'.*2 series.*noise"):
        jd.log_likelihood(solution, data)
    assert np.isnan(jd.log_likelihood(solution, data, throw=False))


@pytest.mark.parametrize(
    "data, noise, message",
    [
        ({"gdp": [1.0]}, None, "Unknown column 'gdp'"),
        ({"y": [1.0, "high"]}, None, "'y' holds 'high' at position 1"),
        ({"y": [1.0, np.inf]}, None, "'y' is infinite at position 1"),
        ({"y": [1.0], "c": [1.0, 2.0]}, None, "y has 1, c has 2"),
        ({"y": np.ones((2, 3))}, None, "shape"),
        ({"y": [np.nan]}, None, "missing"),
        ({}, None, "none"),
        ("us.csv", None, "read_data"),
        ({"y": [1.0]}, {"c": 0.1}, "`noise`: 'c'"),
        ({"y": [1.0]}, {"y": -0.1}, "zero or more"),
        (pd.DataFrame({"y": [1, 2]}, pd.to_datetime(["2001", "2001"])), None, "Duplicate date"),
    ],
)
def test_bad_data(solution, data, noise, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.log_likelihood(solution, data, noise)
