"""The likelihood of data that reveal each period's shocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _lapack, _linalg, _newton

from ..._errors import ModelError, blank_unless, listing
from ..._pytree import pytree
from ..._solution.paths import Cursor
from ..._solution.solution import Solution
from .observations import Filter, Filtered, Observations
from .stepper import Stepper

__all__ = ["InversionFilter"]

_SINGULAR = -0.6  # the power of machine epsilon beyond which an inverse Jacobian is infinite
_GAP, _NO_ROOT, _FLAT = 1, 2, 3  # the `health` of a period that fails


class Inverted(NamedTuple):
    """The likelihood, and the x (T, n_x) and innovations (T, n_z) that give the data."""

    filtered: Filtered
    paths: Array
    shocks: Array


@pytree
class InversionFilter(Filter):
    """Solve data = g(state, ε) for each period's innovations, from the steady state on.

    A period adds log φ(ε) - log |det ∂g/∂ε|. It needs as many shocks as series, and no `noise` or
    gaps. Of several roots it takes the one that Newton's method reaches from ε = 0. Cuba-Borda,
    Guerrieri, Iacoviello and Zhong (2019), "Likelihood evaluation of models with occasionally
    binding constraints".
    """

    def run(self, solution: Solution, seen: Observations) -> Filtered:
        return self.invert(solution, seen).filtered

    def invert(self, solution: Solution, seen: Observations) -> Inverted:
        """Under `jit`. Everything is NaN from the first period that fails."""
        stepper = Stepper(solution)
        _check_inputs(solution, seen)
        none, eps = jnp.zeros_like(seen.noise), jnp.finfo(seen.noise.dtype).eps

        @jax.jit
        def miss(shocks: Array, args: tuple[Solution, Cursor, Array]) -> Array:
            own = Stepper(args[0])
            return seen.of(own.period(own.shocked(args[1], shocks))[1]) - args[2]

        first = stepper.begin()
        usual = jax.jacfwd(miss)(none, lax.stop_gradient((solution, first, none)))
        unit = _linalg.reciprocal(jnp.linalg.norm(usual, axis=1))  # of each series' surprises

        def period(cursor: Cursor, data: Array) -> tuple[Cursor, tuple]:
            args = solution, cursor, data
            fixed = lax.stop_gradient(args)
            tolerance = eps**0.75 + 100 * eps * jnp.abs(fixed[2] * unit).max()
            root = _newton.newton(lambda e: unit * miss(e, fixed), none, tolerance=tolerance)
            shocks = _implicit.implicit(miss, root.x, args)
            slopes = jax.jacfwd(miss)(shocks, args)
            # Of a range of roots, Newton's method may stop at the near end, so look just past it.
            beyond = jax.jacfwd(miss)(root.x * (1 + eps**0.3), fixed)
            inverse = _linalg.inverse(unit[:, None] * beyond)
            flat = ~(jnp.abs(inverse).max() < eps**_SINGULAR)
            health = jnp.select([jnp.isnan(data).any(), flat, ~root.ok], [_GAP, _FLAT, _NO_ROOT])
            shocks = blank_unless(health == 0, shocks)
            term = jax.scipy.stats.norm.logpdf(shocks).sum() - _lapack.slogdet(slopes)[1]
            cursor, x = stepper.period(stepper.shocked(cursor, shocks))
            return cursor, (term, health, x, shocks)

        terms, health, paths, shocks = lax.scan(period, first, seen.values)[1]
        return Inverted(Filtered(blank_unless(~seen.noise.any(), terms), health), paths, shocks)

    def explain(self, filtered: Filtered, seen: Observations) -> str:
        if seen.noise.any():
            return _NO_NOISE
        if not filtered.health.any():
            return ""
        period = int(np.argmax(filtered.health > 0))
        missing = listing(np.compress(np.isnan(seen.values[period]), seen.layout.labels))
        cause = {
            _GAP: f"{missing} is missing. For data with gaps, use jd.ParticleFilter",
            _NO_ROOT: "no shocks were found that give the data",
            _FLAT: "it is singular, as the shocks do not move the series independently. A variable "
            "at its bound reveals nothing, so observe another",
        }
        return (
            f"The inversion filter failed in period {period}, counting from 0: "
            f"{cause[int(filtered.health[period])]}."
        )


_NO_NOISE = "The inversion filter takes no `noise`. Leave it out, or use jd.ParticleFilter."


def _check_inputs(solution: Solution, seen: Observations) -> None:
    exogenous = solution.signature.exogenous
    if exogenous.chains:
        raise ModelError(
            f"The Markov chain {listing(exogenous.chain_names)} has no innovations to recover. Use "
            "jd.ParticleFilter."
        )
    if exogenous.layout.size != len(seen.layout.labels):
        raise ModelError(
            f"The inversion filter needs as many shocks as series, but has {exogenous.layout.size} "
            f"({listing(exogenous.layout.labels)}) for {len(seen.layout.labels)} "
            f"({listing(seen.layout.labels)})."
        )
