"""The parts of a `Bellman` or a `Household` that take `E`: recursions and price schedules.

Each is split at its expectations. `integrands` gives all that stands inside them, as one vector,
and `given` the result once the expectation w of that vector is known.
"""

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import ModelError, listing
from .dependence import named_sources
from .flat import Reads
from .layout import Layout, Shape, join
from .views import Expectation, Period, blame, check_names

T = TypeVar("T")
Named = Mapping[str, Array]
Shapes = Mapping[str, Shape]
RecursionFunction = Callable[[Array, Period, Period, Expectation, Period], Array]
ScheduleFunction = Callable[[Period, Period, Expectation, Period], Array]


class _Forward:
    """A function of `lag`, `now`, `E` and `p`.

    Attributes:
        size: the length of w.
        today, tomorrow: the variables of `now` and `nxt` on which the integrands depend.
    """

    what: str
    size: int
    today: frozenset[str]
    tomorrow: frozenset[str]

    def __init__(self, reads: Reads, integers: Collection[str]) -> None:
        """The variables named in `integers`, such as an age, can index an array."""
        self._reads, self._integers = reads, integers
        self._results: list[tuple[jax.tree_util.PyTreeDef, Layout]] = []

    def _call(
        self, lag: Named, now: Named, E: Expectation, params: Named, steady: Period | None
    ) -> Array:
        raise NotImplementedError

    def _values(self, named: Named, params: Named) -> Named:
        whole = {n: jnp.asarray(named[n]).astype(jnp.int32) for n in self._integers if n in named}
        return {**params, **named, **whole}

    def _views(
        self, lag: Named, now: Named, params: Named, steady: Period | None
    ) -> tuple[Period, Period, Period]:
        reads = self._reads
        return (
            Period(self._values(lag, params), "lag", steady, reads.lag),
            Period(self._values(now, params), "now", steady, reads.now),
            Period(params, "p", steady, reads.p),
        )

    def given(
        self, lag: Named, now: Named, w: Array, params: Named, steady: Period | None
    ) -> Array:
        """The result when the expectations are w (size,)."""
        results, used = iter(self._results), 0

        def known(_: Callable[[Period], T]) -> T:
            nonlocal used
            tree, layout = next(results)
            used += layout.size
            parts = layout.unpack(w[used - layout.size : used])
            return jax.tree.unflatten(tree, parts.values())

        return self._call(lag, now, known, params, steady)

    def integrands(self, now: Named, nxt: Named, params: Named, steady: Period | None) -> Array:
        """(size,). `now` need hold only `today`."""
        lag, unread = ({n: jnp.ones(s) for n, s in x.items()} for x in (self._lag, self._now))
        return self._trace(lag, unread | dict(now), nxt, params, steady)[0]

    def _trace(
        self, lag: Named, now: Named, nxt: Named, params: Named, steady: Period | None
    ) -> tuple[Array, Array]:
        """The integrands, and the result if `nxt` is certain."""
        inside: list[Array] = []
        results = []
        view = Period(self._values(nxt, params), "nxt", steady, self._reads.nxt)

        def certain(f: Callable[[Period], T]) -> T:
            if not callable(f):
                raise ModelError("E takes a function of next period: E(lambda nxt: nxt.value).")
            leaves, tree = jax.tree.flatten(f(view))
            leaves = [jnp.asarray(x) * 1.0 for x in leaves]
            inside.extend(leaves)
            results.append((tree, Layout({str(i): x.shape for i, x in enumerate(leaves)})))
            return jax.tree.unflatten(tree, leaves)

        result = self._call(lag, now, certain, params, steady)
        self._results = results
        return join(inside), result

    def discover(
        self,
        lag: Shapes,
        now: Shapes,
        nxt: Shapes,
        params: Mapping[str, jax.ShapeDtypeStruct],
        known: Collection[str],
    ) -> None:
        """Trace it once. Of today's variables, an integrand may depend only on those `known`."""
        self._lag, self._now = lag, now

        def trace(dates: dict[str, dict[str, Array]], params: dict[str, Array]) -> Array:
            rest = {name: jnp.ones(shape) for name, shape in (dict(now) | dict(nxt)).items()}
            steady = Period(rest | params, "steady_state", reads=self._reads.steady)
            return self._trace(dates["lag"], dates["now"], dates["nxt"], params, steady)[0]

        with blame(self.what):
            read = named_sources(trace, {"lag": lag, "now": now, "nxt": nxt}, dict(params))
        self.size = sum(layout.size for _, layout in self._results)
        self.today = frozenset(name for date, name in read if date == "now")
        self.tomorrow = frozenset(name for date, name in read if date == "nxt")
        stray = {x for x in read if x[0] == "lag" or (x[0] == "now" and x[1] not in known)}
        if stray:
            raise ModelError(
                f"Inside E, `{self.what}` depends on {listing(map('.'.join, sorted(stray)))}. Of "
                f"this period's variables it may use only {listing(known) or 'none'} there. Move "
                "the rest outside E."
            )
        if isinstance(self, Recursion) and "value" not in self.tomorrow:
            raise ModelError("`recursion` must read nxt.value inside E.")


class Recursion(_Forward):
    """value = recursion(reward, lag, now, E, p). The reward is among `now`, as `REWARD`."""

    what = "recursion"
    REWARD = "the reward"

    def __init__(self, function: RecursionFunction, reads: Reads) -> None:
        if not callable(function):
            raise ModelError("`recursion` must be a function of (reward, lag, now, E, p).")
        super().__init__(reads, ())
        self._function = function

    def _call(
        self, lag: Named, now: Named, E: Expectation, params: Named, steady: Period | None
    ) -> Array:
        rest = {name: x for name, x in now.items() if name != self.REWARD}
        past, present, p = self._views(lag, rest, params, steady)
        return _number(self._function(now[self.REWARD], past, present, E, p), "`recursion`")

    def if_certain(
        self, value: Array, lag: Named, now: Named, params: Named, steady: Period | None
    ) -> Array:
        """Today's value, if tomorrow's is `value` and the exogenous variables stay as they are."""
        return self._trace(lag, now, {**now, "value": value}, params, steady)[1]


class Schedules(_Forward):
    """Prices that are known for every choice. Each may read those declared before it."""

    what = "schedules"

    def __init__(
        self,
        functions: Mapping[str, ScheduleFunction],
        reads: Reads,
        integers: Collection[str] = (),
    ) -> None:
        super().__init__(reads, integers)
        self._functions = check_names(functions, "`schedules`")
        self.names = tuple(self._functions)
        for name, function in self._functions.items():
            if not callable(function):
                raise ModelError(f"The schedule {name!r} must be a function of (lag, now, E, p).")

    def _call(
        self, lag: Named, now: Named, E: Expectation, params: Named, steady: Period | None
    ) -> Array:
        prices: dict[str, Array] = {}
        for name, function in self._functions.items():
            past, present, p = self._views(lag, {**now, **prices}, params, steady)
            prices[name] = _number(function(past, present, E, p), f"The schedule {name!r}")
        return jnp.stack(list(prices.values()))


def _number(result: object, what: str) -> Array:
    if not isinstance(result, Array | int | float) or jnp.shape(result):
        raise ModelError(f"{what} must give one number, not {result!r}.")
    return jnp.asarray(result) * 1.0
