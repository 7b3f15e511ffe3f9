"""Heterogeneous households: against sequence-jacobian, then on a larger grid, then a gradient.

`--full` adds the gradient, which takes long to compile.
"""

import sys
from typing import Any

import jax
import numpy as np
import sequence_jacobian as sj
from sequence_jacobian.examples import krusell_smith
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models.aiyagari import model

HORIZON = 300
PARAMS = {"alpha": 0.11, "beta": 0.98195, "delta": 0.025, "Z": 0.88165}


def grid(points: int) -> dict[str, np.ndarray]:
    return {"a": np.geomspace(0.25, 200.25, points) - 0.25}


def against_the_peer() -> None:
    """Both find the market-clearing capital, the households' Jacobians and the responses."""
    households = krusell_smith.hh.add_hetinputs([krusell_smith.income, krusell_smith.make_grids])
    theirs = sj.create_model([households, krusell_smith.firm, krusell_smith.mkt_clearing])
    given = PARAMS | {"eis": 1, "rho": 0.966, "sigma": 0.5, "L": 1, "nS": 7, "nA": 500, "amax": 200}
    # Its root finder needs a bracket: interest rates from zero to just under the discount rate.
    rates = np.array([0.999 / PARAMS["beta"] - 1, 0.0])
    products = (rates + PARAMS["delta"]) / (PARAMS["alpha"] * PARAMS["Z"])
    bracket = {"K": tuple(products ** (1 / (PARAMS["alpha"] - 1)))}

    def solve_theirs() -> tuple[Any, Any]:
        steady = theirs.solve_steady_state(given, bracket, {"asset_mkt": 0.0}, solver="brentq")
        return steady, theirs.solve_jacobian(steady, ["K"], ["asset_mkt"], ["Z"], T=HORIZON)

    method = jd.SequenceSpace(grid(500), horizon=HORIZON, tolerance=1e-7)
    ours, peer = measure(lambda: jd.solve(model, method, PARAMS), 3), measure(solve_theirs, 3)
    steady, jacobians = peer.result
    np.testing.assert_allclose(ours.result.steady_state["K"], steady["K"], rtol=1e-7)
    response = jacobians["K"]["Z"] @ (0.01 * PARAMS["Z"] * 0.8 ** np.arange(HORIZON))
    gaps = jd.irf(ours.result, "z", periods=HORIZON)["K"] - response
    assert np.abs(gaps).max() < 1e-3 * response.max()
    report("Equilibrium and Jacobians, 500 x 7", ours, peer, "sequence-jacobian", 3)


def gini(params: dict[str, Any], points: dict[str, np.ndarray]) -> jax.Array:
    people = jd.solve(model, jd.Stationary(points), params).distribution
    return jd.gini(people["a"], people["mass"])


def main() -> None:
    against_the_peer()
    params = {name: float(x) for name, x in model.params.items()}
    timings, memory = [], []
    for points in (grid(500), grid(5000)):
        program = jax.jit(gini).lower(params, points).compile()
        timings.append(measure(lambda program=program, points=points: program(params, points)))
        sizes = program.memory_analysis()
        memory.append((sizes.temp_size_in_bytes + sizes.argument_size_in_bytes) / 2**20)
    small, large = timings
    assert abs(large.result - small.result) < 1e-3
    print(
        f"Equilibrium, 500 and 5000 x 7: {small.warm * 1e3:.4g} and {large.warm * 1e3:.4g} ms, "
        f"ratio {large.warm / small.warm:.3g}; target at most 15\n"
        f"Its working memory: {memory[0]:.3g} and {memory[1]:.3g} MiB, "
        f"ratio {memory[1] / memory[0]:.3g}; target at most 10",
        flush=True,
    )
    if "--full" in sys.argv:
        differentiate = jax.jit(jax.grad(gini))
        gradient = measure(lambda: differentiate(params, grid(500)))
        assert np.isfinite(list(gradient.result.values())).all()
        report(f"Gradient of the wealth Gini in {len(params)} parameters", gradient)
        print(f"That is {gradient.warm / small.warm:.3g} solves; target at most 3")


if __name__ == "__main__":
    main()
