"""All of a model's exogenous processes as one vector z."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from .._errors import ModelError
from .layout import Layout, Shape, join
from .processes import AR1, VAR1, Chain, Key, MarkovChain, Normal, Process
from .views import Period, blame, parameter_view

# Under a name or a tuple of names. A `Mapping` of `Key` would refuse a dict of plain names.
Processes = Mapping[Any, Process]
Declared = Callable[[Period], Processes] | Processes | None


class Shocks(NamedTuple):
    """z' = mean + persistence (z - mean) + loading ε, with shapes (n_z,) and (n_z, n_z).

    For a chain's entries this law only has the right mean, variance and persistence: `chains`
    holds the exact one. `valid` is false if a traced input broke a process's conditions.
    """

    mean: Array
    persistence: Array
    loading: Array
    chains: tuple[Chain, ...]
    valid: Array

    def advance(self, z: Array, innovations: Array) -> Array:
        """Next period's z (n_z,) under the linear law."""
        return self.mean + self.persistence @ (z - self.mean) + self.loading @ innovations


class Exogenous:
    """The names and kinds of the processes, which no parameter value changes.

    Attributes:
        layout: of z.
        chains: for each Markov chain, the indices of its entries in z.
        continuous: the indices of the other entries.
        chain_names: the variables that follow a chain.
        memoryless: the indices of the entries that are independent over time, whatever `p` is.
        reads: the parameters that the processes read.
        regimes: the number of joint states of the chains.
        coupled: whether a `VAR1` ties some entries together.
        controlled: the chains whose moves depend on variables, which `transitions` gives.
        controls: the agent's variables whose lag those moves read.
        risk_reads_now: whether they read the period in which they arrive.
    """

    regimes = 1
    coupled = False
    controlled: tuple[int, ...] = ()
    controls: tuple[str, ...] = ()
    risk_reads_now = False

    def __init__(self, declared: Declared, params: Mapping[str, jax.ShapeDtypeStruct]) -> None:
        self._declared = declared
        self.reads: set[str] = set()
        shapes: dict[str, Shape] = {}
        chained: list[tuple[str, ...]] = []
        memoryless: list[str] = []

        def discover(params: dict[str, Array]) -> None:
            processes = self.processes(params)
            shapes.update(layout_of(processes, "exogenous").shapes)
            for key, process in processes.items():
                names = (key,) if isinstance(key, str) else key
                self.coupled |= isinstance(process, VAR1)
                if isinstance(process, MarkovChain):
                    chained.append(names)
                    self.regimes *= len(process.values)
                elif _is_memoryless(process):
                    memoryless.extend(names)

        with blame("exogenous"):
            jax.eval_shape(discover, dict(params))
        self.layout = Layout(shapes)
        self.chains = tuple(self.layout.indices(names) for names in chained)
        self.chain_names = tuple(name for names in chained for name in names)
        self.memoryless = self.layout.indices(memoryless)
        self.continuous = self.layout.indices(n for n in shapes if n not in self.chain_names)

    def processes(self, params: Mapping[str, Array]) -> dict[Key, Process]:
        """The user's processes at these parameters."""
        declared = self._declared
        if callable(declared):
            declared = declared(parameter_view(params, self.reads))
        if declared is None:
            return {}
        if not isinstance(declared, Mapping):
            raise ModelError('`exogenous` must give a dict such as {"z": jd.AR1(p.rho, p.sigma)}.')
        for name, process in declared.items():
            if not isinstance(process, AR1 | Normal | VAR1 | MarkovChain):
                raise ModelError(
                    f"Exogenous {name!r} must be an AR1, Normal, VAR1 or MarkovChain, not "
                    f"{type(process).__name__}."
                )
        return dict(declared)

    def shocks(self, params: Mapping[str, Array], stationary: bool = True) -> Shocks:
        """The joint law of z at these parameters. `stationary` is as for a chain's own law."""
        processes = list(self.processes(params).values())
        if not processes:
            return Shocks(jnp.zeros(0), jnp.zeros((0, 0)), jnp.zeros((0, 0)), (), jnp.array(True))
        laws = [x._law(stationary) if isinstance(x, MarkovChain) else x._law() for x in processes]
        return Shocks(
            join(law.mean for law in laws),
            block_diag(*(law.persistence for law in laws)),
            block_diag(*(law.loading for law in laws)),
            tuple(x._chain() for x in processes if isinstance(x, MarkovChain)),
            jnp.stack([process._valid() for process in processes]).all(),
        )

    def transitions(
        self, lag: Mapping[str, Array], now: Mapping[str, Array], params: Mapping[str, Array]
    ) -> dict[int, Array]:
        """The matrix of each `controlled` chain, from last period's variables into `now`."""
        return {}

    def explain(self, params: Mapping[str, Array]) -> str:
        """Why `Shocks.valid` is false at these concrete parameters."""
        try:
            with jax.ensure_compile_time_eval():
                self.processes(params)
        except ModelError as error:
            return str(error)
        return "An exogenous process has a parameter that it cannot take."

    def nearest_regime(self, z: Array, shocks: Shocks) -> Array:
        """The state of each chain, (n_chains,), whose values are nearest to those in z (n_z,)."""
        nearest = [
            jnp.argmin(((chain.values - z[entries]) ** 2).sum(axis=1))
            for entries, chain in zip(self.chains, shocks.chains, strict=True)
        ]
        return jnp.array(nearest, dtype=jnp.int32)

    def in_regime(self, z: Array, regime: Array, shocks: Shocks) -> Array:
        """z (n_z,) with each chain's entries set to their values in `regime` (n_chains,)."""
        for i, (entries, chain) in enumerate(zip(self.chains, shocks.chains, strict=True)):
            z = z.at[entries].set(jnp.asarray(chain.values, z.dtype)[regime[i]])
        return z


