"""First-order aggregate dynamics of heterogeneous households, in the space of sequences."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._compile import stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.general_household import GeneralHousehold
from ..._declare.signature import Problem, Setting, Signature
from ..._errors import Status, listing
from ..._options import check_count
from ..._pytree import narrow, pytree, static
from ..._solution.rule import State
from ..._solution.solution import Solution
from ..._solution.values import Values
from ..._storage.stored import Entries, Stored
from ..base import Result
from ..guess import Guess
from . import initial
from .asset_grid import form_on
from .general.block import GeneralBlock
from .jacobians import Jacobians, household_inputs, jacobians
from .linear_paths import LinearPaths, determinacy, linearise
from .solution import StationaryRule
from .stationary import Equilibrium, Stationary, stationary_equilibrium

__all__ = ["SequenceSpace"]

# What is left of a response at the end of the horizon, as a share of its peak.
_DOUBTFUL_TAIL, _FAILING_TAIL = 0.02, 0.2


@pytree
class Responses(StationaryRule):
    """y as a sum of responses to past surprises, each of which lasts for the horizon T.

    Attributes:
        to_z: (T, n_y, n_z), to a unit surprise in z, which then follows its own law.
        to_lag: (T, n_y, n_lag), to a state that starts away from the steady state.
        jacobians: the households' `Jacobians.on_path`.
    """

    kind: ClassVar[str] = "sequence_space"
    local: ClassVar[bool] = True
    dynamic: ClassVar[bool] = True

    to_z: Array
    to_lag: Array
    jacobians: Array
    steady_lags: Array

    def __call__(self, state: State, setting: Setting) -> Array:
        return self.step(self.start(state, setting), state, setting)[1]

    def start(self, state: State, setting: Setting) -> tuple[Array, Array]:
        """The path of y that is under way, and the z that is expected."""
        return self.to_lag @ (state.lag - self.steady_lags), setting.shocks.mean

    def step(
        self, carry: tuple[Array, Array], state: State, setting: Setting
    ) -> tuple[tuple[Array, Array], Array]:
        under_way, expected = carry
        path = under_way + (self.to_z * (state.z - expected)).sum(axis=2)
        ahead = jnp.pad(path[1:], [(0, 1), (0, 0)]), setting.shocks.advance(state.z, 0 * state.z)
        return ahead, setting.steady[: path.shape[1]] + path[0]

    def moving_average(self, setting: Setting, signature: Signature) -> Array:
        own = _powers(setting.shocks.persistence, len(self.to_z))
        return jnp.concatenate([self.to_z, own], axis=1) @ setting.shocks.loading

    def extras(self, solution: Solution) -> dict[str, object]:
        def by_name() -> dict[str, Values]:
            flat = narrow(FlatEconomy, solution.signature)
            inputs = [flat.variables.labels[i] for i in household_inputs(flat)]
            return {
                total: Values({name: self.jacobians[i, j] for j, name in enumerate(inputs)})
                for i, total in enumerate(flat.totals.labels)
            }

        return super().extras(solution) | {"jacobians": by_name}

    def to_arrays(self) -> Entries:
        return {
            **super().to_arrays(),
            "responses_to_z": self.to_z,
            "responses_to_lags": self.to_lag,
            "jacobians": self.jacobians,
            "steady_lags": self.steady_lags,
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "Responses":
        flat = narrow(FlatEconomy, problem.flat)
        to_z = stored.floats("responses_to_z", None, flat.n_y, flat.exogenous.layout.size)
        horizon, inputs = len(to_z), len(household_inputs(flat))
        return cls(
            **vars(super().from_arrays(stored, problem, setting)),
            to_z=to_z,
            to_lag=stored.floats("responses_to_lags", horizon, flat.n_y, flat.lags.size),
            jacobians=stored.floats("jacobians", flat.totals.size, inputs, horizon, horizon),
            steady_lags=stored.floats("steady_lags", flat.lags.size),
        )


def _powers(matrix: Array, count: int) -> Array:
    """The powers 0 to count - 1 of `matrix`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.scan(lambda power, _: (matrix @ power, power), identity, length=count)[1]


