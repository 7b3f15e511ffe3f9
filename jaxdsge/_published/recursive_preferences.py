"""The risk premium under Epstein-Zin utility, by every kind of method."""

from collections.abc import Iterator

import numpy as np

import jaxdsge as jd
from jaxdsge.models import epstein_zin, recursive_growth

from .check import Check, replication
from .heer_maussner import CAPITAL


def _premium(solution: jd.Solution) -> float:
    """The expected return on capital less the safe rate, at the steady state."""
    p, (nodes, weights) = solution.params, np.polynomial.hermite_e.hermegauss(9)
    weights = weights / weights.sum()
    now = solution.policy({"k": np.full(9, CAPITAL)}, {"z": np.zeros(9)})
    nxt = solution.policy({"k": now.k}, {"z": p.sigma * nodes})
    certain = (weights @ nxt.value ** (1 - p.gamma)) ** (1 / (1 - p.gamma))
    discount = (nxt.c / now.c) ** (-1 / p.psi) * (nxt.value / certain) ** (1 / p.psi - p.gamma)
    return float(weights @ nxt.payoff - 1 / (p.beta * weights @ discount))


@replication(source="Epstein and Zin (1989), against their Euler equations derived by hand")
def risk_premium(quick: bool) -> Iterator[Check]:
    """The premium is 2.6e-6 a quarter, so 2% of it is an Euler error of 5e-8."""
    by_hand = jd.solve(epstein_zin.model, jd.Perturbation(order=2)).policy().premium
    methods = {
        "order 2": jd.Perturbation(order=2),
        "order 3": jd.Perturbation(order=3),
        "Projection": jd.Projection(),
        "TimeIteration": jd.TimeIteration(),
        "ValueIteration": jd.ValueIteration(interpolation="cubic"),
    }
    for name, method in list(methods.items())[: 1 if quick else None]:
        ours = _premium(jd.solve(recursive_growth.model, method))
        yield Check(f"risk premium, {name}", by_hand, ours, rtol=0.02)
