"""Decompositions and forecasts, against closed forms and the conditioning of one large normal."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_lowers_to_cuda, assert_replicates, central_difference

import jaxdsge as jd
from jaxdsge._analysis.data.periods import following
from jaxdsge._analysis.forecast_results import Mixture, _quantile
from jaxdsge._published.estimation import smets_wouters

PAST, T, H, NOISE, nan = 200, 9, 5, {"y": 0.3}, np.nan
SHOCKS = ("u", "v", "late")


def equations(lag, now, E, p):
    return {
        "y": now.y - 2 - p.rho * (lag.y - 2) - 0.3 * lag.before - now.u + 0.5 * now.r - lag.late,
        "r": now.r - 0.6 * lag.r - 0.2 * (now.y - 2) - now.v,
        "before": now.before - lag.y + 2,
    }


model = jd.Model(
    equations,
    variables={"y": 2.0, "r": 0.0, "before": 0.0},
    exogenous={
        ("u", "v"): jd.VAR1(np.diag([0.5, 0.0]), np.array([[0.04, 0.01], [0.01, 0.09]])),
        "late": jd.Normal(0.1),
    },
    params={"rho": 0.4},
    hidden=["before"],
)
DATA = pd.DataFrame(
    {"y": 2 + 0.4 * np.sin(np.arange(T)), "r": [*0.3 * np.cos(np.arange(T - 1)), nan]},
    pd.period_range("2001Q1", periods=T, freq="Q"),
)


@pytest.fixture(scope="module")
def solution():
    return jd.solve(model)


class Brute:
    """Each variable in T + H periods as a sum over all innovations, and the data's errors."""

    def __init__(self, solution, shocks, data, noise, past=PAST):
        size, self.periods = past + T + H, np.arange(-past, T + H).repeat(len(shocks))
        responses = [jd.irf(solution, shock, size) for shock in shocks]
        lags = np.arange(past, size)[:, None] - np.arange(size)
        self.steady, self.shocks = solution.steady_state, np.tile(shocks, size)
        self.slopes = {
            name: np.dstack([(lags >= 0) * np.asarray(x[name])[lags] for x in responses])
            for name in self.steady
            if not np.ndim(self.steady[name])
        }
        self.slopes = {name: x.reshape(T + H, -1) for name, x in self.slopes.items()}
        self.known = [(x, t, y, noise.get(x, 0)) for x in data for t, y in enumerate(data[x])]

    def innovations(self, conditions=None):
        """Their mean and covariance."""
        more = [
            (x, T + t, y, 0) for x, path in (conditions or {}).items() for t, y in enumerate(path)
        ]
        known = [row for row in self.known + more if not np.isnan(row[2])]
        rows = np.array([self.slopes[name][t] for name, t, _, _ in known])
        gaps = np.array([y - self.steady[name] for name, _, y, _ in known])
        gain = np.linalg.solve(rows @ rows.T + np.diag([x[3] ** 2 for x in known]), rows).T
        return gain @ gaps, np.eye(len(gain)) - gain @ rows

    def check(self, forecast, mean, cov, names, atol=1e-9):
        for name in names:
            rows = self.slopes[name][T:]
            assert_allclose(forecast.mean[name], self.steady[name] + rows @ mean, atol=atol)
            assert_allclose(forecast.std[name] ** 2, np.diag(rows @ cov @ rows.T), atol=atol)


@pytest.fixture(scope="module")
def brute(solution):
    return Brute(solution, SHOCKS, DATA, NOISE)


def test_variance_shares(solution, brute):
    squares = brute.slopes["y"][-1].reshape(-1, 3)[::-1] ** 2
    shares = jd.variance_decomposition(solution)
    assert_allclose([*shares["y"].values()], squares.sum(axis=0) / squares.sum())
    errors = jd.variance_decomposition(solution, horizons=[1, 4])
    expected = squares.cumsum(axis=0)[[0, 3]]
    assert_allclose(
        errors.to_frame().loc["y"], expected / expected.sum(axis=1)[:, None], atol=1e-14
    )
    wave = 4 * 1600 * (1 - np.cos(2 * np.pi * np.fft.fftfreq(4096))) ** 2
    transfer = np.fft.fft(brute.slopes["y"][-1].reshape(-1, 3), 4096, axis=0)
    power = (wave / (1 + wave)) ** 2 @ np.abs(transfer) ** 2
    filtered = jd.variance_decomposition(solution, hp=1600, log=["y"])
    assert_allclose([*filtered["y"].values()], power / power.sum())
    assert "late" in repr(shares) and len(errors.plot(["y", "r"]).axes) == 2
    pyplot.close("all")


