"""Telling one model from another by what its functions compute, however they are written."""

from collections.abc import Iterator, Mapping
from functools import partial
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdsge.kernels import _profile

from .._compile import compiled
from .._compile.digest import digest
from .._declare.economy import FlatEconomy
from .._declare.exogenous import Shocks
from .._declare.flat import FlatModel
from .._declare.flat_bellman import FlatBellman, Outcome
from .._declare.flat_household import Date, Point
from .._declare.forward import Named, Recursion
from .._declare.layout import join
from .._declare.signature import Problem, Setting, Signature
from .._errors import ModelError, is_traced, listing
from .stored import Stored

# Of the three points from the centre, as a share of each variable. A far one may be infeasible,
# and a near one may miss a kink. Files depend on these, and on the points that they give.
_DISTANCES = (0.003, 0.05, 0.4)

# Parts that only some models have. A file without one is of a model without it.
_OPTIONAL = ("taste_scales", "controlled_chains", "recursion", "schedules")

_first_numbers: WeakKeyDictionary[Problem, dict[object, int]] = WeakKeyDictionary()


def outline(problem: Problem) -> dict[str, list]:
    """The names and shapes of the variables and parameters, in order, as JSON keeps them."""
    flat = problem.flat
    return {
        "variables": [[name, list(shape)] for name, shape in flat.variables.shapes.items()],
        "states": list(flat.lags.names),
        "parameters": sorted([name, list(x.shape)] for name, x in flat.parameters.defaults.items()),
    }


def difference(stored: Mapping[str, list], problem: Problem) -> str | None:
    """A sentence on where a stored `outline` is not this model's, if it is not."""

    def described(entries: list) -> str:
        named = (x if isinstance(x, str) else f"{x[0]}{tuple(x[1]) or ''}" for x in entries)
        return listing(named) or "none"

    for part, own in outline(problem).items():
        if stored[part] != own:
            return (
                f"Its {part} are {described(stored[part])}, and this model's are {described(own)}."
            )
    return None


@partial(compiled, static_argnums=0)
def probe(
    problem: Problem, params: dict[str, Array], centre: Array
) -> tuple[Setting, dict[str, Array]]:
    """The setting, and {part: (3, n)}: what the model gives at three points near `centre` (n_x,).

    Each part is sorted, so the order and the names of the equations do not matter. A part keeps
    its name and its contents for ever, and anything new goes in a new part.
    """
    setting = problem.flat.setting(params)._replace(steady=centre)

    def at(distance: Array) -> dict[str, Array]:
        parts = _parts(problem.flat, setting, distance).items()
        return {name: jnp.sort(join(jax.tree.leaves(part))) for name, part in parts}

    return setting, jax.vmap(at)(jnp.array(_DISTANCES))


def refuse_if_changed(problem: Problem) -> core.ClosedJaxpr | None:
    """A trace of the model's functions. Raise if they held other numbers at its first use.

    Compiled code keeps the old ones, so one object would be two models. Call it while tracing.
    """
    if not problem._reads_python or jax.config.values["jax_disable_jit"]:
        return None
    flat = problem.flat
    closed = jax.make_jaxpr(lambda p, x: _parts(flat, flat.setting(p), x))(
        flat.parameters.defaults, 0.0
    )
    numbers = hash(tuple(np.asarray(x).tobytes() for x in _constants(closed) if _is_number(x)))
    first = _first_numbers.setdefault(problem, {})
    if first.setdefault((jnp.result_type(float), _profile.device_profile()), numbers) != numbers:
        raise ModelError(
            "The model's functions have changed since it was first used: they read a variable "
            "outside them whose value is now different. Declare the model again, or better, put "
            "that number in `params`."
        )
    return closed


def traced_digest(problem: Problem) -> str | None:
    """A hash of what the model's functions compute, which must not have changed."""
    closed = refuse_if_changed(problem)
    return None if closed is None else digest(closed)


def _constants(traced: core.ClosedJaxpr | core.Jaxpr) -> Iterator[object]:
    jaxpr = getattr(traced, "jaxpr", traced)
    yield from getattr(traced, "consts", ())
    for step in jaxpr.eqns:
        yield from (x.val for x in step.invars if isinstance(x, core.Literal))
        yield step.params.get("y")  # a whole exponent
        for inner in jax.tree.leaves(list(step.params.values())):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from _constants(inner)
    yield from (x.val for x in jaxpr.outvars if isinstance(x, core.Literal))


