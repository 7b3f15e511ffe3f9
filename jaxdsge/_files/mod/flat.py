"""A file's equations in the flat form that the methods consume, evaluated as whole vectors."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _indexing

from ..._declare.flat import Dated, Expect, FlatModel
from ..._declare.functions import Combine
from ..._declare.layout import Layout
from ..._declare.signature import Setting
from .calibration import Calibration
from .equations import System, split_future
from .expressions import Expr, leaves, node, variable
from .parameters import ModParameters, evaluate, exogenous
from .program import compile_model

_KINKED = ("abs", "sign", "max", "min", "floor", "ceil", "trunc", "<", ">", "<=", ">=", "==", "!=")

Parts = Callable[[Array, Array, Array, Setting], Array]


class Measurement(NamedTuple):
    """The variables that a file observes with `errors`, and what else no filter here follows."""

    errors: frozenset[str]
    unfollowed: tuple[str, ...]


class FromFile(FlatModel):
    """What the flat form of any file keeps of it."""

    keeps_continuum = True

    def take_file(self, system: System, calibration: Calibration, measurement: Measurement) -> None:
        self.system, self.calibration, self.measurement = system, calibration, measurement
        self.steady_tolerance, self.on_continuum = calibration.tolerance, calibration.continuum
        self.has_regimes = system.has_regimes

    def left_out_of_likelihood(self, observed: Collection[str], has_noise: bool) -> list[str]:
        errors = [name for name in observed if name in self.measurement.errors and not has_noise]
        hint = f"the measurement error of {', '.join(errors)} (pass `noise`; {{}} means none)"
        return [*self.measurement.unfollowed, *([hint] if errors else [])]

    def complete_guess(self, setting: Setting) -> Array:
        """An initval that is a formula follows the parameters."""
        guesses, closed = self.calibration.guesses, self.calibration.closed
        names = [x for x, guess in guesses.items() if x not in closed and guess.op != "constant"]
        if names:
            where = self.variables.indices(names)
            values = evaluate(self.calibration, [guesses[name] for name in names], setting.params)
            values = jnp.where(jnp.isfinite(values), values, self.guess[where])
            setting = setting._replace(steady=setting.steady.at[where].set(values))
        return super().complete_guess(setting)


class FlatMod(FromFile):
    """Each equation is its terms that are known today, plus the expectation of the others."""

    def __init__(self, system: System, parameters: ModParameters, measurement: Measurement) -> None:
        self.take_file(system, parameters.calibration, measurement)
        guesses = self.calibration.starting_values
        super().__init__(None, guesses, exogenous(parameters), parameters, system.helpers)  # type: ignore[arg-type]

    def _discover(self) -> None:
        equations, reads = self.system.equations, self.reads
        present, future = zip(*(split_future(x.residual) for x in equations), strict=True)
        self._expecting = np.flatnonzero([bool(leaves([x], "variable")) for x in future])
        self._bounded = np.flatnonzero([x.slack is not None for x in equations])
        self.equations = Layout({x.name: () for x in equations})
        self.n_w = len(self._expecting)
        self.expecting = tuple(equations[i].name for i in self._expecting)
        self.complements = [equations[i].name for i in self._bounded]
        roots = [
            *present,
            *(x.slack for x in equations if x.slack),
            *(future[i] for i in self._expecting),
        ]
        for at in leaves(roots, "variable", "parameter", "steady"):
            name, lead = at.value if at.op == "variable" else (at.value, 0)
            (reads.steady if at.op == "steady" else (reads.now, reads.nxt, reads.lag)[lead]).add(
                name
            )
        self.set_lags(reads.lag)
        moving = [at for at in leaves(roots, *_KINKED) if leaves([at], "variable")]
        self.kinks = {at.op for at in moving} | ({"min"} if self.complements else set())
        inside = leaves([future[i] for i in self._expecting], *_KINKED)
        self.rough_integrand = any(leaves([at], "variable") for at in inside)
        self._roots, self._parts = roots, self._compile(roots)
        self.static_equations = tuple(x.name for x in self.system.pins)
        self._pins = self._compile([x.residual for x in self.system.pins])

    def static_residuals(self, now: Array, setting: Setting) -> Array:
        return self._pins(now[self.states], now, now, setting)

    def residuals_with_kinks(self, lag: Array, now: Array, nxt: Array, setting: Setting) -> Array:
        kinked = not self.smooth or self.has_regimes
        parts = self._compile(self._roots, unrolled=kinked)(lag, now, nxt, setting)
        return self._combined(parts, self._integrands(parts), jnp.minimum)

    def _compile(self, roots: list[Expr], unrolled: bool = False) -> Parts:
        names = self.variables.names
        steady = [at.value for at in leaves(roots, "steady")]
        inputs = [
            *(variable(name, -1) for name in self.lags.names),
            *(variable(name, lead) for lead in (0, 1) for name in names),
            *(node("steady", value=name) for name in steady),
        ]
        params = leaves(roots, "parameter")
        program = compile_model(roots, inputs, params, unrolled)
        where = self.variables.indices(steady)

        def parts(lag: Array, now: Array, nxt: Array, setting: Setting) -> Array:
            x = jnp.concatenate([lag, now, nxt, *([setting.steady[where]] if steady else [])])
            return program(x, [setting.params[at.value] for at in params])

        return parts

    def _sides(self, parts: Array, w: Array) -> tuple[Array, Array]:
        """The slack of the bounds, and every equation's residual given the expectations `w`."""
        residuals, slack = parts[: self.n_y], parts[self.n_y : self.n_y + len(self._bounded)]
        if self.n_w:
            slots = np.full(self.n_y, self.n_w)
            slots[self._expecting] = np.arange(self.n_w)
            residuals += _indexing.pick(jnp.pad(w, (0, 1)), slots)
        return slack, residuals

    def _combined(self, parts: Array, w: Array, combine: Combine) -> Array:
        slack, residuals = self._sides(parts, w)
        if not self.complements:
            return residuals
        return residuals.at[self._bounded].set(combine(slack, residuals[self._bounded]))

    def _integrands(self, parts: Array) -> Array:
        return parts[len(parts) - self.n_w :]

    def _expected(self, lag: Array, now: Array, expect: Expect, setting: Setting) -> Array:
        if not self.n_w:
            return now[:0]
        return expect(lambda nxt: self._integrands(self._parts(lag, now, nxt, setting)))

    def residuals(
        self,
        lag: Array,
        now: Array,
        expect: Expect,
        setting: Setting,
        dated: Dated | None = None,
        combine: Combine = jnp.minimum,
    ) -> Array:
        w = self._expected(lag, now, expect, setting)
        return self._combined(self._parts(lag, now, now, setting), w, combine)

    def sides(
        self, lag: Array, now: Array, expect: Expect, setting: Setting, dated: Dated | None = None
    ) -> tuple[Array, Array]:
        w = self._expected(lag, now, expect, setting)
        slack, residuals = self._sides(self._parts(lag, now, now, setting), w)
        return slack, residuals[self._bounded]

    def _perfect_foresight_residuals(
        self,
        lag: Array,
        now: Array,
        nxt: Array,
        setting: Setting,
        dated: Dated | None = None,
        combine: Combine = jnp.minimum,
    ) -> Array:
        parts = self._parts(lag, now, nxt, setting)
        return self._combined(parts, self._integrands(parts), combine)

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
        parts = self._parts(lag, now, nxt, setting)
        return self._combined(parts, w, combine), self._integrands(parts)
