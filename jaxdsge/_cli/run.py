"""`jaxdsge run`."""

import argparse
from pathlib import Path

from .._errors import ModelError
from . import load, output

HELP = "carry out every command of a Dynare file, in order"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="FILE", type=Path, help="a .mod file")
    for flag, text in {
        "--set": "keep a parameter at this value, whatever the file assigns",
        "--define": "override a macro variable",
    }.items():
        parser.add_argument(flag, action="append", default=[], metavar="NAME=VALUE", help=text)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of simulations and draws")
    parser.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="keep posterior draws here, and resume them"
    )
    output.add_arguments(parser, "also write an HTML report, JSON and CSV files")


def run(args: argparse.Namespace) -> int:
    from .commands.runner import run_file

    if args.model.suffix.lower() != ".mod":
        raise ModelError(f"`jaxdsge run` takes a .mod file. For {args.model}, see `jaxdsge solve`.")
    if not 0 <= args.seed < 2**32:
        raise ModelError(f"--seed must be from 0 to 2^32 - 1, not {args.seed}.")
    output.check_folder(args.out)
    output.check_folder(args.checkpoint)
    return run_file(args, load.read_defines(args.define), load.read_settings(args.set))
