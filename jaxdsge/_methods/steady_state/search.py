"""The search for the deterministic steady state, and the ways in which it can fail."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _implicit, _linalg, _newton

from ..._checks import Check, status_of
from ..._compile import brief_stage, compiled, stage
from ..._declare.flat import FlatModel
from ..._declare.layout import join
from ..._declare.limits import Tightest
from ..._declare.optimality import Optimality
from ..._declare.signature import Setting, Signature
from ..._errors import Status, concrete, listing
from ..._pytree import pytree, replace, static
from ..guess import Guess, starting_point
from .system import Inputs, SteadyStateSystem, Targets

# Beyond this power of machine epsilon, a condition number is that of a free variable.
_UNDETERMINED = -0.62
# With no more than these, calling each kernel takes longer than running it, even unoptimised.
_FEW_VARIABLES = 12

T = TypeVar("T")


class Report(NamedTuple):
    """What the search found. `residuals` are relative, and `freest` is the least determined."""

    params: dict[str, Array]
    residuals: Array
    freest: Array
    discount: Array
    tightest: Tightest
    finite_start: Array
    solved: Array
    determined: Array
    ran_away: Array


@pytree
class Steady:
    """A `Setting` whose `steady` is the steady state, if the search is `ok`."""

    flat: FlatModel = static()
    targets: Targets = static()
    other_means: bool = static()
    setting: Setting
    iterations: Array
    report: Report
    status: Array

    @property
    def ok(self) -> Array:
        return self.status == 0

    @property
    def checks(self) -> list[Check]:
        """Of the model's inputs, and then of the search."""
        return [*self.input_checks, *self.search_checks]

    @property
    def input_checks(self) -> list[Check]:
        """Those that no method can do without, even if it needs no steady state."""
        system, report = self._system, self.report
        return [
            Check(
                self.setting.shocks.valid,
                Status.BAD_INPUT,
                partial(explain_inputs, self.flat),
                params=report.params,
            ),
            Check(
                ~(report.discount >= 1) | (~report.solved & system.discount_varies),
                Status.INFINITE_VALUE,
                "The discount factor is {discount:.6g}, so the value is infinite. It must be below "
                "one.",
                discount=report.discount,
            ),
            *self.flat.input_checks(report.params),
        ]

    @property
    def search_checks(self) -> list[Check]:
        system, report = self._system, self.report
        unsolved = Status.WRONG_CLOSED_FORM if system.pinned else Status.NO_STEADY_STATE

        def check(passed: Array, status: Status) -> Check:
            return Check(passed, status, partial(_explain_search, system, status), report=report)

        return [
            check(report.finite_start, Status.NAN_AT_GUESS),
            Check(
                ~report.ran_away.any(),
                Status.NO_STEADY_STATE,
                partial(_explain_runaway, self.flat),
                ran_away=report.ran_away,
            ).unless(~report.solved),
            check(report.solved, unsolved),
            check(report.tightest.inside, Status.NO_STEADY_STATE),
            Check(
                report.determined | system.keeps_continuum,
                Status.STEADY_STATE_NOT_UNIQUE,
                partial(_explain_freedom, system),
                freest=report.freest,
            ),
        ]

    @property
    def _system(self) -> SteadyStateSystem:
        return SteadyStateSystem(self.flat, self.targets, self.other_means)


def find_steady(
    flat: FlatModel,
    params: Mapping[str, Array],
    guess: Guess = None,
    targets: Targets = (),
    required: bool = True,
    means: Array | None = None,
) -> Steady:
    """Solve F(x, x, x) = 0 for the variables that no closed form gives, under `jit`.

    With `targets`, their parameters join the unknowns and their functions the equations. The
    result is differentiable with respect to `params` and to any `means` of z. Unless it is
    `required`, a failed search passes no derivative back, so that its NaN cannot spoil the
    caller's.
    """
    return local_stage(flat, _search, flat, params, guess, targets, required, means)


def local_stage(flat: FlatModel, function: Callable[..., T], *args: object) -> T:
    """A `stage` that works at a single point of `flat`, and so is brief if that is small."""
    return (brief_stage if flat.n_y <= _FEW_VARIABLES else stage)(function, *args)


def _search(
    flat: FlatModel,
    params: Mapping[str, Array],
    guess: Guess,
    targets: Targets,
    required: bool,
    means: Array | None,
) -> Steady:
    system, inputs = (
        SteadyStateSystem(flat, targets, means is not None),
        Inputs(dict(params), means),
    )
    fixed = lax.stop_gradient(inputs)
    x0 = lax.stop_gradient(starting_point(flat, fixed.params, guess, fixed.means))
    start = join([x0[system.free], *(fixed.params[name] for name in system.solved_for.names)])
    eps = float(jnp.finfo(start.dtype).eps)
    linearize = partial(system.linearize, inputs=fixed, given=flat.setting(*fixed))
    if start.size:
        search = _newton.find_root(
            None,
            start,
            linearize=linearize,
            cautious=system.on_continuum,
            multipliers=system.multipliers,
            rescale=True,
        )
        unknowns, residuals = search.x, search.residuals
        condition, iterations = search.condition, search.iterations
        solved, finite = search.ok, search.finite_start
    else:
        unknowns, condition, iterations = start, jnp.zeros(1), jnp.zeros((), jnp.int32)
        local = linearize(start)
        residuals = local.value * _linalg.reciprocal(local.offset)
        solved = jnp.abs(residuals).max() <= max(flat.steady_tolerance, eps**0.5)
        finite = jnp.array(True)

    determined = condition.max() < eps**_UNDETERMINED
    # So far out that its start is lost in rounding, a stock makes every marginal utility vanish.
    reached = x0.at[system.free].set(unknowns[: len(system.free)])[flat.states]
    ran_away = eps * jnp.abs(reached) > jnp.maximum(jnp.abs(x0[flat.states]), 1)
    if not required:
        inputs = _gradients.only_where(solved & determined & ~ran_away.any(), inputs)
    if start.size and system.on_continuum:
        unknowns = system.nearest_the_guess(unknowns, inputs)
    elif start.size:
        unknowns = _implicit.implicit(system.residuals, unknowns, inputs)
    setting = system.setting(unknowns, inputs)
    discount = flat.discount_at(lax.stop_gradient(setting))
    report = Report(
        params=setting.params,
        residuals=residuals,
        freest=jnp.argmax(condition),
        discount=jnp.zeros(()) if discount is None else discount,
        tightest=flat.limits.tightest(setting.steady),
        finite_start=finite,
        solved=solved,
        determined=determined,
        ran_away=ran_away,
    )
    report, unjudged = lax.stop_gradient(report), jnp.int32(0)
    found = Steady(flat, targets, means is not None, setting, iterations, report, unjudged)
    return replace(found, status=status_of(found.checks))


