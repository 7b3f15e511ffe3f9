"""Solve plus likelihood for a model of Smets and Wouters' size, against Dynare and statsmodels."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from timing import measure, report

import jaxdsge as jd

FILE = Path(__file__).with_name("smets_wouters.mod")
PERIODS = 230

DYNARE = """
estimation(datafile=sample, mode_compute=0, mh_replic=0, plot_priors=0, nograph);
verbatim;
x = get_all_parameters(estim_params_, M_);
bounds = prior_bounds(bayestopt_, options_.prior_trunc);
options_.qz_criterium = 1 - 1e-6;
best = inf;
for n = 1:20
  tic;
  f = dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, ...
                      bayestopt_, bounds, oo_);
  best = min(best, toc);
end
prior = priordens(x, bayestopt_.pshape, bayestopt_.p6, bayestopt_.p7, bayestopt_.p3, bayestopt_.p4);
printf('RESULT %.12g %.12g\\n', best, -f - prior);
end;
"""


def time_dynare(data):
    """Seconds for one call of `dsge_likelihood`, and its log likelihood. None without Dynare."""
    if shutil.which("octave-cli") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sw.mod").write_text(FILE.read_text() + DYNARE)
        lines = [f"{name} = {series.tolist()}';\n" for name, series in data.items()]
        Path(folder, "sample.m").write_text("".join(lines))
        command = ["octave-cli", "-q", "--eval", "dynare sw nograph"]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # the faster, at this size
        run = subprocess.run(command, input=b"", capture_output=True, cwd=folder, env=one_thread)
    found = re.search(rb"RESULT (\S+) (\S+)", run.stdout)
    if found is None:
        print("Dynare did not run:", run.stderr.decode()[-500:])
        return None
    return float(found[1]), float(found[2])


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
    if (dynare := time_dynare(data)) is not None:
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
