"""The second and third derivatives of the decision rule.

The rule is y = g(s, σ), where s = (lag, z) and σ scales next period's innovations. Each result of
E is a hidden variable w, so that the model reads F(lag, now, w) = 0 and w = E f(lag, now, nxt, w).
Both must hold for every s and σ, and their k-th derivative is linear in that of g:

    A gₖ + B gₖ[forward] (H ⊗ ... ⊗ H) + terms of lower order = 0,

where H is the first-order law of s. The lower terms are derivatives along the rule, so no
derivative tensor of the equations is formed. Schmitt-Grohé and Uribe (2004), "Solving dynamic
general equilibrium models using a second-order approximation to the policy function".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _lapack, _linalg, _newton, _powers, _stein, _taylor

from ..._checks import Check
from ..._declare.flat import FlatModel
from ..._declare.layout import join
from ..._declare.signature import Setting
from ..._errors import ModelError, Status, listing
from ..._solution.linear_rule import LinearRule, to_levels
from .taylor_expansion import TaylorRule

_MOST_BYTES = 2**31  # in one tensor, of which a solve holds several


class _Term(NamedTuple):
    """A derivative along the rule, in columns: of y, and of the point (lag, now, nxt, w)."""

    y: Array
    point: Array


def check_size(flat: FlatModel, order: int) -> None:
    """Refuse an expansion whose coefficients would not fit in memory."""
    n = flat.lags.size + flat.exogenous.layout.size
    size = 8 * max(len(flat.forward) * n**order, flat.n_y * n**order / 4)
    if order > 1 and size > _MOST_BYTES:
        raise ModelError(
            f"Order {order} in {n} states and exogenous variables needs several tensors of "
            f"{size / 2**30:.3g} GiB. Use a lower order."
        )


def higher_order(
    flat: FlatModel, setting: Setting, linear: LinearRule, order: int, pruning: bool
) -> tuple[TaylorRule, list[Check]]:
    """Extend a first-order rule to `order` 2 or 3, and check that those terms exist."""
    system = _System(flat, setting, linear)
    n, n_z, law = system.n, len(setting.shocks.mean), system.law
    pairs, shocks = _taylor.tuples(n, 2), n + np.arange(n_z, dtype=np.int32)

    # Columns 0 to n move one state each, and the next n_z move one of next period's innovations.
    surprises = system.place(nxt=system.lead @ system.impact)
    moves = jnp.hstack([system.first, surprises])
    known = system.along(_taylor.second_derivative, moves, np.hstack([pairs, [shocks, shocks]]))
    finite = jnp.isfinite(known).all(axis=1)
    second = system.solve(known[:, : pairs.shape[1]], 2)
    curvature = _taylor.unpack(system.ahead(second.y), n, 2)
    covariance = system.impact @ system.impact.T
    risk = system.solve(
        known[:, pairs.shape[1] :].sum(axis=1, keepdims=True),
        0,
        jnp.tensordot(curvature, covariance)[:, None],
    )
    rule = TaylorRule(linear, risk.y[:, 0], second.y, None, None, pruning)

    if order == 3:
        bent = jnp.einsum("fab,ai->fib", curvature, law)
        crossed = system.place(nxt=(bent @ system.impact).reshape(len(bent), n * n_z))
        table = jnp.hstack([moves, second.point, crossed, risk.point / max(n_z, 1)])
        known = system.along(_taylor.third_derivative, table, _third_order_picks(n, n_z))
        finite &= jnp.isfinite(known).all(axis=1)
        cubes, with_risk = jnp.split(known, [known.shape[1] - n * n_z], axis=1)

        chained = bent @ system.next_state(second.y)
        i, j, k = _taylor.tuples(n, 3)
        at = _taylor.positions(n, 2)
        chained = chained[:, i, at[j, k]] + chained[:, j, at[i, k]] + chained[:, k, at[i, j]]
        third = system.solve(cubes, 3, chained).y

        spread = jnp.tensordot(_taylor.unpack(system.ahead(third), n, 3), covariance) @ law
        drift = (bent @ system.next_state(risk.y))[..., 0]
        with_risk = with_risk.reshape(len(known), n, n_z).sum(axis=2)
        risk_slope = system.solve(with_risk, 1, spread + drift).y
        rule = TaylorRule(linear, rule.risk, rule.second, risk_slope, third, pruning)

    roughness = system.blame(~finite)
    if not flat.smooth:
        roughness |= _jumps(flat, lax.stop_gradient(setting), order)
    solved = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(rule)]).all()
    explain = partial(_explain_roughness, flat)
    return rule, [
        Check(~roughness.any(), Status.NOT_DIFFERENTIABLE, explain, roughness=roughness),
        Check(
            solved,
            Status.SINGULAR,
            "The first order is determined, but the higher terms are not: an unstable root is too "
            "near a power of the stable ones. See `roots` of the first-order solution.",
        ),
    ]


def _third_order_picks(n: int, n_z: int) -> np.ndarray:
    """The columns of the table that make each path: three states, or a state and a shock twice."""
    pair = n + n_z + _taylor.positions(n, 2)
    i, j, k = _taylor.tuples(n, 3)
    state, shock = np.indices((n, n_z)).reshape(2, -1)
    crossed = n + n_z + n * (n + 1) // 2 + np.arange(n * n_z)
    risk = np.full(n * n_z, crossed.max(initial=0) + 1)
    of_states = [i, j, k, pair[i, j], pair[i, k], pair[j, k]]
    of_risk = [state, n + shock, n + shock, crossed, crossed, risk]
    return np.hstack([of_states, of_risk]).astype(np.int32)


class _System:
    """The equations (F, f) around the steady state, and the linear problem of every order.

    Attributes:
        n: the size of s.
        law: H (n, n).
        remembered: the rows of H that may not be zero. Only those entries of s feed back.
        impact: the response of s to the innovations, (n, n_z).
        lead: the slopes of the forward variables in s.
        first: the slopes of the point in s.
    """

    def __init__(self, flat: FlatModel, setting: Setting, linear: LinearRule) -> None:
        self.flat = flat
        steady, n_y, n_lag = setting.steady, flat.n_y, flat.lags.size
        self.sizes = n_lag, len(steady), len(flat.forward), flat.n_w
        self.equations = _in_deviations(flat, setting, linear.logged)
        self.origin = jnp.zeros(sum(self.sizes), steady.dtype)
        slopes, self.law, self.impact = linear.transition(setting)
        self.n, self.lead = len(self.law), slopes[flat.forward]
        self.remembered = np.setdiff1d(np.arange(self.n), n_lag + flat.exogenous.memoryless)

        # f reads only earlier results of E, so w is eliminated by substitution. Nothing pivots on
        # it, and its scale, which may be 1e-100, cannot spoil the other equations.
        jacobian = jax.jacfwd(self.equations)(self.origin)
        self.jacobian, by_w = jnp.split(jacobian, [len(self.origin) - flat.n_w], axis=1)
        self.by_w, self.nested = by_w[:n_y], jnp.eye(flat.n_w, dtype=steady.dtype) - by_w[n_y:]
        _, by_now, self.by_lead = jnp.split(self._eliminate(self.jacobian), self._cuts(), axis=1)
        through_states = self.lead[:, :n_lag] @ np.eye(len(steady), n_y)[flat.states]
        current = by_now[:, :n_y] + self.by_lead @ through_states.astype(steady.dtype)
        rows, columns = _linalg.equilibrate(current)
        self.inverse = columns[:, None] * _linalg.inverse(rows[:, None] * current * columns) * rows
        self.feedback = -self.inverse @ self.by_lead

        lag = jnp.eye(n_lag, self.n, dtype=steady.dtype)
        self.first = self._with_w(self.place(lag, slopes, self.lead @ self.law), 0.0)

    def along(self, derivative: Callable[..., Array], table: Array, picks: np.ndarray) -> Array:
        """A derivative of (F, f) along the columns of `table` that each column of `picks` names."""
        return _taylor.over_columns(
            lambda *path: derivative(self.equations, self.origin, *path), table, picks
        )

    def solve(self, known: Array, degree: int, known_lead: Array | None = None) -> _Term:
        """The packed derivative of `degree` in s, from the lower-order terms of (F, f) and nxt."""
        y = -self.inverse @ self._eliminate(known)
        if known_lead is not None:
            y += self.feedback @ known_lead
        loop = self.ahead(self.feedback)
        if degree == 0:
            lead = _linalg.solve(jnp.eye(len(loop), dtype=loop.dtype) - loop, self.ahead(y))
        else:
            kept, law = self.remembered, self.law[self.remembered]
            block = self.ahead(y)[:, _taylor.positions(self.n, degree)[np.ix_(*[kept] * degree)]]
            block = _stein.solve_stein(loop, law[:, kept], block)
            lead = _taylor.pack(_stein.transform(None, block, law))
        y += self.feedback @ lead
        lead += self.lead @ self.next_state(y) + (0.0 if known_lead is None else known_lead)
        point = self.place(now=self._as_x(y), nxt=lead)
        return _Term(y, self._with_w(point, known[self.flat.n_y :]))

    def ahead(self, y: Array) -> Array:
        """The rows of the forward variables. Those of z, which is linear, are zero."""
        return self._as_x(y)[self.flat.forward]

    def next_state(self, y: Array) -> Array:
        """A higher derivative of next period's s, from that of y."""
        return jnp.pad(self._as_x(y)[self.flat.states], ((0, self.n - self.sizes[0]), (0, 0)))

    def place(self, lag: Any = None, now: Any = None, nxt: Any = None) -> Array:
        """Columns of the point, zero but for the parts given."""
        parts = zip((lag, now, nxt, None), self.sizes, strict=True)
        return jnp.vstack(
            [jnp.zeros((size, nxt.shape[1]), nxt.dtype) if x is None else x for x, size in parts]
        )

    def blame(self, rough: Array) -> Array:
        """Which equations are `rough` (n_y + n_w,), themselves or in what they expect."""
        n_y, names = self.flat.n_y, self.flat.equations
        uses = (self.by_w != 0) & rough[n_y:]
        expecting = np.isin(np.arange(n_y), names.indices(self.flat.expecting))
        return rough[:n_y] | jnp.where(uses.any(), uses.any(1), expecting & rough[n_y:].any())

    def _cuts(self) -> list[int]:
        return [self.sizes[0], self.sizes[0] + self.sizes[1]]

    def _as_x(self, y: Array) -> Array:
        return jnp.pad(y, ((0, self.sizes[1] - len(y)), (0, 0)))

    def _substitute(self, f: Array) -> Array:
        if not f.size:
            return f
        return _lapack.solve_triangular(self.nested, f, lower=True, unit_diagonal=True)

    def _eliminate(self, both: Array) -> Array:
        """A change in (F, f) as a change in F alone, once w has followed f."""
        return both[: self.flat.n_y] + self.by_w @ self._substitute(both[self.flat.n_y :])

    def _with_w(self, point: Array, known: Any) -> Array:
        rest = point[: self.jacobian.shape[1]]
        return jnp.vstack([rest, self._substitute(self.jacobian[self.flat.n_y :] @ rest + known)])


