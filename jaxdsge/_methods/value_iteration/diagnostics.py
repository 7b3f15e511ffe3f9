"""The ways in which value iteration can fail, and doubts about its answer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _shares

from ..._checks import Check
from ..._errors import Status, listing
from ..._pytree import replace
from ..steady_state.search import explain_inputs
from .continuation import keeps_order
from .edges import limited, time_at_edges
from .first_order_start import FirstOrderStart
from .fixed_points import Tables
from .grids import Grids
from .listed_choices import plan_search
from .period_return import PeriodReturn
from .policy import Stats
from .recursive_equilibrium import Market
from .roles import Roles, has_feedback

# The market counts as settled when it moves by no more than so many times the tolerance.
_MARKET_SLACK = 100
_ON_THE_EDGE = 1e-6  # an aggregate beyond its grid by this share of the width has not left it
# Rounding by a share d of the value's variation misplaces a smooth maximum by about √d of the
# grid. So that variation must be at least so many units in the value's last place.
_LEAST_ULPS = 1e4
# With interpolation it must also be this share of the value, a hundred times the default tolerance.
_LEAST_SHARE_IF_INTERPOLATED = 1e-8
_SWAMPED = (
    "A constant in the reward swamps its variation: the value is about {size:.3g} and varies by "
    "only {variation:.2g} over the grid, too little to rank the choices in this `dtype`. Drop the "
    "constant. `crra(c, eta)` has one, 1 / (eta - 1), so in large units write `crra(c / unit, "
    "eta)` with a `unit` near c."
)
_FEW_NODES = (
    "The value changes too fast with the shocks for their {nodes} nodes: in expectation, a "
    "state that is worse in every outcome looks better. High risk aversion does that where "
    "consumption is low. Raise `shock_nodes`, leave the poorest states out of `grid`, or declare "
    "the shock as a MarkovChain."
)
_INFINITE = (
    "The discount factor reaches {discount:.6g}, and the value is infinite. It must be below one "
    "in the long run."
)


def input_checks(
    period: PeriodReturn, local: FirstOrderStart, params: dict[str, Array]
) -> list[Check]:
    """What must hold before it is worth iterating."""
    grids = [*period.grids.points.values(), *period.grids.shock_grids, *period.grids.outside_grids]
    ordered = jnp.array([(jnp.diff(grid) > 0).all() for grid in grids], bool).all()
    finite = jnp.array([jnp.isfinite(x).all() for x in params.values()], bool).all()
    valid, explain = local.setting.shocks.valid & finite, partial(explain_inputs, period.flat)
    checks = [Check(valid, Status.BAD_INPUT, explain, params=local.setting.params)]
    if period.flat.taste_shocks.parameters:
        message = "The scale of a Discrete choice must be finite, and not negative."
        scaled = period.flat.taste_shocks.valid(local.setting.params)
        checks.append(Check(scaled, Status.BAD_INPUT, message))
    if (discount := period.discount_by_row()) is not None:
        impatient = ~(discount.min() >= 1)
        checks.append(Check(impatient, Status.INFINITE_VALUE, _INFINITE, discount=discount.max()))
    message = "Each grid must be finite and strictly increasing, in the `dtype` of the solve."
    return [*checks, *local.checks, Check(ordered, Status.BAD_INPUT, message)]


def result_checks(
    period: PeriodReturn,
    tables: Tables,
    stats: Stats,
    market: Market | None,
    bounded: Array,
    tolerance: float,
) -> list[Check]:
    """Of a solve that had sound inputs. `bounded` is whether its value is finite."""
    roles, policy, error = period.roles, tables.policy, stats.error
    discount, feedback = period.discount_by_row(), has_feedback(period.flat)
    infeasible, converged = ~policy.feasible, error <= tolerance
    growing, highest = jnp.array(False), (policy.discount if discount is None else discount).max()
    if discount is None:  # one that exceeds one only here and there may yet give a finite value
        growing = ~converged & (jnp.where(jnp.isnan(error), highest, policy.discount.min()) >= 1)
    swings, spline = jnp.array(False), ""
    if roles.cubic and not feedback:
        # If most states lose the choices that they had in an earlier sweep, the spline diverged.
        swings = (stats.iterations > 1) & (infeasible.mean() > 0.5)
        spline = (
            " A spline can swing where the value bends sharply: put more points there, or use "
            'interpolation="linear".'
        )
    diverged = f"The value reached NaN or infinity. Check that the reward is bounded above.{spline}"
    cleared, settled = _market_checks(period, market, ~infeasible.any(), tolerance)
    few = ~keeps_order(period, tables.value)
    return [
        Check(bounded, Status.INFINITE_VALUE, _INFINITE, discount=highest),
        Check(~few, Status.DIVERGED, _FEW_NODES, few=few, nodes=max(roles.shock_sizes, default=0)),
        *cleared,
        Check(~swings, Status.DIVERGED, diverged),
        _everywhere(period, policy.feasible, Status.INFEASIBLE).between(
            "No feasible choice at ",
            ": every one that stays on the grid breaks a constraint or gives a reward of NaN or "
            "-inf. Leave such states out of `grid`, or widen it so that it holds a choice that "
            "they can afford.",
        ),
        *_resolution_checks(period, tables),
        _everywhere(period, policy.ok | feedback, Status.NOT_CONCAVE).between(
            f"No best value of {listing(map(roles.label, roles.free))} was found at ",
            ". The objective must be concave in a continuous choice and have a maximum. Declare "
            "its bounds as `constraints`, or give it a `grid`.",
        ),
        Check(~growing, Status.INFINITE_VALUE, _INFINITE, discount=highest),
        Check(~jnp.isnan(error), Status.DIVERGED, diverged),
        *settled,
        Check(
            converged,
            Status.NOT_CONVERGED,
            "The value did not converge in {iterations} iterations: its relative error is "
            "{error:.2g}. Raise `max_iterations` or `tolerance`." + spline,
            iterations=stats.iterations,
            error=error,
        ),
    ]


def _resolution_checks(period: PeriodReturn, tables: Tables) -> list[Check]:
    """That the value's variation over the agent's states survives rounding.

    A value may also be flat because the states do not matter. The reward's slope in the middle of
    the grid tells the two apart, since no constant enters it.
    """
    roles, (value, policy, _) = period.roles, lax.stop_gradient(tables)
    if not roles.own:
        return []
    period = PeriodReturn(roles, lax.stop_gradient(period.grids))
    middle, known = tuple(n // 2 for n in roles.box), period.middle()[0]
    chosen = period.chosen(period.option(policy.option[middle]), policy.free[middle])
    widths = {entry: jnp.ptp(grid) for entry, grid in period.grids.points.items()}
    widths |= dict(zip(roles.free, period.scale, strict=True))
    moved = list(chosen) if roles.laws else []  # the reward may meet a state only through its law

    def outcome(steps: Array) -> tuple[Array, Array]:
        step = iter(steps)
        own = {e: x + next(step) * widths[e] for e, x in known.own.items()}
        made = chosen | {e: chosen[e] + next(step) * widths[e] for e in moved}
        payoff = period.payoff(known._replace(own=own), made)
        return payoff.reward, period.next_state(payoff.now)

    slopes, motion = jax.jacfwd(outcome)(jnp.zeros(len(roles.own) + len(moved), period.dtype))
    dynamic = (np.arange(len(slopes)) < len(roles.own)) | (motion != 0).any(axis=0)
    slope = jnp.where(dynamic, jnp.abs(slopes), 0).sum()
    table = value.reshape(roles.rows, -1)
    size, variation = jnp.abs(value[middle]), jnp.maximum(slope, jnp.ptp(table[middle[0]]))
    least = max(_LEAST_ULPS * period.eps, _LEAST_SHARE_IF_INTERPOLATED if roles.interpolated else 0)
    swamped = (slope > 0) & (variation < least * size)
    return [Check(~swamped, Status.BAD_INPUT, _SWAMPED, size=size, variation=variation)]


def _market_checks(
    period: PeriodReturn, market: Market | None, feasible: Array, tolerance: float
) -> tuple[list[Check], list[Check]]:
    """That the markets clear at every aggregate state, and that they have stopped moving."""
    if market is None:
        return [], []
    settled = market.change <= _MARKET_SLACK * tolerance
    # An early iterate may leave some market without a root, and a later one mend it.
    passed = ~jnp.isnan(market.change) & (market.cleared.all() | (feasible & ~settled))
    cleared = _everywhere(period, market.cleared, Status.MARKETS_DO_NOT_CLEAR, own=False)
    cleared = replace(cleared, passed=passed).between(
        "No equilibrium was found at ",
        ". Check that `equations` and `aggregates` have a solution there, narrow the grid, or "
        "raise `max_iterations`.",
    )
    moving = (
        "The agent's policy and the aggregates did not converge to each other. Raise "
        "`max_iterations`, narrow the grid, or use TimeIteration."
    )
    return [cleared], [Check(settled, Status.NOT_CONVERGED, moving)]


def _everywhere(period: PeriodReturn, fine: Array, status: Status, own: bool = True) -> Check:
    """That every state is `fine`, or unless `own` every row. The message names one that is not."""
    message = partial(_describe_first, period.roles, own)
    return Check(fine.all(), status, message, grids=period.grids.without_setting(), fine=fine)


def _describe_first(roles: Roles, own: bool, grids: Grids, fine: np.ndarray) -> str:
    state = jnp.int32(fine.argmin() * (1 if own else roles.own_states))
    lags, outside, now = PeriodReturn(roles, jax.tree.map(jnp.asarray, grids)).agent_state(state)
    parts = [f"lag.{roles.label(e)} = {x:.6g}" for e, x in lags.items() if own]
    parts += [f"lag.{roles.outside_label(e)} = {x:.6g}" for e, x in outside.items()]
    parts += [f"{roles.label(e)} = {x:.6g}" for e, x in now.items() if e >= roles.flat.n_y]
    return listing(parts) or "the only state"


class Motion(NamedTuple):
    """By state: its `edge_codes`, its option, and tomorrow's interpolated states."""

    edges: Array
    option: Array
    next_state: Array


