"""From command-line arguments to a model, a method and parameters."""

import argparse
import dataclasses
import importlib
import json
import math
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxdsge
from jaxdsge import models as library

from .._declare.economy import Economy
from .._declare.signature import Problem
from .._errors import ModelError, SolveError, unknown_name
from .._methods.base import Method
from .._methods.perturbation.method import Perturbation


class Loaded(NamedTuple):
    """A model, its name, and the method that its file prefers, if any."""

    name: str
    model: Problem
    method: Method | None


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """MODEL and `--set`."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a name from `jaxdsge models`, a .py file that defines `model`, or a .mod file",
    )
    parser.add_argument(
        "--set",
        action="extend",
        nargs=1,
        default=[],
        metavar="NAME=VALUE",
        help="override a parameter, as in beta=0.98 or weights=[1,2]; may be repeated",
    )


def library_files() -> dict[str, Path]:
    """The library's models by name."""
    files = sorted(Path(library.__file__).parent.glob("*.py"))
    return {path.stem: path for path in files if not path.stem.startswith("_")}


def load_model(spec: str) -> Loaded:
    """The model that MODEL names."""
    path = Path(spec)
    if spec in library_files():
        found = vars(importlib.import_module(f"jaxdsge.models.{spec}"))
    elif path.suffix.lower() not in (".py", ".mod"):
        error = unknown_name(spec, library_files(), "model")
        raise ModelError(f"{error} A file's name must end in .py or .mod.")
    elif not path.is_file():
        raise ModelError(f"There is no file {spec}.")
    elif path.suffix.lower() == ".mod":
        found = {"model": jaxdsge.read_mod(path)}
    else:
        found = _run_file(path)
    model, method = found.get("model"), found.get("method")
    if not isinstance(model, Problem):
        raise ModelError(f"{spec} must define `model` as a jd.Model, jd.Bellman or jd.Economy.")
    if method is not None and not isinstance(method, Method):
        raise ModelError(f"`method` in {spec} must be a method such as jd.Perturbation().")
    return Loaded(path.stem, model, method)


def _run_file(path: Path) -> dict[str, object]:
    """Run a user's file, which may import its neighbours. What it prints goes to stderr."""
    folder, stdout = str(path.resolve().parent), sys.stdout
    sys.path.insert(0, folder)
    sys.stdout = sys.stderr
    try:
        return runpy.run_path(str(path), run_name="jaxdsge_model")
    except SolveError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{where}: {kind}{error}") from None
    finally:
        sys.stdout = stdout
        sys.path.remove(folder)


def read_settings(settings: list[str]) -> dict[str, float]:
    """{parameter: value} from each NAME=VALUE."""
    params = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        try:
            value = json.loads(text) if text.lstrip().startswith("[") else float(text)
            finite = all(map(math.isfinite, jax.tree.leaves(value)))
        except (ValueError, TypeError):
            finite = False
        if not finite:
            raise ModelError(f"--set takes NAME=NUMBER, such as beta=0.98, not {setting!r}.")
        params[name.strip()] = value
    return params


def read_defines(definitions: list[str]) -> dict[str, object]:
    """{macro variable: value} from each NAME=VALUE."""
    from .._files.mod.macros import macro_value

    pairs = (definition.partition("=") for definition in definitions)
    return {name.strip(): macro_value(text or "1") for name, _, text in pairs}


def method_named(name: str) -> type[Method]:
    """The method's class. Case, hyphens and underscores do not matter."""
    from .._methods.catalogue import METHODS

    for known, method in METHODS.items():
        if known.lower() == name.lower().replace("-", "").replace("_", ""):
            return method
    raise unknown_name(name, METHODS, "method")


def _on_the_files_grid(method: Any, loaded: Loaded) -> Method:
    """`method`, with the households' asset grid that the file gave to its own method."""
    grid = getattr(loaded.method, "grid", None)
    if not (grid and isinstance(loaded.model, Economy) and hasattr(method, "grid")):
        return method
    own = {name: x for name, x in grid.items() if name in loaded.model.flat.household.shapes}
    return dataclasses.replace(method, grid=own) if own else method


def choose_method(loaded: Loaded, name: str | None = None, order: int | None = None) -> Method:
    """The method asked for; else the file's own; else perturbation, or the first that applies."""
    method = loaded.method
    wanted = method_named(name) if name else Perturbation if order is not None else None
    if wanted is not None and not isinstance(method, wanted):
        method = _on_the_files_grid(wanted(), loaded)
    if method is None:
        method = Perturbation()
        if method._objection(loaded.model) is not None:
            from .._methods.catalogue import applicable_methods

            method = next(iter(applicable_methods(loaded.model)), method)
    if order is None:
        return method
    if not isinstance(method, Perturbation):
        raise ModelError(f"--order applies to perturbation, not to {type(method).__name__}.")
    return dataclasses.replace(method, order=order)