@pytree
class SequenceSpace(Stationary):
    """Linear responses to aggregate shocks, around the stationary equilibrium.

    The solution serves `irf`, `simulate` and `moments`. It also has `distribution`, and
    `jacobians["K"]["r"][t, s]`: the response of the households' mean at t to a price at s. Beside
    `horizon`, it takes the options of `Stationary`.

    Args:
        horizon: the number of periods after which every response has died out. One that is above
            2% of its peak near the end gives a warning, and above 20% an error.
    """

    horizon: int = static(default=300, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("horizon", self.horizon, least=4)

    def _objection(self, problem: Problem) -> str | None:
        if (objection := super()._objection(problem)) is not None:
            return objection
        if not narrow(FlatEconomy, problem.flat).totals.size:
            return "the economy has no `aggregates` whose responses it could compute"
        household = narrow(FlatEconomy, problem.flat).household
        household = form_on(household, self.grid) if self.grid else household
        if isinstance(household, GeneralHousehold) and household.why_prices_jump:
            return household.why_prices_jump
        return None if self.distribution == "histogram" else 'it needs distribution="histogram"'

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        flat = narrow(FlatEconomy, problem.flat)
        found = stationary_equilibrium(flat, self, params, guess)
        linear = linear_responses(flat, found, self.horizon)
        stats = found.stats | {"tail": linear.tail}
        return Result(found.setting, linear.rule, [*found.checks, *linear.checks], stats)


class LinearResponses(NamedTuple):
    """A linear `rule`, its `checks`, and the largest share of a response that outlasts it."""

    rule: Responses
    checks: list[Check]
    tail: Array


def linear_responses(flat: FlatEconomy, equilibrium: Equilibrium, horizon: int) -> LinearResponses:
    """The first-order dynamics around a stationary `equilibrium`."""
    rest, setting = equilibrium.rule, equilibrium.setting
    households = stage(jacobians, flat, rest, equilibrium.date, horizon)
    own = _powers(setting.shocks.persistence, horizon + 1)

    def linearised() -> tuple[LinearPaths, Array]:
        system = linearise(flat, setting, households)
        starts = _starts(flat, system, households, rest, setting)
        return system, -jnp.concatenate([_surprises(flat, system, own), starts])

    system, causes = stage(linearised)
    paths = jnp.moveaxis(stage(lax.map, lambda x: system.solve(x), causes), 0, -1)
    to_z, to_lag = jnp.split(paths, [own.shape[1]], axis=2)
    rule = Responses(
        **vars(rest),
        to_z=to_z,
        to_lag=to_lag,
        jacobians=households.on_path,
        steady_lags=setting.steady[flat.states],
    )

    sizes = lax.stop_gradient(jnp.abs(jnp.concatenate([to_z, own[:-1]], axis=1)))
    peaks = sizes.max(axis=0)
    tails = sizes[-max(horizon // 10, 2) :].max(axis=0) / (peaks + 1e-6 * peaks.max(axis=0))
    tails = tails.max(axis=1, initial=0.0)
    bands = lax.stop_gradient(households.bands)
    forgets = bands[-1] <= _FAILING_TAIL * bands.max()
    lingering, tail = partial(_explain_tails, flat, horizon), tails.max()
    checks = [
        Check(
            jnp.isfinite(system.local).all() & jnp.isfinite(bands).all(),
            Status.NOT_DIFFERENTIABLE,
            "The equations or the household's rule have no finite derivative at the stationary "
            "equilibrium. Look for a root or a power of zero.",
        ),
        Check(forgets | (system.winding == 0), Status.HORIZON_TOO_SHORT, lingering, tails=tails),
        *(check.unless(~forgets) for check in determinacy(system.winding)),
        Check(
            jnp.isfinite(paths).all(),
            Status.SINGULAR,
            "The linearised equations are singular. Look for one that repeats others, as the goods "
            "market does by Walras' law, or one that only restates the past.",
        ),
        Check(tail <= _FAILING_TAIL, Status.HORIZON_TOO_SHORT, lingering, tails=tails),
        Check(tail <= _DOUBTFUL_TAIL, None, lingering, tails=tails),
    ]
    if isinstance(rest.households, GeneralBlock) and rest.households.flat.move_prices:
        smooth = rest.households.prices_are_smooth(Date.stationary(setting.steady, setting.params))
        message = "A taste shock's scale is zero, so a schedule moves in jumps. Raise it."
        checks.insert(0, Check(smooth, Status.NOT_DIFFERENTIABLE, message))
    return LinearResponses(rule, checks, tail)


def _explain_tails(flat: FlatEconomy, horizon: int, tails: np.ndarray) -> str:
    slow = listing(np.compress(~(tails <= _DOUBTFUL_TAIL), flat.variables.labels), 5)
    return (
        f"The horizon of {horizon} periods is too short: the responses of "
        f"{slow or 'the households'} have not died out. Raise `horizon`. A unit root never dies "
        "out: use its growth rate instead."
    )


def _surprises(flat: FlatEconomy, system: LinearPaths, powers: Array) -> Array:
    """The residuals (n_z, T, n_y) that a unit surprise in each entry of z leaves."""
    paths = jnp.pad(powers, [(1, 0), (flat.n_y, 0), (0, 0)])
    return jax.vmap(system.times, 2)(paths)


def _starts(
    flat: FlatEconomy,
    system: LinearPaths,
    households: Jacobians,
    rest: StationaryRule,
    setting: Setting,
) -> Array:
    """The residuals (n_lag, T, n_y) that each state leaves if it starts one unit too high.

    Where the state is the households' wealth or a part of it, each holds more in proportion.
    """
    horizon, grid = households.on_lag.shape[2], rest.households.grid
    units = np.eye(flat.variables.size)[flat.states]
    supplied = jnp.einsum("oit,li->lto", households.on_lag, units[:, system.inputs])
    if (wealth := initial.wealth_name(flat)) and flat.lags.size and grid.ndim == 1:

        def wealth_given(lag: Array) -> Array:
            x = setting.steady.at[flat.states].set(lag)
            return initial.wealth_behind(flat, setting, x, wealth)

        floor = initial.pivot(rest.households)
        above = flat.named(setting.steady)[wealth] - floor
        moved = (rest.end_mass * (grid - floor))[..., 1:] / jnp.where(above == 0, jnp.inf, above)
        shift = -jnp.diff(moved / jnp.diff(grid), prepend=0.0, append=0.0)
        richer = jnp.tensordot(households.on_end_mass, shift, shift.ndim)
        richer = jnp.pad(richer, [(0, horizon - len(richer)), (0, 0)])
        supplied += jax.jacfwd(wealth_given)(setting.steady[flat.states])[:, None, None] * richer
    residuals = -jnp.pad(supplied, [(0, 0), (0, 0), (flat.n_y - flat.totals.size, 0)])
    return residuals.at[:, 0].add(units @ system.local[0].T)
