"""Why PEA failed, and doubts about a solution."""

from ..._declare.bellman import as_model
from ..._errors import Status, listing
from ..._solution.rule import state_labels
from ..._solution.solution import Solution
from ..concavity import explain_concavity
from ..first_order import explain_first_order
from ..steady import explain_steady
from .fitting import MOST_ROUNDS, SETTLED

_EASIER = "or solve with smaller shocks and pass that solution as `guess=`."


def explain(solution: Solution) -> str:
    """The message for a failed solution, whose leaves are NumPy arrays."""
    model, status, known = as_model(solution.problem), int(solution.status), solution.evidence
    stats, learning = solution.stats, solution.method.update == "learning"
    if known["steady_status"]:
        return explain_steady(model, status, known["steady"])
    if status == Status.NOT_CONCAVE:
        return explain_concavity(solution.problem, known["curvature"])
    if status == Status.BAD_INPUT:
        return "Each pair of `bounds` must be finite, with low < high."
    if known["before"]:
        start = " PEA starts from the first-order solution; TimeIteration on a full grid does not."
        return explain_first_order(model.flat, status, known) + start
    if status == Status.SINGULAR:
        return (
            f"The regression is collinear: the simulated states determine only {known['rank']} of "
            f"its {stats['terms']} terms. Use more `paths`, a lower `degree`, or a `ridge` such as "
            "1e-8."
        )
    if learning:
        return (
            f"Learning diverged: {_unsolved(solution)}. Use a smaller `gain`, more `paths`, or "
            "update='newton', which also finds equilibria that agents cannot learn."
        )
    if status == Status.INFEASIBLE:
        return (
            f"PEA diverged: {_unsolved(solution)}. Check that the shocks leave the model feasible. "
            f"Try a lower `degree`, narrower `bounds`, {_EASIER}"
        )
    if stats["error"] <= known["tolerance"]:
        return (
            f"PEA diverged: {_unsettled(solution)}. Check that the model is stationary. Try more "
            f"`paths`, a lower `degree`, {_EASIER}"
        )
    progress = (
        f"after {stats['iterations']} iterations the forecast still moves by "
        f"{float(stats['error']):.2g} of its size, against a tolerance of "
        f"{float(known['tolerance']):.2g}"
    )
    if status == Status.NOT_CONVERGED:
        return f"PEA did not converge: {progress}. Raise `max_iterations` or `tolerance`."
    other = "update='newton'" if solution.method.update == "damped" else "more `paths`"
    return (
        f"PEA diverged: {progress}. Check that an equilibrium exists. Try {other}, a lower "
        f"`degree`, a `ridge`, {_EASIER}"
    )


def doubts(solution: Solution) -> list[str]:
    """Warnings about a successful solution, whose leaves are NumPy arrays."""
    known, found = solution.evidence, []
    if known["unsolved"] > 0:
        found.append(
            f"PEA left some states out of its regression: {_unsolved(solution)}. Check "
            "`euler_errors`, and whether the shocks leave the model feasible."
        )
    if known.get("moved", 0) >= SETTLED:
        found.append(f"PEA's sample did not settle: {_unsettled(solution)}. Try more `paths`.")
    return found


def _unsolved(solution: Solution) -> str:
    state = zip(state_labels(solution.signature), solution.evidence["state"], strict=True)
    where = listing((f"{label} = {value:.6g}" for label, value in state), 8)
    return (
        f"at or just after {float(solution.evidence['unsolved']):.1%} of the simulated states the "
        f"equations have no solution, such as {where or 'the only state'}"
    )


def _unsettled(solution: Solution) -> str:
    return (
        f"after {MOST_ROUNDS} simulations the states still move by "
        f"{float(solution.evidence['moved']):.2g} standard deviations from one to the next"
    )
