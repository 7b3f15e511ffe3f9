"""Each part of a file is applied, harmless, refused or named: none is dropped without a word."""

import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge._cli.main import main
from jaxdsge._files.mod.estimation_plan import check_plan
from jaxdsge._files.mod.model import read_for
from jaxdsge._files.mod.tasks import ESTIMATE, SOLVE, note_omissions

AR = """var y; varexo e; parameters rho; rho = 0.2;
model(linear); y = rho*y(-1) + e; end; shocks; var e; stderr 1; end; varobs y;
estimated_params; rho, 0.5, 0.01, 0.99, beta_pdf, 0.5, 0.2; end;
"""
Y = np.array([9.0, -7.0, 0.5, -0.7, 0.9, -0.2, 0.4, -1.1])


@pytest.fixture
def said(tmp_path):
    """The warning that a command gives for a file, without solving it."""

    def said(task, text):
        (tmp_path / "m.mod").write_text(text)
        model = read_for(task, tmp_path / "m.mod", {}, ())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if task is SOLVE:
                note_omissions(model.file.state, task, model.command.statement, ())
                model.announce()
            else:
                check_plan(model, ())
        assert len(caught) <= 1
        return "".join(str(warning.message) for warning in caught)

    return said


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, text, *arguments):
        (tmp_path / "m.mod").write_text(text)
        code = main([command, str(tmp_path / "m.mod"), *map(str, arguments)])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "task, code, words",
    [
        (SOLVE, "estimation(datafile=d);", "`estimation` on line 4 is not run"),
        (SOLVE, "calib_smoother(datafile=d);", "`calib_smoother` (line 4)"),
        (SOLVE, "forecast;\nstoch_simul;", "`forecast` (line 4)"),
        (
            SOLVE,
            "stoch_simul;\nrho = 0.9;\nstoch_simul;",
            "`rho = ...` (line 5), `stoch_simul` (line 6)",
        ),
        (SOLVE, "for i = 1:2\nstoch_simul;\nend", "one pass of the loop on line 4"),
        (
            SOLVE,
            "stoch_simul(periods=200,\nspectral_density);",
            "periods (line 4), spectral_density (line 5)",
        ),
        (SOLVE, "stoch_simul(never_heard_of=0);", "never_heard_of"),
        (SOLVE, "options_.bandpass.indicator = 1;\nstoch_simul;", "bandpass_filter (line 4)"),
        (SOLVE, "steady(novel);", "novel"),
        (SOLVE, "shocks; var e; periods 1; values 1; end;\nstoch_simul;", "`periods` and `values`"),
        (SOLVE, "perfect_foresight_setup(periods=3);", "`perfect_foresight_setup`"),
        (ESTIMATE, "heteroskedastic_shocks; var e; periods 1; scales 9; end;", "block on line 4"),
        (ESTIMATE, "estimation;", "draws that mh_replic asks for by default"),
        (
            ESTIMATE,
            "estimation(mh_replic=9, bayesian_irf, forecast=8);",
            "mh_replic (line 4), bayesian_irf (line 4), forecast",
        ),
        (
            ESTIMATE,
            "estimation(mh_replic=0, lik_init=4, mode_file=m);",
            "lik_init (line 4), mode_file",
        ),
        (ESTIMATE, "options_.moments_varendo = 1;\nestimation(mh_replic=0);", "moments_varendo"),
        (
            ESTIMATE,
            "estimation(mh_replic=0);\nshock_decomposition;",
            "`shock_decomposition` (line 5)",
        ),
        (ESTIMATE, "stoch_simul;\nmy_script;\nestimation;", "as it stands on line 4, since"),
    ],
)
def test_what_is_left_out_is_named(said, task, code, words):
    assert words in said(task, AR + code)


@pytest.mark.parametrize(
    "task, code",
    [
        (
            SOLVE,
            "resid; steady(maxit=9); check; stoch_simul(order=2, pruning, periods=0, nograph);",
        ),
        (SOLVE, "if 0\nforecast;\nend\nstoch_simul;\nwrite_latex_dynamic_model;"),
        (SOLVE, "observation_trends; y (1); end;"),
        (
            ESTIMATE,
            "options_.nobs = 5;\nestimation(mh_replic=0, mh_jscale=0.3, mode_compute=4, tex);",
        ),
    ],
)
def test_what_is_harmless_is_not(said, task, code):
    assert said(task, AR + code) == ""


@pytest.mark.parametrize(
    "code, words",
    [
        ("filter_initial_state; y(0) = 30; end; estimation;", "line 4.*filter_initial_state"),
        ("deterministic_trends; y (1); end; estimation;", "deterministic_trends"),
        ("moment_calibration; y, y(-1), [0, 0.1]; end; estimation;", "line 4.*moment_calibration"),
        ("irf_calibration; y(2), e, -; end; estimation;", "line 4.*irf_calibration"),
        ("options_.endogenous_prior = 1;\nestimation;", "line 4.*endogenous_prior"),
        ("var c; model; c = y; end; shocks; var y = 1; var c = 1; corr y, c = 0.5; end;", "indep"),
        ("s = f(1);\nshocks; var y; stderr s; end;", "measurement error of 'y'"),
    ],
)
def test_what_would_change_an_estimate_is_refused(said, code, words):
    with pytest.raises(jd.ModelError, match=words):
        said(ESTIMATE, AR + code)


