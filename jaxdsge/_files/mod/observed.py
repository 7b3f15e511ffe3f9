"""The sample of a file's `estimation`, and what its options and blocks ask of the filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._analysis.data.series import Data, Defaults, FilterOptions
from ..._declare.layout import join
from ..._declare.signature import Setting
from ..._errors import ModelError
from ..._methods.calibrate import steady_state
from .expressions import ZERO, Expr, compute, leaves
from .model import CORRELATED_ERRORS, DynareModel
from .shocks import Move
from .source import Span
from .syntax import parse, parse_command
from .tasks import REFUSED_BLOCKS

_FIRST_VARIANCE = 10.0  # of every state, under lik_init=2


@dataclass(frozen=True)
class _Formulas:
    """Expressions of the parameters. Equal ones share compiled code."""

    roots: tuple[Expr, ...]

    def __call__(self, setting: Setting) -> Array:
        given = {at: setting.params[at.value] for at in leaves(self.roots, "parameter")}
        return join(compute(self.roots, given, "jax")).astype(setting.steady.dtype)


@dataclass(frozen=True)
class _Scales:
    """Each (shock, first, stop, whether relative) has a factor or a standard error in `sizes`."""

    periods: int
    spells: tuple[tuple[int, int, int, bool], ...]
    sizes: _Formulas

    def __call__(self, setting: Setting) -> Array:
        usual = jnp.diag(setting.shocks.loading)
        scales = jnp.ones((self.periods, len(usual)))
        for (shock, first, stop, relative), x in zip(self.spells, self.sizes(setting), strict=True):
            scales = scales.at[first:stop, shock].set(x if relative else x / usual[shock])
        return scales


def source(
    model: object, path: Path
) -> tuple[tuple[str, ...], str | None, tuple[range, range] | None]:
    """The series to read; and if `path` is the file's own workbook, its sheet, rows and columns."""
    if not isinstance(model, DynareModel):
        raise ModelError(f"`model` must be the result of jd.read_mod, not {type(model).__name__}.")
    if not model.observed:
        raise ModelError(f"{model.file.state.declared.file} has no `varobs` to name the series.")
    options = model.estimation
    own = {Path(name).name for name in options.words("datafile")} & {path.stem, path.name}
    if not own or path.suffix.lower() != ".xlsx":
        return model.observed, None, None
    region = None
    if "xls_range" in options:
        from openpyxl.utils import range_boundaries

        try:
            left, top, right, bottom = range_boundaries("".join(options.words("xls_range")))
            region = range(top, bottom + 1), range(left, right + 1)
        except (TypeError, ValueError):
            raise options["xls_range"][1].error("a range reads B1:H200.", "xls_range") from None
    return model.observed, next(iter(options.words("xls_sheet")), None), region


def sample(model: DynareModel, data: Data) -> Data:
    """The periods of `data` that the file's options select, with those options as defaults."""
    options = model.estimation
    refuse_what_differs(model)
    periods = len(next(iter(data.values())))
    first = options.count("first_obs", 1) - 1
    last = first + options.count("nobs", periods - first)
    if not 0 <= first < last <= periods:
        raise ModelError(
            f"first_obs and nobs ask for periods {first + 1} to {last}, of {periods} in the data."
        )
    logs, centred = options.flag("loglinear"), bool(options.count("prefilter", 0))
    series = {name: values[first:last] for name, values in data.items()}
    if logs and options.flag("logdata"):
        series = {name: np.exp(values) for name, values in series.items()}
    means: dict[str, float] = {}
    if centred:
        steady = steady_state(model)
        if off := [name for name in series if abs(steady[name] - logs) > 1e-8]:
            raise ModelError(f"prefilter removes the mean, but the model gives {off[0]} one.")
        means = {n: np.nanmean(np.log(x[x > 0]) if logs else x).item() for n, x in series.items()}
        series = {n: x / np.exp(means[n]) if logs else x - means[n] for n, x in series.items()}
    filter = FilterOptions(
        _trends(model),
        (1 + first - last) / 2 if centred else first + 1,
        _scales(model, first, last) if options.flag("heteroskedastic_filter") else None,
        _FIRST_VARIANCE if options.count("lik_init", 1) == 2 else None,
        logs,
    )
    noise, presample = tuple(_noise(model).items()), options.count("presample", 0)
    defaults = Defaults(noise, logs, presample, filter, tuple(means.items()))
    return Data(series, data.dates and data.dates[first:last], defaults)


