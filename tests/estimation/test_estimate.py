"""`estimate`, against statsmodels, closed forms and the values that made the data."""

import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxdsge as jd


def equations(lag, now, E, p):
    """x - mean is an AR(1) whose shocks have size `sigma` / (1 - `lead` `rho`), if |lead| < 1."""
    return {"x": now.x - p.mean - p.lead * (E(lambda nxt: nxt.x) - p.mean) - p.scale * now.z}


model = jd.Model(
    equations,
    variables={"x": 0.0},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"mean": 1.0, "lead": 0.0, "scale": 1.0, "rho": 0.5, "sigma": 0.1},
    steady_state=lambda p: {"x": p.mean},
)
FREE = {"mean": None, "rho": (-1, 1), "sigma": (0, None)}


@pytest.fixture(scope="module")
def data():
    truth = jd.solve(model, params={"mean": 3.0, "rho": 0.8, "sigma": 0.02})
    return {"x": np.asarray(jd.simulate(truth, jax.random.key(1), periods=256, burn_in=50)["x"])[0]}


def test_maximum_likelihood_against_statsmodels(data):
    fit = jd.estimate(model, data, FREE)
    mean, rho, sigma = (float(fit.params[name]) for name in FREE)
    peer = SARIMAX(data["x"], exog=np.ones(256), order=(1, 0, 0))
    peer = peer.smooth([mean, rho, sigma**2], cov_type="approx")
    assert fit.ok
    np.testing.assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-10)
    np.testing.assert_allclose(peer.model.score(peer.params) * peer.bse, 0, atol=1e-5)
    errors = [fit.std_errors[name] for name in FREE]
    np.testing.assert_allclose(errors, peer.bse / [1, 1, 2 * sigma], rtol=1e-3)
    assert (np.abs(np.array([mean, rho, sigma]) - [3, 0.8, 0.02]) < 3 * np.array(errors)).all()
    assert list(fit.to_frame().index) == list(FREE) and "log likelihood" in repr(fit)
    assert len(fit.plot().axes) == 3


