"""Evaluating a solution's rule at states given by name."""

import math
from collections.abc import Collection
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile import compiled
from .._declare.signature import Setting, Signature
from .._declare.views import check_names
from .._errors import (
    ModelError,
    SolveError,
    Status,
    any_of,
    as_floats,
    blank_unless,
    concrete,
    listing,
    warn,
)
from .._types import ByName
from .rule import Rule, State, outside_domain, state_labels
from .values import Values


class Solved(Protocol):
    """What this module reads of a `Solution`, whose own module imports it."""

    @property
    def signature(self) -> Signature: ...
    @property
    def method(self) -> object: ...
    @property
    def setting(self) -> Setting: ...
    @property
    def rule(self) -> Rule: ...
    @property
    def status(self) -> Array: ...
    @property
    def ok(self) -> Array: ...


def evaluate_policy(solution: Solved, lag: ByName | None, now: ByName | None) -> Values:
    """`Solution.policy`."""
    flat = solution.signature
    if jnp.ndim(solution.status):
        return jax.vmap(lambda one: evaluate_policy(one, lag, now))(solution)
    lag, now = read_policy_states(flat, lag, now, flat.discrete)
    values, outside, strays = _policy(solution, lag, now)
    if solution.rule.failure and concrete(values.status) and concrete(solution.ok):
        raise SolveError(solution.rule.failure, int(values.status))
    warn_outside(solution, outside, "The rule was evaluated")
    for name, strayed in (concrete(strays) or {}).items():
        if strayed:
            warn(f"now.{name} is not one of its Markov chain's values, so the nearest was used.")
    return values


def read_policy_states(
    flat: Signature, lag: ByName | None, now: ByName | None, choices: Collection[str] = ()
) -> tuple[dict, dict]:
    """Check the arguments of `Solution.policy`, whose `now` may also give these `choices`."""
    lag = read_states(flat, lag, "`lag`")
    now = read_states(flat, now, "`now`")
    for name in lag:
        if flat.canonical(name) not in (*flat.lags.names, *flat.exogenous.controls):
            advice = " Pass it in `now`." if name in flat.exogenous.layout else ""
            raise ModelError(
                f"lag.{name} is not a state: the model never reads it.{advice} States: "
                f"{listing(flat.lags.names) or 'none'}."
            )
    for name in now:
        if name in choices and name in flat.discrete:
            _check_options(name, now[name], flat.discrete[name])
        if name not in flat.exogenous.layout and name not in choices:
            raise ModelError(
                f"`now` takes exogenous variables, and {name!r} is determined by the model. "
                "Pass last period's value in `lag`."
            )
    return lag, now


def _check_options(name: str, given: Array, options: np.ndarray) -> None:
    if (known := concrete(given)) is not None:
        near = 1e-6 * np.diff(np.sort(options)).min(initial=1.0) + 1e-7 * np.abs(options)
        for x in np.unique(known):
            if not (np.abs(options - x) <= near).any():
                shown = listing((f"{option:.6g}" for option in options), 8)
                raise ModelError(f"now.{name} is {x:.6g}, which is none of its options: {shown}.")


def read_states(flat: Signature, values: ByName | None, what: str) -> dict[str, Array]:
    """Check {variable: array}, where each array may have leading axes of its own."""
    states = {}
    for name, value in check_names(values, what).items():
        shape, array = flat.shape(name), as_floats(value, f"{name!r} in {what}")
        if array.ndim and shape and array.shape[-len(shape) :] != shape:
            raise ModelError(f"{name!r} has shape {shape}, but in {what} has shape {array.shape}.")
        if isinstance(array, np.ndarray) and not np.isfinite(array).all():
            raise ModelError(f"{name!r} in {what} must be finite.")
        states[name] = array
    return states


@compiled
def _domain(rule: Rule) -> tuple[Array, Array] | None:
    """As one program, since JAX would compile each of its operations apart."""
    return jax.lax.stop_gradient(rule).domain()


def warn_outside(solution: Solved, outside: Array | None, action: str) -> None:
    """Warn if the rule was used outside its domain, unless `jit` or `vmap` hides that."""
    flags = None if outside is None else concrete(outside)
    if flags is not None and flags.any():
        labels, (low, high) = state_labels(solution.signature), concrete(_domain(solution.rule))
        where = [f"{labels[i]} in [{low[i]:.6g}, {high[i]:.6g}]" for i in np.flatnonzero(flags)]
        warn(
            f"{action} outside the solution's domain ({listing(where, 5)}), where it is only "
            "extrapolated. Widen the grid or the bounds."
        )


