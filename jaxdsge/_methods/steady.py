"""The deterministic steady state, and parameters calibrated to it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _implicit, _linalg, _newton

from .._compile import compiled
from .._declare.bellman import as_model
from .._declare.economy import Economy
from .._declare.flat import FlatModel
from .._declare.functions import fischer_burmeister
from .._declare.layout import Layout, join, shapes_of
from .._declare.limits import Tightest
from .._declare.signature import Problem, Setting
from .._declare.views import Period, blame, check_names, parameter_view, refuse_comparison
from .._errors import (
    ModelError,
    SolveError,
    Status,
    as_floats,
    blank_unless,
    concrete,
    first_failure,
    listing,
)
from .._solution.solution import Solution, named_values, parameter_values
from .._solution.values import Values

__all__ = ["calibrate", "steady_state"]

Target = Callable[[Period, Period], Any]
Targets = tuple[tuple[str, Target], ...]


class Report(NamedTuple):
    """What a message needs: all parameters, the relative residuals, and the freest unknown."""

    params: dict[str, Array]
    residuals: Array
    freest: Array
    discount: Array
    iterations: Array
    tightest: Tightest


class Steady(NamedTuple):
    """A `Setting` whose `steady` is the steady state, if `status` is zero."""

    setting: Setting
    status: Array
    report: Report


def steady_state(
    model: Any,
    params: Mapping[str, Any] | None = None,
    *,
    guess: Solution | Mapping[str, Any] | None = None,
    throw: bool = True,
    **options: Any,
) -> Values:
    """The deterministic steady state {name: value}, with exogenous variables at their means.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        params: values that override the defaults.
        guess: a solution, a steady state, or some variables of one, to start from.
        throw: whether an eager failure raises `SolveError`, or gives NaN with `ok == False`.
        **options: for an `Economy`, `method=Stationary(...)`.
    """
    return _solver_for(_check_problem(model))(model, (), params, guess, throw, **options)[0]


def calibrate(
    model: Any,
    targets: Mapping[str, Target],
    params: Mapping[str, Any] | None = None,
    *,
    guess: Solution | Mapping[str, Any] | None = None,
    throw: bool = True,
    **options: Any,
) -> Values:
    """All parameters, with those named in `targets` chosen so that the targets are zero.

    Args:
        model: a `Model`, `Bellman` or `Economy`.
        targets: {parameter: function of the steady state and the parameters}, such as
            `{"B": lambda ss, p: ss.h - 0.3}`. Reusing the same functions avoids a new compilation.
        params: the other parameters, and where the search starts for these.
        guess: as for `steady_state`.
        throw: as for `steady_state`.
        **options: as for `steady_state`.
    """
    _check_problem(model)
    for name, target in check_names(targets, "`targets`").items():
        model.flat.parameters.check_free(name)
        if not callable(target):
            raise ModelError(f"The target for {name!r} must be like `lambda ss, p: ss.h - 0.3`.")
    return _solver_for(model)(model, tuple(targets.items()), params, guess, throw, **options)[1]


def _solver_for(problem: Problem) -> Callable[..., tuple[Values, Values]]:
    """The function that finds this kind of problem's steady state and calibrated parameters."""
    if not isinstance(problem, Economy):
        return _solve_equations
    from .households.stationary import solve_stationary  # which imports this module

    return solve_stationary


def _check_problem(model: Any) -> Problem:
    if not isinstance(model, Problem):
        raise ModelError(f"Expected a Model, Bellman or Economy, not {type(model).__name__}.")
    return model


def _solve_equations(
    problem: Any, targets: Targets, params: Any, guess: Any, throw: bool
) -> tuple[Values, Values]:
    model = as_model(problem)
    steady, calibrated, status, report = _compiled(
        model, targets, problem._resolve(params), read_guess(problem, guess)
    )
    if throw and concrete(status):
        status, report = concrete((status, report))
        raise SolveError(explain_steady(model, status, report, targets), int(status))
    return steady, calibrated


@partial(compiled, static_argnums=(0, 1))
def _compiled(model: Any, targets: Targets, params: dict[str, Array], guess: Any) -> tuple:
    setting, status, report = find_steady(model, params, guess, targets)
    steady, params = blank_unless(status == 0, (setting.steady, setting.params))
    flat = model.flat
    return (
        named_values(flat, steady, status),
        parameter_values(flat, params, status),
        status,
        report,
    )