def explain_inputs(flat: Signature, params: Mapping[str, Array]) -> str:
    """The message for known `params` at which `setting.shocks.valid` is false."""
    return flat.parameters.beyond_limits(params) or flat.exogenous.explain(params) + _unset(params)


def _unset(params: Mapping[str, Array]) -> str:
    bad = [name for name, value in params.items() if not np.isfinite(value).all()]
    return f" Parameters that are not finite: {listing(bad)}." if bad else ""


def _explain_runaway(flat: FlatModel, ran_away: np.ndarray) -> str:
    names = listing(map(repr, np.compress(ran_away, flat.lags.labels).tolist()))
    return (
        f"No steady state was found: the search sent {names} towards infinity. Give a better "
        "guess, with a positive multiplier for any constraint that binds."
    )


def _explain_freedom(system: SteadyStateSystem, freest: Array) -> str:
    name = (system.unpinned.labels + system.solved_for.labels)[int(freest)]
    if name in system.solved_for.labels:
        return f"The targets do not determine {name!r}. Choose a target that it affects."
    return (
        f"The steady state is not unique: the equations leave {name!r} free. If that is a "
        f'unit root, pin it with steady_state=lambda p: {{"{name.partition("[")[0]}": ...}}. '
        "Otherwise, look for an equation that repeats others."
    )


def _explain_search(system: SteadyStateSystem, status: Status, report: Report) -> str:
    """Why the search ended where it did."""
    flat, labels, residuals = system.flat, system.equation_labels, np.asarray(report.residuals)
    closed_form = status == Status.WRONG_CLOSED_FORM
    if broken := listing(np.compress(~np.isfinite(residuals), labels), 5):
        return (
            f"At {'the closed-form steady state' if closed_form else 'the guess'}, {broken} gives "
            f"NaN or infinity.{_unset(report.params)} Look for a log, power or division of a "
            "number that is not positive, and start from values where all are feasible."
        )
    if edge := flat.limits.explain(report.tightest):
        return f"No feasible steady state was found. {edge}"
    order = np.argsort(-np.abs(residuals))[:3]
    order = order[np.abs(residuals[order]) > 1e-3 * np.abs(residuals).max()]
    worst = "; ".join(f"{labels[i]} is off by {abs(residuals[i]):.2g}" for i in order)
    if closed_form:
        return (
            f"No steady state agrees with the closed form for {listing(flat.pinned)}. Relative to "
            f"the size of its terms, {worst}. Check `steady_state` against the equations."
        )
    if system.targets:
        return (
            f"No steady state meets the target for {listing(map(repr, system.solved_for.names))}. "
            f"At the closest point, relative to the size of its terms, {worst}. Check that each "
            "parameter can reach its target, or start it nearer with `params=`."
        )
    if trending := _trending(flat, report.params):
        return (
            f"No steady state was found, because {listing(trending)} has a trend. Divide the "
            "growing variables by their trends, and write the model in those ratios."
        )
    smooth = (flat.problem if isinstance(flat, Optimality) else flat).smooth
    kink = (
        "" if smooth else " If it lies on a kink or a jump (abs, max, where), use a global method."
    )
    return (
        f"No steady state was found. At the closest point, relative to the size of its terms, "
        f"{worst}. Check that these parameters allow one, or give a better guess.{kink}"
    )


def _trending(flat: FlatModel, params: Mapping[str, Array]) -> list[str]:
    """The variables that an equation of their own makes grow or drift, judged at the guess."""
    setting, x = flat.setting(params), np.asarray(starting_point(flat, params))

    def residuals(lag: Array, now: Array) -> Array:
        return flat.perfect_foresight_residuals(lag[flat.states], now, now, setting)

    both = compiled(lambda x: (residuals(x, x), jax.jacfwd(residuals, (0, 1))(x, x)))
    value, (by_lag, by_now) = concrete(both(x))
    found = []
    for row, (lag, now) in enumerate(
        zip(by_lag[:, : flat.n_y], by_now[:, : flat.n_y], strict=True)
    ):
        own = np.flatnonzero((lag != 0) | (now != 0))
        if len(own) != 1 or np.isclose(value[row], 0) or not now[own[0]]:
            continue
        i = own[0]
        grows = -lag[i] / now[i] > 1 and np.isclose(value[row], (lag[i] + now[i]) * x[i])
        if grows or np.isclose(lag[i], -now[i], atol=0):
            found.append(
                f"{flat.variables.labels[i]!r}, in equation {flat.equations.labels[row]!r},"
            )
    return found
