"""Who gains from a change in an economy of heterogeneous households."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._compile import compiled
from .._declare.economy import Economy
from .._declare.views import blame
from .._errors import ModelError, Status, blank_unless, concrete, first_failure, unknown_name, warn
from .._options import check_choice
from .._pytree import narrow
from .._solution.distribution import Distribution
from .._solution.households import Households
from .._solution.solution import Solution, check_solution
from .._solution.values import Values
from . import consumption_equivalents as equivalents
from .cohorts import Cohorts

__all__ = ["welfare_gains"]


def welfare_gains(
    path: Values,
    baseline: Solution,
    by: str | None = None,
    *,
    consumption: str = "c",
    utility: equivalents.Utility | None = None,
) -> Values:
    """Consumption-equivalent gains from the transition of an `Economy`, under the name "gain".

    A gain is the share by which consumption in `baseline` must rise, in every later period and
    state, to match the value along `path`. Lucas (1987), "Models of business cycles".

    Args:
        path: the result of `transition`.
        baseline: the stationary solution without the change.
        by: None for one gain, which matches the mean value of all who are alive in period 0;
            "state" for each of them, as a distribution; "cohort" for the mean value of each
            cohort, from the oldest alive in period 0 to the last born, with `.born`.
        consumption: a variable that the household's `period` returns.
        utility: `utility(now, p)`, the part of the reward that involves consumption. It is needed
            only if wealth gives utility, or if consumption is a choice.
    """
    check_choice("by", by, (None, "state", "cohort"))
    check_solution(baseline)
    derived = getattr(path, "_derived", {})
    stationary = isinstance(baseline.problem, Economy) and Households(baseline).stationary
    if "households" not in derived or not stationary:
        raise ModelError(
            "welfare_gains takes the `transition` of an Economy, and its solution by Stationary. "
            "For a Model of cohorts, use cohort_gains."
        )
    before = Households(baseline)
    if not before.have_one_asset:
        raise ModelError(
            "welfare_gains needs a household whose one state is an asset. Compare "
            'path.households["value"] with the baseline\'s distribution["value"].'
        )
    flat, households = before.flat, derived["households"]
    if households["mass"].shape[:-1] != before.policy.feasible.shape[:-1]:
        raise ModelError("`path` and `baseline` must have the same ages and idiosyncratic states.")
    if by == "cohort" and not flat.ages:
        raise ModelError('by="cohort" needs a life cycle: a Household with `ages`.')
    if flat.shapes.get(consumption) != ():
        raise unknown_name(consumption, flat.shapes, "household variable for `consumption`:")
    advice = "Pass utility=lambda now, p: ..., the part of the reward that involves consumption."
    if utility is None and consumption in (flat.asset, *flat.within.names, *flat.shocks.names):
        raise ModelError(f"{consumption!r} is not a variable that `period` returns. {advice}")
    newborns = derived["newborn_value"] if by == "cohort" else None
    with blame("utility"):
        result, ambiguous = _gains(
            by, consumption, utility, baseline, households, newborns, path.status
        )
    if concrete(ambiguous):
        raise ModelError(f"The reward depends on wealth as well as on {consumption!r}. {advice}")
    _compare_grids(flat.asset, households, before.grid)
    if newborns is None:
        return result
    born = np.arange(1 - narrow(int, flat.ages), len(newborns))
    return Cohorts(result, result.status, ("cohort",), {"born": born})


def _compare_grids(asset: str, households: Distribution, own_grid: Array) -> None:
    """Warn if the two values have different errors of interpolation, which would count as gains."""
    if (known := concrete((households[f"lag_{asset}"], own_grid))) is None:
        return
    points, grid = known[0].reshape(-1, known[0].shape[-1])[0], known[1]
    if points.shape != grid.shape or not np.allclose(points, grid, equal_nan=True):
        warn(
            f"`path` and `baseline` have different grids for {asset!r}, so part of the gain is the "
            "difference in their accuracy. Pass one jd.Stationary(grid=...) to `solve` and as the "
            "`method` of `transition`."
        )


@partial(compiled, static_argnums=(0, 1, 2))
def _gains(
    by: str | None,
    consumption: str,
    utility: equivalents.Utility | None,
    baseline: Solution,
    households: Distribution,
    newborns: Array | None,
    status: ArrayLike,
) -> tuple[Values, Array]:
    before = Households(baseline)
    flat, mass, value = before.flat, households["mass"], households["value"]
    held = f"lag_{flat.asset}"
    points = households[held].reshape(-1, mass.shape[-1])[0]
    on_own_grid = equivalents.value_table(baseline, consumption, utility)
    table = equivalents.on_grid(on_own_grid, before.grid, points)
    ambiguous = jnp.array(False) if utility else equivalents.is_ambiguous(before, consumption)
    status = first_failure(
        (status == 0, status), (baseline.ok, baseline.status), (~ambiguous, Status.BAD_INPUT)
    )
    if by == "state":
        own = {
            name: jnp.take(x, 0, 1 if flat.ages else 0) if flat.discrete else x
            for name, x in before.distribution.items()
            if name in flat.shocks or (flat.ages and name == "age")
        }
        own = {
            name: jnp.take(x, np.zeros(len(points), int), mass.ndim - 1) for name, x in own.items()
        }
        gain = blank_unless(status == 0, equivalents.gains(table, value))
        named = {"mass": mass, held: households[held], **own, "gain": gain}
        return Distribution(named, status), ambiguous
    axes = tuple(range(-2 if by else -mass.ndim, 0))
    weights = (mass + 1e-200) / (mass + 1e-200).sum(axis=axes, keepdims=True)
    table, value = (table * weights).sum(axis=axes), (value * weights).sum(axis=axes)
    if newborns is not None:
        # Without the change, newborns would draw their states as they do in the baseline.
        born = before.block.newborns(before.date)
        table = table.at[:, 0].set((on_own_grid[:, 0] * born).sum(axis=(1, 2)))
        table = table[:, np.append(np.arange(len(value) - 1, 0, -1), np.zeros(len(newborns), int))]
        value = jnp.append(value[:0:-1], newborns)
    gain = blank_unless(status == 0, equivalents.gains(table, value))
    return Values({"gain": gain}, status), ambiguous