def refuse_what_differs(model: DynareModel) -> None:
    """Raise if the file's likelihood is one that the filter here does not give."""
    options, state = model.estimation, model.file.state
    if options.count("order", 1) != 1:
        raise ModelError("The file asks for a particle filter, which only `jaxdsge run` applies.")
    if CORRELATED_ERRORS in model.flat.measurement.unfollowed:
        raise ModelError("The file correlates measurement errors, but they must be independent.")
    for name in model.observed:
        if (size := state.shocks.stderr.get(name)) and size.number is None:
            raise ModelError(f"Only MATLAB can give the measurement error of {name!r}.")
    for name in ("dsge_var", "endogenous_prior", "partial_information"):
        if options.flag(name):
            raise options[name][1].error(f"the likelihood cannot follow the option {name}.", name)
    for statement in model.file.before_estimation:
        if statement.word in REFUSED_BLOCKS:
            raise statement.whole.error(f"the likelihood cannot follow `{statement.word}`.")
        if statement.word == "heteroskedastic_shocks" and "heteroskedastic_filter" not in options:
            line = statement.whole.place.line
            state.note(f"Without heteroskedastic_filter, the block on line {line} is not applied.")


def _noise(model: DynareModel) -> dict[str, float]:
    """The measurement errors. One that is only estimated has its starting value."""
    rows = [row for row in model.estimated.values() if row.kind == "noise"]
    return {row.names[0]: row.start for row in rows if row.start is not None} | model.noise


def _formulas(model: DynareModel, roots: Sequence[Expr], span: Span) -> _Formulas:
    if any(root.number is None for root in roots):
        raise span.error("a value in this block is not known.")
    calibration = model.flat.calibration
    return _Formulas(tuple(calibration.express(roots, [*calibration.free, *calibration.derived])))


def _trends(model: DynareModel) -> tuple[tuple[str, _Formulas], ...]:
    """`observation_trends`, whose rows read `y (slope);`."""
    state, slopes = model.file.state, {}
    for statement in model.file.before_estimation:
        for span in statement.body if statement.word == "observation_trends" else ():
            name, slope = parse(span, "trend").children
            if state.declared.require(name, span, "endogenous") not in model.observed:
                raise span.error(f"{str(name)!r} has a trend, but is not in varobs.", name)
            slopes[str(name)] = _formulas(model, [state.scalar(slope, span)], span)
    return tuple(slopes.items())


def _scales(model: DynareModel, first: int, last: int) -> _Scales | None:
    """`heteroskedastic_shocks`, whose periods count from the start of the data file.

    As in Dynare, the sample's first period has the stationary variance whatever they say.
    """
    state = model.file.state
    moves: list[Move] = []
    for statement in model.file.before_estimation:
        if statement.word == "heteroskedastic_shocks":
            moves = [] if "overwrite" in parse_command(statement.span)[0] else moves
            moves += state.shocks.paths(statement.body, "exogenous")
    if not moves:
        return None
    span, shocks = moves[0].span, state.declared.named("exogenous")
    if any(x is not ZERO for x in model.flat.calibration.covariance.values()):
        raise span.error("heteroskedastic_shocks needs shocks that are not correlated.")
    spells = tuple(
        (shocks.index(x.name), max(x.first - 1 - first, 1), max(x.last - first, 0), x.multiplies)
        for x in moves
    )
    return _Scales(last - first, spells, _formulas(model, [x.value for x in moves], span))
