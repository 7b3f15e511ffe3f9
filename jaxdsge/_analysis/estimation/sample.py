"""Draws from the posterior of a model's parameters."""

import contextlib
import os
import time
from collections.abc import Collection, Mapping
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile import compiled
from ..._declare.signature import Problem
from ..._errors import ModelError, Status, check_known, listing, warn
from ..._methods.base import Method
from ..._options import check_choice, check_count, refuse_too_large
from ..._progress import (
    is_interrupted,
    note_progress,
    out_of_time,
    time_limit_error,
    without_time_limit,
    working,
)
from ..._pytree import narrow, replace
from ..._solution.simulate import check_key
from ..._solution.values import Values
from ..._storage import npz
from ..._types import ByName
from .criteria import Likelihood, Objective
from .likelihood import density
from .log_posterior import posterior_objective
from .mcmc import Chains, default_warmup
from .observations import Filter
from .particle_filter import NO_GRADIENT, ParticleFilter
from .posterior import Posterior
from .priors import Prior
from .smc import Particles
from .start import refuse_traced
from .unknowns import Box, Priors, Unknowns, read_unknowns

__all__ = ["sample"]

_MIXED = 1.05  # the largest R-hat of chains that have mixed
_LEAST_DRAWS = 4  # R-hat splits each chain in two
_CHECKPOINT_SECONDS, _FORMAT = 30.0, "jaxdsge sample 1"
_SAME_DENSITY = 1e-9  # relative: another device or version of JAX rounds otherwise


def sample(
    model: Problem,
    data: ByName,
    priors: Priors,
    *,
    key: Array,
    draws: int = 1000,
    chains: int = 4,
    sampler: str = "nuts",
    warmup: int | None = None,
    method: Method | None = None,
    params: ByName | None = None,
    noise: ByName | None = None,
    log: Collection[str] | bool | None = None,
    presample: int | None = None,
    free: Mapping[str, tuple[float | None, float | None]] | None = None,
    throw: bool = True,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    filter: Filter | None = None,
) -> Posterior:
    """Draw from `log_posterior`, by BlackJAX. Call it outside `jit`.

    The result has `draws`, their `mean`, `std`, `quantile` and `interval`, `rhat`, `ess`,
    `log_marginal` and `map`. Chains that have not mixed give a warning and `ok == False`.

    Args:
        key: a JAX random key.
        draws: of each chain, after its warm-up. For "smc", the particles of each run.
        chains: how many run side by side. They start near the mode.
        sampler: "nuts", "metropolis" (a random walk), or "smc" (sequential Monte Carlo), which
            starts from the priors, and so can find several modes.
        warmup: the steps that tune a chain. By default 300 for "nuts", and for "metropolis" 1,000
            and 100 more for each parameter.
        method, params, noise, log, presample: as for `estimate`.
        free: {name: (low, high)}, bounds that cut off a prior without rescaling it.
        throw: whether the time limit raises, or leaves the draws so far with `ok == False`.
        checkpoint: a file that keeps the run, every half minute and at its end. If it exists, the
            run resumes from it, with the same draws as if it had never stopped.
        progress, time_limit: as for `solve`.
        filter: as for `log_likelihood`. With a `ParticleFilter`, "metropolis" starts from `params`,
            and "nuts" is refused.
    """
    refuse_traced("sample", data, params, noise, key)
    if check_key(key) is None:
        raise ModelError("`sample` needs a `key`, such as jax.random.key(0).")
    check_choice("sampler", sampler, ("nuts", "metropolis", "smc"))
    if sampler == "nuts" and isinstance(filter, ParticleFilter):
        raise ModelError(NO_GRADIENT)
    check_count("draws", draws, _LEAST_DRAWS)
    check_count("chains", chains)
    if warmup is not None:
        check_count("warmup", warmup, 0)
        if sampler == "smc":
            raise ModelError('"smc" has no `warmup`: it tunes itself at each stage.')
    with working(f"Sampling by {sampler}", progress, time_limit):
        arguments = method, params, noise, log, presample, filter
        objective, starts = posterior_objective(model, data, priors, *arguments)
        check_known(free or (), starts, "parameter with a prior in `free`:")
        bounds = dict.fromkeys(starts) | dict(free or {})
        unknowns = read_unknowns(bounds, starts, dict(objective.priors), objective.start.params)
        objective = replace(objective, bounds=Box(unknowns.low, unknowns.high))
        size = objective.layout.size
        warmup = default_warmup(sampler, size) if warmup is None else warmup
        numbers = int(chains) * (int(draws) + int(warmup)) * (size + 4)
        refuse_too_large(f"A sample of {chains:,} × {draws:,}", 64 * numbers, "Take fewer draws.")
        run: Chains | Particles
        if sampler == "smc":
            run, length = Particles(objective, key, chains, draws), {"draws": int(draws)}
        else:
            run = Chains(objective, sampler, key, chains, warmup, draws)
            length = {"warmup": int(warmup)}
        options = {"sampler": sampler, "chains": int(chains), **length}
        path = None if checkpoint is None else Path(checkpoint).expanduser()
        _carry_out(run, unknowns, path, options)
        if is_interrupted() and throw:
            resumed = f"The same call will carry on from {path}."
            kept = "Raise `time_limit`, or pass throw=False to keep the draws so far."
            raise time_limit_error(resumed if path else kept)
        posterior = _summarise(run, is_interrupted())
    if posterior.status == Status.NOT_CONVERGED:
        worst = {name: x for name, x in posterior.rhat._columns().items() if not x <= _MIXED}
        warn(
            f"The chains have not mixed: R-hat should be below {_MIXED}, but is "
            f"{listing((f'{x:.3g} for {name}' for name, x in worst.items()), 8)}. Take more "
            '`draws`, or if the posterior may have several modes, use sampler="smc".'
        )
    return posterior