def read_guess(problem: Any, guess: Any) -> Any:
    """Check a caller's `guess=`: None, a solution, or {name: value}."""
    if guess is None:
        return None
    flat = problem.flat
    if isinstance(guess, Solution):
        if guess.signature.shown != flat.shown:
            raise ModelError("`guess` is a solution of a model with other variables.")
        return guess
    values = {
        n: as_floats(x, f"The guess for {n!r}") for n, x in check_names(guess, "`guess`").items()
    }
    for name, value in values.items():
        if value.shape not in ((), flat.shape(name)):
            raise ModelError(f"{name!r} has shape {flat.shape(name)}, but its guess {value.shape}.")
    return values


def _values_in(guess: Any) -> dict[str, Array]:
    if not isinstance(guess, Solution):
        return dict(guess or {})
    return guess.evidence.get("given") or guess.signature.named(guess.setting.steady)


def starting_point(flat: FlatModel, params: Mapping[str, Array], guess: Any = None) -> Array:
    """x (n_x,) from the declared guess, the caller's `guess`, and the closed form."""
    setting = flat.setting(params)
    known = flat.named(setting.steady)
    pinned = {flat.canonical(name): known[name] for name in flat.pinned}
    given = {
        flat.canonical(name): jnp.where(jnp.isfinite(value), value, known[name])
        for name, value in _values_in(guess).items()
        if name in known and name not in flat.exogenous.layout
    } | pinned
    x = flat.complete_guess(setting._replace(steady=flat.assign(setting.steady, given)))
    return flat.assign(x, given)


def find_steady(
    model: Any,
    params: Mapping[str, Array],
    guess: Any = None,
    targets: Targets = (),
    required: bool = True,
) -> Steady:
    """Solve F(x, x, x) = 0 for the variables that no closed form gives, under `jit`.

    With `targets`, their parameters join the unknowns and their functions the equations. The
    result is differentiable with respect to `params`. Unless it is `required`, a failed search
    passes no derivative back to them, so that its NaN cannot spoil the caller's.
    """
    system = _System(as_model(model).flat, targets)
    flat, params = system.flat, dict(params)
    fixed = lax.stop_gradient(params)
    x0 = lax.stop_gradient(starting_point(flat, fixed, guess))
    start = join([x0[system.free], *(fixed[name] for name in system.solved_for.names)])

    def linearize(unknowns: Array) -> _newton.Linearization:
        return system.linearize(unknowns, fixed, x0)

    if start.size:
        search = _newton.find_root(
            None,
            start,
            linearize=linearize,
            cautious=flat.on_continuum,
            multipliers=system.multipliers,
        )
        unknowns, residuals = search.x, search.residuals
        condition, iterations = search.condition, search.iterations
        solved, finite = search.ok, search.finite_start
    else:
        unknowns, condition, iterations = start, jnp.zeros(1), jnp.zeros((), jnp.int32)
        local = linearize(start)
        residuals = local.value * _linalg.reciprocal(local.offset)
        precision = max(flat.steady_tolerance, float(jnp.finfo(start.dtype).eps) ** 0.5)
        solved, finite = jnp.abs(residuals).max() <= precision, jnp.array(True)

    determined = condition.max() < jnp.finfo(start.dtype).eps ** -0.62
    if not required:
        params = {n: jnp.where(solved & determined, x, fixed[n]) for n, x in params.items()}
    if start.size and flat.on_continuum:
        unknowns = system.nearest_the_guess(unknowns, params)
    elif start.size:
        unknowns = _implicit.implicit(system.residuals, unknowns, params)
    setting = system.setting(unknowns, params)
    discount = flat.discount_at(lax.stop_gradient(setting))
    discount = jnp.zeros(()) if discount is None else discount
    tightest = flat.limits.tightest(setting.steady)
    status = first_failure(
        (setting.shocks.valid, Status.BAD_INPUT),
        (~(discount >= 1) | (~solved & system.discount_varies), Status.INFINITE_VALUE),
        (finite, Status.NAN_AT_GUESS),
        (solved, Status.WRONG_CLOSED_FORM if flat.pinned else Status.NO_STEADY_STATE),
        (tightest.inside, Status.NO_STEADY_STATE),
        (determined | flat.keeps_continuum, Status.STEADY_STATE_NOT_UNIQUE),
    )
    report = Report(
        setting.params, residuals, jnp.argmax(condition), discount, iterations, tightest
    )
    return Steady(setting, status, lax.stop_gradient(report))


