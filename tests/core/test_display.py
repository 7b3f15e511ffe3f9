"""What a figure or a table says."""

import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxdsge as jd
from jaxdsge._cli.main import main
from jaxdsge._declare.signature import Title
from jaxdsge._solution import plots
from jaxdsge._solution.distribution import Distribution


def equations(lag, now, E, p):
    return [now.x - 0.5 * lag.x - now.e, now.y - now.x**2, now.still - (now.x / 3 * 3 - now.x)]


MODEL = jd.Model(equations, dict.fromkeys(["x", "y", "still"], 0.0), {"e": jd.Normal(0.3)})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def titles(figure):
    return [panel.get_title() for panel in figure.axes]


def test_a_model_lists_its_names():
    assert (MODEL.variables, MODEL.states, MODEL.shocks) == (("x", "y", "still"), ("x",), ("e",))


def test_a_response_names_its_shock_and_draws_no_rounding_error():
    response = jd.irf(jd.solve(MODEL), "e", 4, size=2.0)
    response["still"] = np.array([0, 1e-17, 2e-17, 0])
    figure = response.plot(["x", "still"])
    assert figure.get_suptitle() == "Response to e, 2 s.d." and "level" in figure.get_supylabel()
    assert not figure.axes[1].lines[0].get_ydata().any() and "e-17" not in repr(response)
    assert all(tick % 1 == 0 for tick in figure.axes[0].get_xticks())
    assert titles(response.plot()) == ["x", "e"]
    assert jax.tree.structure(response) == jax.tree.structure(jd.irf(jd.solve(MODEL), "e", 4))


def test_many_paths_are_a_median_in_bands():
    paths = jd.simulate(jd.solve(MODEL), jax.random.key(0), 5, paths=9)
    (panel,) = (figure := paths.plot("x")).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), np.median(paths.x, axis=0))
    assert legend(figure) == ["median", "middle 50%", "middle 90%"]


def test_a_solution_of_second_order_prints_its_means():
    solution = jd.solve(MODEL, jd.Perturbation(order=2))
    title, header, _, _, y, _ = repr(solution).splitlines()
    assert title == "Solution by Perturbation of order 2" and "risk correction" in header
    assert float(y.split()[2]) == pytest.approx(0.3**2 / (1 - 0.5**2))
    assert "<table" in solution._repr_html_() and "tabular" in solution.to_frame().to_latex()


def test_results_that_carry_titles_can_be_pickled():
    solution = jd.solve(MODEL)
    for result in solution.steady_state, jd.irf(solution, "e"), jd.moments(solution):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_names_stay_text_in_a_notebook():
    assert "&lt;b&gt;" in jd.Values({"<b>": np.ones(())})._repr_html_()


def test_rounding_error_prints_as_zero_but_a_small_number_does_not():
    values = {"k": 1e15, "r": 0.04, "small": 1e-13, "zero": -9e-27}
    cells = repr(jd.Values({name: np.array(x) for name, x in values.items()})).split()
    assert cells[4::2] == ["1e+15", "0.04", "1e-13", "0"]


def test_a_title_is_tex_only_if_it_can_be_set():
    given = {"a": r"$\hat{y}_t$", "b": r"$\mymacro$", "c": "US$ per CA$", "d": "Same", "e": "Same"}
    figure, axes = plots.panels(plots.titled(list(given), {n: Title(x) for n, x in given.items()}))
    assert titles(figure) == [given["a"], "b", given["c"], "d", "e"]
    assert [panel.title.get_parse_math() for panel in axes] == [True] + [False] * 4
    figure.draw_without_rendering()


def test_a_files_long_names_and_the_datas_dates_reach_every_figure(tmp_path):
    (tmp_path / "m.mod").write_text(
        "var y (long_name='Output'); varexo e (long_name='Demand');"
        "model(linear); y = 0.5*y(-1) + e; end; shocks; var e; stderr 1; end;"
    )
    solution = jd.solve(jd.read_mod(tmp_path / "m.mod"))
    data = pd.DataFrame({"y": [1.0, 0.0, 2.0]}, pd.period_range("2001Q1", periods=3, freq="Q"))
    parts, forecast = jd.shock_decomposition(solution, data), jd.forecast(solution, data, 2)
    dated = [x.plot("y") for x in (jd.smooth(solution, data), parts, forecast)] + [parts.y.plot()]
    path = jd.transition(solution.problem, 5, shocks={"e": [1.0]})
    for figure in *dated, solution.plot(), path.plot("y"), jd.irf(solution, "e").plot("y"):
        assert titles(figure) == ["Output"]
    assert {figure.axes[0].get_xticklabels()[0].get_text() for figure in dated} == {"2001Q1"}
    assert legend(dated[1]) == ["Demand", "initial", "total"]
    assert legend(dated[2]) == ["data", "mean", "90%", "60%", "30%"]
    assert all("<th>2001Q" in x._repr_html_() for x in (parts, forecast, forecast.mean))


