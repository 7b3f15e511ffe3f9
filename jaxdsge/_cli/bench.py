"""`jaxdsge bench`."""

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdsge.kernels import _profile

from .._errors import ModelError, check_known
from .._progress import note_progress
from .._solution import plots, tables
from . import output
from .timing import measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .workloads import Workload

HELP = "time the main kinds of work at growing sizes, on the CPU and on a GPU"
Row = dict[str, Any]
_FOLDER = Path("jaxdsge-bench")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "work",
        nargs="*",
        metavar="WORK",
        help="what to time, or with --check what to compare; by default all",
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--quick", action="store_true", help="only the smallest size")
    kind.add_argument(
        "--check",
        action="store_true",
        help="instead of timing, compare every method's answer on a GPU with that on the CPU",
    )
    written = f"where to write bench.json and bench.png (default: {_FOLDER}), or check.json"
    output.add_arguments(parser, written)


def run(args: argparse.Namespace) -> int:
    return _check(args) if args.check else _bench(args)


def _check(args: argparse.Namespace) -> int:
    from . import agreement

    check_known(args.work, agreement.CHECKS, "check")
    output.check_folder(args.out)
    devices = backends(None)
    if "cpu" not in devices:
        raise ModelError("The check needs the CPU too. Add it to JAX_PLATFORMS, or unset that.")
    cpu, gpu = devices["cpu"], None if args.device == "cpu" else devices.get("gpu")
    sides = agreement.Side(cpu, "cpu"), agreement.Side(gpu or cpu, "gpu")
    verdicts = [
        agreement.compare(name, sides) for name in dict.fromkeys(args.work or agreement.CHECKS)
    ]
    facts = {"jax": jax.__version__, "accelerator": gpu and gpu.device_kind}
    data = output.to_json(facts | {"rows": [verdict._asdict() for verdict in verdicts]})
    if args.out:
        output.write_files(args.out, {"check.json": data.encode()})
    wrong = [verdict for verdict in verdicts if not verdict.agree]
    lines = [
        [v.check, f"{v.difference:.2g}", f"{v.tolerance:.2g}", "agree" if v.agree else "DIFFER"]
        for v in verdicts
    ]
    compared = (
        f"This compared the {gpu.device_kind} with the CPU."
        if gpu
        else (
            f"{'You chose the CPU' if args.device else 'JAX finds no GPU'}, so no GPU was checked. "
            "This compared the GPU's algorithms with the CPU's, both on the CPU."
        )
    )
    text = [
        tables.table(["check", "difference", "tolerance", "answers"], lines),
        "",
        *(f"{verdict.check}: {verdict.error}" for verdict in wrong if verdict.error),
        f"{len(verdicts) - len(wrong)} of {len(verdicts)} agree. {compared}",
    ]
    print(data if args.json else "\n".join(text))
    return 1 if wrong else 0


def _bench(args: argparse.Namespace) -> int:
    from .workloads import WORKLOADS

    args.out = args.out or _FOLDER
    check_known(args.work, WORKLOADS, "work")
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


def backends(only: str | None) -> dict[str, jax.Device]:
    """The first device of each backend that JAX finds."""
    found = {}
    for backend in [only] if only else ["cpu", "gpu"]:
        with contextlib.suppress(RuntimeError):
            found[backend] = jax.devices(backend)[0]
    return found


def _time(name: str, workload: "Workload", size: int, devices: dict[str, jax.Device]) -> Row:
    """One size on every backend. With a single backend, `agree` is None.

    In a comparison each backend runs its own algorithms, whichever the user selected.
    """
    from .agreement import relative_difference

    row: Row = {"work": name, "size": size, "unit": workload.unit, "agree": None}
    answers = []
    for backend, device in devices.items():
        note_progress(f"{name}, {size:,} {workload.unit} on the {backend.upper()}")
        profile = backend if len(devices) > 1 else _profile.device_profile().name
        with jax.default_device(device), _profile.use_profile(profile):
            timing = measure(workload.prepare(size), seconds=0.5)
        row[backend] = {"seconds": timing.warm, "compile": timing.compiling}
        row[backend]["profile"] = profile
        answers.append(np.asarray(timing.result))
    if len(answers) > 1:
        row["difference"] = relative_difference(*answers)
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


def _plot(rows: list[Row], backends: list[str]) -> "Figure":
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
