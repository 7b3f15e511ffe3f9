"""The ways in which the transition of an economy can fail."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import Check
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date, FlatHousehold
from ..._declare.general_household import GeneralHousehold
from ..._errors import Status, listing
from . import initial
from .along_path import Violations
from .equilibrium_checks import MOST_AT_EDGE, explain_risk
from .general_diagnostics import IMPROPER
from .transition_prices import Found

_WIDEN = "Pass a wider one as method=jd.Stationary(grid=...)."
_OTHER_SOLVER = 'Try method=jd.Stationary(solver="value_iteration").'


def start_checks(flat: FlatEconomy, proper: Array, divided: Array) -> list[Check]:
    """That the distribution in `initial` is `proper`, and says how its wealth is `divided`."""
    household = flat.household
    own = [*household.shocks.names, *(["age"] if household.ages else [])]
    return [
        Check(
            proper,
            Status.BAD_INPUT,
            f"The distribution in `initial` has a negative mass, or values of {listing(own)} that "
            f"no household can have{', or no newborns' if household.ages else ''}.",
        ),
        Check(
            divided,
            Status.BAD_INPUT,
            f"`initial` changes the households' wealth {initial.wealth_name(flat)!r}, but does not "
            f"say how it is divided. Add last period's values of {listing(initial.claims(flat))}.",
        ),
    ]


def risk_check(flat: FlatHousehold, make_date: Callable[[tuple], Date], rows: tuple) -> Check:
    """That probabilities, growth rates and discount factors are in range in each of `rows`."""

    def valid(row: tuple, age: Array) -> Array:
        date = make_date(row)
        risk = flat.risk(date, age)
        lives = flat.demography.valid(date.params) if flat.demography else True
        if isinstance(flat, GeneralHousehold):
            return risk.valid & lives & flat.tastes.valid(date.params)
        discount = jax.vmap(flat.discount, (0, None, None))(risk.values, age, date)
        return risk.valid & (discount >= 0).all() & lives

    general = isinstance(flat, GeneralHousehold)
    culprit = "the scale of a taste shock" if general else "the discount factor"

    def explain(period: np.ndarray, age: np.ndarray, date: Date) -> str:
        when = f"In period {period}"
        fault = explain_risk(flat, date, int(age), when)
        return fault or f"{when}, {culprit} is negative or not a number."

    each = jax.vmap(jax.vmap(valid, (None, 0)), (0, None))(rows, flat.all_ages)
    period, age = jnp.divmod(jnp.argmin(each), each.shape[1])
    date = make_date(jax.tree.map(lambda x: x[period], rows))
    return Check(each.all(), Status.BAD_INPUT, explain, period=period, age=age, date=date)


def on_grid_check(ends: dict[str, Array], off_grid: Array) -> Check:
    """That the share who start `off_grid`, beyond any `ends`, is negligible."""
    names = list(ends)

    def explain(share: np.ndarray, ends: dict[str, np.ndarray]) -> str:
        grid = _name(names[np.argmax(share)], ends)
        return f"A share {share.max():.3g} of households starts outside {grid}. {_WIDEN}"

    passed = (off_grid <= MOST_AT_EDGE).all()
    return Check(passed, Status.GRID_TOO_SHORT, explain, share=off_grid, ends=ends)


def search_checks(
    flat: FlatEconomy,
    ends: dict[str, Array],
    found: Found,
    cleared: Array,
    usual: Array,
    most_steps: ArrayLike,
) -> list[Check]:
    """That markets `cleared`, and the households' problem was solved at every date.

    `usual` is the share that has no feasible choice even in the final equilibrium.
    """
    by_date = found.violations
    worst = jax.tree.map(partial(jnp.max, initial=0.0), by_date)

    advice = "" if isinstance(flat.household, GeneralHousehold) else f" {_OTHER_SOLVER}"

    def solved(flags: Array, status: Status, fault: str) -> Check:
        message = f"In period {{period}}, the household's problem {fault}.{advice}"
        return Check(flags.max() == 0, status, message, period=jnp.argmax(flags))

    return [
        Check(
            ~(worst.improper > MOST_AT_EDGE),
            Status.BAD_INPUT,
            f"In period {{period}}: {IMPROPER}",
            period=jnp.argmax(by_date.improper),
        ),
        Check(
            ~(worst.infeasible_mass > MOST_AT_EDGE + 2 * usual),
            Status.INFEASIBLE,
            "In period {period}, a share {share:.3g} of households has no feasible choice: no "
            "consumption is affordable. Make the change smaller, or phase it in.",
            period=jnp.argmax(by_date.infeasible_mass),
            share=worst.infeasible_mass,
        ),
        Check(
            cleared,
            Status.MARKETS_DO_NOT_CLEAR,
            partial(_explain_markets, flat),
            residuals=found.residuals,
            steps=found.iterations,
            most_steps=most_steps,
        ),
        Check(
            jnp.maximum(worst.at_top, worst.at_bottom) <= MOST_AT_EDGE,
            Status.GRID_TOO_SHORT,
            partial(_explain_edges, list(ends)),
            by_date=by_date,
            ends=ends,
        ),
        solved(by_date.not_concave, Status.NOT_CONCAVE, "is not concave"),
        solved(by_date.unsolved, Status.NOT_CONVERGED, "could not be solved"),
    ]


def horizon_check(flat: FlatEconomy, periods: int, left: Array, tolerance: float) -> Check:
    """That of each variable's movement, no more than the share `tolerance` is `left` (n_x,)."""

    def explain(left: np.ndarray) -> str:
        worst = int(np.argmax(left))
        return (
            f"The horizon is too short: well after its {periods} periods, "
            f"{flat.variables.labels[worst]!r} is still away from the final equilibrium by "
            f"{left[worst]:.2g} of its largest distance. Raise `periods`."
        )

    return Check((left <= tolerance).all(), Status.HORIZON_TOO_SHORT, explain, left=left)


def _name(state: str, ends: dict[str, np.ndarray]) -> str:
    return f"the grid for {state!r}, from {ends[state][0]:.6g} to {ends[state][1]:.6g}"


def _explain_markets(flat: FlatEconomy, residuals: np.ndarray, steps: int, most_steps: int) -> str:
    labels = [f"equation {label!r} does not hold" for label in flat.equations.labels]
    labels += [f"{label} differs from the households' mean" for label in flat.totals.labels]
    errors = np.nan_to_num(np.abs(residuals), nan=np.inf)
    t, row = divmod(int(np.argmax(errors)), len(labels))
    ran_out = steps >= most_steps
    return (
        f"Markets do not clear along the path: after {steps} steps, {labels[row]} in period {t}, "
        f"with a relative error of {errors[t, row]:.2g}. "
        + ("Raise `max_iterations`." if ran_out else "Try a smaller change, or more `periods`.")
    )


def _explain_edges(names: list[str], by_date: Violations, ends: dict[str, np.ndarray]) -> str:
    sides = ("top", by_date.at_top), ("start", by_date.at_bottom)
    end, share = max(sides, key=lambda pair: pair[1].max())
    period, state = divmod(int(np.argmax(share)), len(names))
    return (
        f"In period {period}, a share {share.max():.3g} of households is held back by "
        f"the {end} of {_name(names[state], ends)}. {_WIDEN}"
    )
