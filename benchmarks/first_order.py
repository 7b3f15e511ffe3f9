"""Steady state plus first order for Hansen's model, against Dynare."""

import jax
import jax.numpy as jnp
from dynare_peer import time_dynare
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models.hansen import model

HANSEN = """
var k h y c i productivity z; varexo e;
parameters theta delta beta B rho;
theta = 0.36; delta = 0.025; beta = 0.99; B = 2.85; rho = 0.95;
model;
  y = exp(z) * k(-1)^theta * h^(1 - theta);
  i = k - (1 - delta) * k(-1);
  c = y - i;
  productivity = y / h;
  B * c = (1 - theta) * productivity;
  1 / c = beta / c(+1) * (1 - delta + theta * y(+1) / k);
  z = rho * z(-1) + e;
end;
initval; k = 10; h = 0.3; y = 1.06; c = 0.81; i = 0.25; productivity = 3.53; end;
shocks; var e; stderr 0.00717; end;
guess = oo_.steady_state;
stoch_simul(order=1, irf=0, nomoments, noprint);
start = oo_; start.steady_state = guess;
"""


def solve(beta):
    return jd.solve(model, params={"beta": beta})


def main():
    peer = time_dynare(HANSEN, extra="dr.ys(1)")
    beta, compiled = jnp.asarray(0.99), jax.jit(solve)
    ours = measure(lambda: compiled(beta))
    if peer is not None:
        assert abs(ours.result.steady_state["k"] / peer[1] - 1) < 1e-4
    seconds = peer and peer[0]
    report("Hansen under jit, from the same guess", ours, seconds, "Dynare", 25)
    report("Hansen, eager", measure(lambda: solve(0.985)), seconds, "Dynare", 1)
    betas, batched = jnp.linspace(0.97, 0.995, 10_000), jax.jit(jax.vmap(solve))
    ours = measure(lambda: batched(betas))
    assert ours.result.ok.all()
    report("10,000 solves under vmap", ours, seconds and seconds * len(betas), "Dynare", 200)


if __name__ == "__main__":
    main()