def test_shock_decomposition(solution, brute):
    parts = jd.shock_decomposition(solution, DATA, NOISE, groups={"demand": ["u", "late"]})
    effects = brute.slopes["r"][:T] * brute.innovations()[0]
    within = brute.periods >= 0
    masks = within & (brute.shocks != "v"), within & (brute.shocks == "v"), ~within
    assert list(parts["r"]) == ["demand", "v", "initial"]
    assert_allclose([*parts["r"].values()], [effects @ mask for mask in masks], atol=1e-10)
    assert parts.dates[-1] == "2003Q1" and parts.to_frame().index[0] == ("y", "2001Q1")
    assert len(parts["y"].plot().axes[0].collections) == 3 and "2002Q4" in repr(parts["y"])
    pyplot.close("all")


def test_a_forecast_counts_the_last_state(solution, brute):
    forecast = jd.forecast(solution, DATA, H, noise=NOISE)
    brute.check(forecast, *brute.innovations(), ["y", "r", "u"])
    expected = stats.norm.ppf(0.05, forecast.mean["y"], forecast.std["y"])
    assert_allclose(forecast.to_frame().loc["y", "5%"], expected)
    assert forecast.dates == ("2003Q2", "2003Q3", "2003Q4", "2004Q1", "2004Q2")
    assert len(forecast.plot().axes) == 2 and "2004Q2" in repr(forecast)
    pyplot.close("all")

    past = jd.smooth(solution, DATA, NOISE)
    onward = jd.forecast(solution, periods=H, initial=past.final)
    assert past.dates[0] == "2001Q1" and onward.dates is None
    assert_allclose(onward.mean["y"], forecast.mean["y"])
    assert_allclose(onward.std["y"][0], np.linalg.norm(brute.slopes["y"][0, brute.periods == 0]))


def test_conditions_revise_the_past_too(solution, brute):
    conditions = {"r": [0.2, nan, 0.5], "y": [nan, 2.5]}
    forecast = jd.forecast(solution, DATA, H, conditions=conditions, noise=NOISE)
    mean, cov = brute.innovations(conditions)
    brute.check(forecast, mean, cov, ["y", "r", "u"])
    assert_allclose(forecast.shocks["v"], mean[brute.shocks == "v"][-H:], atol=1e-10)

    def spread(rho):
        moved = jd.solve(model, params={"rho": rho})
        found = jd.forecast(moved, DATA, H, conditions=conditions, noise=NOISE)
        return (found.mean["y"] + found.std["y"] + found.std["r"]).sum()

    assert_allclose(jax.grad(spread)(0.4), central_difference(spread, 0.4), rtol=1e-6)
    assert_lowers_to_cuda(spread, 0.4)


@pytest.mark.parametrize("controls", [["v"], ["u", "v"]])
def test_controls_are_surprises(solution, brute, controls):
    path = [0.2, nan, 0.5]
    forecast = jd.forecast(
        solution, DATA, H, conditions={"r": path}, controls=controls, noise=NOISE
    )
    mean, cov = brute.innovations()
    for t in (0, 2):
        row = brute.slopes["r"][T + t]
        move = row * (brute.periods == T + t) * np.isin(brute.shocks, controls)
        offset = np.eye(len(row)) - np.outer(move, row) / (move @ row)
        mean, cov = offset @ mean + move * path[t] / (move @ row), offset @ cov @ offset.T
    brute.check(forecast, mean, cov, ["y", "r"])
    assert_allclose(forecast.shocks["v"], mean[brute.shocks == "v"][-H:], atol=1e-10)


