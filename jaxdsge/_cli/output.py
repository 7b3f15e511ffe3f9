"""JSON, CSV and figures, written whole or not at all."""

import argparse
import io
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import ModelError
from .._writing import write_files as write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def add_arguments(
    parser: argparse.ArgumentParser, written: str = "also write CSV files and plots"
) -> None:
    """`--json`, and `--out`, whose help says what is `written`."""
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--out", type=Path, metavar="DIR", help=written)


def first_line(error: Exception) -> str:
    """An unexpected `error` in one line."""
    return f"{type(error).__name__}: {error}".splitlines()[0]


def to_json(value: object) -> str:
    """Strict JSON: arrays become lists, and NaN or infinity null."""

    def plain(x: object) -> object:
        if isinstance(x, Mapping):
            return {str(name): plain(item) for name, item in x.items()}
        if hasattr(x, "dtype"):
            x = np.asarray(x).tolist()
        if isinstance(x, list | tuple):
            return [plain(item) for item in x]
        return None if isinstance(x, float) and not math.isfinite(x) else x

    return json.dumps(plain(value), indent=2, allow_nan=False)


def to_csv(frame: "DataFrame") -> bytes:
    """A DataFrame as CSV. A name that a spreadsheet would run as a formula gets a leading quote."""

    def as_text(label: object) -> object:
        risky = isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{label}" if risky else label

    return frame.map(as_text).rename(index=as_text, columns=as_text).to_csv().encode()


def to_png(figure: "Figure") -> bytes:
    """A matplotlib figure as PNG. Closes the figure."""
    from matplotlib import pyplot

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    pyplot.close(figure)
    return image.getvalue()


def check_folder(folder: Path | None) -> None:
    """Before any work, refuse an `--out` that cannot be a folder. Figures then need no display."""
    if folder is None:
        return
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ModelError(f"Cannot write to {folder}: {existing} is not a writable folder.")
    os.environ.setdefault("MPLBACKEND", "Agg")


def file_names(names: list[str]) -> list[str]:
    """A distinct, safe piece of a file name for each of a user's names."""
    safe = ["".join(c if c.isalnum() or c in "_-" else "_" for c in name)[:60] for name in names]
    lowered = [name.lower() for name in safe]
    return [
        name if lowered.count(name.lower()) == 1 else f"{name}_{i}" for i, name in enumerate(safe)
    ]