def test_first_line_options(said):
    assert "novel (line 1)" in said(SOLVE, "// --+ options: nolog, novel -Dx=1 +--\n" + AR)
    with pytest.raises(jd.ModelError, match="exclude_eqs"):
        said(SOLVE, "// --+ options: exclude_eqs=[a, b] +--\n" + AR)


@pytest.mark.filterwarnings("default::jaxdsge.SolveWarning")
def test_estimate_takes_the_file_as_it_stands_at_estimation(run, tmp_path):
    (tmp_path / "d.csv").write_text("\n".join(map(str, ["y", *Y])))
    code = "stoch_simul;\nshocks; var e; stderr 2; end;\noptions_.first_obs = 3;\n"
    code += "estimation(datafile=d, mode_compute=0, mh_replic=0);"
    status, out, err = run("estimate", AR + code, tmp_path / "d.csv", "--json")
    assert status == 0, err
    fit, y = json.loads(out), Y[2:]
    errors = np.array([y[0] * np.sqrt(0.75), *(y[1:] - 0.5 * y[:-1])])
    exact = jax.scipy.stats.norm.logpdf(errors, scale=2).sum() + np.log(0.75) / 2
    assert (fit["periods"], fit["estimates"]) == (6, {"rho": 0.5})
    assert_allclose(fit["log_likelihood"], exact)
    assert_allclose(fit["log_posterior"], exact + jax.scipy.stats.beta.logpdf(0.5, 2.625, 2.625))
    assert "m.mod: Not run: `stoch_simul` (line 4).\n" in err


def test_python_warns_of_what_a_filter_leaves_out(read):
    solution = jd.solve(read(AR + "shocks; var y; stderr 2; end;"))
    with pytest.warns(jd.SolveWarning, match="measurement error of y"):
        assert_allclose(jd.smooth(solution, {"y": Y})["y"], Y)
    assert_allclose(jd.smooth(solution, {"y": Y}, noise={})["y"], Y)
    flat = read(AR + "filter_initial_state; y(0) = 30; end;").flat
    assert flat.left_out_of_likelihood(["y"], has_noise=True) == ["`filter_initial_state`"]


def test_a_hidden_lag_that_initial_leaves_out(read):
    text = "var y; varexo e; model; y = 0.5*y(-1) + 0.4*y(-2) + e; end; shocks; var e = 1; end;"
    solution = jd.solve(read(text))
    with pytest.warns(jd.SolveWarning, match="hidden state"):
        assert_allclose(jd.simulate(solution, periods=2, initial={"y": 4.0})["y"], [[2, 2.6]])
    whole = jd.simulate(solution, periods=2, initial={"y": 4.0, "helper 1": 10.0})
    assert_allclose(whole["y"], [[6, 4.6]])


def test_a_second_order_report_shows_the_effects_of_risk(run):
    text = """var x p; varexo e; model; x = 0.5*x(-1) + e; p = exp(x(+1)) - exp(0.5*x); end;
    shocks; var e; stderr 0.4; end; stoch_simul(irf=0);"""
    _, out, err = run("solve", text)
    assert "warning" not in err and out.split("at order 2")[1].split()[-3:] == ["p", "0.08", "0.08"]


CALIBRATED = "var h; varexo e; parameters a chi; a = 0.027; chi = 1; model; chi*h^2 = exp(e); end;"


@pytest.mark.parametrize(
    "body",
    [
        "h = fzero(@(x) x^3 - a, 0.5);\nchi = 1/h^2;\nparams(2) = chi;",
        "f = @(x) x^3 - params(1);\n[h, ~] = fzero(f, [0 1]);\nM_.params(2) = 1/h^2;",
        "try\nh = fsolve(@(h) h^3 - a, 0.1, options);\nend\nparams = [a; 1/h^2];",
        "v = [1 a].^(1/3);\nh = v(2);\nset_param_value('chi', 1/h^2);",
    ],
)
def test_a_steady_state_file_calibrates_a_parameter(read, tmp_path, body):
    (tmp_path / "model_steadystate.m").write_text(
        f"function ys = f(ys)\nparams = M_.params;\n{body}"
    )
    with pytest.warns(jd.SolveWarning, match="formulas for the parameters chi are used"):
        calibration = read(CALIBRATED).flat.calibration
    chi = [calibration.values["chi"]]
    assert_allclose(calibration.evaluate(chi, {"a": 0.027}), 1 / 0.3**2)
    assert_allclose(calibration.evaluate(chi, {"a": 0.125}), 4)


def test_a_root_that_is_lost_is_nan(read, tmp_path):
    (tmp_path / "model_steadystate.m").write_text(
        "h = fzero(@(x) x^2 - a, 0.5);\nparams(2) = 1/h^2;"
    )
    with pytest.warns(jd.SolveWarning):
        calibration = read(CALIBRATED).flat.calibration
    assert np.isnan(calibration.evaluate([calibration.values["chi"]], {"a": -1.0}))


def test_a_parameter_that_only_matlab_can_calibrate(run, tmp_path):
    (tmp_path / "m_steadystate.m").write_text("h = my_solver(a);\nparams(2) = 1/h^2;")
    code, _, err = run("solve", CALIBRATED)
    assert code == 2 and "--set chi=" in err
    assert read_for(SOLVE, tmp_path / "m.mod", {}, ["chi"]).params["chi"] == 1
