"""`log_posterior` and `sample`, against quadrature on an autoregression that can explode."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxdsge as jd
from jaxdsge._analysis.estimation.priors import quantile

model = jd.Model(
    lambda lag, now, E, p: {"y": now.y - p.rho * lag.y - now.e},
    variables={"y": 0.0},
    exogenous=lambda p: {"e": jd.Normal(p.sigma)},
    params={"rho": 0.5, "sigma": 1.0},
    steady_state={"y": 0.0},
)
Y = np.array([0.3, 1.1, 1.9, 1.2, 2.0, 2.6, 1.4, 1.5])
DATA, KEY = {"y": Y}, jax.random.key(0)
# A fifth of the prior lies where the model has no stable solution.
PRIORS = {"rho": jd.Prior("normal", 0.75, 0.3), "sigma": jd.Prior("gamma", 1.0, 0.5)}
WALK = {"key": KEY, "sampler": "metropolis", "draws": 3000, "warmup": 500}


def exact(rho, sigma):
    density = stats.norm.logpdf(Y[0], 0, sigma / np.sqrt(1 - rho**2))
    density += sum(stats.norm.logpdf(y, rho * x, sigma) for x, y in zip(Y, Y[1:], strict=False))
    return density + stats.norm.logpdf(rho, 0.75, 0.3) + stats.gamma.logpdf(sigma, 4, scale=0.25)


RHO, SIGMA = np.meshgrid(np.arange(-0.9975, 1, 0.005), np.arange(0.005, 4, 0.01))
MARGINAL = special.logsumexp(exact(RHO, SIGMA)) + np.log(0.005 * 0.01)
WEIGHTS = special.softmax(exact(RHO, SIGMA))


@pytest.fixture(scope="module")
def walk():
    return jd.sample(model, DATA, PRIORS, **WALK)


def test_the_density():
    density = jd.log_posterior(model, DATA, PRIORS)
    assert_allclose(density({"rho": 0.8, "sigma": 0.7}), exact(0.8, 0.7))
    assert density({"rho": 1.2, "sigma": 0.7}) == density({"rho": 0.8, "sigma": -1.0}) == -np.inf
    with pytest.raises(jd.ModelError, match="needs a value for sigma"):
        density({"rho": 0.8})


@pytest.mark.parametrize("sampler", ["metropolis", "nuts", "smc"])
def test_each_sampler_agrees_with_quadrature(sampler):
    # A random walk seldom visits the long left tail, so the error of a short one is not normal.
    long, short = {"draws": 15_000, "warmup": 500}, {"draws": 800, "chains": 2}
    sizes = long if sampler == "metropolis" else short
    post = jd.sample(model, DATA, PRIORS, key=KEY, sampler=sampler, **sizes)
    assert post.ok and post.draws["rho"].max() < 1
    assert_allclose(post.log_posterior, exact(**post.draws), rtol=1e-7)
    assert_allclose(post.log_marginal, MARGINAL, atol=0.12)
    for name, grid in {"rho": RHO, "sigma": SIGMA}.items():
        mean = (WEIGHTS * grid).sum()
        std = np.sqrt((WEIGHTS * (grid - mean) ** 2).sum())
        assert post.ess[name] > 200
        assert abs(post.mean[name] - mean) < 4 * std / np.sqrt(post.ess[name])
        assert_allclose(post.std[name], std, rtol=0.15)


def test_summaries(walk):
    low, high = walk.interval(0.9)["rho"]
    assert_allclose(np.mean((low <= walk.draws.rho) & (walk.draws.rho <= high)), 0.9, atol=2e-3)
    assert high - low < walk.quantile(0.95)["rho"] - walk.quantile(0.05)["rho"]
    assert walk.to_frame().loc["sigma", "mean"] == walk.mean["sigma"] and "rhat" in repr(walk)
    assert len(walk.plot().axes) == 2
    pyplot.close("all")


def test_functions_of_the_draws(walk):
    rho, sigma = (x.ravel()[::120] for x in walk.draws.values())
    assert_allclose(walk.map(lambda sol: jd.irf(sol, "e", 2), 100)["y"][:, 1], rho * sigma)
    forecast = jd.forecast(walk, DATA, periods=1, draws=100)
    assert_allclose(forecast.mean["y"], rho.mean() * Y[-1])
    assert_allclose(forecast.std["y"] ** 2, (sigma**2).mean() + rho.var() * Y[-1] ** 2)
    assert_allclose(stats.norm.cdf(forecast.quantile(0.05)["y"], rho * Y[-1], sigma).mean(), 0.05)


def test_a_run_resumes_with_the_same_draws(walk, tmp_path, capsys):
    options = WALK | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(jd.SolveError, match="warm-up 100 of 500.*carry on"):
        jd.sample(model, DATA, PRIORS, **options, time_limit=1e-9)
    cut = jd.sample(model, DATA, PRIORS, **options, time_limit=1e-9, throw=False)
    assert cut.status == jd.Status.TIME_LIMIT and cut.draws["rho"].shape == (4, 0)
    resumed = jd.sample(model, DATA, PRIORS, **options, progress=True)
    assert_array_equal(resumed.draws["rho"], walk.draws["rho"])
    assert "draw 3,000 of 3,000" in capsys.readouterr().err
    with pytest.raises(jd.ModelError, match="the data differs"):
        jd.sample(model, {"y": Y[::-1] + 1}, PRIORS, **options)
    (tmp_path / "run.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:-50])
    with pytest.raises(jd.ModelError, match="damaged"):
        jd.sample(model, DATA, PRIORS, **options)


def test_chains_that_have_not_mixed():
    with pytest.warns(jd.SolveWarning, match="have not mixed"):
        assert not jd.sample(model, DATA, PRIORS, **WALK | {"draws": 6, "warmup": 0}).ok


@pytest.mark.parametrize(
    "family",
    ["normal", "beta", "gamma", "inverse_gamma", "root_inverse_gamma", "weibull", "uniform"],
)
def test_a_priors_quantiles_have_its_moments(family):
    prior = jd.Prior(family, 0.6, 0.1, low=np.nan if family == "normal" else 0.1)
    points = quantile(prior, np.arange(0.5, 20_000) / 20_000)
    assert_allclose([points.mean(), points.std()], [0.6, 0.1], rtol=2e-3)
