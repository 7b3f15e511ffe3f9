"""What value iteration says when it fails, or doubts its answer."""

import numpy as np

from ..._errors import Status, listing
from ..._solution.solution import Solution
from ..first_order import explain_first_order
from ..steady import STEADY_FAILURES, explain_steady
from .limits import limited, time_at_edges
from .plan import Plan, has_feedback
from .rule import columns


def explain(solution: Solution) -> str:
    """The message for a failed solution."""
    plan, evidence, status = solution.rule.plan, solution.evidence, int(solution.status)
    params, stats = solution.setting.params, solution.stats
    if status == Status.BAD_INPUT:
        if bad := [name for name, value in params.items() if not np.isfinite(value).all()]:
            return f"Parameters that are not finite: {listing(bad)}."
        if not solution.setting.shocks.valid:
            return plan.flat.exogenous.explain(params)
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
    where = _describe(plan, evidence["culprit"], own=bool(evidence["rooted"]))
    if status == Status.INFEASIBLE:
        return (
            f"No feasible choice at {where}: every one that stays on the grid breaks a constraint "
            "or gives a reward of NaN or -inf. Leave such states out of `grid`, or widen it so "
            "that it holds a choice that they can afford."
        )
    if status == Status.NOT_CONCAVE:
        return (
            f"No best value of {listing(map(plan.label, plan.free))} was found at {where}. The "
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
    spline = (plan.cubic and not has_feedback(plan.flat)) * (
        " A spline can swing where the value bends sharply: put more points there, or use "
        'interpolation="linear".'
    )
    if status == Status.DIVERGED:
        return f"The value reached NaN or infinity. Check that the reward is bounded above.{spline}"
    return (
        f"The value did not converge in {int(stats['iterations'])} iterations: its relative error "
        f"is {float(stats['error']):.2g}. Raise `max_iterations` or `tolerance`.{spline}"
    )


def _describe(plan: Plan, situation: tuple, own: bool) -> str:
    lags, outside, now = situation
    parts = [f"lag.{plan.label(e)} = {x:.6g}" for e, x in lags.items() if own]
    parts += [f"lag.{plan.outside_label(e)} = {x:.6g}" for e, x in outside.items()]
    parts += [f"{plan.label(e)} = {x:.6g}" for e, x in now.items() if e >= plan.flat.n_y]
    return listing(parts) or "the only state"


def doubts(solution: Solution) -> list[str]:
    """Warnings about a solution that succeeded."""
    found = _edge_warnings(solution)
    if (
        solution.method.search == "monotone"
        and solution.rule.plan.indexed
        and not solution.stats["monotone_search"]
    ):
        found.append("The policy is not monotone, so the full search was used instead.")
    return found


def _edge_warnings(solution: Solution) -> list[str]:
    rule, plan = solution.rule, solution.rule.plan
    space, codes = rule.space, solution.evidence["edges"]
    feedback = has_feedback(plan.flat)
    if not feedback and not codes.any():
        return []
    by_row = dict(enumerate(space.market.T)) if space.market is not None else {}
    repeats = plan.table[0] // len(space.z)
    by_row |= {plan.flat.n_y + i: np.repeat(z, repeats) for i, z in enumerate(space.z.T)}
    grids, following = list(space.outside_grids), [by_row[entry] for entry in plan.outside]
    if feedback:
        # One agent's wealth wanders freely; it is the aggregates that must stay on the grid.
        names, ends, codes = plan.outside, grids, np.zeros(plan.table[0], int)
        for i, (grid, x) in enumerate(zip(grids, following, strict=True)):
            hair = 1e-6 * np.ptp(grid) if names[i] < plan.flat.n_y else np.inf
            codes = np.where(
                x > grid[-1] + hair, 1 + i, np.where(x < grid[0] - hair, -1 - i, codes)
            )
    else:
        names, table = limited(plan), rule.table.reshape(plan.states, -1)
        ends = [space.points[entry] for entry in names]
        grids += [space.points[entry] for entry in plan.own]
        following = [np.repeat(x, plan.table[1]) for x in following]
        following += [table[:, columns(plan).index(entry)] for entry in plan.indexed]
        following += list(solution.evidence["following"].T)
    messages = []
    for code, share in time_at_edges(space.transition, grids, following, codes).items():
        end, point = ("upper", -1) if code > 0 else ("lower", 0)
        messages.append(
            f"The policy for {plan.label(names[abs(code) - 1])!r} is stuck at the {end} edge of "
            f"its grid, {ends[abs(code) - 1][point]:.6g}, {share:.1%} of the time. Widen the grid, "
            "or if that limit is meant, declare it in `constraints`."
        )
    return messages
