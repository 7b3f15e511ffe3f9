"""The ways in which Krusell and Smith's method can fail, and doubts about its answer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import Check
from ..._errors import Status, listing
from ..households import along_path
from ..households.equilibrium_checks import MOST_AT_EDGE
from ..households.solution import StationaryRule
from .aggregate_state import StateLayout
from .search import Progress, Search, Trial
from .simulation import Data

_FARTHEST_OUTSIDE = 0.25  # of the width of a grid that the user gave
_DOUBTFUL_ERROR = 0.05  # of a forecast that is never corrected
_STILL = 1e-7  # a state with a smaller measured standard deviation moves only by rounding


class Coverage(NamedTuple):
    """How well the grids hold the simulation.

    Attributes:
        ends, range: (2, d), the levels between which the aggregate grid, and the sample, lie.
        outside: (d,), how far the sample goes beyond a user's grid, as a share of its width.
        at_top, at_bottom: the shares of households whom the asset grid holds back.
        top: the end of the asset grid.
    """

    ends: Array
    range: Array
    outside: Array
    at_top: Array
    at_bottom: Array
    top: Array


def start_checks(search: Search, proper: ArrayLike, off_grid: ArrayLike) -> list[Check]:
    """That `initial` is a `proper` distribution on the grid, and the shocks are stationary."""
    layout = search.economy.layout
    return [
        Check(
            proper,
            Status.BAD_INPUT,
            "The distribution in `initial` has a negative mass, or states or ages that no "
            "household can have.",
        ),
        Check(
            jnp.isfinite(search.shock_deviations).all(),
            Status.BAD_INPUT,
            "The law of motion needs stationary shocks, but one of "
            f"{listing(layout.labels[i] for i in layout.shocks)} has a unit root.",
        ),
        Check(
            jnp.less_equal(off_grid, MOST_AT_EDGE),
            Status.GRID_TOO_SHORT,
            "A share {share:.3g} of the households in `initial` is outside "
            f"{_asset_grid(layout)}.",
            share=off_grid,
        ),
    ]


def search_checks(
    search: Search,
    found: Progress,
    stationary: StationaryRule,
    stats: dict[str, Array],
    tolerance: ArrayLike,
) -> list[Check]:
    """That every trial could be made, the law settled, and the grids hold its simulation."""
    layout, trial, stuck = search.economy.layout, found.trial, found.iterate.mixer.stuck
    data = search.data(trial.sample.w)
    wrong = _violations(search, trial, data)
    coverage = _coverage(search, trial, data, stats["mass_at_top"], wrong.at_bottom)
    cleared = jnp.isfinite(trial.sample.w[1:]).all(axis=1)
    policy = stationary.repeating.policy
    mass = stationary.distribution["mass"].reshape(policy.share.shape).sum(axis=-3)
    usually_infeasible = (mass * ~policy.feasible).sum()
    # If so the markets are not to blame, even if the households' iteration happens to settle.
    newly_infeasible = trial.step.policy.feasible.mean() < policy.feasible.mean() - 1e-6
    risk = ", or an idiosyncratic probability left [0, 1]" if layout.risk_varies else ""

    def on_grid(passed: Array, template: str) -> Check:
        def explain(ends: np.ndarray) -> str:
            return template.format(grid=_aggregate_grid(layout, ends))

        return Check(passed, Status.DIVERGED, explain, ends=coverage.ends)

    def unsettled(iterations: int, error: float, coverage: Coverage) -> str:
        return (
            f"The law of motion did not settle: after {iterations} iterations, refitting still "
            f"changes a forecast by {error:.2g}. Raise `max_iterations`, pass this solution (from "
            f"throw=False) as `guess`, or lower `damping`. {_explain_edges(layout, coverage)}"
        ).strip()

    unsolved = (
        "The household's problem could not be solved on {grid}. Check that it has a feasible "
        "choice in every aggregate state, or give a narrower `grid`."
    )
    return [
        on_grid(
            ~stuck | jnp.isfinite(trial.nodes.now).all(),
            "The market equations have no finite solution somewhere on {grid}. Give a narrower "
            "`grid`, or make the shocks smaller.",
        ),
        Check(
            ~stuck | ~trial.solved | newly_infeasible | cleared.all(),
            Status.MARKETS_DO_NOT_CLEAR,
            f"Markets do not clear in period {{period}} of the simulation{risk}. Make the shocks "
            "smaller, or check that the equations determine every variable within a period.",
            period=jnp.argmin(cleared),
        ),
        on_grid(~stuck, unsolved),
        Check(
            found.error <= tolerance,
            Status.NOT_CONVERGED,
            unsettled,
            iterations=stats["iterations"],
            error=found.error,
            coverage=coverage,
        ),
        Check(
            wrong.infeasible_mass <= MOST_AT_EDGE + 2 * usually_infeasible,
            Status.INFEASIBLE,
            "On average a share {share:.3g} of households has no feasible choice: in bad times "
            "the borrowing limit is looser than the natural one. Tighten it.",
            share=wrong.infeasible_mass,
        ),
        Check(
            (jnp.maximum(coverage.at_top, coverage.at_bottom) <= MOST_AT_EDGE)
            & (coverage.outside <= _FARTHEST_OUTSIDE).all(),
            Status.GRID_TOO_SHORT,
            partial(_explain_edges, layout),
            coverage=coverage,
        ),
        Check(
            wrong.not_concave == 0,
            Status.NOT_CONCAVE,
            "The household's problem is not concave in some aggregate state. Use "
            'KrusellSmith(solver="value_iteration").',
        ),
        on_grid(wrong.unsolved == 0, unsolved),
        *_doubts(layout, coverage, data.points.std(axis=0), stats["forecast_error"]),
    ]


def _doubts(layout: StateLayout, coverage: Coverage, spread: Array, error: Array) -> list[Check]:
    """That the sample stays on the grid and moves along each axis, and is forecast well."""

    def explain_still(still: np.ndarray) -> str:
        return (
            f"{listing(layout.labels[i] for i in layout.states[still])} never moved in the "
            "simulation, so the law of motion does not know what follows when it does. Give the "
            "shocks a variance, or pass `initial`."
        )

    return [
        Check(
            (coverage.outside <= 0).all(), None, partial(_explain_edges, layout), coverage=coverage
        ),
        Check((spread >= _STILL).all(), None, explain_still, still=spread < _STILL),
        Check(
            ~(error > _DOUBTFUL_ERROR),
            None,
            "The law of motion forecasts poorly: left to itself, it misses a state by up to "
            "{error:.1%}. Add aggregates to `moments`.",
            error=error,
        ),
    ]


def _violations(search: Search, trial: Trial, data: Data) -> along_path.Violations:
    """What is wrong with the households' policy, on average over the nodes nearest the sample."""
    nearest = data.regime
    for axis, x in zip(trial.grid.axes, data.points.T, strict=True):
        nearest = nearest * len(axis) + jnp.argmin(jnp.abs(x[:, None] - axis), axis=1)
    visits = jnp.zeros(len(trial.nodes.regime)).at[nearest].add(1 / len(nearest))
    dates = jax.vmap(search.economy.date)(trial.nodes.lag, trial.nodes.now)
    each = jax.vmap(along_path.violations, (None, 0, 0, None))
    found = each(search.households, dates, trial.step.policy, trial.sample.mass)
    return jax.tree.map(lambda x: visits @ x, found)


