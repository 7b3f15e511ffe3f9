"""Krusell and Smith's method beyond their model: a bond market, a panel, and a second moment."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.models import krusell_smith


def period(lag, now, p):
    c = lag.a + now.e * jnp.exp(now.z) - now.q * now.a
    return jd.crra(c, 2.0), {"c": c}


def markets(lag, now, E, p):
    """Like inflation, `drift` is almost zero at rest, and varies by a thousand times more."""
    return {"credit": now.A, "drift": now.drift - 2e-6 + now.q - E(lambda nxt: nxt.q)}


bonds = jd.Economy(
    jd.Household(
        period,
        {"a": 0.0},
        0.95,
        constraints=lambda lag, now, p: {"borrowing": now.a + 1},
        idiosyncratic={"e": jd.MarkovChain([0.5, 1.5], [[0.6, 0.4], [0.4, 0.6]])},
    ),
    markets,
    aggregates={"A": "a", "C": "c"},
    variables={"q": 1.0, "drift": 0.0},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"rho": 0.7, "sigma": 0.005},
)
GRID = {"a": -1 + 8 * np.linspace(0, 1, 100) ** 2}


@pytest.fixture(scope="module")
def stages():
    """Solutions after two iterations each. The first guess is blank, to share one compilation."""
    method = jd.KrusellSmith(grid=GRID, periods=500, burn_in=50, max_iterations=2)
    shapes = jax.eval_shape(lambda: jd.solve(bonds, method))
    blank = jax.tree.map(
        lambda x: np.full(x.shape, np.nan if x.dtype == float else 0, x.dtype), shapes
    )
    found = [blank]
    while len(found) < 15 and (len(found) == 1 or not found[-1].ok):
        found.append(jd.solve(bonds, method, guess=found[-1], throw=False))
    return method, found


@pytest.mark.slow
def test_a_solve_that_runs_out_carries_on_as_a_guess(stages):
    method, (blank, first, *_, last) = stages
    assert first.status == jd.Status.NOT_CONVERGED
    assert last.ok
    assert last.stats["error"] < 1e-6 < first.stats["error"]
    with pytest.raises(jd.SolveError, match="did not settle: after 2 iterations"):
        jd.solve(bonds, method, guess=blank)


def test_a_new_seed_draws_another_sample_and_is_not_traced(stages, monkeypatch):
    method, (blank, first, *_) = stages
    monkeypatch.setattr(jd.KrusellSmith, "solve", None)
    same, other = (
        jd.solve(bonds, dataclasses.replace(method, seed=seed), guess=blank, throw=False)
        for seed in (0, 1)
    )
    error = pytest.approx(float(first.stats["error"]), rel=1e-9)  # a GPU adds in no fixed order
    assert same.stats["error"] == error and other.stats["error"] != error


@pytest.mark.parametrize(
    ("params", "status", "words"),
    [
        ({"rho": 1.0}, jd.Status.BAD_INPUT, "one of z has a unit root"),
        ({"sigma": 2.0}, jd.Status.DIVERGED, r"on the aggregate grid \(z from -"),
    ],
)
def test_shocks_that_it_cannot_take_are_named(stages, params, status, words):
    method, (blank, *_) = stages
    with pytest.raises(jd.SolveError, match=words) as failure:
        jd.solve(bonds, method, params, guess=blank)
    assert failure.value.status == status


def test_the_bond_market_clears_in_every_period(stages):
    path = jd.simulate(stages[1][-1], jax.random.key(0), periods=100, paths=2)
    np.testing.assert_allclose(path.A, 0, atol=1e-12)
    np.testing.assert_allclose(path.C, np.exp(path.z), rtol=1e-4)
    np.testing.assert_allclose(path.drift, -0.3 * (path.q - path.q.mean()), atol=1e-3)


def test_small_shocks_agree_with_the_sequence_space(stages):
    linear = jd.irf(jd.solve(bonds, jd.SequenceSpace(grid=GRID, horizon=60)), "z", 8)["q"]
    np.testing.assert_allclose(jd.irf(stages[1][-1], "z", 8)["q"], linear, atol=0.03 * linear[0])


@pytest.mark.slow
def test_a_panel_with_two_moments_finds_the_same_law():
    grid = {"a": 25 * np.linspace(0, 1, 60) ** 2, "K": np.linspace(3, 5.5, 5)}
    options = {"periods": 600, "burn_in": 200, "agents": 2000}
    method = jd.KrusellSmith(grid=grid, moments=2, distribution="panel", **options)
    solution = jd.solve(krusell_smith.model, method, krusell_smith.HEER_MAUSSNER)
    law = solution.law_of_motion["K"]
    np.testing.assert_allclose(law["lag.K"], [0.8947, 0.8855], atol=0.01)
    assert abs(law["lag.moment_2"]).max() < 0.01  # savings are nearly linear in wealth
    assert solution.law_of_motion["moment_2"]["lag.moment_2"].min() > 0.9
