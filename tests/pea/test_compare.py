"""`jaxdsge compare`."""

import csv
import json

import pytest

from jaxdsge._cli.main import main

# x = d / (1 - beta rho) + a constant, which is zero at first order and 9 risk sigma² at second.
MODEL = """
import jaxdsge as jd

def equations(lag, now, E, p):
    later = E(lambda nxt: nxt.x + p.risk * (nxt.d - 0.5 * now.d) ** 2)
    return {"price": now.x - p.beta * later - now.d}

model = jd.Model(equations, {"x": 0.0}, {"d": jd.AR1(0.5, 0.1)}, {"beta": 0.9, "risk": 1.0})
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "price.py").write_text(MODEL)
    return str(tmp_path / "price.py")


def test_methods_side_by_side_and_one_that_fails(model, tmp_path, capsys):
    methods = ["--methods", "perturbation,value-iteration", "pea"]
    out = tmp_path / "out"
    assert main(["compare", model, *methods, "--set", "risk=2", "--out", str(out)]) == 0
    text = capsys.readouterr().out
    assert "ValueIteration failed: ValueIteration does not apply" in text
    assert "compile (s)" in text and "Standard deviations" in text

    found = json.loads((out / "comparison.json").read_text())["methods"]
    linear, pea = found["Perturbation"], found["PEA"]
    assert not found["ValueIteration"]["ok"] and pea["ok"] and not pea["notes"]
    assert linear["max_error"] == pytest.approx(0.9 * 2 * 0.1**2)
    assert pea["max_error"] < 1e-10
    assert pea["mean"]["x"] - linear["mean"]["x"] == pytest.approx(9 * 2 * 0.1**2)
    assert pea["std"]["x"] == pytest.approx(pea["std"]["d"] / 0.55)
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((out / "comparison.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["Perturbation", "ValueIteration", "PEA"]


def test_it_fails_if_every_method_does(model, capsys):
    assert main(["compare", model, "--methods", "perturbation", "--set", "beta=2", "--json"]) == 1
    printed = capsys.readouterr()
    assert "indeterminate" in json.loads(printed.out)["methods"]["Perturbation"]["failure"]
    assert "No method solved price" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "pee"], "Unknown method 'pee'"),
        (["--methods", ","], "names no method"),
        (["--methods", "pea2"], "applies to perturbation"),
        (["--set", "gamma=1"], "gamma"),
        (["--hp", "-1"], "--hp"),
    ],
)
def test_bad_input(model, capsys, arguments, message):
    assert main(["compare", model, *arguments]) == 2
    assert message in capsys.readouterr().err