def batch_of_states(flat: Signature, lag: dict, now: dict) -> tuple[tuple[int, ...], dict, dict]:
    """The shape to which the states broadcast, and each of them with one row a point."""
    leading = [
        x.shape[: max(x.ndim - len(flat.shape(name)), 0)]
        for name, x in [*lag.items(), *now.items()]
    ]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        raise ModelError(f"The states' shapes do not broadcast together: {leading}.") from None

    def as_rows(values: dict[str, Array]) -> dict[str, Array]:
        shapes = {name: flat.shape(name) for name in values}
        return {
            name: jnp.broadcast_to(values[name], batch + shape).reshape(math.prod(batch), *shape)
            for name, shape in shapes.items()
        }

    return batch, as_rows(lag), as_rows(now)


@compiled
def _policy(solution: Solved, lag: dict[str, Array], now: dict[str, Array]) -> tuple:
    flat, rule, setting = solution.signature, solution.rule, solution.setting
    batch, lag, now = batch_of_states(flat, lag, now)

    def at_one(lag: dict[str, Array], now: dict[str, Array]) -> tuple:
        apart = {big: lag[big] for big, little in flat.aliases.items() if {big, little} <= set(lag)}
        past = flat.assign(setting.steady, {n: x for n, x in lag.items() if n not in apart})
        asked = flat.assign(setting.steady, now)[flat.n_y :]
        state = state_at(solution, past[flat.states], asked)
        choices = {name: x for name, x in now.items() if name in flat.discrete}
        if choices:
            values: dict[str, Array] | None = rule.given_choices(state, choices, setting)
        elif apart:
            values = rule.individual(state, apart, setting)
        else:
            values = rule.by_name(state, setting)
        if apart and values is None:
            raise ModelError(
                f"{type(solution.method).__name__} knows only the equilibrium, in which "
                f"{listing(apart)} equals its individual counterpart. Pass one of the two, or "
                "solve by LinearQuadratic or ValueIteration."
            )
        y = rule(state, setting) if values is None else setting.steady[: flat.n_y]
        x = jnp.concatenate([y, state.z.astype(y.dtype)])
        values = flat.named(flat.shown_as(x, setting.params)) | (values or {})
        moved = flat.exogenous.layout.unpack(~jnp.isclose(asked, state.z))
        outside = outside_domain(rule, state, individual=bool(apart))
        if apart and outside is not None:
            crowd = state._replace(lag=flat.assign(past, apart)[flat.states])
            outside = jnp.logical_or(outside, jnp.asarray(outside_domain(rule, crowd)))
        strays = {name: moved[name].any() for name in now if name in moved}
        return values, outside, strays, jnp.isfinite(x).all()

    values, outside, strays, solved = jax.vmap(at_one, axis_size=math.prod(batch))(lag, now)
    shown = {name: values[name].reshape(batch + shape) for name, shape in flat.shown.shapes.items()}
    outside, strays = any_of((outside, strays))
    status = solution.status
    if rule.failure:
        status = jnp.where(solution.ok & ~solved.all(), np.int32(Status.INFEASIBLE), status)
    return blank_unless(solution.ok, Values(shown))._with(status), outside, strays


def state_at(solution: Solved, lag: Array, z: Array) -> State:
    """The state in the regime nearest to z. For a global rule, z moves onto the chains' values."""
    exogenous, shocks = solution.signature.exogenous, solution.setting.shocks
    regime = exogenous.nearest_regime(z, shocks)
    return State(lag, z if solution.rule.local else exogenous.in_regime(z, regime, shocks), regime)


def policy_slopes(solution: Solved) -> tuple[list[str], np.ndarray]:
    """Labels for the states, and the slopes (n_y, n_lag + n_z) of a local rule at rest.

    Other rules have no columns: their shape is not summed up by one slope.
    """
    if not solution.rule.local:
        return [], np.zeros((solution.signature.n_y, 0))
    slopes = np.asarray(_slopes(solution))
    largest = np.abs(slopes).max(initial=0.0)
    return state_labels(solution.signature), np.where(np.abs(slopes) < 1e-14 * largest, 0, slopes)


@compiled
def _slopes(solution: Solved) -> Array:
    flat, setting = solution.signature, solution.setting

    def rule(lag: Array, z: Array) -> Array:
        return solution.rule(state_at(solution, lag, z), setting)

    at_rest = setting.steady[flat.states], setting.steady[flat.n_y :]
    return jnp.hstack(jax.jacfwd(rule, (0, 1))(*at_rest))
