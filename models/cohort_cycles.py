"""Business cycles among 60 overlapping generations, with a fixed pension.

The contribution rate absorbs the shocks. A period is a year. Heer and Maussner (2009), "Dynamic
general equilibrium modeling", Example 10.2.1. Its steady state agrees with the book's within 0.6%,
but the volatilities are not those of Table 10.2: output's is four times as large.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd
from jaxdsge.models import cohorts

PARAMS = cohorts.PARAMS | {"delta": 0.04, "psi": 0.0, "rho": 0.814, "sigma": 0.0142}


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    markets = cohorts.markets(lag, now, E, p, tfp=jnp.exp(now.z))
    return markets | {"pension": now.b - cohorts.pension(now.steady_state)}


model = jd.Model(
    equations,
    variables=cohorts.guesses(40, 20, PARAMS),
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params=PARAMS,
    limits=cohorts.LIMITS,
)
