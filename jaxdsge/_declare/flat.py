"""A model's equations as functions of flat vectors: the form that every method consumes."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdsge.kernels import _jaxprs

from .._checks import Check
from .._errors import ModelError, as_floats, listing
from .._types import ByName, Numbers
from .dependence import KINKS
from .exogenous import Exogenous
from .functions import Combine, combining
from .layout import Layout, entry_labels, join, shapes_of
from .parameters import Parameters
from .signature import Setting, Signature
from .views import Expectation, Period, blame, refuse_comparison

T = TypeVar("T")
Residuals = ByName | Numbers
Equations = Callable[[Period, Period, Expectation, Period], Residuals]
Expect = Callable[[Callable[[Array], Array]], Array]
Dated = tuple[Mapping[str, Array], Mapping[str, Array]]


@dataclasses.dataclass
class Reads:
    """The names that a model's functions read at each date, and from `p` outside and inside E."""

    lag: set[str] = dataclasses.field(default_factory=set)
    now: set[str] = dataclasses.field(default_factory=set)
    nxt: set[str] = dataclasses.field(default_factory=set)
    steady: set[str] = dataclasses.field(default_factory=set)
    p: set[str] = dataclasses.field(default_factory=set)
    p_inside: set[str] = dataclasses.field(default_factory=set)

    def anywhere(self) -> set[str]:
        return set().union(*vars(self).values())