def test_far_starts_and_starts_on_a_bound(data):
    best = jd.estimate(model, data, FREE)
    for start in ({"rho": -1.0, "sigma": 1e3}, {"mean": -50.0, "sigma": 1e-5}, {"sigma": 0.0}):
        fit = jd.estimate(model, data, FREE, params=start)
        np.testing.assert_allclose(fit.log_likelihood, best.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_start_in_other_units(data, unit):
    best = jd.estimate(model, data, FREE)
    fit = jd.estimate(model, {"x": unit * data["x"]}, FREE | {"sigma": None})
    for name, scale in {"mean": unit, "rho": 1.0, "sigma": unit}.items():
        np.testing.assert_allclose(fit.params[name] / scale, best.params[name], rtol=1e-4)
        np.testing.assert_allclose(fit.std_errors[name] / scale, best.std_errors[name], rtol=1e-2)


def test_steps_back_from_explosive_values(data):
    best = jd.estimate(model, data, FREE)
    fit = jd.estimate(model, data, FREE | {"rho": (-5, 5)}, params={"rho": 0.99})
    np.testing.assert_allclose(fit.params["rho"], best.params["rho"], rtol=1e-6)


def test_estimate_at_a_bound(data):
    with pytest.warns(jd.SolveWarning, match="at a bound.*rho"):
        fit = jd.estimate(model, data, FREE | {"rho": (0, 0.6)})
    np.testing.assert_allclose(fit.params["rho"], 0.6, atol=1e-7)
    assert np.isnan(fit.std_errors["rho"]) and fit.std_errors["sigma"] > 0


def test_too_few_iterations(data):
    with pytest.raises(jd.SolveError, match="max_iterations.*mean="):
        jd.estimate(model, data, FREE, max_iterations=2)
    fit = jd.estimate(model, data, FREE, max_iterations=2, throw=False)
    assert not fit.ok and np.isfinite(fit.params["rho"])


def test_conjugate_posterior_from_several_starts(data):
    """With rho = 0, a normal prior on the mean gives a normal posterior."""
    x, prior = data["x"], jd.Prior("normal", 2.9, 0.01)
    fit = jd.estimate(model, data, priors={"mean": prior}, params={"rho": 0.0}, starts=3)
    precision = len(x) / 0.1**2 + 1 / 0.01**2
    np.testing.assert_allclose(fit.params["mean"], (x.sum() / 0.1**2 + 2.9 / 0.01**2) / precision)
    np.testing.assert_allclose(fit.std_errors["mean"], precision**-0.5, rtol=1e-6)
    cov, gap = 0.1**2 * np.eye(len(x)) + 0.01**2, x - 2.9
    marginal = -(np.linalg.slogdet(2 * np.pi * cov)[1] + gap @ np.linalg.solve(cov, gap)) / 2
    np.testing.assert_allclose(fit.log_marginal, marginal)
    np.testing.assert_allclose(fit.stats["objectives"], [-fit.log_posterior] * 3)


def test_noise_and_parameters_that_the_data_cannot_tell_apart(data):
    x = data["x"] + 0.02 * np.random.default_rng(0).normal(size=256)
    free = FREE | {"scale": (0, None), "noise.x": None}
    with pytest.warns(jd.SolveWarning, match="do not identify sigma, scale:"):
        fit = jd.estimate(model, {"x": x}, free, noise={"x": 0.1})
    assert abs(fit.noise["x"] - 0.02) < 3 * fit.std_errors["noise.x"]
    peer = SARIMAX(x, exog=np.ones(256), order=(1, 0, 0), measurement_error=True, tolerance=0)
    p = fit.params
    found = np.array([p["mean"], p["rho"], fit.noise["x"] ** 2, (p["scale"] * p["sigma"]) ** 2])
    peer = peer.smooth(found, cov_type="approx")
    np.testing.assert_allclose(fit.std_errors["noise.x"], peer.bse[2] / 2 / found[2] ** 0.5, 1e-2)
    assert np.isnan(fit.std_errors["scale"]) and fit.std_errors["rho"] > 0


def response(solution):
    return jd.irf(solution, "z", periods=6)


def test_matching_impulse_responses():
    free, periods = {"lead": (-3, 3), "rho": (0, 1)}, np.arange(6)

    def target(lead):
        return {"x": 0.1 * 0.7**periods / (1 - lead * 0.7)}

    fit = jd.estimate(model, target(0.98), free, match=response, noise={"x": 0.01})
    np.testing.assert_allclose([fit.params["lead"], fit.params["rho"]], [0.98, 0.7], rtol=1e-7)
    x = target(0.98)["x"]
    slopes = np.stack([x * 0.7 / 0.314, x * (periods / 0.7 + 0.98 / 0.314)], axis=1) / 0.01
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(slopes.T @ slopes), rtol=1e-5)
    assert fit.distance < 1e-10

    with pytest.warns(jd.SolveWarning, match="edge"):  # beyond 1 the model is indeterminate
        fit = jd.estimate(model, target(1.1), free, match=response, noise={"x": 0.01})
    np.testing.assert_allclose(fit.params["lead"], 1.0, atol=1e-4)
    assert fit.solution.ok


def test_simulated_moments_with_common_random_numbers():
    def moments(solution):
        return jd.moments(solution, key=jax.random.key(0), periods=30, paths=4)

    truth = moments(jd.solve(model, params={"rho": 0.9, "sigma": 0.003}))
    targets = {"std": {"x": truth.std["x"]}, "autocorr": {"x": truth.autocorr["x"]}}
    fit = jd.estimate(model, targets, {"rho": (0, 1), "sigma": (0, 1)}, match=moments)
    np.testing.assert_allclose([fit.params["rho"], fit.params["sigma"]], [0.9, 0.003], rtol=1e-7)
    assert np.isnan(fit.std_errors["rho"])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"free": {"rho": (0.6, 1)}}, "'rho' starts at 0.5, outside its bounds .0.6, 1"),
        ({"priors": {"mean": jd.Prior("beta", 0.5, 0.1)}, "params": {"mean": 2}}, "outside"),
        ({"free": {"rho": (1, 0)}}, "no room"),
        ({"free": {"rho": 0.5}}, "must be .low, high"),
        ({"free": ["roh"]}, "Unknown parameter 'roh'"),
        ({"free": ["noise.x"]}, "needs a start"),
        ({}, "`free` must name"),
        ({"free": ["rho"], "priors": {"mean": jd.Prior("normal", 0, 1)}}, "`priors`: 'mean'"),
        ({"free": ["rho"], "priors": {"rho": (0.5, 0.1)}}, "jd.Prior"),
        ({"free": ["rho"], "starts": 0}, "`starts`"),
        ({"free": ["rho"], "match": response}, "shape"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.estimate(model, data, **options)


def test_start_without_a_solution(data):
    with pytest.raises(jd.SolveError, match="at the start.*indeterminate"):
        jd.estimate(model, data, FREE, params={"lead": 2.0})