def _is_memoryless(process: Process) -> bool:
    if not isinstance(process, AR1 | VAR1):
        return isinstance(process, Normal)
    persistence = process.rho if isinstance(process, AR1) else process.matrix
    return isinstance(persistence, np.ndarray) and not persistence.any()


def read_chains(declared: object) -> dict[Key, MarkovChain]:
    """Check what `idiosyncratic` gives."""
    if not isinstance(declared, Mapping):
        raise ModelError('`idiosyncratic` must give a dict such as {"e": jd.MarkovChain(...)}.')
    for name, chain in declared.items():
        if not isinstance(chain, MarkovChain):
            raise ModelError(
                f"Idiosyncratic {name!r} must be a MarkovChain, not {type(chain).__name__}. "
                "jd.rouwenhorst(jd.AR1(rho, sigma), 7) makes one."
            )
    return dict(declared)


def layout_of(processes: Processes, option: str) -> Layout:
    """That of the variables which the `processes` of this `option` declare."""
    shapes: dict[str, Shape] = {}
    for key, process in processes.items():
        named = _shapes_under(key, process._shape())
        if twice := set(named) & set(shapes):
            raise ModelError(f"`{option}` declares {twice.pop()!r} twice.")
        shapes |= named
    return Layout(shapes)


def _shapes_under(key: Key, shape: Shape) -> dict[str, Shape]:
    """The variables that a process of this shape declares under a name or a tuple of names."""
    if isinstance(key, str):
        return {key: shape}
    if not (isinstance(key, tuple) and all(isinstance(name, str) for name in key)):
        raise ModelError(f"A key of `exogenous` must be a name or a tuple of names, not {key!r}.")
    if (len(np.unique(key)),) != shape[:1] or len(key) != shape[0]:
        raise ModelError(
            f"The process under {key} has shape {shape}: it needs one distinct name for each entry."
        )
    return dict.fromkeys(key, shape[1:])
