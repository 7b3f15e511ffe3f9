"""A planner's first-order conditions, by automatic differentiation."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _linalg

from .flat import FlatModel
from .functions import complement
from .layout import Shape
from .parameters import Parameters
from .private_sector import Named, PrivateSector, inner
from .signature import Setting
from .views import Expectation, Period


class SecondOrder(NamedTuple):
    """Hessians (k, n, n) in the n private variables, for the null spaces of `rows` (k, m, n)."""

    hessians: Array
    rows: Array


class Planner(FlatModel):
    """The conditions for the maximum of E Σ βᵗ U, subject to the private sector's equations.

    With the period's Lagrangian L = U + λ·F + μ·g, each variable x satisfies

        ∂L/∂x + β E ∂L'/∂x + (the effect of x on expectations) = 0.

    Commitment and discretion differ in the last term alone. The costate ∂L/∂lag of each state is a
    hidden variable, since it may hold an expectation itself.

    Attributes:
        senses: 1 if a maximum is wanted, -1 if a minimum, and both if either will do.
    """

    def __init__(
        self,
        private: PrivateSector,
        discount: float | str,
        parameters: Parameters,
        memory: Mapping[str, Shape],
        hidden: Collection[str],
        senses: tuple[int, ...],
    ) -> None:
        """`memory` has the shapes of any further hidden variables."""
        self.private, self._discount, self.senses = private, discount, senses
        self.costates = {name: f"costate of {name}" for name in private.states.names}
        self.prices = private.equations.shapes | private.constraints.shapes
        costates = {q: private.states.shapes[name] for name, q in self.costates.items()}
        added = {"value": (), **self.prices, **costates, **memory}
        guesses = private.guesses | {name: np.zeros(shape) for name, shape in added.items()}
        concealed = [*hidden, *costates, *memory]
        super().__init__(self._conditions, guesses, private.model.exogenous, parameters, concealed)
        self.kinks = private.kinks | ({"min"} if private.constraints.size else set())
        self.rough_integrand &= bool(private.kinks)
        self.reads.p_inside |= private.reads.p_inside

    def effect_on_expectations(
        self, lag: Period, now: Period, w: list[Array]
    ) -> tuple[Named, Named]:
        """That term for the variables which have one, and the equations of the `memory`."""
        raise NotImplementedError

    def second_order(self, setting: Setting) -> SecondOrder:
        """What must be negative semidefinite if the steady state is a maximum."""
        raise NotImplementedError

    def discount(self, date: Period | Named) -> Array:
        """β at one date."""
        named = isinstance(self._discount, str)
        return date[str(self._discount)] if named else jnp.asarray(self._discount, float)

    def _signed(self, values: Named) -> Named:
        """A constraint's multiplier is never negative, so it lowers the Lagrangian of a loss."""
        return values | {x: self.senses[0] * values[x] for x in self.private.constraints.names}

    def _conditions(self, lag: Period, now: Period, E: Expectation, p: Period) -> Named:
        private, reads, steady = self.private, self.private.reads, now.steady_state
        past, present = pick(lag, reads.lag), pick(now, reads.now | reads.p)
        own = pick(lag, private.states.names), pick(now, private.model.endogenous.names)
        multipliers, beta = self._signed(pick(now, self.prices)), self.discount(now)

        def integrands(states: Named, chosen: Named, nxt: Period) -> list[Array]:
            ahead = pick(nxt, reads.nxt)
            return private.terms(past | states, present | chosen, ahead, steady).integrands

        def lagrangian(states: Named, chosen: Named, w: list[Array]) -> tuple[Array, tuple]:
            terms = private.terms(past | states, present | chosen, pick(now, reads.nxt), steady, w)
            return terms.lagrangian(multipliers), terms

        def inside(nxt: Period) -> tuple[Named, Named]:
            return jax.grad(lambda x: inner(weights, integrands(x[0], x[1], nxt)))(own)

        carried = ["value", *self.costates.values()]
        w, later = E(lambda nxt: (integrands(*own, nxt), pick(nxt, carried)))
        (by_lag, by_now, weights), terms = jax.grad(lagrangian, (0, 1, 2), has_aux=True)(*own, w)
        if private.reacts_inside:
            by_lag, by_now = jax.tree.map(jnp.add, (by_lag, by_now), E(inside))
        effects, memory = self.effect_on_expectations(lag, now, w)
        future = {name: beta * later[q] for name, q in self.costates.items()}
        return {
            **{name: terms.residuals[name] for name in private.equations.names},
            **{f"foc_{x}": by_now[x] + future.get(x, 0.0) + effects.get(x, 0.0) for x in own[1]},
            **{x: complement(now[x], terms.slacks[x]) for x in private.constraints.names},
            **{q: now[q] - by_lag[name] for name, q in self.costates.items()},
            **memory,
            # At β = 1 there is no value. The variable then holds U, and `shown_as` hides that.
            "planner's value": now["value"] - terms.objective - _below_one(beta) * later["value"],
        }

    def complete_guess(self, setting: Setting) -> Array:
        """The multipliers that come nearest to meeting the conditions, which are linear in them."""
        x = setting.steady
        linear = self.variables.indices([*self.private.equations.names, *self.costates.values()])

        def residuals(change: Array) -> tuple[Array, Array]:
            moved = x.at[linear].add(change)
            found = self.perfect_foresight_residuals(moved[self.states], moved, moved, setting)
            return found, found

        slopes, gaps = jax.jacfwd(residuals, has_aux=True)(jnp.zeros(len(linear), x.dtype))
        rows, columns = _linalg.equilibrate(jnp.abs(slopes))
        scaled = rows[:, None] * slopes * columns
        ridge = jnp.finfo(x.dtype).eps ** 0.6 * jnp.eye(len(linear), dtype=x.dtype)
        step = -columns * _linalg.solve(scaled.T @ scaled + ridge, scaled.T @ (rows * gaps))
        gap = self.equations.unpack(gaps)["planner's value"]
        x = x.at[linear].add(jnp.nan_to_num(step, posinf=0.0, neginf=0.0))
        beta = _below_one(self.discount(setting.params))
        return self.assign(x, {"value": self.named(x)["value"] - jnp.nan_to_num(gap) / (1 - beta)})

    def discount_at(self, setting: Setting) -> Array:
        return _below_one(self.discount(setting.params))

    def shown_as(self, x: Array, params: Mapping[str, Array]) -> Array:
        is_value = np.arange(self.variables.size) == self.variables.slices["value"].start
        patient = jnp.asarray(self.discount(dict(params)) == 1)
        return jnp.where(is_value & patient[..., None], jnp.nan, x)

    def expand(self, setting: Setting) -> tuple[Array, Array]:
        """The Hessian of L (3n, 3n) and the slopes of what binds (m, 3n), in (lag, now, nxt)."""
        private, named = self.private, self.named(setting.steady)
        centre, n = jnp.tile(private.model.variables.pack(named), (3, 1)), private.model.n_y

        def lagrangian(change: Array) -> tuple[Array, Array]:
            x = centre.at[:, :n].add(change.reshape(3, n))
            terms = private.along(x, setting.params, self.steady_view(setting))
            slack = private.constraints.pack(terms.slacks)
            binding = private.constraints.pack(named) > lax.stop_gradient(slack)
            bound = [private.equations.pack(terms.residuals), jnp.where(binding, slack, 0.0)]
            return terms.lagrangian(self._signed(named)), jnp.concatenate(bound)

        return jax.jacfwd(jax.grad(lagrangian, has_aux=True))(jnp.zeros(3 * n, centre.dtype))


