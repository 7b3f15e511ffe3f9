"""One period's equations, given the rule that agents expect to follow next period."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxdsge.kernels import _devices, _implicit, _linalg, _natural_newton, _profile, _quadrature

from ..._declare.flat import Expect, FlatModel
from ..._declare.layout import join
from ..._declare.signature import Setting
from ..._pytree import pytree, replace, static
from ..._solution import expectation
from ..._solution.rule import State
from .margins import Margins
from .spaces import Box, Space

Solved = _natural_newton.Solved
Shared = TypeVar("Shared")
Own = TypeVar("Own")
Result = TypeVar("Result")

_NEAREST = 0.03  # of the way back from an infeasible start: every node waits for each halving


@pytree
class Conditions:
    """F(lag, y, E f(y', z')) = 0, with y' a function in `space` of next period's state.

    A node is a node of `space` in one joint state of the chains, which moves fastest. The
    `expected` coefficients describe only the variables that are read inside E. The nodes are
    dealt among the devices of `mesh`. The methods under `jit` have many callers, and one trace.
    """

    flat: FlatModel = static()
    setting: Setting
    space: Space
    box: Box
    draws: _quadrature.Quadrature
    margins: Margins | None
    mesh: Mesh | None = static(default=None)
    in_levels: bool = static(default=False)  # whether no axis of `box` can be in logs

    @property
    def forward(self) -> np.ndarray:
        """The entries of y that are read inside E."""
        return self.flat.forward[self.flat.forward < self.flat.n_y]

    @property
    def regimes(self) -> int:
        return expectation.regime_count(self.setting.shocks)

    @property
    def _batch(self) -> int:
        """How many nodes are in work at once."""
        reads = self.space.touched + self.regimes * self.flat.n_y
        entries = len(self.draws.weights) * reads * (self.flat.n_y + 1)
        return max(_profile.device_profile().node_numbers // entries, 1)

    def point(self, lag: Array, z: Array) -> Array:
        """The continuous part of a state."""
        return jnp.concatenate([lag, z[self.flat.exogenous.continuous]])

    def nodes(self) -> State:
        """Every node, along a first axis."""
        exogenous, shocks, n_lag = self.flat.exogenous, self.setting.shocks, self.flat.lags.size

        def state(point: Array, regime: Array) -> State:
            z = shocks.mean.at[exogenous.continuous].set(point[n_lag:])
            return State(point[:n_lag], exogenous.in_regime(z, regime, shocks), regime)

        unit = self.space.nodes().astype(self.box.low.dtype)
        if len(self.flat.complements) > 1:
            # At an end of a grid, two constraints may leave one point and free multipliers. Those
            # a hair inside are the limits that the neighbouring states need.
            hair = float(jnp.finfo(unit.dtype).eps) ** 0.6 * (np.arange(unit.shape[1]) < n_lag)
            unit += hair.astype(unit.dtype) * (1 - 2 * unit)
        points = self.box.from_unit(unit)
        regimes = jnp.tile(expectation.all_regimes(shocks), (len(points), 1))
        return jax.vmap(state)(jnp.repeat(points, self.regimes, axis=0), regimes)

    def fit(self, values: Array) -> Array:
        """The coefficients of the functions that take `values`: of y, or of its forward part."""
        if (box := self._box_of(values.shape[-1])) is not None:
            values = box.to_logs(values)
        return self.space.fit(values.reshape(self.space.size, self.regimes * values.shape[-1]))

    def expected(self, y: Array) -> Array:
        """What agents need to know of the rule that takes the values `y` (nodes, n_y)."""
        return self.fit(y[:, self.forward])

    @jax.jit
    def evaluate(self, coefficients: Array, state: State) -> Array:
        """The fitted functions (n,) at one state."""
        values = self.space.evaluate(coefficients, self._unit(state.lag, state.z))
        values = values.reshape(self.regimes, len(values) // self.regimes)
        return self._levels(values[expectation.regime_index(state.regime, self.setting.shocks)])

    def evaluate_at(self, coefficients: Array, states: State) -> Array:
        """`evaluate` at many states, a batch at a time."""
        return _devices.map_in_chunks(partial(self.evaluate, coefficients), states, self._batch)

    def defects(self, coefficients: Array, expected: Array, states: State) -> tuple[Array, Array]:
        """The fitted y (states, n_y), and Newton's step from there to the equations' root."""

        def at(state: State) -> tuple[Array, Array]:
            y = self.evaluate(coefficients, state)
            y = y if self.margins is None else self.margins.restart(y)
            jacobian, residuals = self._linearize(y, state, expected, self._outcomes(state))
            step = -_linalg.solve_scaled(jacobian, residuals)
            if len(self.flat.complements) > 1:  # two that leave one point have free multipliers
                step = jnp.where(jnp.isfinite(residuals).all() & ~jnp.isfinite(step), 0.0, step)
            return y, step

        return _devices.map_in_chunks(at, states, self._batch)

    def at_nodes_of(self, other: Space, y: Array) -> Array:
        """The rule with the values `y` at these nodes, at those of `other` on the same box."""
        evaluate = partial(self.space.evaluate, self.fit(y))
        fitted = _devices.map_in_chunks(evaluate, other.nodes(), self._batch)
        return self._levels(fitted.reshape(-1, self.flat.n_y))

    def _unit(self, lag: Array, z: Array) -> Array:
        return self.box.to_unit(self.point(lag, z))

    def _levels(self, fitted: Array) -> Array:
        """The levels (..., n) of variables, from the values of their fitted functions."""
        box = self._box_of(fitted.shape[-1])
        return fitted if box is None else box.from_logs(fitted)

    def _box_of(self, count: int) -> Box | None:
        """The axis of each of `count` fitted variables. None if none of them is a stock.

        A stock is fitted in the same units as its lag, since a slow one is nearly linear in that.
        """
        entries = np.arange(count) if count == self.flat.n_y else self.forward
        is_state = entries[:, None] == self.flat.states
        if self.in_levels or not is_state.any():
            return None
        low, high, in_logs = (side[is_state.argmax(axis=1)] for side in self.box)
        return Box(low, high, in_logs & is_state.any(axis=1))

    def shrunk(self, centre: Array, share: Array) -> "Conditions":
        """An easier problem: the box and all risk scaled by `share`, about `centre` (n_x,)."""
        flat, shocks = self.flat, self.setting.shocks
        chains = tuple(
            chain._replace(values=chain.values + (1 - share) * (shocks.mean[at] - chain.values))
            for at, chain in zip(flat.exogenous.chains, shocks.chains, strict=True)
        )
        calmer = shocks._replace(loading=share * shocks.loading, chains=chains)
        box = self.box.shrunk(self.point(centre[flat.states], centre[flat.n_y :]), share)
        return replace(self, setting=self.setting._replace(shocks=calmer), box=box)

    def residuals(self, y: Array, state: State, expected: Array) -> Array:
        """The residuals (n_y,) of one period's equations."""
        outcomes = self._outcomes(state)
        y_next = self._next_policy(expected, self._next_lag(y, state), outcomes)
        return self._equations(y, state, self._expectation(y_next, outcomes))

    def _outcomes(self, state: State) -> expectation.Outcomes:
        exogenous, shocks = self.flat.exogenous, self.setting.shocks
        return expectation.next_exogenous(exogenous, shocks, state.z, state.regime, self.draws)

    def _next_lag(self, y: Array, state: State) -> Array:
        return jnp.concatenate([y, state.z])[self.flat.states]

    @jax.jit
    def _next_policy(self, expected: Array, lag: Array, outcomes: expectation.Outcomes) -> Array:
        """Next period's fitted functions (outcomes, n_forward). They are linear in `expected`."""
        z = outcomes.z[: len(self.draws.weights)]  # every regime repeats the continuous part
        of_lags = Box(*(side[: len(lag)] for side in self.box))
        low, high = self.box.low[len(lag) :], self.box.high[len(lag) :]
        # Shocks are never in logs, and `to_unit` would take the log of every outcome regardless.
        of_shocks = (z[:, self.flat.exogenous.continuous] - low) / (high - low)
        values = self.space.evaluate_across(expected, of_lags.to_unit(lag), of_shocks)
        values = values.reshape(len(z), self.regimes, len(self.forward))
        return values.swapaxes(0, 1).reshape(len(outcomes.z), len(self.forward))

    def _next_period(self, y_next: Array, outcomes: expectation.Outcomes) -> Array:
        """Next period's x (outcomes, n_x), with zeros in the entries that E never reads."""
        is_forward = np.arange(self.flat.n_y)[:, None] == self.forward
        y = _picked(self._levels(y_next), is_forward, axis=1)
        return jnp.hstack([y if self.margins is None else self.margins.clip(y), outcomes.z])

    def _expectation(self, y_next: Array, outcomes: expectation.Outcomes) -> Expect:
        return expectation.expectation_over(self._next_period(y_next, outcomes), outcomes.weights)

    def _equations(self, y: Array, state: State, expect: Expect) -> Array:
        now = jnp.concatenate([y, state.z])
        residuals = self.flat.residuals(state.lag, now, expect, self.setting).astype(y.dtype)
        return residuals if self.margins is None else residuals - self.margins.residual

    @jax.jit
    def _linearize(
        self, y: Array, state: State, expected: Array, outcomes: expectation.Outcomes
    ) -> tuple[Array, Array]:
        """The Jacobian in y and the residuals. The rule is differentiated only in its lags."""
        lag, is_lag = self._next_lag(y, state), np.arange(len(y))[:, None] == self.flat.states
        on_lag = (jnp.eye(len(lag), dtype=y.dtype),)
        y_next, slopes = _along(
            lambda lag: self._next_policy(expected, lag, outcomes), (lag,), on_lag
        )
        on_y = jnp.eye(len(y), dtype=y.dtype), _picked(slopes, is_lag)

        def residuals(y: Array, y_next: Array) -> Array:
            return self._equations(y, state, self._expectation(y_next, outcomes))

        values, columns = _along(residuals, (y, y_next), on_y)
        return columns.T, values

    def solve(
        self, state: State, expected: Array, start: Array, retreat: Array, scale: Array
    ) -> Solved:
        """Find y at one state. If `start` is infeasible, back up to `retreat`."""
        tolerance, outcomes = float(jnp.finfo(start.dtype).eps) ** 0.5, self._outcomes(state)
        linearize = partial(self._linearize, state=state, expected=expected, outcomes=outcomes)
        steep = None
        if self.margins is not None:
            start, steep = self.margins.restart(start), self.margins.residual > 0
        return _natural_newton.solve(linearize, start, retreat, scale, tolerance, _NEAREST, steep)

    def as_root(self, y: Array, state: State, expected: Array) -> Array:
        """`y`, which solves the equations at `state`, with the derivative that this implies."""
        return _implicit.implicit(
            lambda y, args: args[0].residuals(y, *args[1:]), y, (self, state, expected)
        )

    def solve_nodes(self, expected: Array, start: Array, retreat: Array, scale: Array) -> Solved:
        """`solve` at every node."""

        def solve(here: Conditions, shared: tuple, state: State, own: tuple) -> Solved:
            (expected, scale), (start, retreat) = shared, own
            return here.solve(state, expected, start, retreat, scale)

        return self._at_nodes(solve, (expected, scale), (start, retreat))

    def corrections(self, y: Array, expected: Array, inverse: Array) -> Array:
        """The residuals at every node in the units of y: the Newton steps (nodes, n_y)."""

        def step(here: Conditions, expected: Array, state: State, own: tuple) -> Array:
            y, inverse = own
            return -(inverse * here.residuals(y, state, expected)).sum(axis=1)

        return self._at_nodes(step, expected, (y, inverse))

    def response(self, rule: Array, solved: Solved) -> Callable[[Array], Array]:
        """The derivative of `solved.y` in next period's `rule` (nodes, n_y), as a linear function.

        With w = E f(y'), a change in y' moves y by -F_y⁻¹ F_w Σ_j p_j f'(y'_j) dy'_j. Each node
        keeps these small matrices, so that a product does not evaluate the equations again.
        """

        def change(here: Conditions, expected: Array, state: State, own: tuple) -> Array:
            (y, inverse), outcomes = own, here._outcomes(state)
            y_next = here._next_policy(expected, here._next_lag(y, state), outcomes)
            on_w, on_next = here._slopes(y, state, lax.stop_gradient(y_next), outcomes)
            return -(inverse @ on_w) @ (on_next @ y_next.ravel())

        own = solved.y, solved.inverse
        return jax.linearize(lambda y: self._at_nodes(change, self.expected(y), own), rule)[1]

    def _slopes(
        self, y: Array, state: State, y_next: Array, outcomes: expectation.Outcomes
    ) -> tuple[Array, Array]:
        """∂F/∂w (n_y, n_w) and ∂w/∂`y_next` (n_w, y_next.size), for w the results of E.

        An integrand may read an earlier result of E. That effect counts in the first.
        """

        def with_w_moved(change: Array) -> Array:
            plain, used = self._expectation(y_next, outcomes), 0

            def expect(f: Callable[[Array], Array]) -> Array:
                nonlocal used
                w = plain(f)
                used += len(w)
                return w + change[used - len(w) : used]

            return self._equations(y, state, expect)

        def terms_of_w(change: Array) -> Array:
            nxt, terms = self._next_period(y_next + change, outcomes), []

            def expect(f: Callable[[Array], Array]) -> Array:
                terms.append((outcomes.weights[:, None] * jax.vmap(f)(nxt)).T)
                return lax.stop_gradient(terms[-1]).sum(axis=1)

            self._equations(y, state, expect)
            return join(terms).astype(y.dtype)

        # Each outcome's term reads only its own row of `y_next`, so all the rows can move at once.
        on_next = jax.jacfwd(terms_of_w)(jnp.zeros(len(self.forward), y.dtype))
        on_w = jax.jacfwd(with_w_moved)(jnp.zeros(self.flat.n_w, y.dtype))
        return on_w, on_next.reshape(self.flat.n_w, y_next.size)

    def _at_nodes(
        self,
        function: Callable[["Conditions", Shared, State, Own], Result],
        shared: Shared,
        own: Own,
    ) -> Result:
        """`function(self, shared, state, row of own)` at every node, a batch at a time."""

        def on_device(here: Conditions, shared: Shared, rows: tuple[State, Own]) -> Result:
            return _devices.map_in_chunks(
                lambda row: function(here, shared, *row), rows, here._batch
            )

        return _devices.over_devices(on_device, self.mesh, self, shared)((self.nodes(), own))


def scale_of(y: Array) -> Array:
    """A typical size (n_y,) for each column of `y`, with a floor that keeps noise harmless."""
    size = jnp.abs(jnp.where(jnp.isfinite(y), lax.stop_gradient(y), 0.0)).max(axis=0)
    return jnp.maximum(size, float(jnp.finfo(y.dtype).eps) ** 0.2)


def _along(f: Callable[..., Array], x: tuple, directions: tuple) -> tuple[Array, Array]:
    """f(*x), and its derivative along each row of `directions`."""
    return jax.vmap(lambda dx: jax.jvp(f, x, dx), out_axes=(None, 0))(directions)


def _picked(x: Array, which: np.ndarray, axis: int = 0) -> Array:
    """The entry of `x` along `axis` that each row of `which` marks, or zeros if it marks none."""
    shape = (*x.shape[:axis], len(which), *x.shape[axis + 1 :])
    if not which.any():
        return jnp.zeros(shape, x.dtype)
    if which.shape[0] == which.shape[1] and which.diagonal().all():
        return x
    taken = jnp.take(x, which.argmax(axis=1), axis, mode="clip")
    return jnp.where(which.any(axis=1).reshape(-1, *[1] * (x.ndim - axis - 1)), taken, 0.0)