def _carry_out(
    run: Chains | Particles, unknowns: Unknowns, path: Path | None, options: Mapping[str, object]
) -> None:
    """Advance `run` to its end or to the time limit. With a checkpoint, each call gains a step."""
    header = _header(run, unknowns, options) if path else {}
    if path and path.exists():
        run.resume(_read_checkpoint(path, header))
    else:
        with without_time_limit() if path else contextlib.nullcontext():
            run.begin(unknowns)
    written = -np.inf
    while not (run.finished or is_interrupted()):
        run.advance()
        note_progress(run.progress)
        ends = run.finished or out_of_time()
        if path and (ends or time.monotonic() - written > _CHECKPOINT_SECONDS):
            npz.write(path, header, run.arrays)
            written = time.monotonic()


def _header(
    run: Chains | Particles, unknowns: Unknowns, options: Mapping[str, object]
) -> npz.Header:
    """What tells this run from another: its options, and the log posterior at its start."""
    objective = run.objective
    loss, starts = narrow(Likelihood, objective.loss), unknowns.layout.unpack(unknowns.start)
    priors = [
        [name, repr(prior) if isinstance(prior, Prior) else f"{np.sum(prior(starts[name])):.9g}"]
        for name, prior in objective.priors
    ]
    described = {
        "key": np.asarray(jax.random.key_data(run.key)).tolist(),
        "priors": priors,
        "free": [unknowns.low.tolist(), unknowns.high.tolist()],
    }
    at_start = float(density(objective.start, loss.seen, loss.diffuse))
    return {"format": _FORMAT, "options": {**options, **described}, "density": at_start}


def _read_checkpoint(path: Path, header: npz.Header) -> dict[str, np.ndarray]:
    """Its arrays, if they are of the run that has this `header`."""
    stored, arrays = npz.read(path, _FORMAT)
    options, at_start = stored.get("options"), stored.get("density")
    if not (isinstance(options, dict) and isinstance(at_start, float)):
        raise ModelError(f"{path} is damaged, or was not written by jd.sample.")
    differing = [f"`{name}`" for name, x in header["options"].items() if options.get(name) != x]
    if differing or not np.isclose(at_start, header["density"], _SAME_DENSITY, 0):
        what = differing[0] if differing else "the model, its parameters or the data"
        raise ModelError(
            f"{path} holds another sample: {what} differs. Name another file, or delete it."
        )
    return arrays


@compiled
def _in_own_units(bounds: Box, v: Array) -> tuple[Array, Array, Array, Array]:
    """The draws x, the log of dx/dv, and each parameter's R-hat and effective draws."""
    x = bounds.values(v)
    rhat = ess = jnp.full(v.shape[2], jnp.nan)
    if v.shape[1] >= _LEAST_DRAWS:
        rhat, ess = (f(v).reshape(-1) for f in (blackjax.rhat, blackjax.ess_bulk))
    return x, jnp.log(bounds.slopes(x)).sum(axis=2), rhat, ess


def _summarise(run: Chains | Particles, interrupted: bool) -> Posterior:
    objective: Objective = run.objective
    v, log_density, marginal, stats = run.results()
    x, stretch, rhat, ess = jax.device_get(_in_own_units(objective.bounds, jnp.asarray(v)))
    status = Status.OK if (rhat <= _MIXED).all() else Status.NOT_CONVERGED
    return Posterior(
        draws=Values(objective.layout.unpack(x), axes=("chain", "draw")),
        log_posterior=log_density - stretch,
        rhat=Values(objective.layout.unpack(rhat)),
        ess=Values(objective.layout.unpack(ess)),
        log_marginal=marginal,
        status=np.int32(Status.TIME_LIMIT if interrupted else status),
        stats=stats,
        _objective=objective,
    )
