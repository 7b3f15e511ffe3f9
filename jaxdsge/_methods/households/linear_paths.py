"""The linearised equilibrium conditions of an economy, over a whole horizon at once.

Far from both ends the system is block Toeplitz. Its symbol then says whether the equilibrium is
determinate (Onatski 2006), and its inverse by Fourier transform preconditions GMRES, so no matrix
of (horizon × variables)² entries is ever formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _krylov, _lapack, _linalg

from ..._checks import Check
from ..._declare.economy import FlatEconomy
from ..._declare.signature import Setting
from ..._errors import Status
from .jacobians import Jacobians, household_inputs


class LinearPaths(NamedTuple):
    """Rows are the market equations and then "aggregate - households' mean", n_y in all.

    Attributes:
        local: (3, n_y, n_x), derivatives with respect to x yesterday, today and tomorrow.
        households: `Jacobians.on_path`, with respect to x[`inputs`].
        rows: (n_y,), scales that balance the equations.
        inverse: (frequencies, n_y, n_y), of the symbol.
        winding: zero if the equilibrium is determinate, negative if there are many, and positive
            if there is none.
    """

    local: Array
    households: Array
    inputs: np.ndarray
    rows: Array
    inverse: Array
    winding: Array

    def times(self, path: Array) -> Array:
        """The residuals (T, n_y) of a `path` (T + 2, n_x) of deviations, from date -1 to T.

        The households' response to date -1 is left out: see `Jacobians.on_lag`.
        """
        dated = path[:-2], path[1:-1], path[2:]
        residuals = sum(x @ slope.T for x, slope in zip(dated, self.local, strict=True))
        faced = jnp.broadcast_to(dated[1][:, self.inputs].T, self.households.shape[:3])
        supplied = jnp.einsum("oits,ois->oit", self.households, faced).sum(axis=1).T
        return residuals - jnp.pad(supplied, [(0, 0), (len(self.rows) - supplied.shape[1], 0)])

    def solve(self, residuals: Array) -> Array:
        """The path of y (T, n_y) that causes these `residuals` (T, n_y), or else NaN."""
        (horizon, n_y), count = residuals.shape, 2 * len(self.inverse)
        twist = np.exp(-1j * np.pi * np.arange(horizon) / count)[:, None]

        def guess(scaled: Array) -> Array:
            spectrum = jnp.fft.fft(scaled / self.rows * twist, count, axis=0)[: count // 2]
            solved = (self.inverse * spectrum[:, None, :]).sum(axis=2)
            return 2 * (jnp.fft.ifft(solved, count, axis=0)[:horizon] / twist).real

        def product(scaled: Array) -> Array:
            padding = [(1, 1), (0, self.local.shape[2] - n_y)]
            return self.rows * self.times(jnp.pad(guess(scaled), padding))

        return guess(_krylov.solve(product, self.rows * residuals, restart=60, max_iterations=600))


def linearise(flat: FlatEconomy, setting: Setting, households: Jacobians) -> LinearPaths:
    """The system around the stationary equilibrium in `setting`."""
    x, n_y, inputs = setting.steady, flat.n_y, household_inputs(flat)

    def residuals(dated: Array) -> Array:
        lag, now, nxt = dated
        equations = flat.perfect_foresight_residuals(lag[flat.states], now, nxt, setting)
        return jnp.concatenate([equations, now[flat.total_indices]])

    local = jnp.swapaxes(jax.jacfwd(residuals)(jnp.stack([x, x, x])), 0, 1)
    symbol = _symbol(*lax.stop_gradient((local[..., :n_y], households.on_path)), inputs)
    rows, _ = _linalg.equilibrate(jnp.abs(symbol).mean(axis=0))
    factors, pivots, _ = _lapack.lu(rows[:, None] * symbol)
    identity = jnp.broadcast_to(jnp.diag(rows).astype(symbol.dtype), symbol.shape)
    inverse = _lapack.lu_solve((factors, pivots), identity)
    swaps = (pivots != jnp.arange(n_y)).sum(axis=1)
    phase = jnp.angle(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1) + np.pi * swaps
    # The determinant is real at both ends of the half circle, and the other half mirrors it.
    ends = np.pi * jnp.round(phase[np.array([0, -1])] / np.pi)
    turns = jnp.diff(jnp.concatenate([ends[:1], phase, ends[1:]]))
    winding = -jnp.round(((turns + np.pi) % (2 * np.pi) - np.pi).sum() / np.pi)
    return LinearPaths(local, households.on_path, inputs, rows, inverse, winding)


def determinacy(winding: Array) -> list[Check]:
    """That the linearised equations, with this winding number, have exactly one bounded path."""
    advice = " Check the policy rules, and the dating of the variables."
    many = "The equilibrium is indeterminate: many bounded paths satisfy the linearised equations."
    none = "The equilibrium is unstable. No stable path satisfies the linearised equations."
    return [
        Check(~(winding < 0), Status.INDETERMINATE, many + advice),
        Check(~(winding > 0), Status.NO_STABLE_SOLUTION, none + advice),
    ]


def _symbol(local: Array, households: Array, inputs: np.ndarray) -> Array:
    """Σ a_k exp(-iωk) at the midpoints of an even grid on (0, π), where a_k multiplies y(t - k)."""
    n_y, (n_totals, _, horizon, _) = local.shape[1], households.shape
    count = max(1024, 2 ** int(np.ceil(np.log2(2 * horizon))))
    back = np.exp(-2j * np.pi * (np.arange(count // 2) + 0.5) / count)[:, None, None]
    symbol = local[0] * back + local[1] + local[2] / back
    # The last date has no later step that reads it as a lag, so take the one before.
    bands = jnp.concatenate([households[..., :-2, -2], households[..., -2, -2::-1]], axis=-1)
    twist = np.exp(-1j * np.pi * np.arange(bands.shape[-1]) / count)
    spectrum = jnp.moveaxis(jnp.fft.fft(bands * twist, count)[..., : count // 2], -1, 0)
    # Responses that outlast the horizon go on decaying. Cut off, they would ripple the phase.
    early, late = (bands[..., horizon - 2 + share * horizon // 4] for share in (1, 2))
    ratio = jnp.where(early * late > 0, late / jnp.where(early == 0, 1.0, early), 0.0)
    decay = jnp.where(ratio < 1, ratio, 0.0) ** (1 / (2 * horizon // 4 - horizon // 4)) * back
    spectrum += bands[..., -1] * back ** (bands.shape[-1] - 1) * decay / (1 - decay)
    columns = np.eye(inputs.max(initial=n_y) + 1)[inputs, :n_y]
    supplied = (spectrum / back ** (horizon - 2)) @ columns
    return symbol - jnp.pad(supplied, [(0, 0), (n_y - n_totals, 0), (0, 0)])
