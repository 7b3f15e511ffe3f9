"""A monetary economy in which deposits are fixed before the money shock is seen.

Firms borrow the wage bill from banks, which also receive the new money, so a monetary surprise
lowers the nominal interest factor `q`. Households shop with the cash `x` that they kept and with
their wages. `m` and `x` are end-of-period real balances, and `cash` is the multiplier on the
cash-in-advance constraint relative to the marginal utility of wealth. `theta` makes steady-state
hours 0.13. Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 5.3.3.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    def wealth(t: jd.Period) -> Array:
        """The marginal utility of wealth."""
        return (t.c - p.theta * t.n**p.nu) ** -p.eta / (1 + t.cash)

    def payoffs(nxt: jd.Period) -> dict[str, Array]:
        returns = {
            "capital": 1 - p.delta + p.alpha * nxt.y / now.k,
            "deposits": nxt.q / nxt.inflation,
            "money": (1 + nxt.cash) / nxt.inflation,
        }
        return {asset: wealth(nxt) * gross for asset, gross in returns.items()}

    discount = p.beta * p.a**-p.eta / wealth(now)
    money = p.mu * jnp.exp(now.money_growth) * lag.m
    return {asset: discount * payoff - 1 for asset, payoff in E(payoffs).items()} | {
        "output": now.y - jnp.exp(now.z) * lag.k**p.alpha * now.n ** (1 - p.alpha),
        "investment": now.i - p.a * now.k + (1 - p.delta) * lag.k,
        "resources": now.y - now.c - now.i,
        "labour_supply": now.w - p.theta * p.nu * now.n ** (p.nu - 1),
        "labour_demand": now.q * now.w - (1 - p.alpha) * now.y / now.n,
        "money_supply": now.m - money / (p.a * now.inflation),
        "loans": now.w * now.n - (money - lag.x) / (p.a * now.inflation),
        "cash_in_advance": jd.complement(now.cash, now.m - now.c),
    }


model = jd.Model(
    equations,
    variables={"y": 0.3, "c": 0.26, "i": 0.05, "k": 3.0, "n": 0.13, "w": 1.66}
    | {"m": 0.26, "x": 0.04, "inflation": 1.01, "q": 1.03, "cash": 0.03},
    exogenous=lambda p: {
        "z": jd.AR1(p.rho, p.sigma),
        "money_growth": jd.AR1(p.rho_mu, p.sigma_mu),
    },
    params={"a": 1.005, "alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0}
    | {"nu": 5.0, "theta": 1163.449, "rho": 0.9, "sigma": 0.0072}
    | {"mu": 1.0167, "rho_mu": 0.0, "sigma_mu": 0.0173},
)
