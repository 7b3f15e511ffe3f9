"""Solve plus likelihood for a model of Smets and Wouters' size, against Dynare and statsmodels."""

from pathlib import Path

import jax
import numpy as np
from dynare_peer import time_dynare
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from timing import measure, report

import jaxdsge as jd

FILE = Path(__file__).with_name("smets_wouters.mod")
PERIODS = 230

PREPARE = """
estimation(datafile=sample, mode_compute=0, mh_replic=0, plot_priors=0, nograph);
verbatim;
x = get_all_parameters(estim_params_, M_);
b = bayestopt_;
bounds = prior_bounds(b, options_.prior_trunc);
options_.qz_criterium = 1 - 1e-6;
end;
"""
EVALUATE = """f = dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, ...
    b, bounds, oo_);"""
LESS_PRIOR = "-f - priordens(x, b.pshape, b.p6, b.p7, b.p3, b.p4)"


def dynare_likelihood(data):
    """Seconds for one call of `dsge_likelihood`, and its log likelihood. None without Dynare."""
    sample = "".join(f"{name} = {series.tolist()}';\n" for name, series in data.items())
    return time_dynare(FILE.read_text() + PREPARE, EVALUATE, LESS_PRIOR, files={"sample.m": sample})


def statsmodels_filter(solution, data):
    """The peer's filter on the solved model. Its state is the lagged and observed variables."""
    flat = solution.signature
    rows = np.union1d(flat.states, flat.variables.indices(data))
    on_lag, on_z = np.asarray(solution.rule.on_lag)[rows], np.asarray(solution.rule.on_z)[rows]
    pick = np.eye(flat.variables.size)[:, rows]
    peer = KalmanFilter(len(data), len(rows), on_z.shape[1])
    peer.bind(np.column_stack([data[name] - solution.steady_state[name] for name in data]))
    peer["design"], peer["transition"] = (
        pick[flat.variables.indices(data)],
        on_lag @ pick[flat.states],
    )
    peer["selection"] = on_z @ np.asarray(solution.setting.shocks.loading)
    peer["state_cov"] = np.eye(on_z.shape[1])
    peer.initialize_stationary()
    return peer.loglike


def main():
    model = jd.read_mod(FILE)
    solution = jd.solve(model)
    paths = jd.simulate(solution, jax.random.key(0), periods=16 * PERIODS)
    long = {name: np.asarray(paths[name])[0] for name in model.observed}
    data = {name: series[:PERIODS] for name, series in long.items()}
    params = jax.device_put({name: model.params[name] for name in model.estimated})

    def likelihood(params):
        return jd.log_likelihood(jd.solve(model, params=params), data)

    value, slope = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    ours, peer = measure(lambda: value(params)), measure(statsmodels_filter(solution, data))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-9)
    report("Solve plus likelihood", ours, peer, "statsmodels' filter alone", 1)
    if (dynare := dynare_likelihood(data)) is not None:
        np.testing.assert_allclose(ours.result, dynare[1], rtol=1e-6)
        report("Solve plus likelihood", ours, dynare[0], "Dynare", 10)
    gradient = measure(lambda: slope(params))
    report(f"Gradient, {len(params)} parameters", gradient, ours, "one evaluation", "1/4")

    gaps = data | {"hours": np.where(np.arange(PERIODS) % 4, np.nan, data["hours"])}
    for name, sample in {"complete": data, "16 times as long": long, "with gaps": gaps}.items():
        alone = jax.jit(lambda solution, sample=sample: jd.log_likelihood(solution, sample))
        ours = measure(lambda alone=alone: alone(solution), 0.3)
        peer = measure(statsmodels_filter(solution, sample), 0.3)
        np.testing.assert_allclose(ours.result, peer.result, rtol=1e-9)
        report(f"Likelihood alone, {name}", ours, peer, "statsmodels")


if __name__ == "__main__":
    main()