def _coverage(
    search: Search, trial: Trial, data: Data, at_top: Array, at_bottom: Array
) -> Coverage:
    economy, layout = search.economy, search.economy.layout
    ends = jnp.array([[axis[end] for axis in trial.grid.axes] for end in (0, -1)])
    reach = jnp.stack([data.points.min(axis=0), data.points.max(axis=0)])
    outside = jnp.maximum(ends[0] - reach[0], reach[1] - ends[1]) / (ends[1] - ends[0])
    # Normal shocks have no end, and the default grid follows the sample.
    judged = [axis is not None and i < len(layout.lags) for i, axis in enumerate(search.given)]
    return Coverage(
        ends=economy.level(ends, layout.states),
        range=economy.level(reach, layout.states),
        outside=outside * np.array(judged, bool),
        at_top=at_top,
        at_bottom=at_bottom,
        top=search.households.grid[-1],
    )


def _asset_grid(layout: StateLayout) -> str:
    return f"the grid for {layout.flat.household.asset!r}"


def _aggregate_grid(layout: StateLayout, ends: np.ndarray) -> str:
    spans = [
        f"{layout.labels[place]} from {low:.6g} to {high:.6g}"
        for place, (low, high) in zip(layout.states, ends.T, strict=True)
    ]
    return f"the aggregate grid ({listing(spans) or 'the states of the Markov chains'})"


def _explain_edges(layout: StateLayout, coverage: Coverage) -> str:
    ends, reach, outside, at_top, at_bottom, top = coverage
    parts = [
        f"In the simulation {layout.labels[layout.states[i]]!r} runs from {reach[0, i]:.6g} to "
        f"{reach[1, i]:.6g}, beyond its grid, {ends[0, i]:.6g} to {ends[1, i]:.6g}. Widen that "
        "grid, or leave it out."
        for i in np.flatnonzero(outside > 0)
    ]
    if at_top > MOST_AT_EDGE:
        parts.append(
            f"In the simulation, a share {at_top:.3g} of households reaches the top of "
            f"{_asset_grid(layout)}, {top:.6g}. Raise the grid's upper end."
        )
    if at_bottom > MOST_AT_EDGE:
        parts.append(
            f"A share {at_bottom:.3g} of households is held back by the start of "
            f"{_asset_grid(layout)}. Start it at the loosest borrowing limit of any aggregate "
            "state."
        )
    return " ".join(parts)
