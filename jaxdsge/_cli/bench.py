"""`jaxdsge bench`."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import unknown_name
from .._progress import note_progress
from .._solution import plots, tables
from . import output
from .timing import measure

HELP = "time the main kinds of work at growing sizes, on the CPU and on a GPU"
Row = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "work",
        nargs="*",
        metavar="WORK",
        help="value-iteration, pea, monte-carlo, batched-solves or households; by default all",
    )
    parser.add_argument("--quick", action="store_true", help="only the smallest size")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("jaxdsge-bench"),
        metavar="DIR",
        help="where to write bench.json and bench.png (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from .workloads import WORKLOADS

    for name in args.work:
        if name not in WORKLOADS:
            raise unknown_name(name, WORKLOADS, "work")
    output.check_folder(args.out)
    devices = backends(args.device)
    rows = [
        _time(name, WORKLOADS[name], size, devices)
        for name in dict.fromkeys(args.work or WORKLOADS)
        for size in WORKLOADS[name].sizes[: 1 if args.quick else None]
    ]
    kinds = {backend: device.device_kind for backend, device in devices.items()}
    data = output.to_json({"jax": jax.__version__, "devices": kinds, "rows": rows})
    files = {"bench.json": data.encode(), "bench.png": output.to_png(_plot(rows, list(devices)))}
    output.write_files(args.out, files)
    print(data if args.json else _text(rows, list(devices), args))
    return 1 if any(row["agree"] is False for row in rows) else 0


def backends(only: str | None) -> dict[str, Any]:
    """The first device of each backend that JAX finds."""
    found = {}
    for backend in [only] if only else ["cpu", "gpu"]:
        with contextlib.suppress(RuntimeError):
            found[backend] = jax.devices(backend)[0]
    return found


def _time(name: str, workload: Any, size: int, devices: dict[str, Any]) -> Row:
    """One size on every backend. With a single backend, `agree` is None."""
    row: Row = {"work": name, "size": size, "unit": workload.unit, "agree": None}
    answers = []
    for backend, device in devices.items():
        note_progress(f"{name}, {size:,} {workload.unit} on the {backend.upper()}")
        with jax.default_device(device):
            timing = measure(workload.prepare(size), seconds=0.5)
        row[backend] = {"seconds": timing.warm, "compile": max(timing.first - timing.warm, 0.0)}
        answers.append(np.asarray(timing.result))
    if len(answers) > 1:
        row["difference"] = np.abs(answers[1] - answers[0]).max() / np.abs(answers[0]).max()
        row["agree"] = bool(row["difference"] <= workload.tolerance)
    return row


def _text(rows: list[Row], backends: list[str], args: argparse.Namespace) -> str:
    both = len(backends) > 1
    header = ["work", "size", *(f"{b.upper()} {x}" for b in backends for x in ("s", "compile s"))]
    lines = []
    for row in rows:
        times = [f"{row[b][x]:.3g}" for b in backends for x in ("seconds", "compile")]
        lines.append([row["work"], f"{row['size']:,} {row['unit']}", *times])
        if both:
            verdict = "agree" if row["agree"] else f"DIFFER by {row['difference']:.2g}"
            lines[-1] += [f"{row['cpu']['seconds'] / row['gpu']['seconds']:.3g}", verdict]
    table = tables.table(header + ["CPU / GPU", "answers"] * both, lines)
    alone = "" if both or args.device else "JAX finds no GPU, so there is only the CPU column. "
    return f"{table}\n\n{alone}Wrote bench.json and bench.png to {args.out}."


def _plot(rows: list[Row], backends: list[str]) -> Any:
    names = list(dict.fromkeys(row["work"] for row in rows))
    figure, axes = plots.panels(names)
    for name, panel in zip(names, axes, strict=True):
        own = [row for row in rows if row["work"] == name]
        for backend in backends:
            seconds = [row[backend]["seconds"] for row in own]
            panel.loglog([row["size"] for row in own], seconds, "o-", label=backend.upper())
        panel.set(xlabel=own[0]["unit"], ylabel="seconds, warm")
    axes[0].legend(frameon=False)
    return figure
