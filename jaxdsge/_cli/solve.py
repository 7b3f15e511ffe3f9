"""`jaxdsge solve`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import ModelError
from .._methods.solve import solve
from . import load, output
from .report import _BURN_IN, _SAMPLES, Report

if TYPE_CHECKING:
    from .dynare import PathReport

HELP = "solve a model, and print its steady state, decision rule and moments"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    load.add_model_arguments(parser)
    parser.add_argument("--method", metavar="NAME", help="such as perturbation or value-iteration")
    parser.add_argument("--order", type=int, metavar="N", help="the order of a perturbation")
    parser.add_argument(
        "--hp", type=float, metavar="N", help="the filter's smoothing: 1600 by default, 0 for none"
    )
    parser.add_argument(
        "--sample",
        type=int,
        metavar="PERIODS",
        help=f"average the moments over {_SAMPLES} samples of this length, after {_BURN_IN} more",
    )
    parser.add_argument(
        "--define",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="override a macro variable of a .mod file; may be repeated",
    )
    output.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    output.check_folder(args.out)
    params = load.read_settings(args.set)
    report: Report | PathReport
    if Path(args.model).suffix.lower() == ".mod":
        from . import dynare

        report = dynare.report(args, params)
    elif args.define:
        raise ModelError("--define applies to .mod files. For a parameter, use --set.")
    else:
        loaded = load.load_model(args.model)
        solution = solve(loaded.model, load.choose_method(loaded, args.method, args.order), params)
        report = Report(loaded.name, solution, 1600.0 if args.hp is None else args.hp, args.sample)
    if args.out is not None:
        output.write_files(args.out, report.files())
    print(output.to_json(report.data()) if args.json else report.text())
    return 0