def _is_number(x: object) -> bool:
    return (
        x is not None
        and not is_traced(x)
        and not jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    )


def _parts(flat: Signature, setting: Setting, distance: Array) -> dict[str, object]:
    centre = setting.steady
    wiggles = np.sin(np.arange(1.0, 1 + 3 * len(centre)) ** 2).reshape(3, -1)
    size = jnp.where(jnp.abs(centre) > 1e-6, jnp.abs(centre), 0.1)

    lag, now, nxt = centre + distance * size * wiggles
    parts = _processes(flat.exogenous.shocks(setting.params, stationary=False))
    markets: Signature | None = flat
    if isinstance(flat, FlatBellman):
        parts |= _agent(flat.period(flat.named(lag), flat.named(now), setting))
        parts["discrete_values"], markets = flat.discrete, flat.market
        parts |= _optional(flat, flat.named(lag), flat.named(now), flat.named(nxt), setting)
    if isinstance(flat, FlatEconomy):
        parts |= _households(flat, lag, now, setting, distance)
    if isinstance(markets, FlatModel):
        parts["equations"] = markets.residuals(lag[markets.states], now, lambda f: f(nxt), setting)
    return parts


def agrees(values: Mapping[str, Array | np.ndarray], stored: Stored) -> bool:
    """Whether the parts of a `probe` that a file holds are among `values`, to rounding."""

    def same(name: str) -> bool:
        found, kept = np.asarray(values[name]), np.asarray(stored.numbers(name, 3, None))
        slack = max(np.finfo(x.dtype).eps for x in (found, kept)) ** 0.5
        return found.shape == kept.shape and np.allclose(found, kept, slack, slack, equal_nan=True)

    if any(name in values and name not in stored for name in _OPTIONAL):
        return False
    return bool(stored.names) and all(name in values and same(name) for name in stored.names)


def _processes(shocks: Shocks) -> dict[str, object]:
    return {
        "shocks": [shocks.mean, shocks.persistence, shocks.loading, shocks.valid],
        "chains": [[chain.values, chain.transition, chain.initial] for chain in shocks.chains],
    }


def _agent(outcome: Outcome) -> dict[str, object]:
    return {
        "reward": outcome.reward,
        "outputs": outcome.outputs,
        "constraints": outcome.constraints,
        "discount": outcome.discount,
    }


def _optional(
    flat: FlatBellman, lag: Named, now: Named, nxt: Named, setting: Setting
) -> dict[str, object]:
    params, steady = setting.params, flat.steady_view(setting)
    parts: dict[str, object] = {}
    if flat.taste_shocks:  # weighted by their place, since each part is sorted
        scales = enumerate(flat.taste_shocks.scales(params), start=1)
        parts["taste_scales"] = [jnp.asarray(place * scale) for place, scale in scales]
    if flat.exogenous.controlled:
        moves = jax.tree.leaves(flat.exogenous.transitions(lag, now, params))
        parts["controlled_chains"] = [x * np.arange(1, x.size + 1).reshape(x.shape) for x in moves]
    now = {**now, Recursion.REWARD: flat.period(lag, now, setting).reward}
    for forward in filter(None, (flat.recursion, flat.schedules)):
        w = forward.integrands(now, nxt, params, steady)
        parts[forward.what] = forward.given(lag, now, w, params, steady)
    return parts


def _households(
    flat: FlatEconomy, lag: Array, now: Array, setting: Setting, distance: Array
) -> dict[str, object]:
    household, params = flat.household, setting.params
    date, held = Date(lag, now, setting.steady, params, params), household.scale * (1 + distance)

    def of_age(age: Array) -> dict[str, object]:
        def of_state(shock: Array, option: Array) -> dict[str, object]:
            point = Point(held, held * (1 - distance / 2), shock, option, age, date)
            return _agent(household.outcome(point, jnp.asarray(household.within_guess)))

        risk, each = household.risk(date, age), jax.vmap(jax.vmap(of_state, (None, 0)), (0, None))
        chains = [risk.values, risk.transition, risk.initial, risk.unique, risk.valid]
        return each(risk.values, jnp.asarray(household.options)) | {"idiosyncratic": chains}

    people = household.demography
    parts = jax.vmap(of_age)(jnp.arange(household.ages or 1, dtype=jnp.int32))
    return parts | {"demography": people and [people.survival(params), people.growth(params)]}