def _in_deviations(
    flat: FlatModel, setting: Setting, logged: Array | None
) -> Callable[[Array], Array]:
    """(F, f) as a function of the point (lag, now, nxt[forward], w) less its steady state."""
    steady, at_rest = setting.steady, []

    def record(f: Callable[[Array], Array]) -> Array:
        at_rest.append(f(steady))
        return at_rest[-1]

    flat.residuals(steady[flat.states], steady, record, setting)
    dated = np.concatenate([flat.states, np.arange(len(steady)), flat.forward])
    centre, w = steady[dated], join(at_rest).astype(steady.dtype)
    slots = np.zeros(len(steady), int)  # nxt's other entries are never read
    slots[flat.forward] = np.arange(len(flat.forward))

    def equations(point: Array) -> Array:
        x = to_levels(point[: len(dated)], centre, None if logged is None else logged[dated])
        lag, now, led = jnp.split(x, [flat.lags.size, flat.lags.size + len(steady)])
        nxt = led[slots] if len(led) else now
        return jnp.concatenate(
            flat.residuals_given_expectations(lag, now, nxt, w + point[len(dated) :], setting)
        )

    return _powers.tamed(equations, jnp.concatenate([centre, w]))


def _jumps(flat: FlatModel, setting: Setting, order: int) -> Array:
    """Which equations have a derivative up to `order` that jumps at the steady state.

    Across a point, a smooth derivative changes in proportion to the distance, and a jump does not.
    """
    steady = setting.steady
    size = _newton.typical_size(steady, jnp.ones_like(steady))
    direction = size * np.random.default_rng(0).uniform(-1, 1, (3, len(steady))).astype(size.dtype)

    def on_line(t: Array) -> tuple[Array, ...]:
        lag, now, nxt = steady + t * direction
        return (flat.perfect_foresight_residuals(lag[flat.states], now, nxt, setting),)

    def extend(lower: Callable[[Array], tuple]) -> Callable[[Array], tuple]:
        def derivatives(t: Array) -> tuple[Array, ...]:
            values, slopes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
            return *values, slopes[-1]

        return derivatives

    derivatives: Callable[[Array], tuple] = on_line
    for _ in range(order):
        derivatives = extend(derivatives)
    eps = float(jnp.finfo(steady.dtype).eps)
    found = jnp.stack(jax.vmap(derivatives)(eps**0.6 * jnp.array([-1, 1, -30, 30], size.dtype))[1:])
    near, far = jnp.abs(found[1:, 0] - found[1:, 1]), jnp.abs(found[1:, 2] - found[1:, 3])
    noise = eps**0.4 * (1 + jnp.abs(found).max(axis=(0, 1)))
    return ((near > far / 10) & (near > noise)).any(axis=0)


def _explain_roughness(flat: FlatModel, roughness: np.ndarray) -> str:
    rough = np.compress(roughness, flat.equations.labels).tolist()
    return (
        f"Equation {listing(map(repr, rough))} is not differentiable to this order at the steady "
        "state: a higher derivative has a kink there, or is infinite. Use a lower order or a "
        "global method."
    )
