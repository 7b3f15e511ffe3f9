"""Two overlapping generations: the young work and save, and the old consume their savings.

Quantities are per worker, and `k` is what each of the young saves. With eta = 1 they save the share
beta / (1 + beta) of their wage. Diamond (1965), "National debt in a neoclassical growth model".
"""

from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    capital = lag.k / (1 + p.growth)
    future = E(lambda nxt: (1 + nxt.r) * nxt.old**-nxt.eta)
    return {
        "output": now.y - capital**p.alpha,
        "wage": now.w - (1 - p.alpha) * now.y,
        "rate": now.r + p.delta - p.alpha * now.y / capital,
        "young": now.young + now.k - now.w,
        "old": now.old - (1 + now.r) * lag.k,
        "euler": p.beta * future * now.young**p.eta - 1,
    }


model = jd.Model(
    equations,
    variables={"k": 0.1, "y": 0.5, "w": 0.3, "r": 1.0, "young": 0.2, "old": 0.2},
    params={"alpha": 0.3, "beta": 0.5, "delta": 1.0, "eta": 1.0, "growth": 0.3},
)
