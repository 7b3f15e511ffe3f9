"""`jaxdsge estimate`, on a Dynare file whose estimates have a closed form."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxdsge._cli.main import main

MOD = """
var y; varexo e; parameters level; level = 2;
model; log(y) = log(level) + e; end;
steady_state_model; y = level; end;
shocks; var e; stderr 0.1; end;
varobs y;
estimated_params; level, 3, 1, 10; stderr e, 0.5; end;
estimation(datafile=us, first_obs=3, nobs=17, presample=1, loglinear);
"""
Y = np.exp(np.random.default_rng(0).normal(1.0, 0.2, 20))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{2000 + t};{y};x".replace(".", ",") for t, y in enumerate(Y)]
    (tmp_path / "us.csv").write_text("\n".join(["Year;Y;Remarks", *rows[::-1]]))

    def run(*arguments, mod=MOD):
        (tmp_path / "m.mod").write_text(mod)
        return main(["estimate", *arguments]), *capsys.readouterr()

    return run


def test_a_dynare_file_brings_its_own_plan(run):
    code, out, _ = run("m.mod", "us.csv", "--json", "--out", "results")
    fit, logs = json.loads(out), np.log(Y[3:19])
    assert code == 0 and fit["ok"] and fit["periods"] == 17
    expected = {"level": np.exp(logs.mean()), "stderr_e": logs.std()}
    assert fit["estimates"] == pytest.approx(expected)
    assert fit["std_errors"]["stderr_e"] == pytest.approx(logs.std() / np.sqrt(2 * 16), rel=1e-5)
    assert fit["log_likelihood"] == pytest.approx(-8 * (1 + np.log(2 * np.pi * logs.var())))
    smoothed = pd.read_csv("results/smoothed.csv", index_col="date")
    np.testing.assert_allclose(smoothed["y"], Y[2:19])
    assert smoothed.index[0] == 2002


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("hansen us.csv", "--free rho=0,1"),
        ("hansen absent.csv --free rho", "absent.csv"),
        ("hansen us.csv --free rho=0", "--free takes"),
        ("hansen us.csv --free rho=0,0.5", "'rho' starts at 0.95"),
        ("hansen us.csv --prior rho=beta,2,0.1", "between 0 and 1"),
        ("hansen us.csv --free rho --noise y", "--noise takes"),
        ("hansen us.csv --free rho --observe y=GDP", "Unknown column 'GDP'"),
        ("hansen us.csv --free rho --observe Remarks", "row 2, column 3"),
    ],
)
def test_bad_input(run, arguments, message):
    code, out, err = run(*arguments.split())
    assert (code, out) == (2, "") and message in err


@pytest.mark.parametrize(
    "old, new, message",
    [("nobs=17", "nobs=30", "periods 3 to 32"), ("loglinear", "order=2", "particle filter")],
)
def test_a_plan_that_cannot_be_followed(run, old, new, message):
    code, _, err = run("m.mod", "us.csv", mod=MOD.replace(old, new))
    assert code == 2 and message in err