def doubts(period: PeriodReturn, tables: Tables, stats: Stats, search: str) -> list[Check]:
    """That the policy keeps off the edges of the grid, and is monotone if it was said to be."""
    roles, grids = period.roles, period.grids.without_setting()
    inside = (tables.edges == 0).all() & (not has_feedback(roles.flat))
    explain = partial(_explain_edges, roles)
    motion = Motion(tables.edges, tables.policy.option, tables.policy.next_state)
    checks = [Check(inside, None, explain, grids=grids, motion=motion)]
    if plan_search(roles, search, _shares.Share(roles.box))[1] == "monotone":
        message = "The policy is not monotone, so the full search was used instead."
        checks.append(Check(stats.monotone_search, None, message))
    return checks


def _explain_edges(roles: Roles, grids: Grids, motion: Motion) -> str:
    """Nothing, unless the economy spends some of its time at an edge."""
    outside = dict(zip(roles.outside, grids.outside_grids, strict=True))
    points = outside if has_feedback(roles.flat) else grids.points
    return " ".join(
        f"The policy for {roles.label(entry)!r} is stuck at the {'upper' if end else 'lower'} edge "
        f"of its grid, {points[entry][end]:.6g}, {share:.1%} of the time. Widen the grid, or if "
        "that limit is meant, declare it in `constraints`."
        for (entry, end), share in stuck_edges(roles, grids, motion).items()
    )