class FlatModel(Signature):
    """Equilibrium conditions F(lag, now, E f(next)) = 0.

    `lag` is last period's `x[states]`; `now` and `nxt` are whole vectors x = (y, z).

    Attributes:
        equations: the layout of the residuals.
        reads: the names that the equations read.
        forward: the indices in x of the variables read inside E.
        n_w: the total size of the results of E.
        expecting: the names of the equations that use a result of E.
        complements: a label for each entry of `sides`.
        multipliers: the variables that are themselves a side of a `complement`.
        kinks: the names of the operations in the equations that have a kink or a jump.
        rough_integrand: whether something inside E may have a kink or a jump.
        steady_tolerance: the relative residual that a closed form may leave.
        keeps_continuum: accept the steady state nearest the guess where a unit root frees it.
        on_continuum: whether that is expected, and worth a slower search and derivative.
        has_regimes: whether some equations change in a way that only `PiecewiseLinear` follows.
        static_equations: the names of further equations that hold in the steady state alone.
    """

    steady_tolerance = 1e-8
    keeps_continuum = False
    on_continuum = False
    has_regimes = False
    static_equations: tuple[str, ...] = ()
    multipliers: tuple[str, ...] = ()

    def __init__(
        self,
        equations: Equations,
        guesses: Mapping[str, np.ndarray],
        exogenous: Exogenous,
        parameters: Parameters,
        hidden: Collection[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        everything = [*guesses, *exogenous.layout.names]
        super().__init__(guesses, exogenous, parameters, everything, hidden, aliases)
        self._function = equations
        self.reads = Reads()
        self._discover()
        self.set_lags(self.reads.lag)
        led = self.variables.select(self.aliases.get(name, name) for name in self.reads.nxt)
        self.forward = self.variables.indices(led.names)
        # Compiled wrappers let every method reuse one trace of the user's function.
        self.residuals_given_expectations = jax.jit(
            self._given_expectations, static_argnames="combine"
        )
        self.perfect_foresight_residuals = jax.jit(
            self._perfect_foresight_residuals, static_argnames="combine"
        )

    @property
    def smooth(self) -> bool:
        return not self.kinks

    def residuals(
        self,
        lag: Array,
        now: Array,
        expect: Expect,
        setting: Setting,
        dated: Dated | None = None,
        combine: Combine = jnp.minimum,
    ) -> Array:
        """The residuals (n_y,).

        Args:
            lag: (n_lag,).
            now: (n_x,).
            expect: `expect(f)` returns E f(nxt) for f from (n_x,) to (k,).
            setting: parameters of this period, and the steady state.
            dated: the parameters of last and next period, where they differ.
            combine: what `complement` returns.
        """
        return self.equations.pack(self.by_name(lag, now, expect, setting, dated, combine))

    def _perfect_foresight_residuals(
        self,
        lag: Array,
        now: Array,
        nxt: Array,
        setting: Setting,
        dated: Dated | None = None,
        combine: Combine = jnp.minimum,
    ) -> Array:
        """The residuals (n_y,) when next period's x is known."""
        return self.residuals(lag, now, lambda f: f(nxt), setting, dated, combine)

    def _given_expectations(
        self,
        lag: Array,
        now: Array,
        nxt: Array,
        w: Array,
        setting: Setting,
        dated: Dated | None = None,
        combine: Combine = jnp.minimum,
    ) -> tuple[Array, Array]:
        """The residuals (n_y,) when E returns w (n_w,), and its integrands at `nxt`."""
        integrands: list[Array] = []

        def expect(f: Callable[[Array], Array]) -> Array:
            start = sum(map(len, integrands))
            integrands.append(f(nxt))
            return w[start : start + len(integrands[-1])]

        return self.residuals(lag, now, expect, setting, dated, combine), join(integrands)

    def residuals_with_kinks(self, lag: Array, now: Array, nxt: Array, setting: Setting) -> Array:
        """`perfect_foresight_residuals`, in whose trace each kink is an operation of its own."""
        return self.perfect_foresight_residuals(lag, now, nxt, setting)

    def sides(
        self, lag: Array, now: Array, expect: Expect, setting: Setting, dated: Dated | None = None
    ) -> tuple[Array, Array]:
        """The arguments a and b of every `complement`, each (len(complements),)."""
        calls = _Complements()
        self.by_name(lag, now, expect, setting, dated, calls, calls)
        return join(a for a, _, _ in calls.seen), join(b for _, b, _ in calls.seen)

    def complete_guess(self, setting: Setting) -> Array:
        """`setting.steady` with a guess for the variables that the user did not declare."""
        return setting.steady

    def static_residuals(self, now: Array, setting: Setting) -> Array:
        """The residuals of `static_equations`."""
        return now[:0]

    def input_checks(self, params: Mapping[str, Array]) -> list[Check]:
        """What must hold of the parameters, derived ones too, beyond their limits."""
        return []

    def selects(self, on_lag: Array, params: Mapping[str, Array]) -> Array | bool:
        """Whether the model itself picks this rule (n_y, n_lag) out of many stable ones."""
        return False

    def discount_at(self, setting: Setting) -> Array | None:
        """The steady-state discount factor, if the model comes from an optimisation problem."""
        return None

    def by_name(
        self,
        lag: Array,
        now: Array,
        expect: Expect,
        setting: Setting,
        dated: Dated | None,
        combine: Combine,
        calls: "_Complements | None" = None,
    ) -> dict[str, Array]:
        params, reads = setting.params, self.reads
        before, after = dated or ({}, {})
        steady = self.steady_view(setting, reads.steady)
        from_p: set[str] = set()
        inside = False

        def expectation(f: Callable[[Period], T]) -> T:
            nonlocal inside
            if inside:
                raise ModelError(
                    "E cannot be nested. Make the inner expectation a variable, with an equation "
                    "of its own."
                )
            if not callable(f):
                raise ModelError("E takes a function of next period: E(lambda nxt: nxt.c).")
            structure: list[Any] = []

            def integrand(x: Array) -> Array:
                nxt = Period({**self.named(x), **params, **after}, "nxt", steady, reads.nxt)
                leaves, tree = jax.tree.flatten(f(nxt))
                structure[:] = tree, Layout({str(i): jnp.shape(a) for i, a in enumerate(leaves)})
                return join(leaves).astype(x.dtype)

            reads.p.update(from_p)
            from_p.clear()
            inside = True
            if calls is not None:
                calls.paused = True
            expected = expect(integrand)
            if calls is not None:
                calls.paused = False
            inside = False
            reads.p_inside.update(from_p)
            tree, layout = structure
            return jax.tree.unflatten(tree, layout.unpack(expected).values())

        hints = dict.fromkeys(self.shown.names, "it is a variable, so read it from lag or now.")
        present = self.named(now)
        if calls is not None:
            calls.present = present
        with combining(combine):
            result = self._function(
                Period(
                    {**self.named(lag, self.lags), **params, **before}, "lag", steady, reads.lag
                ),
                Period(present | params, "now", steady, reads.now),
                expectation,
                Period(params, "p", steady, from_p, hints),
            )
        reads.p.update(from_p)
        return name_residuals(result)

    def _discover(self) -> None:
        """Trace the equations once, to learn what they read and return."""
        self.n_w = 0

        def trace(x: Array, w: Array, params: dict[str, Array]) -> list[Array]:
            def expect(f: Callable[[Array], Array]) -> Array:
                with jax.named_scope("integrand"):
                    integrand = f(x)
                self.n_w += len(integrand)
                return integrand + w

            calls = _Complements()
            setting = Setting(params, x, None)  # type: ignore[arg-type]
            result = self.by_name(x, x, expect, setting, None, calls, calls)
            self.equations = Layout(shapes_of(result))
            owners = {id(residual): name for name, residual in result.items()}
            self.complements = [
                label
                for a, _, residual in calls.seen
                for label in entry_labels(owners.get(id(residual), "complement"), a.shape)
            ]
            sides = {id(side) for a, b, _ in calls.seen for side in (a, b)}
            self.multipliers = tuple(n for n, x in calls.present.items() if id(x) in sides)
            return [jnp.asarray(residual) for residual in result.values()]

        dtype = jnp.result_type(float)
        x, w = jax.ShapeDtypeStruct((self.variables.size,), dtype), jax.ShapeDtypeStruct((), dtype)
        with blame("equations"):
            jaxpr = jax.make_jaxpr(trace)(x, w, self.parameters.abstract).jaxpr
        inside = [step for step in jaxpr.eqns if "integrand" in str(step.source_info.name_stack)]
        self.kinks = kinks_in(jaxpr)
        self.rough_integrand = bool(kinks_in(jaxpr.replace(eqns=inside)))
        uses_w = _jaxprs.depend_on(jaxpr, jaxpr.invars[1:2])
        self.expecting = tuple(np.compress(uses_w, self.equations.names).tolist())

    def check_complete(self) -> None:
        """Refuse equations that cannot determine the variables."""
        if self.equations.size != self.n_y:

            def sizes(layout: Layout) -> str:
                shapes = layout.shapes.items()
                return listing(f"{n} ({math.prod(s)})" if s else n for n, s in shapes)

            raise ModelError(
                f"Too {'few' if self.equations.size < self.n_y else 'many'} equations: there are "
                f"{self.equations.size} equations for {self.n_y} variables. "
                f"Equations: {sizes(self.equations)}. Variables: {sizes(self.endogenous)}."
            )
        read = {self.aliases.get(name, name) for name in self.reads.anywhere()}
        if unread := [name for name in self.endogenous.names if name not in read]:
            raise ModelError(f"No equation reads {listing(unread)}, so nothing determines it.")
        self.check_derived(read)


class _Complements:
    """A `Combine` that records its calls, except those inside E or a user's own `vmap`."""

    def __init__(self) -> None:
        self.seen: list[tuple[Array, Array, Array]] = []
        self.present: dict[str, Array] = {}
        self.paused = False
        self._level = core.get_opaque_trace_state()

    def __call__(self, a: Array, b: Array) -> Array:
        residual = jnp.minimum(a, b)
        if not self.paused and core.get_opaque_trace_state() == self._level:
            self.seen.append((a, b, residual))
        return residual


def name_residuals(result: Residuals | None) -> dict[str, Array]:
    """What `equations` returned, as {name: array}. A list's equations are named by position."""
    if result is None:
        raise ModelError("`equations` returned nothing. Return a dict of residuals.")
    if not isinstance(result, Mapping):
        items = result if isinstance(result, list | tuple) else [result]
        result = {str(i): residual for i, residual in enumerate(items)}
    named = {}
    for name, residual in result.items():
        refuse_comparison(residual, what := f"Equation {name!r}")
        named[str(name)] = residual if isinstance(residual, Array) else as_floats(residual, what)
    return named


_KINKED = {*KINKS, "cond", "select_n"}


def kinks_in(jaxpr: core.Jaxpr) -> set[str]:
    """The names of a traced function's operations on floats that have a kink or a jump."""
    found = set()
    for step in jaxpr.eqns:
        if step.primitive.name in _KINKED and any(map(_jaxprs.is_float, step.invars)):
            found.add(step.primitive.name)
        if not _is_crra(step):
            found.update(*map(kinks_in, core.jaxprs_in_params(step.params)))
    return found


def _is_crra(step: core.JaxprEqn) -> bool:
    """`crra` branches, but is smooth wherever it is finite."""
    inner = step.params.get("call_jaxpr")
    return inner is not None and inner.jaxpr.debug_info.func_name == "_crra"
