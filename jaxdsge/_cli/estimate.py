"""`jaxdsge estimate`."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxdsge as jd

from .._errors import ModelError
from .._methods.base import Method
from .._pytree import narrow
from . import load, output

if TYPE_CHECKING:  # every command imports this module, so it loads no estimation
    from .._analysis.data.series import Data
    from .._analysis.estimation.fit import Fit

HELP = "estimate a model's parameters from a data file, by maximum likelihood or posterior mode"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    load.add_model_arguments(parser)
    parser.add_argument("data", metavar="DATA", type=Path, help="a CSV, TSV, xlsx, .mat or .m file")
    for flag, form, text in [
        ("--free", "NAME[=LOW,HIGH]", "a parameter to estimate, as in rho=0,1 or sigma=0,inf"),
        ("--prior", "NAME=FAMILY,MEAN,STD", "a prior, as in rho=beta,0.8,0.1; it frees NAME"),
        ("--noise", "NAME=STD", "a series' measurement error; --free noise.NAME estimates it"),
        ("--observe", "NAME[=COLUMN]", "a variable to observe; by default, every column"),
    ]:
        parser.add_argument(flag, action="extend", nargs="+", default=[], metavar=form, help=text)
    parser.add_argument("--log", action="store_true", help="take logs of the data")
    parser.add_argument("--method", metavar="NAME", help="perturbation or sequence-space")
    parser.add_argument("--starts", type=int, default=1, metavar="N", help="searches to run")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the random starts")
    parser.add_argument("--max-iterations", type=int, default=1000, metavar="N")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    parser.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="whether 01/04/2001 is in April"
    )
    output.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output.check_folder(args.out)
    options = _read_options(args)
    if Path(args.model).suffix.lower() == ".mod":
        loaded, data, options, searches = _follow_file(args, options)
    else:
        loaded, searches = load.load_model(args.model), True
        data = _read_data(args, ())
    if not options["free"]:
        raise ModelError("Name the parameters to estimate, as in --free rho=0,1.")
    method = _method(loaded, args.method)
    if searches:
        search = {"starts": args.starts, "seed": args.seed, "max_iterations": args.max_iterations}
        fit = jd.estimate(loaded.model, data, method=method, **options, **search)
    else:
        from .._files.mod.estimation_plan import fit_at_the_start
        from .._files.mod.model import DynareModel

        fit = fit_at_the_start(narrow(DynareModel, loaded.model), data, method, options)
    report = fit_data(loaded.name, fit, data)
    if args.out is not None:
        output.write_files(args.out, _files(fit, data, options["log"], report))
    kind = "by posterior mode" if options["priors"] else "by maximum likelihood"
    kind = kind if searches else "at its starting values (mode_compute=0)"
    title = f"{loaded.name}, {kind} on {', '.join(data)}: {extent(data)}"
    print(output.to_json(report) if args.json else f"{title}\n\n{fit}")
    return 0


def extent(data: Data) -> str:
    """The number of periods, and any first and last date."""
    span = f", {data.dates[0]} to {data.dates[-1]}" if data.dates else ""
    return f"{len(next(iter(data.values())))} periods{span}"


def fit_data(name: str, fit: Fit, data: Data) -> dict[str, object]:
    """What `--json` prints."""
    periods = len(next(iter(data.values())))
    report = {"model": name, "observed": list(data), "periods": periods, "ok": fit.ok}
    report |= {key: getattr(fit, key) for key in ("estimates", "std_errors", "params", "noise")}
    return report | fit._figures() | {"covariance": fit.covariance, "stats": fit.stats}


def _read_data(
    args: argparse.Namespace, observed: tuple[str, ...], sheet: str | None = None
) -> Data:
    """The observed columns, under the names of their variables."""
    pairs = [entry.partition("=") for entry in args.observe or observed]
    columns = {name: column or name for name, _, column in pairs}
    data = jd.read_data(
        args.data,
        columns=list(columns.values()) or None,
        sheet=args.sheet or sheet,
        decimal=args.decimal,
        day_first=args.day_first,
    )
    return type(data)({name: data[x] for name, x in columns.items()} or data, data.dates)


def _read_options(args: argparse.Namespace) -> dict[str, Any]:
    free, priors, noise = {}, {}, {}
    for entry in args.prior:
        name, (family, *moments) = _split(entry)
        priors[name] = jd.Prior(family.replace("-", "_"), *_numbers(moments, 2, "--prior", entry))
    for entry in args.free:
        name, bounds = _split(entry)
        bounds = [text or end for text, end in zip(bounds, ("-inf", "inf", ""), strict=False)]
        free[name] = _numbers(bounds, 2, "--free", entry) if "=" in entry else None
    for entry in args.noise:
        name, size = _split(entry)
        noise[name] = _numbers(size, 1, "--noise", entry)[0]
    options = {"free": dict.fromkeys(priors) | free, "priors": priors, "noise": noise}
    return options | {"params": load.read_settings(args.set), "log": args.log}


def _split(entry: str) -> tuple[str, list[str]]:
    name, _, rest = entry.partition("=")
    return name.strip(), [part.strip() for part in re.split("[,:]", rest.strip("()[] "))]


def _numbers(texts: list[str], count: int, flag: str, entry: str) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, texts))
    except ValueError:
        numbers = ()
    if len(numbers) != count or any(map(math.isnan, numbers)):
        example = {"--free": "rho=0,1", "--prior": "rho=beta,0.8,0.1", "--noise": "y=0.001"}[flag]
        raise ModelError(f"{flag} takes entries such as {example}, not {entry!r}.")
    return numbers


def _follow_file(
    args: argparse.Namespace, options: dict[str, Any]
) -> tuple[load.Loaded, Data, dict[str, Any], bool]:
    """Apply a .mod file's own plan. Parameters named on the command line replace its list.

    The last result is whether to search.
    """
    from .._files.mod import estimation_plan as file, observed
    from .._files.mod.model import read_for
    from .._files.mod.tasks import ESTIMATE

    path = Path(args.model)
    model = read_for(ESTIMATE, path, {}, options["params"])
    file.check_plan(model, done=["smoother"] if args.out else [])
    own = model.estimation.words("datafile")[:1] in ([args.data.stem], [args.data.name])
    sheets = model.estimation.words("xls_sheet") if own and args.data.suffix == ".xlsx" else []
    data = observed.sample(model, _read_data(args, model.observed, *sheets[:1]))
    likelihood = {"log": data.defaults.log, "presample": data.defaults.presample}
    plan = {"noise": model.noise} if options["free"] else file.free_parameters(model)
    plan["noise"] = {name: size for name, size in plan["noise"].items() if name in data}
    searches = bool(options["free"]) or file.searches(model)
    merged = {key: given | options[key] for key, given in plan.items()}
    options = options | merged | likelihood | {"log": options["log"] or likelihood["log"]}
    return load.Loaded(path.stem, model, None), data, options, searches


def _method(loaded: load.Loaded, name: str | None) -> Method:
    """The method asked for, or the linear one that suits the model, on the file's own grid."""
    if name is not None:
        return load.choose_method(loaded, name)
    if not isinstance(loaded.model, jd.Economy):
        return jd.Perturbation()
    if isinstance(loaded.method, jd.SequenceSpace):
        return loaded.method
    return jd.SequenceSpace(grid=getattr(loaded.method, "grid", None))


def _files(fit: Fit, data: Data, log: bool, report: dict[str, object]) -> dict[str, bytes]:
    smoothed = jd.smooth(fit.solution, data, fit.noise, log=log)
    files = {
        "fit.json": output.to_json(report).encode(),
        "estimates.csv": output.to_csv(fit.to_frame()),
        "estimates.png": output.to_png(fit.plot()),
    }
    for name, paths in {"smoothed": smoothed, "shocks": smoothed.shocks}.items():
        if paths:
            frame = paths.to_frame()
            frame = frame.set_axis(data.dates).rename_axis("date") if data.dates else frame
            files[f"{name}.csv"] = output.to_csv(frame)
            files[f"{name}.png"] = output.to_png(paths.plot(list(paths)[:24]))
    return files
