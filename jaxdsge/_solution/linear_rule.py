"""A rule that is linear in the state, in levels or in logs."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _covariance, _rational_expectations, _recurrence

from .._declare.signature import Problem, Setting, Signature
from .._errors import ModelError, concrete
from .._pytree import pytree, static
from .._storage.stored import Entries, Stored
from .rule import Rule, State
from .solution import Solution


def to_deviations(x: Array, steady: Array, logged: Array | None) -> Array:
    """x - steady, or steady · log(x / steady) where `logged`. The two agree to first order."""
    if logged is None:
        return x - steady
    ratio = jnp.where(logged, x, 1.0) / jnp.where(logged, steady, 1.0)
    return jnp.where(logged, steady * jnp.log(ratio), x - steady)


def to_levels(deviations: Array, steady: Array, logged: Array | None) -> Array:
    """The inverse of `to_deviations`."""
    if logged is None:
        return steady + deviations
    share = jnp.where(logged, deviations, 0.0) / jnp.where(logged, steady, 1.0)
    return jnp.where(logged, steady * jnp.exp(share), steady + deviations)


@pytree
class LinearRule(Rule):
    """y - ȳ = on_lag (lag - its steady state) + on_z (z - z̄), in the units of `to_deviations`.

    The shapes are (n_y, n_lag) and (n_y, n_z). `logged` (n_x,) is None for a rule in levels.
    """

    kind: ClassVar[str] = "linear"
    local: ClassVar[bool] = True
    signature: Signature = static()
    on_lag: Array
    on_z: Array
    logged: Array | None = None

    @property
    def slopes(self) -> Array:
        """(n_y, n_lag + n_z)."""
        return jnp.hstack([self.on_lag, self.on_z])

    def __call__(self, state: State, setting: Setting) -> Array:
        return self.levels(self.slopes @ self.deviations(state, setting), setting)

    def linear_part(self) -> "LinearRule":
        return self

    def deviations(self, state: State, setting: Setting) -> Array:
        """s = (lag, z) less its steady state."""
        flat, steady = self.signature, setting.steady
        logged = None if self.logged is None else self.logged[flat.states]
        lag = to_deviations(state.lag, steady[flat.states], logged)
        return jnp.concatenate([lag, state.z - steady[flat.n_y :]])

    def levels(self, change: Array, setting: Setting) -> Array:
        """y, from its deviations."""
        n_y = self.signature.n_y
        logged = None if self.logged is None else self.logged[:n_y]
        return to_levels(change, setting.steady[:n_y], logged)

    def transition(self, setting: Setting) -> tuple[Array, Array, Array]:
        """G, H and J of x = G s and s' = H s + J ε, for s as in `deviations`."""
        shocks, (n_lag, n_z) = setting.shocks, (self.on_lag.shape[1], self.on_z.shape[1])
        own = jnp.eye(n_z, n_lag + n_z, n_lag, dtype=self.on_z.dtype)
        slopes = jnp.vstack([self.slopes, own])
        law = jnp.vstack([slopes[self.signature.states], shocks.persistence @ own])
        return slopes, law, own.T @ shocks.loading

    def linear_path(
        self, state: State, innovations: Array, setting: Setting
    ) -> tuple[State, Array, Array]:
        """The state after `innovations` (T, n_z), x (T, n_x) until then, and where x overflows."""
        flat, steady = self.signature, setting.steady
        slopes, law, impact = self.transition(setting)
        s = _recurrence.states(law, impact, self.deviations(state, setting), innovations)
        if 0 < len(law) <= 4:  # a few products fuse with whatever reads them
            change = jnp.asarray(sum(s[:-1, k, None] * slopes[:, k] for k in range(len(law))))
        else:
            change = s[:-1] @ slopes.T
        x = to_levels(change, steady, self.logged)
        # A state that overflows stays so. A level in logs can overflow for a while.
        peak = jnp.abs(s[-1]) if self.logged is None else jnp.abs(s).max(axis=0)
        largest = to_levels(jnp.abs(slopes) @ peak, steady, self.logged)
        lag, z = jnp.split(s[-1], [flat.lags.size])
        logged = None if self.logged is None else self.logged[flat.states]
        lag = to_levels(lag, steady[flat.states], logged)
        return State(lag, steady[flat.n_y :] + z, state.regime), x, ~jnp.isfinite(largest)

    def state_space(self, setting: Setting, signature: Signature) -> _covariance.StateSpace:
        """The state s is `x[carried(signature)]` less its steady state."""
        shocks, states = setting.shocks, carried(signature)
        pick = np.eye(signature.variables.size, dtype=self.on_lag.dtype)[:, states]
        on_z = jnp.vstack([self.on_z, jnp.eye(len(shocks.mean), dtype=self.on_z.dtype)])
        on_lag = jnp.pad(self.on_lag, ((0, len(shocks.mean)), (0, 0)))
        C = on_lag @ pick[signature.states] + on_z @ shocks.persistence @ pick[signature.n_y :]
        D = on_z @ shocks.loading
        return _covariance.StateSpace(C[states], D[states], C, D)

    def extras(self, solution: Solution) -> dict[str, Callable[[], object]]:
        pencil = solution.evidence.get("pencil")
        at_rest: dict[str, Callable[[], object]] = {
            "stochastic_steady_state": lambda: solution.steady_state
        }
        return at_rest if pencil is None else at_rest | {"roots": lambda: finite_roots(pencil)}

    def to_arrays(self) -> Entries:
        return {"on_lag": self.on_lag, "on_z": self.on_z, "in_logs": self.logged}

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "LinearRule":
        flat = cls.signature_of(problem)
        return cls(
            flat,
            stored.floats("on_lag", flat.n_y, flat.lags.size),
            stored.floats("on_z", flat.n_y, flat.exogenous.layout.size),
            stored.flags("in_logs", flat.variables.size) if "in_logs" in stored else None,
        )


def carried(signature: Signature) -> np.ndarray:
    """The indices in x of all that links one period to the next: the states, and all of z."""
    return np.union1d(signature.states, np.arange(signature.n_y, signature.variables.size))


def finite_roots(pencil: _rational_expectations.Pencil) -> np.ndarray:
    """The model's roots that are neither zero nor infinite, by modulus."""
    known = concrete(pencil)
    if known is None or known.T.ndim != 2:
        raise ModelError("`roots` is a report on one solution, so read it outside jit and vmap.")
    roots = _rational_expectations.roots(known)
    return roots[np.isfinite(roots) & (np.abs(roots) > 1e-7)]
