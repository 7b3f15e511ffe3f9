"""The starting values that the reader works out."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse import csgraph, csr_array

import jaxdsge as jd
from jaxdsge._files.mod import search

FILES = Path(__file__).parent / "files"


def guesses(model):
    return {name: x.number for name, x in model.flat.calibration.guesses.items()}


def test_a_rough_initval_leads_to_dynares_steady_state():
    found = guesses(jd.read_mod(FILES / "rough_start.mod"))
    dynare = {"c": -0.42711632392, "k": 1.8502919859, "disp": 1.0238926077e-3, "ev": 1.1675611773}
    assert {name: found[name] for name in dynare} == pytest.approx(dynare)


def test_blocks_go_in_turn(read):
    """At a = 0 the second equation would send x to its negative root."""
    text = "var a x; model; a = 3; x^2 - 2*(1 - a)*x = 5; end; initval; x = 0.5; end;"
    assert guesses(read(text)) == pytest.approx({"a": 3, "x": 1})


def test_logs_that_run_off_are_no_steady_state(read):
    """From this initval Newton's method sends output to exp(-25), where every term is tiny."""
    text = """var y a k c i h; model;
    exp(y) = exp(a)*exp(k(-1))^0.2*exp(h)^0.8;
    a = 0.18 + 0.9*a(-1);
    exp(y) = exp(c) + exp(i);
    exp(k) = 0.975*exp(k(-1)) + exp(i);
    0.0045*exp(c + h) = 0.8*exp(y);
    1/exp(c) = 0.99/exp(c(+1))*(0.2*exp(y(+1) - k) + 0.975);
    end; initval; a = 6; y = 8; c = 7; k = 10; i = 5; h = 4; end;"""
    invested = 0.025 * 0.2 / (1 / 0.99 - 0.975)
    hours = 0.8 / (0.0045 * (1 - invested))
    assert jd.steady_state(read(text))["h"] == pytest.approx(np.log(hours))


@pytest.mark.parametrize("z", [1e-8, 3e-8])
def test_a_tiny_initval_that_goes_to_zero_has_not_run_off(read, z):
    text = f"""var c k y z; varexo e; model;
    1/c = 0.99/c(+1)*(0.36*y(+1)/k + 0.975);
    y = exp(z)*k(-1)^0.36;
    c + k = y + 0.975*k(-1);
    z = 0.9*z(-1) + e;
    end; initval; c = 2; k = 20; y = 3; z = {z}; end;"""
    assert guesses(read(text))["k"] == pytest.approx((0.36 / (1 / 0.99 - 0.975)) ** (1 / 0.64))


@pytest.mark.parametrize("sigma", [4, 5, 10])
@pytest.mark.parametrize("initval", ["", "lam = 1;", "lam = c^(-sigma);"])
def test_a_tiny_marginal_utility_is_not_zero(read, sigma, initval):
    """Zero would satisfy the Euler equation at any capital."""
    text = f"""var c k lam z; varexo e; parameters sigma; sigma = {sigma}; model;
    lam = c^(-sigma);
    lam = 0.99*lam(+1)*(7.2*exp(z(+1))*k^(-0.64) + 0.975);
    c + k = 20*exp(z)*k(-1)^0.36 + 0.975*k(-1);
    z = 0.9*z(-1) + e;
    end; initval; c = 280; k = 4000; z = 0.1; {initval} end;"""
    found, k = guesses(read(text)), (7.2 / (1 / 0.99 - 0.975)) ** (1 / 0.64)
    c = 20 * k**0.36 - 0.025 * k
    assert found == pytest.approx({"c": c, "k": k, "lam": c**-sigma, "z": 0}, rel=1e-8, abs=0)


def test_a_triple_root_has_not_run_off(read):
    text = "var x w; model; x^2 = 4 + w; w^3 = 0.5*w(-1)^3; end; initval; x = 1; w = 0.5; end;"
    assert guesses(read(text)) == pytest.approx({"x": 2, "w": 0}, abs=1e-3)


