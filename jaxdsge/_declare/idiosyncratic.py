"""A `Bellman`'s exogenous processes, followed by Markov chains that its choices may move."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._errors import ModelError, listing
from .dependence import named_sources
from .exogenous import Exogenous, read_chains
from .layout import shapes_of
from .processes import Key, MarkovChain, Process
from .views import Period, blame, parameter_view

Chains = Mapping[Any, MarkovChain]  # under a name or a tuple of names
DeclaredRisk = Callable[[Period, Period, Period], Chains] | Chains


class Idiosyncratic(Exogenous):
    """Its `shocks` are those of an agent whose lags are the declared guesses.

    That is the true law of any chain that is not `controlled`, and `transitions` gives the rest.
    """

    def __init__(
        self,
        declared: DeclaredRisk,
        given: Exogenous,
        guesses: Mapping[str, np.ndarray],
        params: Mapping[str, jax.ShapeDtypeStruct],
    ) -> None:
        """`guesses` are those of the agent's choices and declared variables."""
        self._risk, self._given, self._guesses = declared, given, dict(guesses)
        super().__init__(None, params)
        self.reads |= given.reads

        def parts(dates: dict[str, dict[str, Array]], params: dict[str, Array]) -> list:
            chains = self._chains(dates["lag"], dates["now"], params).values()
            return [(chain.transition, [chain.values, chain.initial]) for chain in chains]

        shapes = {"lag": shapes_of(guesses) | given.layout.shapes, "now": given.layout.shapes}
        sources = named_sources(parts, shapes, dict(params))
        if fixed := frozenset().union(*jax.tree.leaves([rest for _, rest in sources])):
            raise ModelError(
                f"In `idiosyncratic`, a chain's values or `initial` depend on "
                f"{listing(map('.'.join, sorted(fixed)))}, but only its transition may. Scale the "
                "variable in `period` instead."
            )
        first, read = len(given.chains), frozenset().union(*(moves for moves, _ in sources))
        self.controlled = tuple(first + i for i, (moves, _) in enumerate(sources) if moves)
        self.controls = tuple(name for name in guesses if ("lag", name) in read)
        self.risk_reads_now = any(date == "now" for date, _ in read)

    def processes(self, params: Mapping[str, Array]) -> dict[Key, Process]:
        given = self._given
        means = given.layout.unpack(given.shocks(params, stationary=False).mean)
        processes = given.processes(params)
        chains = self._chains(self._guesses | means, means, params)
        if twice := processes.keys() & chains.keys():
            raise ModelError(f"{twice.pop()!r} is in both `exogenous` and `idiosyncratic`.")
        return processes | dict(chains)

    def transitions(
        self, lag: Mapping[str, Array], now: Mapping[str, Array], params: Mapping[str, Array]
    ) -> dict[int, Array]:
        chains = list(self._chains(lag, now, params).values())
        return {i: chains[i - len(self._given.chains)].transition for i in self.controlled}

    def _chains(
        self, lag: Mapping[str, ArrayLike], now: Mapping[str, Array], params: Mapping[str, Array]
    ) -> Chains:
        chains = self._risk
        if callable(chains):
            why = "`idiosyncratic` is drawn before the agent chooses. Read last period's, in `lag`."
            hints = dict.fromkeys(self._guesses, why)
            present = {name: now[name] for name in self._given.layout.names}
            with blame("idiosyncratic"):
                chains = chains(
                    Period({**params, **lag}, "lag", reads=self.reads),
                    Period({**params, **present}, "now", reads=self.reads, hints=hints),
                    parameter_view(params, self.reads),
                )
        return read_chains(chains)
