"""The linear approximation of a model around its steady state."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _newton, _rational_expectations

from ..._checks import Check, status_of
from ..._declare.flat import FlatModel
from ..._declare.signature import Setting
from ..._errors import Status, listing
from ..._solution.linear_rule import LinearRule, carried, finite_roots
from ..complement_units import find_units

_TINY = 1e-8  # a smaller steady state, or share of an equation's terms, may be rounding


class FirstOrder(NamedTuple):
    """The rule, and the pencil whose eigenvalues are the model's roots.

    `checks` are that the equations are differentiable, and that they have exactly one stable
    solution. `status` is theirs. It is `decided` unless it needed fallbacks that were left out.
    `sizes` (n_x,) are the variables' units, and `slopes` the constant matrix [C B A] of the model's
    equations, with a column for each state, each variable and each one read inside E.
    """

    rule: LinearRule
    pencil: _rational_expectations.Pencil
    checks: list[Check]
    status: Array
    decided: Array
    sizes: Array
    slopes: Array

    @property
    def kinked(self) -> Array:
        return self.status == Status.NOT_DIFFERENTIABLE

    @property
    def usable(self) -> Array:
        """Whether a global method can start from it: it is right, or one side of a kink."""
        return (self.status == 0) | (self.kinked & jnp.isfinite(self.rule.slopes).all())


def first_order(
    flat: FlatModel, setting: Setting, solver: str = "reduction", fallbacks: bool = True
) -> FirstOrder:
    """Solve A E x' + B x + C x(-1) = 0, the model's derivative at `setting.steady`.

    To first order, E f(x') is f(E x'). Blanchard and Kahn (1980), "The solution of linear
    difference models under rational expectations".
    """
    steady, shocks = setting.steady, setting.shocks
    n_y, n_x, n_lag, states = flat.n_y, len(steady), flat.lags.size, carried(flat)
    dated = np.concatenate([flat.states, np.arange(n_x), flat.forward])
    units = find_units(flat, steady, setting)

    def equations(point: Array) -> Array:
        lag, now, led = jnp.split(point, [n_lag, n_lag + n_x])
        nxt = steady.at[flat.forward].set(led)
        residuals = flat.perfect_foresight_residuals(lag, now, nxt, setting)
        if units is None:
            return residuals
        sides = flat.sides(lag, now, lambda f: f(nxt), setting)
        return units.rescale(flat, residuals, sides, jnp.minimum)

    slopes = jax.jacfwd(equations)(steady[dated])
    rough = ~jnp.isfinite(slopes).all(axis=1)
    if not flat.smooth:
        unit = jnp.ones_like(steady).at[:n_y].set(1.0 if units is None else units.size)
        size = _newton.typical_size(steady, unit)[dated]
        rough |= _kinks(equations, *lax.stop_gradient((steady[dated], size, slopes)))
    by_lag, by_now, by_lead = jnp.split(slopes, [n_lag, n_lag + n_x], axis=1)

    # The exogenous law, z - persistence z(-1) - u = 0, supplies the remaining rows.
    identity = np.eye(n_x, dtype=steady.dtype)
    z_from_states = shocks.persistence @ identity[n_y:][:, states]
    sizes = _sizes(*lax.stop_gradient((slopes, steady)), dated)
    found = _rational_expectations.stable_solution(
        jnp.pad(by_lead, ((0, n_x - n_y), (0, 0))),
        jnp.vstack([by_now, identity[n_y:]]),
        jnp.vstack([by_lag @ identity[flat.states][:, states], -z_from_states]),
        jnp.asarray(-identity[:, n_y:]),
        flat.forward,
        states,
        solver,
        fallbacks,
        sizes,
    )
    on_z = found.on_impulse[:n_y]
    on_lag = (found.on_states[:n_y] - on_z @ z_from_states)[:, np.searchsorted(states, flat.states)]
    verdict, pencil = found.verdict, found.pencil
    many = verdict == _rational_expectations.Verdict.MANY
    selected = many & found.solves & flat.selects(on_lag, setting.params)
    verdict = jnp.where(selected, _rational_expectations.Verdict.UNIQUE.value, verdict)
    checks = [
        Check(~rough.any(), Status.NOT_DIFFERENTIABLE, partial(_explain_kink, flat), rough=rough),
        Check(
            verdict != _rational_expectations.Verdict.SINGULAR,
            Status.SINGULAR,
            partial(_explain_singular, flat),
            idle=~(slopes != 0).any(axis=1),
        ),
        Check(
            verdict != _rational_expectations.Verdict.MANY,
            Status.INDETERMINATE,
            partial(_explain_indeterminacy, flat),
            pencil=pencil,
        ),
        Check(
            verdict == _rational_expectations.Verdict.UNIQUE,
            Status.NO_STABLE_SOLUTION,
            partial(_explain_instability, flat),
            pencil=pencil,
        ),
    ]
    decided = verdict != _rational_expectations.Verdict.UNDECIDED
    rule = LinearRule(flat, on_lag, on_z)
    return FirstOrder(
        rule, pencil, checks, status_of(checks), decided, sizes, lax.stop_gradient(slopes)
    )


def _sizes(slopes: Array, steady: Array, dated: np.ndarray) -> Array:
    """The units (n_x,) of each variable: its steady state, unless that may be a rounded zero.

    Marginal utility in dollars is tiny too. But it counts in all its equations, and in some beside
    a variable that is not tiny.
    """
    level = jnp.abs(steady)
    terms = jnp.abs(slopes) @ (dated[:, None] == np.arange(len(level))) * level
    counts = ((terms == 0) | (terms > _TINY * terms.sum(axis=1, keepdims=True))).all(axis=0)
    beside = (terms @ (level > _TINY)) @ (terms > 0) > 0
    return jnp.where((level > _TINY) | (counts & beside), level, 1.0)


def _kinks(equations: Callable[[Array], Array], point: Array, size: Array, slopes: Array) -> Array:
    """Which equations, or their slopes, jump across `point` along a generic line."""
    eps = float(jnp.finfo(point.dtype).eps)
    direction = size * np.random.default_rng(0).uniform(-1, 1, len(point)).astype(point.dtype)

    def beside(side: Array) -> tuple[Array, Array]:
        return jax.jvp(equations, (point + side * eps**0.55 * direction,), (direction,))

    levels, (left, right) = lax.stop_gradient(jax.vmap(beside)(jnp.array([-1.0, 1.0], point.dtype)))
    jump = levels[1] - levels[0] - eps**0.55 * (left + right)  # a kink in a Bellman's reward
    scale = jnp.abs(slopes) @ size + eps**0.15 * ~slopes.any(1)
    return (jnp.abs(left - right) > eps**0.25 * scale) | (jnp.abs(jump) > eps**0.45 * scale)


def _explain_kink(flat: FlatModel, rough: np.ndarray) -> str:
    names = np.compress(rough, flat.equations.labels).tolist()
    return (
        f"Equation {listing(map(repr, names))} is not differentiable at the steady state: it has a "
        "kink or an infinite slope there, or a constraint that only just binds. Move the steady "
        "state off that point, or use a global method."
    )


def _explain_singular(flat: FlatModel, idle: np.ndarray) -> str:
    cause = "one equation repeats others, or some variable has no effect"
    if names := np.compress(idle, flat.equations.labels).tolist():
        cause = f"equation {listing(map(repr, names))} has no slope"
    return f"The linearised equations are singular and do not determine the variables: {cause}."


def _explain_indeterminacy(flat: FlatModel, pencil: _rational_expectations.Pencil) -> str:
    return (
        f"The model is indeterminate, with many stable solutions: {_count_roots(flat, pencil)} "
        "Check the parameters, and that each state is read from `lag`."
    )


def _explain_instability(flat: FlatModel, pencil: _rational_expectations.Pencil) -> str:
    enough = _stable_roots(pencil) >= len(carried(flat))
    cause = " The stable roots do not span the states (the rank condition)." if enough else ""
    return (
        f"The model has no stable solution: {_count_roots(flat, pencil)}{cause} Check the "
        "parameters, and that each variable is dated when it is chosen."
    )


def _stable_roots(pencil: _rational_expectations.Pencil) -> int:
    return int(
        np.sum(np.abs(_rational_expectations.roots(pencil)) <= _rational_expectations.STABLE_RADIUS)
    )


def _count_roots(flat: FlatModel, pencil: _rational_expectations.Pencil) -> str:
    moduli = np.abs(finite_roots(pencil))
    nearest = np.sort(moduli[np.argsort(np.abs(np.log(moduli)))[:12]])
    return (
        f"it has {_stable_roots(pencil)} stable roots for {len(carried(flat))} states and "
        "exogenous variables. The moduli of the roots nearest one: "
        f"{listing(f'{x:.6g}' for x in nearest) or 'none'}."
    )
