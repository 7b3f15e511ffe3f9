"""A planner's objective and the equations that bind it, as functions of named arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import ModelError, listing
from .dependence import Labels, named_sources, sources
from .exogenous import Exogenous
from .flat import Equations, FlatModel, Reads, kinks_in, name_residuals
from .layout import Layout, abstract_floats, join, shapes_of
from .parameters import Parameters
from .views import Period, blame, check_distinct, check_names, refuse_comparison

T = TypeVar("T")
Named = dict[str, Array]
Objective = Callable[[Period, Period, Period], ArrayLike]
Constraints = Callable[[Period, Period, Period], Mapping[str, ArrayLike]]


class Terms(NamedTuple):
    """U, F and g of one period, and what each E in F takes the expectation of."""

    objective: Array
    residuals: Named
    slacks: Named
    integrands: list[Array]

    def lagrangian(self, multipliers: Mapping[str, Array]) -> Array:
        """U + λ·F + μ·g."""
        bound = self.residuals | self.slacks
        return self.objective + inner([multipliers[name] for name in bound], list(bound.values()))


class PrivateSector:
    """U(lag, now), F(lag, now, E f(lag, now, nxt)) = 0 and g(lag, now) ≥ 0.

    Attributes:
        model: F alone, which has fewer equations than variables.
        reads: the names that any of the functions read.
        equations, constraints: the layouts of F and g, by the names of their multipliers.
        integrands: the shapes of f.
        states, forward: the layouts of the variables that are read from `lag` and from `nxt`.
        reacts_inside: whether f depends on a variable of `lag` or `now`.
        kinks: the operations in the functions that have a kink or a jump.
    """

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        constraints: Constraints | None,
        guesses: Mapping[str, np.ndarray],
        exogenous: Exogenous,
        parameters: Parameters,
    ) -> None:
        self._functions, self.guesses = (equations, objective, constraints), dict(guesses)
        self.model = model = FlatModel(equations, guesses, exogenous, parameters)
        self.reads = Reads(p_inside=model.reads.p_inside)
        self._discover()
        self.states = model.endogenous.select(self.reads.lag)
        self.forward = model.endogenous.select(self.reads.nxt)
        self._check()

    def terms(
        self, lag: Named, now: Named, nxt: Named, steady: Period, w: Sequence[Array] | None = None
    ) -> Terms:
        """With the expectations `w`, or under perfect foresight. Each date holds its parameters."""
        (equations, objective, constraints), reads = self._functions, self.reads
        integrands: list[Array] = []

        def expectation(f: Callable[[Period], T]) -> T:
            leaves, tree = jax.tree.flatten(f(Period(nxt, "nxt", steady, reads.nxt)))
            start = len(integrands)
            integrands.extend(jnp.asarray(x, float) for x in leaves)
            return jax.tree.unflatten(tree, (w or integrands)[start : len(integrands)])

        params = {name: x for name, x in now.items() if name not in self.model.variables}
        past, present = Period(lag, "lag", steady, reads.lag), Period(now, "now", steady, reads.now)
        p = Period(params, "p", steady, reads.p)
        residuals = name_residuals(equations(past, present, expectation, p))
        with blame("objective"):
            gain = _floats(objective(past, present, p), "`objective`")
        with blame("constraints"):
            slacks = check_names(constraints and constraints(past, present, p), "`constraints`")
        return Terms(
            gain,
            {_multiplier_of(name): jnp.asarray(x, float) for name, x in residuals.items()},
            {name: _floats(x, f"Constraint {name!r}") for name, x in slacks.items()},
            integrands,
        )

    def along(self, x: Array, params: Named, steady: Period) -> Terms:
        """Under perfect foresight, at three consecutive vectors x (3, n_x) of `model`."""
        lag, now, nxt = (self.model.named(row) | params for row in x)
        return self.terms(lag, now, nxt, steady)

    def price_of_leads(
        self, lag: Named, now: Named, nxt: Named, steady: Period, w: list[Array], prices: Named
    ) -> Named:
        """λ·F_w f_nxt: the slope of this period's Lagrangian in each forward variable."""

        def priced(w: list[Array]) -> Array:
            residuals = self.terms(lag, now, nxt, steady, w).residuals
            return inner([prices[name] for name in residuals], list(residuals.values()))

        def through_expectations(forward: Named) -> Array:
            return inner(weights, self.terms(lag, now, nxt | forward, steady, w).integrands)

        weights = jax.grad(priced)(w)
        return jax.grad(through_expectations)({name: nxt[name] for name in self.forward.names})

    def sources_of_prices(self) -> Labels:
        """What `price_of_leads` depends on: pairs such as ("lag", "k"), ("w", 0), ("prices", n)."""
        shapes: dict[str, dict] = {
            **dict.fromkeys(("lag", "now", "nxt"), shapes_of(self._abstract())),
            "w": dict(enumerate(self.integrands)),
            "prices": self.equations.shapes,
        }

        def prices(x: dict[str, dict]) -> Named:
            steady, w = Period(x["nxt"], "steady_state"), list(x["w"].values())
            return self.price_of_leads(x["lag"], x["now"], x["nxt"], steady, w, x["prices"])

        return frozenset().union(*named_sources(prices, shapes).values())

    def _abstract(self) -> dict[str, jax.ShapeDtypeStruct]:
        return abstract_floats(self.model.variables.shapes) | self.model.parameters.abstract

    def _discover(self) -> None:
        """Trace everything once, with the expectations as inputs of their own."""
        found: list[Terms] = []

        def trace(x: dict[str, Named], w: list[Array] | None) -> tuple[list[Array], Terms]:
            steady = Period(x["nxt"], "steady_state", reads=self.reads.steady)
            found[:] = [self.terms(x["lag"], x["now"], x["nxt"], steady, w)]
            return found[0].integrands, found[0]

        dates = dict.fromkeys(("lag", "now", "nxt"), self._abstract())
        w, _ = jax.eval_shape(trace, dates, None)
        jaxpr, terms = jax.make_jaxpr(trace)(dates, w).jaxpr, found[0]
        if terms.objective.shape:
            raise ModelError(
                f"`objective` must return one number, but has shape {terms.objective.shape}."
            )
        self.equations = Layout(shapes_of(terms.residuals))
        self.constraints = Layout(shapes_of(terms.slacks))
        self.integrands, self.kinks = [x.shape for x in w], kinks_in(jaxpr)
        labels = [frozenset({(a.key, b.key)}) for (a, b), _ in jax.tree.leaves_with_path(dates)]
        labels += [frozenset({("w", "")})] * len(w)
        inside = frozenset().union(*sources(jaxpr, labels)[: len(w)])
        if ("w", "") in inside:
            raise ModelError(
                "One E reads the result of another. Make that expectation a variable, with an "
                "equation of its own."
            )
        own = self.model.endogenous.names
        self.reacts_inside = any((date, name) in inside for date in ("lag", "now") for name in own)

    def _check(self) -> None:
        model, count = self.model, self.equations.size
        if model.complements:
            raise ModelError(
                "A planner's first-order conditions cannot be derived through `complement`. Put "
                "both inequalities in `constraints`, and their product among the equations."
            )
        if not 0 < count < model.n_y:
            raise ModelError(
                f"Too {'many' if count else 'few'} equations for a planner: there are {count} for "
                f"{model.n_y} variables. It needs at least one, and fewer than the variables"
                f"{', so leave out the policy rule' if count else ''}. Equations: "
                f"{listing(self.equations.names) or 'none'}."
            )
        read = self.reads.lag | self.reads.now | self.reads.nxt
        if unread := [name for name in model.endogenous.names if name not in read]:
            raise ModelError(
                f"Too few equations for a planner: neither they nor the objective read "
                f"{listing(unread)}, so nothing determines it."
            )
        check_distinct(
            {
                "a parameter": model.parameters.abstract,
                "a variable": model.variables.names,
                "the name of an equation's multiplier": self.equations.names,
                "the name of a constraint's multiplier": self.constraints.names,
                "the name of the planner's value": ["value"],
            }
        )


def inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """The sum of all products of entries."""
    return join((a * b).sum() for a, b in zip(left, right, strict=True)).sum()


def _multiplier_of(equation: str) -> str:
    """The equations of a list are known by their positions."""
    return f"MULT_{int(equation) + 1}" if equation.isdigit() else equation


def _floats(value: ArrayLike, what: str) -> Array:
    refuse_comparison(value, what, "a >= b as a - b")
    if value is None or isinstance(value, tuple | Mapping):
        raise ModelError(f"{what} must give a number, not {type(value).__name__}.")
    return jnp.asarray(value, float)