class _System:
    """The steady-state equations, in the free variables and the calibrated parameters."""

    def __init__(self, flat: FlatModel, targets: Targets) -> None:
        self.flat, self.targets = flat, targets
        pinned = set(map(flat.canonical, flat.pinned))
        self.unpinned = flat.endogenous.select(set(flat.endogenous.names) - pinned)
        self.free = flat.variables.indices(self.unpinned.names)
        self.solved_for = Layout(shapes_of({n: flat.parameters.defaults[n] for n, _ in targets}))
        self.restated = flat.exogenous.layout.select(pinned)  # the closed form repeats their means
        objective = getattr(getattr(flat, "problem", None), "objective", None)
        self.discount_varies = objective is not None and objective.discount_varies

    @property
    def multipliers(self) -> np.ndarray | None:
        """Which unknowns are multipliers, if any are."""
        indices = self.unpinned.indices(n for n in self.flat.multipliers if n in self.unpinned)
        count = self.unpinned.size + self.solved_for.size
        return np.isin(np.arange(count), indices) if len(indices) else None

    @property
    def equation_labels(self) -> list[str]:
        return [
            *(f"equation {label!r}" for label in self.flat.equations.labels),
            *(f"equation {label!r}" for label in self.flat.static_equations),
            *(f"the mean of exogenous {label!r}" for label in self.restated.labels),
            *(f"the target for {label!r}" for label in self.solved_for.labels),
        ]

    def setting(self, unknowns: Array, params: dict[str, Array]) -> Setting:
        count = len(self.free)
        setting = self.flat.setting(params | self.solved_for.unpack(unknowns[count:]))
        return setting._replace(steady=setting.steady.at[self.free].set(unknowns[:count]))

    def residuals(self, unknowns: Array, params: dict[str, Array]) -> Array:
        setting = self.setting(unknowns, params)
        return self._evaluate(setting.steady, setting, jnp.minimum)

    def nearest_the_guess(self, root: Array, params: dict[str, Array]) -> Array:
        """`root`, with a derivative that follows the guess wherever the equations leave it free."""

        def drift(params: dict[str, Array]) -> Array:
            guess = self.flat.complete_guess(self.flat.setting(params))[self.free]
            return jnp.pad(guess - lax.stop_gradient(guess), (0, self.solved_for.size))

        def residuals(unknowns: Array, params: dict[str, Array]) -> Array:
            return self.residuals(unknowns + drift(params), params)

        def least_change(times: Any, rhs: Array, root: Array, params: dict[str, Array]) -> Array:
            at, fixed = lax.stop_gradient((root, params))
            size = jnp.where(jnp.abs(at) > 1e-8, jnp.abs(at), 1.0)
            local = self.linearize(at, fixed, self.flat.setting(fixed).steady)
            scale = _linalg.reciprocal(local.magnitude @ size + local.offset)
            jacobian = scale[:, None] * jax.jacfwd(times)(root) * size
            # A corner entry of one makes the cut-off absolute, even if every slope is noise.
            padded = jnp.pad(jacobian, ((0, 1), (0, 1))).at[-1, -1].set(1.0)
            inverse = jnp.linalg.pinv(padded, float(jnp.finfo(root.dtype).eps) ** 0.7)[:-1, :-1]
            return size * (inverse @ (scale * rhs))

        return _implicit.implicit(residuals, root, params, least_change) + drift(params)

    def _evaluate(self, now: Array, setting: Setting, combine: Any) -> Array:
        """The residuals with `now` today, and `setting.steady` at every other date."""
        flat, other = self.flat, setting.steady
        parts = [flat.foreseen(other[flat.states], now, other, setting, combine=combine)]
        if flat.static_equations:
            parts.append(flat.static_residuals(now, setting))
        entries = flat.exogenous.layout.indices(self.restated.names)
        if len(entries):
            parts.append(now[flat.n_y + entries] - setting.shocks.mean[entries])
        steady = Period(flat.named(now) | setting.params, "ss")
        for name, target in self.targets:
            with blame(f"the target for {name}"):
                parts.append(jnp.asarray(target(steady, parameter_view(setting.params))))
            refuse_comparison(parts[-1], f"The target for {name!r}")
            if parts[-1].size != setting.params[name].size:
                raise ModelError(
                    f"Parameter {name!r} has shape {setting.params[name].shape}, but its target "
                    f"has shape {parts[-1].shape}."
                )
        return join(parts)

    def linearize(
        self, unknowns: Array, params: dict[str, Array], x0: Array
    ) -> _newton.Linearization:
        """Differentiate today and other dates apart: under a unit root their sum is only noise."""
        count, n_x = len(self.free), len(x0)
        combine = fischer_burmeister if self.flat.complements else jnp.minimum

        def shifted(shifts: Array) -> tuple[Array, tuple[Array, Array]]:
            today, other, calibrated = jnp.split(shifts, [n_x, 2 * n_x])
            setting = self.setting(join([unknowns[:count], unknowns[count:] + calibrated]), params)
            x = setting.steady
            value = self._evaluate(x + today, setting._replace(steady=x + other), combine)
            return value, (value, x)

        zeros = jnp.zeros(2 * n_x + self.solved_for.size, x0.dtype)
        slopes, (value, x) = jax.jacfwd(shifted, has_aux=True)(zeros)
        today, other, calibrated = jnp.split(slopes, [n_x, 2 * n_x], axis=1)
        magnitude = jnp.nan_to_num(jnp.abs(today) + jnp.abs(other), posinf=0.0)
        held = ~np.isin(np.arange(n_x), self.free)
        return _newton.Linearization(
            value,
            jnp.hstack([(today + other)[:, self.free], calibrated]),
            jnp.hstack([magnitude[:, self.free], jnp.abs(calibrated)]),
            magnitude @ jnp.where(held, jnp.where(jnp.abs(x) < 1e-13, 1e-3, jnp.abs(x)), 0.0),
        )