def calvo(*start):
    """Sticky prices. Only the square of `c` matters in a steady state, so there are two roots."""
    names = "c p r mc x1 x2 reset s"
    initval = "".join(f"{name} = {x};" for name, x in zip(names.split(), start, strict=True))
    return f"""var {names}; varexo e; model;
    1/c = 0.99*r/p(+1)/c(+1);
    mc = c^2*s;
    x1 = mc + 0.75*0.99*p(+1)^6*x1(+1);
    x2 = 1 + 0.75*0.99*p(+1)^5*x2(+1);
    reset = 1.2*x1/x2;
    1 = 0.75*p^5 + 0.25*reset^(-5);
    s = 0.25*reset^(-6) + 0.75*p^6*s(-1);
    r = 1.005/0.99*(p/1.005)^1.5*exp(e);
    end; initval; {initval} end;"""


@pytest.mark.parametrize(
    "start",
    [
        (1.118, 1.035, 1.094, 0.65, 4.705, 3.613, 0.993, 1.682),
        (0.992, 1.217, 1.149, 2.116, 5.013, 2.819, 1.086, 4.583),
        (0.307, 1.176, 1.149, 0.81, 0.98, 4.461, 0.919, 0.891),
    ],
)
def test_of_two_roots_it_is_dynares(read, start):
    """From each of these a line search reaches -0.91226. The value is Dynare 5.3's."""
    assert guesses(read(calvo(*start)))["c"] == pytest.approx(0.91226, abs=1e-5)


def test_under_a_unit_root_consumption_keeps_its_initval(read):
    """An open economy with a constant interest rate. To keep `lam` instead gives c = -0.8."""
    text = """var c b k y lam; varexo e; model;
    lam = c^(-2);
    lam = lam(+1);
    b = 1.04*b(-1) + y - c - (k - 0.9*k(-1));
    y = exp(e)*k(-1)^0.3;
    0.14 = 0.3*y(+1)/k;
    end; initval; c = 1.7243; b = 0.9444; k = 4.7135; y = 4.6136; lam = 1.5683; end;"""
    found = guesses(read(text))
    assert (found["c"], found["lam"]) == pytest.approx((1.7243, 1.7243**-2))


@pytest.mark.parametrize(
    "start",
    [
        (0.748, 1.046, 1.014, 0.895, 2.868, 4.959, 1.024, 0.839),
        (0.831, 1.212, 1.031, 0.816, 4.42, 1.416, 1.224, 0.524),
    ],
)
def test_a_root_is_found_where_halved_steps_stall(read, start):
    """Later statements may need it, and cannot wait for the compiled search."""
    assert guesses(read(calvo(*start)))["r"] == pytest.approx(1.005 / 0.99)


@pytest.mark.parametrize(
    ("equation", "searched"), [("a*y(-1)", False), ("a*y(-1) + b", True), ("a - c", True)]
)
def test_zero_needs_no_search_unless_a_parameter_could_move_it(read, equation, searched):
    text = f"var y; parameters a b c; a = 0.5; b = 0; c = a; model(linear); y = {equation}; end;"
    assert bool(read(text).flat.pinned) != searched


@given(st.integers(0, 2**32 - 1), st.integers(1, 12))
def test_blocks_are_the_finest_triangular_form(seed, n):
    random = np.random.default_rng(seed)
    square = np.eye(n, dtype=bool) | (random.random((n, n)) < 0.15)
    incidence = square[random.permutation(n)]
    blocks = search._blocks([np.flatnonzero(row).tolist() for row in incidence], n)
    assert len(blocks) == csgraph.connected_components(csr_array(square), connection="strong")[0]
    known = set()
    for rows, columns in blocks:
        known |= set(columns)
        assert set(np.flatnonzero(incidence[rows].any(axis=0))) <= known
    assert len(known) == n
