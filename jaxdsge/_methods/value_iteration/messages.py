"""What value iteration says when it fails, or doubts its answer."""

import numpy as np

from jaxdsge.kernels import _shares

from ..._errors import Status, listing
from ..._solution.solution import Solution
from ..first_order import explain_first_order
from ..steady import STEADY_FAILURES, explain_steady
from .edges import limited, time_at_edges
from .listed_choices import plan_search
from .period_return import AgentState
from .roles import Roles, has_feedback


def explain(solution: Solution) -> str:
    """The message for a failed solution."""
    roles, evidence, status = solution.rule.roles, solution.evidence, int(solution.status)
    params, stats = solution.setting.params, solution.stats
    if status == Status.BAD_INPUT:
        if bad := [name for name, value in params.items() if not np.isfinite(value).all()]:
            return f"Parameters that are not finite: {listing(bad)}."
        if not solution.setting.shocks.valid:
            return roles.flat.exogenous.explain(params)
        return "Each grid must be finite and strictly increasing, in the `dtype` of the solve."
    if status == Status.INFINITE_VALUE:
        return (
            f"The discount factor reaches {float(evidence['discount']):.6g}, and the value is "
            "infinite. It must be below one in the long run."
        )
    if evidence["local"]:
        model = solution.problem.equilibrium()
        if status in STEADY_FAILURES:
            cause = explain_steady(model, status, evidence["steady"])
        else:
            cause = explain_first_order(model.flat, status, evidence["linear"])
        return (
            f"{cause} ValueIteration needs that only for default grids, and where `period` reads "
            "`steady_state`: give `grid` for every state."
        )
    where = _describe(roles, evidence["culprit"], own=bool(evidence["rooted"]))
    if status == Status.INFEASIBLE:
        return (
            f"No feasible choice at {where}: every one that stays on the grid breaks a constraint "
            "or gives a reward of NaN or -inf. Leave such states out of `grid`, or widen it so "
            "that it holds a choice that they can afford."
        )
    if status == Status.NOT_CONCAVE:
        return (
            f"No best value of {listing(map(roles.label, roles.free))} was found at {where}. The "
            "objective must be concave in a continuous choice and have a maximum. Declare its "
            "bounds as `constraints`, or give it a `grid`."
        )
    if not evidence["rooted"]:
        return (
            f"No equilibrium was found at {where}. Check that `equations` and `aggregates` "
            "have a solution there, narrow the grid, or raise `max_iterations`."
        )
    if not evidence["market_settled"]:
        return (
            "The agent's policy and the aggregates did not converge to each other. Raise "
            "`max_iterations`, narrow the grid, or use TimeIteration."
        )
    spline = (roles.cubic and not has_feedback(roles.flat)) * (
        " A spline can swing where the value bends sharply: put more points there, or use "
        'interpolation="linear".'
    )
    if status == Status.DIVERGED:
        return f"The value reached NaN or infinity. Check that the reward is bounded above.{spline}"
    return (
        f"The value did not converge in {int(stats['iterations'])} iterations: its relative error "
        f"is {float(stats['error']):.2g}. Raise `max_iterations` or `tolerance`.{spline}"
    )


def _describe(roles: Roles, known: AgentState, own: bool) -> str:
    lags, outside, now = known
    parts = [f"lag.{roles.label(e)} = {x:.6g}" for e, x in lags.items() if own]
    parts += [f"lag.{roles.outside_label(e)} = {x:.6g}" for e, x in outside.items()]
    parts += [f"{roles.label(e)} = {x:.6g}" for e, x in now.items() if e >= roles.flat.n_y]
    return listing(parts) or "the only state"


def doubts(solution: Solution) -> list[str]:
    """Warnings about a solution that succeeded."""
    found = _edge_warnings(solution)
    roles = solution.rule.roles
    strategy = plan_search(roles, solution.method.search, _shares.Share(roles.box))[1]
    if strategy == "monotone" and not solution.stats["monotone_search"]:
        found.append("The policy is not monotone, so the full search was used instead.")
    return found


def _edge_warnings(solution: Solution) -> list[str]:
    rule, roles = solution.rule, solution.rule.roles
    feedback = has_feedback(roles.flat)
    if not feedback and not solution.evidence["at_edge"]:
        return []
    grids, codes = rule.grids, solution.evidence["edges"].ravel()
    by_row = dict(enumerate(grids.market.T)) if grids.market is not None else {}
    repeats = roles.rows // len(grids.z)
    by_row |= {roles.flat.n_y + i: np.repeat(z, repeats) for i, z in enumerate(grids.z.T)}
    axes, next_state = list(grids.outside_grids), [by_row[entry] for entry in roles.outside]
    if feedback:
        # One agent's wealth wanders freely; it is the aggregates that must stay on the grid.
        names, ends, codes = roles.outside, axes, np.zeros(roles.rows, int)
        for i, (grid, x) in enumerate(zip(axes, next_state, strict=True)):
            hair = 1e-6 * np.ptp(grid) if names[i] < roles.flat.n_y else np.inf
            codes = np.where(
                x > grid[-1] + hair, 1 + i, np.where(x < grid[0] - hair, -1 - i, codes)
            )
    else:
        names, table = limited(roles), rule.table.reshape(roles.states, -1)
        ends = [grids.points[entry] for entry in names]
        axes += [grids.points[entry] for entry in roles.own]
        next_state = [np.repeat(x, roles.own_states) for x in next_state]
        next_state += [table[:, roles.columns.index(entry)] for entry in roles.indexed]
        next_state += list(solution.evidence["next_state"].reshape(roles.states, -1).T)
    messages = []
    for code, share in time_at_edges(grids.transition, axes, next_state, codes).items():
        end, point = ("upper", -1) if code > 0 else ("lower", 0)
        messages.append(
            f"The policy for {roles.label(names[abs(code) - 1])!r} is stuck at the {end} edge of "
            f"its grid, {ends[abs(code) - 1][point]:.6g}, {share:.1%} of the time. Widen the grid, "
            "or if that limit is meant, declare it in `constraints`."
        )
    return messages
