"""Published coefficients and Euler errors of second-order decision rules."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import brock_mirman, stochastic_growth

from .check import Check, replication

_TERMS = "k", "z", "kk", "kz", "zz", "risk"
_TABLE_2_1 = {
    "k": (0.270000, 0.164993, -1.194595, 0.270000, 0.164993, 0.0),
    "c": (0.736036, 0.449781, -3.256538, 0.736036, 0.449781, 0.0),
}


@replication(source="Heer and Maussner (2009), Table 2.1")
def table_2_1(quick: bool) -> Iterator[Check]:
    """The rule's derivatives with log utility and full depreciation, from the analytic column."""
    solution = jd.solve(brock_mirman.model, jd.Perturbation(order=2))
    steady = solution.steady_state

    def rule(k: Array, z: Array) -> dict[str, Array]:
        return dict(solution.policy(lag={"k": k}, now={"z": z}))

    level, first, second = (
        jax.jit(f)(steady["k"], 0.0)
        for f in (rule, jax.jacfwd(rule, (0, 1)), jax.hessian(rule, (0, 1)))
    )
    for name, published in _TABLE_2_1.items():
        ours = *first[name], *second[name][0], second[name][1][1], 2 * (level[name] - steady[name])
        for term, theirs, value in zip(_TERMS, published, ours, strict=True):
            yield Check(f"derivative of {name} in {term}", theirs, value, atol=1e-6)


def _growth(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    """Stochastic growth as the book judges it: consumption has its own polynomial."""

    def payoff(nxt: jd.Period) -> Array:
        return nxt.c**-p.eta * (1 - p.delta + p.alpha * jnp.exp(nxt.z) * now.k ** (p.alpha - 1))

    return {
        "euler": (p.beta * E(payoff)) ** (-1 / p.eta) / now.c - 1,
        "resources": now.c + now.k - jnp.exp(now.z) * lag.k**p.alpha - (1 - p.delta) * lag.k,
    }


@replication(source="Heer and Maussner (2009), section 2.5, Euler errors")
def growth_euler_errors(quick: bool) -> Iterator[Check]:
    """Capital is within 10% of its steady state: the text's upper bound of 1.2 is a misprint."""
    model = jd.Model(
        _growth,
        {"k": 40.0, "c": 2.0},
        lambda p: {"z": jd.AR1(p.rho, p.sigma)},
        stochastic_growth.model.params,
        lambda p: {"k": (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))},
    )

    def largest(order: int, params: dict[str, float], z: np.ndarray) -> float:
        solution = jd.solve(model, jd.Perturbation(order), params)
        k = solution.steady_state.k * np.linspace(0.9, 1.1, 20)[:, None]
        errors = jd.euler_errors(solution, lag={"k": k}, now={"z": z}, shock_nodes=4)
        return np.abs(errors.euler).max()

    shocks = np.linspace(np.log(0.95), np.log(1.05), 20)
    for title, params, z, error, ratio in [
        ("Ramsey", {"sigma": 0.0}, 0 * shocks, 2.4e-6, 13),
        ("stochastic growth", {}, shocks, 4.6e-6, 13),
        ("log utility, full depreciation", {"eta": 1.0, "delta": 1.0}, shocks, None, 37),
    ]:
        quadratic = largest(2, params, z)
        if error is not None:
            yield Check(f"{title}: quadratic rule", error, quadratic, atol=5e-8)
        if not quick:
            linear = largest(1, params, z)
            yield Check(f"{title}: linear over quadratic", ratio, linear / quadratic, atol=0.5)