@pytest.mark.parametrize(("command", "most_lines"), [("solve", 200), ("run", 400)])
def test_forty_variables_fit_a_few_screens(command, most_lines, tmp_path, capsys):
    text = (Path(__file__).parents[2] / "benchmarks/smets_wouters.mod").read_text()
    (tmp_path / "sw.mod").write_text(text.split("varobs")[0] + "stoch_simul(order=1);")
    assert main([command, str(tmp_path / "sw.mod")]) == 0
    printed = capsys.readouterr().out
    assert printed.count("\n") < most_lines and not re.search(r"e-(1[4-9]|[2-9]\d)", printed)
    assert "--json and --out have" in printed
    assert command == "run" or re.search(r"^name +lag\.y .* e_w$", printed, re.M)


def test_a_variable_with_few_values_is_drawn_as_shares():
    people = Distribution({"mass": np.array([1.0, 2.0, 5.0]), "work": np.array([1.0, 0.0, 1.0])})
    (panel,) = people.plot().axes
    assert [bar.get_height() for bar in panel.patches] == [0.25, 0.75]


def test_latex_tables_use_tex_names_then_long_names_and_escape_the_rest(tmp_path):
    (tmp_path / "m.mod").write_text(
        r"var y $\hat{y}$ (long_name='Output') c (long_name='R&D, %') i_n; varexo e $u$;"
        r"parameters rho $\rho$; rho = 0.5; model(linear);"
        "y = rho*y(-1) + e; c = y; i_n = 2*y; end; shocks; var e; stderr 1; end;"
    )
    model = jd.read_mod(tmp_path / "m.mod")
    solution = jd.solve(model)
    lines = solution.to_latex(float_format="%.1f").splitlines()
    assert r" & steady state & $\hat{y}$$(-1)$ & $u$ \\" in lines
    assert r"R\&D, \% & 0.0 & 0.5 & 1.0 \\" in lines and r"i\_n & 0.0 & 1.0 & 2.0 \\" in lines
    moments, shares = jd.moments(solution), jd.variance_decomposition(solution)
    for result in moments, moments.corr, shares, jd.steady_state(model), jd.irf(solution, "e", 2):
        assert all(x in result.to_latex() for x in (r"$\hat{y}$", r"R\&D", r"i\_n"))
    assert r"$\rho$ & 0.5" in solution.params.to_latex()
    assert "$u$" not in jd.irf(solution, "e", 2).to_latex(columns=["y"])
    assert moments.plot().axes[0].get_yticklabels()[0].get_text() == "Output"


def test_many_dates_are_marked_at_the_start_of_round_years():
    dates = list(map(str, pd.period_range("1960Q3", "2009Q3", freq="Q")))
    _, (panel,) = plots.panels(["y"])
    plots.label_rows(panel, "date", dates)
    marks = [text.get_text() for text in panel.get_xticklabels()]
    assert marks == ["1970", "1980", "1990", "2000"]
    assert [dates[int(i)] for i in panel.get_xticks()] == [f"{year}Q1" for year in marks]


def test_a_fit_says_why_it_has_no_standard_errors():
    model = jd.Model(
        lambda lag, now, E, p: {"x": now.x - p.mean - now.e},
        variables={"x": 0.0},
        exogenous={"e": jd.AR1(0.5, 1.0)},
        params={"mean": 1.0},
    )
    fit = jd.estimate(model, {"x": 2.0}, ["mean"], match=lambda sol: sol.steady_state)
    assert "nan" not in repr(fit) and "since the targets have none" in repr(fit)
    assert fit.estimates["mean"] == pytest.approx(2.0) and np.isnan(fit.std_errors["mean"])


def test_a_tex_name_stands_in_for_a_long_name(tmp_path):
    (tmp_path / "m.mod").write_text(
        r"var y $\hat{y}$ c $C$ (long_name='Spending'); varexo e ${\varepsilon}$; model(linear);"
        "y = 0.5*y(-1) + e; c = y; end; shocks; var e; stderr 1; end;"
    )
    figure = jd.irf(jd.solve(jd.read_mod(tmp_path / "m.mod")), "e").plot(["y", "c"])
    assert titles(figure) == [r"$\hat{y}$", "Spending"]
    assert figure.get_suptitle() == r"Response to ${\varepsilon}$, 1 s.d."
    assert figure.texts[0].get_parse_math()
    figure.draw_without_rendering()
