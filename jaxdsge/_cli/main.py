"""The entry point: arguments, exit codes, and messages without tracebacks."""

import argparse
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from jaxdsge.kernels import _profile

from .._compile import cache
from .._errors import ModelError, SolveError
from .._progress import working
from .output import first_line

# Each is a module here with HELP, add_arguments(parser) and run(args) -> exit code.
COMMANDS = (
    "solve",
    "run",
    "models",
    "compare",
    "estimate",
    "replicate",
    "bench",
)
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def run() -> NoReturn:
    """The `jaxdsge` program."""
    if sys.argv[1:2] == ["bench"]:  # which times the compilation too
        os.environ[cache.VARIABLE] = "off"
    elif "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # if the user has one
    # Tracing makes many objects and frees few, so collecting often, or at exit, only costs time.
    gc.set_threshold(1_000_000)
    code = main()
    if code == INTERRUPTED:  # an orderly exit would wait for the compiled code that is running
        sys.stdout.flush()
        os._exit(code)
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings(), working(f"jaxdsge {args.command}", log=True):
            warnings.showwarning = _show_warning
            with jax.default_device(_device(args.device)):
                _profile.device_profile()  # refuse an unknown one before any work
                code = args.run(args)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ModelError, _profile.UnknownProfileError) as error:
        return _fail(str(error), BAD_INPUT)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error, BAD_INPUT)
    except SolveError as error:
        return _fail(str(error), FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except Exception as error:
        if os.environ.get("JAXDSGE_TRACEBACK"):
            raise
        return _fail(f"{first_line(error)} (set JAXDSGE_TRACEBACK=1 to see where)", FAILED)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxdsge", description="Solve dynamic general equilibrium models."
    )
    parser.add_argument("--version", action="version", version=_version())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"{__package__}.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP)
        module.add_arguments(command)
        command.add_argument("--device", choices=["cpu", "gpu"], help="where to compute")
        command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    from .. import __version__

    return f"jaxdsge {__version__}"


def _device(kind: str | None) -> jax.Device | None:
    try:
        return None if kind is None else jax.devices(kind)[0]
    except RuntimeError:
        raise ModelError(
            f"JAX finds no {kind.upper() if kind else 'device'}. For CUDA, install jaxdsge[cuda13]."
        ) from None


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: object, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code
