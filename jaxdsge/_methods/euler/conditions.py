"""One period's equations, given the rule that agents expect to follow next period."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxdsge.kernels import _devices, _implicit, _natural_newton, _quadrature

from ..._declare.flat import FlatModel
from ..._declare.signature import Setting
from ..._pytree import pytree, replace, static
from ..._solution import expectation
from ..._solution.rule import State
from .spaces import Box, Space

Solved = _natural_newton.Solved
# Nodes are solved in batches whose largest array has about this many entries.
_BATCH_ENTRIES = 4_000_000


@pytree
class Conditions:
    """F(lag, y, E f(y', z')) = 0, with y' a function in `space` of next period's state.

    A node is a node of `space` in one joint state of the chains, which moves fastest. The
    `expected` coefficients describe only the variables that are read inside E. The nodes are
    dealt among the devices of `mesh`.
    """

    flat: FlatModel = static()
    setting: Setting
    space: Space
    box: Box
    draws: _quadrature.Quadrature
    mesh: Mesh | None = static(default=None)

    @property
    def forward(self) -> np.ndarray:
        """The entries of y that are read inside E."""
        return self.flat.forward[self.flat.forward < self.flat.n_y]

    @property
    def regimes(self) -> int:
        return expectation.regime_count(self.setting.shocks)

    def point(self, lag: Array, z: Array) -> Array:
        """The continuous part of a state."""
        return jnp.concatenate([lag, z[self.flat.exogenous.continuous]])

    def nodes(self) -> State:
        """Every node, along a first axis."""
        exogenous, shocks, n_lag = self.flat.exogenous, self.setting.shocks, self.flat.lags.size

        def state(point: Array, regime: Array) -> State:
            z = shocks.mean.at[exogenous.continuous].set(point[n_lag:])
            return State(point[:n_lag], exogenous.in_regime(z, regime, shocks), regime)

        points = self.box.from_unit(self.space.nodes().astype(self.box.low.dtype))
        regimes = jnp.tile(expectation.all_regimes(shocks), (len(points), 1))
        return jax.vmap(state)(jnp.repeat(points, self.regimes, axis=0), regimes)

    def fit(self, values: Array) -> Array:
        """The coefficients of the functions that take `values`: of y, or of its forward part."""
        if (box := self._box_of(values.shape[-1])) is not None:
            values = box.bend(values)
        return self.space.fit(values.reshape(self.space.size, self.regimes * values.shape[-1]))

    def expected(self, y: Array) -> Array:
        """What agents need to know of the rule that takes the values `y` (nodes, n_y)."""
        return self.fit(y[:, self.forward])

    def evaluate(self, coefficients: Array, state: State) -> Array:
        """The fitted functions (n,) at one state."""
        values = self._by_regime(self.space.evaluate(coefficients, self._unit(state.lag, state.z)))
        return values[expectation.regime_index(state.regime, self.setting.shocks)]

    def _unit(self, lag: Array, z: Array) -> Array:
        return self.box.to_unit(self.point(lag, z))

    def _by_regime(self, values: Array) -> Array:
        """What `space` gives at a point, as (regimes, n) and in levels."""
        values = values.reshape(self.regimes, len(values) // self.regimes)
        box = self._box_of(values.shape[-1])
        return values if box is None else box.unbend(values)

    def _box_of(self, count: int) -> Box | None:
        """The axis of each of `count` fitted variables. None if none of them is a stock.

        A stock is fitted in the same units as its lag, since a slow one is nearly linear in that.
        """
        entries = np.arange(count) if count == self.flat.n_y else self.forward
        is_state = entries[:, None] == self.flat.states
        if not is_state.any():
            return None
        low, high, curved = (side[is_state.argmax(axis=1)] for side in self.box)
        return Box(low, high, curved & is_state.any(axis=1))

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
        ahead = self._ahead(expected, self._bequest(y, state), outcomes)
        return self._facing(y, state, ahead, outcomes)

    def _outcomes(self, state: State) -> expectation.Outcomes:
        exogenous, shocks = self.flat.exogenous, self.setting.shocks
        return expectation.next_exogenous(exogenous, shocks, state.z, state.regime, self.draws)

    def _bequest(self, y: Array, state: State) -> Array:
        """Next period's lag."""
        return jnp.concatenate([y, state.z])[self.flat.states]

    def _ahead(self, expected: Array, lag: Array, outcomes: expectation.Outcomes) -> Array:
        """Next period's forward variables in each outcome, (outcomes, n_forward)."""
        z = outcomes.z[: len(self.draws.weights)]  # every regime repeats the continuous part
        units = jax.vmap(self._unit, (None, 0))(lag, z)
        values = self.space.evaluate_across(expected, units[0, : len(lag)], units[:, len(lag) :])
        values = jax.vmap(self._by_regime)(values)
        return values.swapaxes(0, 1).reshape(len(outcomes.z), len(self.forward))

    def _facing(
        self, y: Array, state: State, ahead: Array, outcomes: expectation.Outcomes
    ) -> Array:
        place = np.zeros(self.flat.n_y, int)  # the equations never read the other entries
        place[self.forward] = np.arange(len(self.forward))
        filled = ahead[:, place] if len(self.forward) else jnp.zeros((len(ahead), len(y)), y.dtype)
        expect = expectation.expectation_over(jnp.hstack([filled, outcomes.z]), outcomes.weights)
        now = jnp.concatenate([y, state.z])
        return self.flat.residuals(state.lag, now, expect, self.setting).astype(y.dtype)

    def _linearize(
        self, y: Array, state: State, expected: Array, outcomes: expectation.Outcomes
    ) -> tuple[Array, Array]:
        """The Jacobian in y and the residuals. The rule is differentiated only in its lags."""
        lag = self._bequest(y, state)
        slope, ahead = _with_jacobian(lambda lag: self._ahead(expected, lag, outcomes), lag)

        def residuals(y: Array) -> Array:
            moved = ahead + (slope * (self._bequest(y, state) - lag)).sum(axis=-1)
            return self._facing(y, state, moved, outcomes)

        return _with_jacobian(residuals, y)

    def solve(
        self, state: State, expected: Array, start: Array, retreat: Array, scale: Array
    ) -> Solved:
        """Find y at one state. If `start` is infeasible, back up to `retreat`."""
        tolerance, outcomes = float(jnp.finfo(start.dtype).eps) ** 0.5, self._outcomes(state)
        linearize = partial(self._linearize, state=state, expected=expected, outcomes=outcomes)
        return _natural_newton.solve(linearize, start, retreat, scale, tolerance, nearest=0.03)

    def as_root(self, y: Array, state: State, expected: Array) -> Array:
        """`y`, which solves the equations at `state`, with the derivative that this implies."""
        return _implicit.implicit(
            lambda y, args: args[0].residuals(y, *args[1:]), y, (self, state, expected)
        )

    def solve_nodes(self, expected: Array, start: Array, retreat: Array, scale: Array) -> Solved:
        """`solve` at every node."""
        reads = self.space.touched + self.regimes * self.flat.n_y
        entries = len(self.draws.weights) * reads * (self.flat.n_y + 1)

        def solve(shared: tuple[Conditions, Array, Array], nodes: tuple) -> Solved:
            here, expected, scale = shared
            return _devices.map_in_chunks(
                lambda node: here.solve(node[0], expected, node[1], node[2], scale),
                nodes,
                max(_BATCH_ENTRIES // entries, 1),
            )

        return self._split(solve, (self, expected, scale), (self.nodes(), start, retreat))

    def corrections(self, y: Array, expected: Array, inverse: Array) -> Array:
        """The residuals at every node in the units of y: the Newton steps (nodes, n_y)."""

        def step(shared: tuple[Conditions, Array], node: tuple[Array, State, Array]) -> Array:
            (here, expected), (y, state, inverse) = shared, node
            return -(inverse * here.residuals(y, state, expected)).sum(axis=1)

        return self._split(jax.vmap(step, (None, 0)), (self, expected), (y, self.nodes(), inverse))

    def _split(self, function: Callable, shared: Any, nodes: Any) -> Any:
        if self.mesh is None:
            return function(shared, nodes)
        return _devices.over_devices(function, self.mesh, shared)(nodes)


def scale_of(y: Array) -> Array:
    """A typical size (n_y,) for each column of `y`, with a floor that keeps noise harmless."""
    size = jnp.abs(jnp.where(jnp.isfinite(y), lax.stop_gradient(y), 0.0)).max(axis=0)
    return jnp.maximum(size, float(jnp.finfo(y.dtype).eps) ** 0.2)


def _with_jacobian(f: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
