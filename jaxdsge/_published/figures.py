"""The figures of the replication report."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import jaxdsge as jd
from jaxdsge.models import aiyagari, benchmark_rbc, hansen, irreversible_investment, life_cycle

from .._solution import plots


def responses() -> Figure:
    """Hansen's model: responses to a productivity shock of one standard deviation."""
    return jd.irf(jd.solve(hansen.model), "z").plot(["y", "c", "i", "k", "h", "productivity"])


def policies() -> Figure:
    """Irreversible investment: the global rule stops at zero, and the linear one does not."""
    model = irreversible_investment.model
    solutions = jd.solve(model), jd.solve(model, jd.TimeIteration())
    z = solutions[1]._span("z", "now")
    rules = [solution.policy(now={"z": z}) for solution in solutions]
    figure, axes = plots.panels(["i", "c", "irreversible"])
    for panel in axes:
        for solution, rule in zip(solutions, rules, strict=True):
            panel.plot(z, rule[panel.get_title()], label=type(solution.method).__name__)
        panel.set_xlabel("z")
    axes[0].legend(frameon=False)
    return figure


def euler_errors() -> Figure:
    """The benchmark model: the size of the Euler error, by capital over its steady state."""
    figure, (panel,) = plots.panels(["Euler error"])
    ratios = np.linspace(0.95, 1.05, 101)
    methods = {f"order {order}": jd.Perturbation(order) for order in (1, 2)}
    for label, method in (methods | {"Projection": jd.Projection()}).items():
        solution = jd.solve(benchmark_rbc.model, method)
        errors = jd.euler_errors(solution, lag={"k": ratios * solution.steady_state.k})
        panel.semilogy(ratios, np.abs(errors["foc_k"]), label=label)
    figure.set_size_inches(7, 3.2)
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def lorenz_curves() -> Figure:
    """Aiyagari's economy: wealth is far less equal than earnings or consumption."""
    people = jd.solve(aiyagari.model, jd.Stationary(aiyagari.method.grid)).distribution
    named = {"wealth": people["a"], "earnings": people["e"], "consumption": people["c"]}
    figure = jd.plot_lorenz(named, people["mass"])
    figure.set_size_inches(5.5, 4)
    return figure


def age_profiles() -> Figure:
    """Life cycles with risk: mean wealth, consumption and labour by age."""
    return jd.by_age(jd.solve(life_cycle.model, life_cycle.method), ["k", "c", "labour"]).plot()


# Each goes with a group of replications.
FIGURES: dict[str, Callable[[], Figure]] = {
    "business_cycles": responses,
    "global_methods": policies,
    "local_methods": euler_errors,
    "households": lorenz_curves,
    "generations": age_profiles,
}
