"""Krusell-Smith with 10,000 periods, and a nonlinear transition beside sequence-jacobian's."""

import argparse

import numpy as np
from timing import measure, report

import jaxdsge as jd
from jaxdsge.models import aiyagari, krusell_smith


def aggregate_risk() -> None:
    method = jd.KrusellSmith(periods=10_000)
    ours = measure(lambda: jd.solve(krusell_smith.model, method), least=1)
    assert ours.result.stats["forecast_error"] < 0.002
    report("Krusell-Smith, 10,000 periods, 2 x 250 histogram", ours, target="30 s")


def nonlinear_transition() -> None:
    """A fall of 10% in productivity, over 300 periods on a 7 x 500 grid."""
    import sequence_jacobian as sj

    p, grid = aiyagari.model.params, aiyagari.method.grid
    method = jd.Stationary(grid=grid)
    rest = jd.solve(aiyagari.model, method).steady_state

    def households(rho_e, sd_e):
        e_grid, _, Pi = sj.grids.markov_rouwenhorst(rho=rho_e, sigma=sd_e, N=7)
        a_grid = np.asarray(grid["a"])
        return e_grid, Pi, a_grid

    def income(w, e_grid):
        y = w * e_grid
        return y

    @sj.simple
    def firms(K, Z, alpha, delta):
        r = alpha * Z * K(-1) ** (alpha - 1) - delta
        w = (1 - alpha) * Z * K(-1) ** alpha
        return r, w

    @sj.simple
    def market(K, A):
        excess = A - K
        return excess

    block = sj.hetblocks.hh_sim.hh.add_hetinputs([households, income])
    peer = sj.create_model([block, firms, market])
    known = {name: float(p[name]) for name in ("alpha", "beta", "delta", "Z", "rho_e", "sd_e")}
    change = {"Z": p["Z"] * np.expm1(-0.1 * p["rho"] ** np.arange(300))}

    def theirs():
        steady = peer.solve_steady_state(
            known | {"eis": 1.0}, {"K": (3.0, 3.3)}, ["excess"], solver="brentq"
        )
        return peer.solve_impulse_nonlinear(steady, ["K"], ["excess"], change, verbose=False)["K"]

    # Ours adds 100 periods of its own.
    ours = measure(lambda: jd.transition(aiyagari.model, 200, shocks={"z": [-10]}, method=method))
    other = measure(theirs)
    np.testing.assert_allclose(ours.result.K - rest.K, other.result[:200], atol=1e-5)
    report("Stationary equilibrium and nonlinear transition", ours, other, "sequence-jacobian")


def main(full: bool = False) -> None:
    aggregate_risk()
    if full:
        nonlinear_transition()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="also time the transition")
    main(parser.parse_args().full)
