"""The checks of a stationary equilibrium that hold for households of every kind."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import Check
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date, FlatHousehold
from ..._errors import ModelError, Status, listing
from ..steady_state.search import explain_inputs
from .equilibrium import Solved, System

MOST_AT_EDGE = 1e-4  # the share of households that an end of the grid may hold back
_UNDETERMINED = 1e12  # the condition number of an unknown that nothing determines


def check_at_prices(
    system: System,
    solved: Solved,
    passed: Array,
    status: Status,
    explain: Callable,
    **values: object,
) -> Check:
    """A check whose message ends with the prices that households face."""
    message = partial(_at_prices, system.flat, explain)
    return Check(passed, status, message, x=solved.date.now, **values)


def input_check(system: System, solved: Solved, valid: Array, success: Array) -> Check:
    """That the chains are `valid` at each age, and the parameters finite or a `success`."""
    params, people = solved.date.params, system.household.demography
    valid &= people.valid(params) if people else True
    finite = jnp.isfinite(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, params.values())])).all()
    return Check(
        solved.setting.shocks.valid & valid.all() & (finite | success),
        Status.BAD_INPUT,
        partial(_explain_input, system.flat),
        x=solved.date.now,
        params=params,
        valid=valid,
    )


def chain_check(flat: FlatHousehold, unique: Array) -> Check:
    return Check(
        unique,
        Status.DISTRIBUTION_NOT_UNIQUE,
        f"The Markov chain of {listing(flat.shocks.names)} has no single stationary "
        "distribution: some states never lead to others. For permanent types, give their "
        "shares as MarkovChain(values, transition, initial=shares).",
    )


def discount_check(flat: FlatHousehold, discount: Array) -> Check:
    return Check(
        ~((discount >= 1) & (not flat.ages)),
        Status.INFINITE_VALUE,
        "The discount factor is {discount:.6g}, so the value of an infinite life is infinite. "
        "It must be below one.",
        discount=discount,
    )


def guess_check(system: System, solved: Solved) -> Check:
    finite = jnp.isfinite(system.cheap(solved.setting))
    return Check(finite.all(), Status.NAN_AT_GUESS, partial(_explain_nan, system), finite=finite)


def markets_check(
    system: System, solved: Solved, mass: Array, obstacles: Callable[..., str], found: object
) -> Check:
    """That markets clear, if the households were solved. `obstacles(found)` may say why not."""
    search = solved.search
    return Check(
        search.ok | ~search.supply.ok,
        Status.MARKETS_DO_NOT_CLEAR,
        partial(_explain_markets, system, obstacles),
        x=solved.date.now,
        supplied=solved.households.outputs(system.flat.aggregates, solved.step.policy, mass),
        errors=jnp.concatenate([search.gaps, search.residuals]),
        jump=search.jump,
        found=found,
    )


def freedom_check(system: System, solved: Solved) -> Check:
    condition = solved.search.condition
    return Check(
        condition.max(initial=0.0) < _UNDETERMINED,
        Status.STEADY_STATE_NOT_UNIQUE,
        partial(_explain_freedom, system),
        condition=condition,
    )


def explain_risk(household: FlatHousehold, date: Date, age: int, when: str) -> str:
    """What is wrong with the demography or the chains at a known `date`, if anything is."""
    try:
        if household.demography:
            household.demography.check(date.params)
        when += f", in `idiosyncratic`{f' at age {age}' if household.ages else ''}"
        household.chains(date, jnp.int32(age))
    except ModelError as error:
        return f"{when}: {error}"
    return ""


def _explain_input(flat: FlatEconomy, x: Array, params: dict[str, Array], valid: Array) -> str:
    if bad := [name for name, value in params.items() if not np.isfinite(value).all()]:
        return f"Parameters that are not finite: {listing(bad)}."
    date, age = Date.stationary(x, params), int(np.argmin(valid))
    fault = explain_risk(flat.household, date, age, "In the stationary equilibrium")
    return fault or explain_inputs(flat, params)


def _explain_nan(system: System, finite: np.ndarray) -> str:
    return (
        f"At the guess, {listing(np.compress(~finite, system.cheap_labels), 5)} gives NaN or "
        "infinity. Look for a log, power or division of a number that is not positive. `variables` "
        "may also guess an aggregate."
    )


def _explain_freedom(system: System, condition: np.ndarray) -> str:
    name = system.unknowns.labels[int(np.argmax(condition))]
    return (
        f"The stationary equilibrium is not unique: nothing determines {name!r}. Look for an "
        "equation that repeats others, or pin a unit root with `steady_state=`."
    )


def _at_prices(
    flat: FlatEconomy, explain: Callable[..., str], x: np.ndarray, **values: object
) -> str:
    read = np.union1d(flat.household_lags, flat.household_now).astype(int)
    prices = [f"{flat.variables.labels[i]} = {x[i]:.6g}" for i in read if i < flat.n_y]
    return explain(**values) + (f" This is at {listing(prices, 8)}." if prices else "")


def _explain_markets(
    system: System,
    obstacles: Callable[..., str],
    x: np.ndarray,
    supplied: np.ndarray,
    errors: np.ndarray,
    jump: np.ndarray,
    found: object,
) -> str:
    flat = system.flat
    owners = [flat.aggregates[label.partition("[")[0]] for label in flat.totals.labels]
    rows = zip(flat.totals.labels, x[flat.total_indices], owners, supplied, strict=True)
    kind = "total" if flat.household.counted else "mean"
    misses = [
        f"{total} is {demand:.6g} but the households' {kind} {own} is {supply:.6g}"
        for total, demand, own, supply in rows
    ]
    misses += [f"the target for {label!r} is missed" for label in system.costly.labels]
    misses += [f"{label} does not hold" for label in system.cheap_labels]
    errors = np.nan_to_num(np.abs(errors), nan=np.inf)
    worst = [i for i in np.argsort(-errors)[:3] if errors[i] > 1e-3 * errors.max()]
    cause = (
        "Check that these parameters allow an equilibrium, or give better guesses in `variables`."
    )
    if jump.any():
        jumping = [*flat.totals.labels, *system.costly.labels][int(np.argmax(np.abs(jump)))]
        cause = (
            f"The supply behind {jumping!r} jumps past demand at these prices, since many "
            "households switch at once. Smooth their choice by taste shocks, as in "
            "jd.Discrete([0, 1], scale=0.05), or spread them over more states or grid points."
        )
    text = (
        f"Markets do not clear: at the closest point, {'; '.join(misses[i] for i in worst)}. "
        f"{cause} {obstacles(found)}"
    )
    return _at_prices(flat, text.rstrip, x)