class Commitment(Planner):
    """The Ramsey plan, which keeps last period's promises: the term is β⁻¹ λ₋₁·F_w f_nxt.

    Its states are the multipliers of the equations that use E, and whatever else of the last two
    periods that term depends on. Kydland and Prescott (1980), "Dynamic optimal taxation, rational
    expectations and optimal control"; Marcet and Marimon (2019), "Recursive contracts".
    """

    def __init__(
        self,
        private: PrivateSector,
        discount: float | str,
        hidden: Collection[str] = (),
        senses: tuple[int, ...] = (1,),
    ) -> None:
        model, self._needs = private.model, private.sources_of_prices()
        self._second_lags = {
            name: f"lag of {name}" for name in model.variables.names if ("lag", name) in self._needs
        }
        self._expectations = {
            i: f"expectation {i}" for i in range(len(private.integrands)) if ("w", i) in self._needs
        }
        memory = {held: model.shape(name) for name, held in self._second_lags.items()}
        memory |= {held: private.integrands[i] for i, held in self._expectations.items()}
        super().__init__(private, discount, model.parameters, memory, hidden, senses)
        # Nothing keeps a parameter's value of two periods ago, so these cannot change on a path.
        self.reads.p_inside |= {n for n in model.parameters.abstract if ("lag", n) in self._needs}

    def effect_on_expectations(
        self, lag: Period, now: Period, w: list[Array]
    ) -> tuple[Named, Named]:
        private, reads = self.private, self.private.reads

        def last_period(kind: str, names: Iterable[str]) -> Named:
            """What the term does not depend on is read from `now`, so that it is no state."""
            return {x: (lag if (kind, x) in self._needs else now)[x] for x in sorted(names)}

        earlier = pick(now, reads.lag) | {x: lag[held] for x, held in self._second_lags.items()}
        expected = [
            lag[self._expectations[i]] if ("w", i) in self._needs else x for i, x in enumerate(w)
        ]
        promised = private.price_of_leads(
            earlier,
            last_period("now", reads.now | reads.p),
            pick(now, reads.nxt),
            now.steady_state,
            expected,
            last_period("prices", private.equations.names),
        )
        memory = {held: now[held] - lag[x] for x, held in self._second_lags.items()}
        memory |= {held: now[held] - w[i] for i, held in self._expectations.items()}
        return {name: x / self.discount(lag) for name, x in promised.items()}, memory

    def complete_guess(self, setting: Setting) -> Array:
        named = self.named(setting.steady) | setting.params
        w = self.private.terms(named, named, named, self.steady_view(setting)).integrands
        memory = {held: named[name] for name, held in self._second_lags.items()}
        memory |= {held: w[i] for i, held in self._expectations.items()}
        return super().complete_guess(setting._replace(steady=self.assign(setting.steady, memory)))

    def second_order(self, setting: Setting) -> SecondOrder:
        """Along paths that persist and that alternate, growing as β^(-t/2).

        Benigno and Woodford (2012), "Linear-quadratic approximation of optimal policy problems".
        """
        (hessian, rows), root = self.expand(setting), jnp.sqrt(self.discount(setting.params))
        identity = jnp.eye(self.private.model.n_y, dtype=hessian.dtype)
        paths = jnp.stack(
            [jnp.vstack([s * root * identity, identity, s / root * identity]) for s in (1, -1)]
        )
        return SecondOrder(paths.mT @ hessian @ paths, rows @ paths)


def pick(date: Period, names: Iterable[str]) -> Named:
    """The values of `names` at one date."""
    return {name: date[name] for name in (sorted(names) if isinstance(names, set) else names)}


def _below_one(beta: Array) -> Array:
    """β, or zero if it is exactly one."""
    return jnp.where(beta == 1, 0.0, beta)