STEADY_FAILURES = frozenset(
    {
        Status.BAD_INPUT,
        Status.INFINITE_VALUE,
        Status.NAN_AT_GUESS,
        Status.NO_STEADY_STATE,
        Status.WRONG_CLOSED_FORM,
        Status.STEADY_STATE_NOT_UNIQUE,
    }
)


def explain_steady(model: Any, status: Any, report: Report, targets: Targets = ()) -> str:
    """The message for one of `STEADY_FAILURES`, from a concrete report."""
    system = _System(as_model(model).flat, targets)
    flat, labels, residuals = system.flat, system.equation_labels, np.asarray(report.residuals)
    broken = listing(np.compress(~np.isfinite(residuals), labels), 5)
    bad = [name for name, value in report.params.items() if not np.isfinite(value).all()]
    unset = f" Parameters that are not finite: {listing(bad)}." if bad else ""
    if status == Status.BAD_INPUT:
        fault = flat.parameters.beyond_limits(report.params)
        return fault or flat.exogenous.explain(report.params) + unset
    if status == Status.INFINITE_VALUE:
        return (
            f"The discount factor is {float(report.discount):.6g}, so the value is infinite. It "
            "must be below one."
        )
    if status == Status.STEADY_STATE_NOT_UNIQUE:
        name = (system.unpinned.labels + system.solved_for.labels)[int(report.freest)]
        if name in system.solved_for.labels:
            return f"The targets do not determine {name!r}. Choose a target that it affects."
        return (
            f"The steady state is not unique: the equations leave {name!r} free. If that is a "
            f'unit root, pin it with steady_state=lambda p: {{"{name.partition("[")[0]}": ...}}. '
            "Otherwise, look for an equation that repeats others."
        )
    if broken:
        where = (
            "the closed-form steady state" if status == Status.WRONG_CLOSED_FORM else "the guess"
        )
        return (
            f"At {where}, {broken} gives NaN or infinity.{unset} Look for a log, power or division "
            "of a number that is not positive, and start from values where all are feasible."
        )
    if edge := flat.limits.explain(report.tightest):
        return f"No feasible steady state was found. {edge}"
    order = np.argsort(-np.abs(residuals))[:3]
    order = order[np.abs(residuals[order]) > 1e-3 * np.abs(residuals).max()]
    worst = "; ".join(f"{labels[i]} is off by {abs(residuals[i]):.2g}" for i in order)
    if status == Status.WRONG_CLOSED_FORM:
        return (
            f"No steady state agrees with the closed form for {listing(flat.pinned)}. Relative to "
            f"the size of its terms, {worst}. Check `steady_state` against the equations."
        )
    if targets:
        return (
            f"No steady state meets the target for {listing(map(repr, system.solved_for.names))}. "
            f"At the closest point, relative to the size of its terms, {worst}. Check that each "
            "parameter can reach its target, or start it nearer with `params=`."
        )
    kinked = not getattr(flat, "problem", flat).smooth
    kink = " If it lies on a kink or a jump (abs, max, where), use a global method." * kinked
    return (
        f"No steady state was found. At the closest point, relative to the size of its terms, "
        f"{worst}. Check that these parameters allow one, or give a better guess.{kink}"
    )
