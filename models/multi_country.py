"""Growth in several countries that share risk, with two states for each country.

Judd, Maliar and Maliar (2011), "Numerically stable and accurate stochastic simulation approaches
for solving dynamic economic models". Equal welfare weights give every country the same
consumption. Each innovation is the sum of a national and a world shock. `countries(10)` has 20
states; `model` has two countries.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def countries(n: int) -> jd.Model:
    """The model with `n` countries: capital `k` (n,) and log productivities z1, ..., zn."""
    names = tuple(f"z{i + 1}" for i in range(n))

    def equations(
        lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
    ) -> dict[str, Array]:
        def productivity(date: jd.Period) -> Array:
            """Scaled so that steady-state capital is one."""
            level = (1 / p.beta - 1 + p.delta) / p.alpha
            return level * jnp.exp(jnp.stack([date[name] for name in names]))

        def payoff(nxt: jd.Period) -> Array:
            rate = 1 - p.delta + p.alpha * productivity(nxt) * now.k ** (p.alpha - 1)
            return p.beta * (nxt.c / now.c) ** -p.eta * rate

        supply = productivity(now) * lag.k**p.alpha + (1 - p.delta) * lag.k
        return {"resources": (now.c + now.k.mean()) / supply.mean() - 1, "euler": E(payoff) - 1}

    return jd.Model(
        equations,
        variables={"k": jnp.ones(n), "c": 0.07},
        exogenous=lambda p: {names: jd.VAR1(p.rho * jnp.eye(n), p.sigma**2 * (jnp.eye(n) + 1))},
        params={"alpha": 0.36, "beta": 0.99, "delta": 0.025, "eta": 1, "rho": 0.95, "sigma": 0.01},
    )


model = countries(2)