def stuck_edges(roles: Roles, grids: Grids, motion: Motion) -> dict[tuple[int, int], float]:
    """{(entry, 0 or -1): the long-run share of the time at that end of its grid}, on the host."""
    edges, option, interpolated = map(np.asarray, motion)
    codes = edges.ravel()
    by_row = dict(enumerate(grids.market.T)) if grids.market is not None else {}
    repeats = roles.rows // len(grids.z)
    by_row |= {roles.flat.n_y + i: np.repeat(z, repeats) for i, z in enumerate(grids.z.T)}
    axes, outside = list(grids.outside_grids), [np.asarray(by_row[x]) for x in roles.outside]
    if has_feedback(roles.flat):
        # One agent's wealth wanders freely; it is the aggregates that must stay on the grid.
        names, codes = roles.outside, np.zeros(roles.rows, int)
        for i, (grid, x) in enumerate(zip(axes, outside, strict=True)):
            hair = _ON_THE_EDGE * np.ptp(grid) if names[i] < roles.flat.n_y else np.inf
            codes = np.where(
                x > grid[-1] + hair, 1 + i, np.where(x < grid[0] - hair, -1 - i, codes)
            )
    else:
        names = limited(roles)
        axes += [grids.points[entry] for entry in roles.own]

    feedback, chosen = has_feedback(roles.flat), roles.option_axes
    shape, points = roles.shape(chosen) or 1, [np.asarray(grids.points[e]) for e in roles.indexed]

    def next_state(states: np.ndarray) -> list[np.ndarray]:
        if feedback:
            return [x[states] for x in outside]
        places = dict(zip(chosen, np.unravel_index(option.ravel()[states], shape), strict=False))
        return [
            *(x[states // roles.own_states] for x in outside),
            *(x[places[entry]] for entry, x in zip(roles.indexed, points, strict=True)),
            *interpolated.reshape(roles.states, -1)[states].T,
        ]

    chain = np.asarray(grids.transition), list(map(np.asarray, axes))
    shares = time_at_edges(*chain, next_state, codes).items()
    return {(names[abs(code) - 1], -(code > 0)): share for code, share in shares}
