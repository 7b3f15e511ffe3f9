"""Steady state plus orders 2 and 3, against Dynare, with both reading the same model file."""

import resource
import tempfile
from pathlib import Path

import jax
import numpy as np
from dynare_peer import RESOLVE, time_dynare
from timing import measure, report

import jaxdsge as jd

GROWTH = """
var y c k h z g; varexo e1 e2;
parameters beta alpha delta effort rho;
beta = 0.99; alpha = 0.36; delta = 0.025; effort = 2.9; rho = 0.95;
model;
  y = exp(z) * k(-1)^alpha * h^(1 - alpha);
  c + k = y * (1 - 0.2 * exp(g)) + (1 - delta) * k(-1);
  effort * c * h^1.5 = (1 - alpha) * y;
  1 / c = beta / c(+1) * (1 - delta + alpha * y(+1) / k);
  z = rho * z(-1) + 0.02 * g(-1) + e1;
  g = rho * g(-1) + e2;
end;
initval; y = 2; c = 1; k = 20; h = 0.55; end;
shocks; var e1; stderr 0.01; var e2; stderr 0.02; corr e1, e2 = 0.2; end;
"""

COUNTRY = """
  y# = exp(z#) * k#(-1)^alpha * h#^(1 - alpha);
  k# = (1 - delta) * k#(-1) + i# * (1 - 2 * (i# / i#(-1) - 1)^2);
  effort * c^2 * h#^1.5 = (1 - alpha) * y#;
  q# = beta * (c / c(+1))^2 * ((1 - delta) * q#(+1) + alpha * y#(+1) / k#);
  1 = q# * (1 - 2 * (i# / i#(-1) - 1)^2 - 4 * (i# / i#(-1) - 1) * i# / i#(-1))
      + 4 * beta * (c / c(+1))^2 * q#(+1) * (i#(+1) / i# - 1) * (i#(+1) / i#)^2;
  z# = rho * z#(-1) + e#;
"""


def world(countries):
    """Countries that share risk, with costs of changing investment: 6 variables each, and `c`."""

    def each(text):
        return "".join(text.replace("#", str(i + 1)) for i in range(countries))

    return f"""
var c {each("y# k# i# h# q# z# ")}; varexo {each("e# ")};
parameters beta alpha delta effort rho;
beta = 0.99; alpha = 0.36; delta = 0.025; effort = 2.9; rho = 0.95;
model; {countries} * c = 0 {each("+ y# - i# ")}; {each(COUNTRY)} end;
initval; c = 1.1; {each("y# = 1.5; k# = 15; i# = 0.4; h# = 0.4; q# = 1; ")} end;
shocks; {each("var e#; stderr 0.01; ")} end;
"""


PREPARE = """
guess = oo_.steady_state;
stoch_simul(order={order}, pruning, irf=0, nomoments, noprint);
start = oo_; start.steady_state = guess;
"""
# Consumption after three innovations of 0.05 in every shock, less its steady state.
OUTCOME = """simult_(M_, options_, dr.ys, dr, 0.05 * ones(3, M_.exo_nbr), options_.order)( ...
    strcmp(M_.endo_names, 'c'), end) - dr.ys(strcmp(M_.endo_names, 'c'))"""


def outcome(solution):
    shocks = solution.setting.shocks.loading
    innovations = np.linalg.solve(shocks, np.full(len(shocks), 0.05))
    given = {f"e{i + 1}": [size] * 3 for i, size in enumerate(innovations)}
    return jd.simulate(solution, shocks=given)["c"][0, -1] - solution.steady_state["c"]


def compare(title, text, targets):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.mod").write_text(text)
        model = jd.read_mod(Path(folder, "model.mod"))
    for order, target in targets.items():
        method, beta = jd.Perturbation(order), jax.device_put(0.99)
        solve = jax.jit(lambda beta, method=method: jd.solve(model, method, {"beta": beta}))
        ours = measure(lambda solve=solve, beta=beta: solve(beta))
        peer = time_dynare(text + PREPARE.format(order=order), RESOLVE, OUTCOME, repeats=5)
        if peer is not None:  # Dynare's steady state has about five digits
            np.testing.assert_allclose(outcome(ours.result), peer[1], rtol=1e-4)
        report(f"{title}, order {order}", ours, peer and peer[0], "Dynare", target)


def main():
    compare("6 variables", GROWTH, {2: 20, 3: 50})
    compare("31 variables, 15 states, 5 shocks", world(5), {2: 10, 3: 10})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Peak memory: {peak:.2g} GiB; target 2")


if __name__ == "__main__":
    main()
