"""The error in the variables that comes from the errors of the forecast."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import _linalg

from ..._declare.signature import Setting
from ..._solution.rule import State
from ..accuracy import Accuracy, linking_variables
from .rule import ForecastRule

_POINTS = 512  # simulated states, at each of which a model with a kink has its own slope


def measure_accuracy(
    rule: ForecastRule, setting: Setting, states: State, u: Array, solved: Array
) -> Accuracy:
    """The mean of |∂y/∂ψ u|, for forecast errors `u` (n, n_w) at the `solved` simulated `states`.

    There are many more of those states than terms, so they test the forecast between any nodes.
    In a smooth model the slope is that of the steady state. With a kink, the forecast may have no
    effect there. The domain is drawn around the same simulation.
    """
    flat, steady, size = rule.flat, setting.steady, rule.units.y_size
    if flat.smooth:
        y, z = jnp.split(steady, [flat.n_y])
        at_rest = State(steady[flat.states], z, flat.exogenous.nearest_regime(z, setting.shocks))
        on_y, on_index = jax.jacfwd(rule.residuals, (0, 2))(
            y, at_rest, jnp.zeros_like(u[0]), setting
        )
        changes = u @ jax.vmap(_linalg.solve_scaled, (None, 1))(on_y, on_index)
    else:

        def at(state: State, u: Array) -> tuple[Array, Array, Array]:
            index = rule.index(state, setting)
            found = rule.newton(state, index, setting)
            moved = jax.jvp(lambda i: rule.residuals(found.y, state, i, setting), (index,), (u,))
            return found.y, found.inverse @ moved[1], found.ok

        stride = len(u) // _POINTS | 1
        states, u, solved = jax.tree.map(lambda x: x[::stride], (states, u, solved))
        y, changes, ok = jax.vmap(at)(states, u)
        solved &= ok
        size = jnp.maximum(size, jnp.abs(y).mean(axis=0, where=solved[:, None]))
    error = jnp.abs(changes).mean(axis=0, where=solved[:, None]) / size
    linking, plain = linking_variables(flat)
    counted = plain if plain.any() else linking if linking.any() else True
    return Accuracy(jnp.where(counted, jnp.fmin(error, 1.0), 0.0), jnp.zeros((), u.dtype))