def test_a_series_in_logs_is_lognormal(solution):
    data = {"y": DATA["y"].to_numpy()}
    logs = jd.forecast(solution, data, H, log=True)
    linear = jd.forecast(solution, {"y": 2 + 2 * np.log(data["y"] / 2)}, H)
    law = stats.lognorm(linear.std["y"] / 2, scale=2 * np.exp(linear.mean["y"] / 2 - 1))
    found = logs.mean["y"], logs.std["y"], logs.quantile(0.9)["y"]
    assert_allclose(found, (law.mean(), law.std(), law.ppf(0.9)))


def test_a_mixtures_quantile_and_its_slope():
    """The columns are normals, point masses, and a single point."""
    centres, moves = np.random.default_rng(0).normal(size=(2, 5, 1, 3))
    centres[..., 2], moves[..., 2] = 1.0, 0.5

    def quantile(t):
        spreads = (1 + t * moves**2) * np.array([1, 0, 0])
        return _quantile(Mixture(centres + t * moves, spreads, np.zeros(3, bool)), 0.7)[0]

    normals, masses, point = quantile(0.0)
    found = stats.norm.cdf(normals - centres[..., 0]).mean(), masses, point
    assert_allclose(found, [0.7, np.sort(centres[:, 0, 1])[3], 1])
    assert_allclose(jax.jacrev(quantile)(0.0), central_difference(quantile, 0.0), rtol=1e-6)


def test_a_trend_seen_with_noise():
    def walk(lag, now, E, p):
        return {"change": now.change - now.x + lag.x}

    trend = jd.solve(jd.Model(walk, {"change": 0.0}, {"x": jd.AR1(1.0, 0.5)}))
    forecast = jd.forecast(trend, {"x": [4.0, 6.0]}, 2, noise={"x": 1.0})
    gain = 1.25 / 2.25
    assert_allclose(forecast.mean["x"], 4 + 2 * gain)
    assert_allclose(forecast.std["x"] ** 2, [gain + 0.25, gain + 0.5])
    with pytest.warns(jd.SolveWarning, match="x: nonstationary"):
        shares = jd.variance_decomposition(trend)
    assert np.isnan(shares["x"]["x"]) and shares["change"]["x"] == 1


@pytest.mark.parametrize(
    "options, words",
    [
        ({"conditions": {"r": [0.2, nan, 0.5]}, "controls": ["late"]}, "'late' has no effect"),
        (
            {"conditions": {"r": [0.0], "y": [2.0]}, "controls": ["v"]},
            "cannot be met at date 2003Q2",
        ),
        ({"conditions": {"rr": [0.0]}}, "Did you mean 'r'"),
        ({"conditions": {"r": np.zeros(H + 1)}}, "at most 5"),
        ({"controls": ["v"]}, "there are none"),
        ({"initial": {"y": 1.0}}, "one of them"),
    ],
)
def test_a_bad_forecast_is_refused(solution, options, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.forecast(solution, DATA, H, noise=NOISE, **options)


def test_conditions_that_contradict_the_model(solution):
    tied = {"r": [0.1], "y": [2.0], "v": [0.3]}
    with pytest.raises(jd.ModelError, match="cannot be met at period 0"):
        jd.forecast(solution, periods=2, conditions=tied)
    assert np.isnan(jd.forecast(solution, periods=2, conditions=tied, throw=False).mean["y"]).all()
    assert_allclose(
        jd.forecast(solution, periods=2, conditions=tied | {"v": [0.1]}).mean.u[0], 0.05
    )


@pytest.mark.parametrize(
    "groups, words",
    [({"a": ["u"], "b": ["u"]}, "two groups"), ({"v": ["u"]}, "named 'v'"), ({"a": ["w"]}, "'w'")],
)
def test_bad_groups_are_refused(solution, groups, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.shock_decomposition(solution, DATA, groups=groups)


@pytest.mark.parametrize(
    "labels, expected",
    [
        (["1999", "2000"], ("2001", "2002")),
        (["2000-10", "2000-11"], ("2000-12", "2001-01")),
        (["2000Q4"], ("2001Q1", "2001Q2")),
        (["2024-02-29", "2024-03-01"], ("2024-03-04", "2024-03-05")),
        (["2024-02-18", "2024-02-25"], ("2024-03-03", "2024-03-10")),
    ],
)
def test_the_dates_that_follow(labels, expected):
    assert following(labels, 2) == expected


def test_smets_wouters():
    assert_replicates(smets_wouters)
