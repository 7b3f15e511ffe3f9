"""`jaxdsge replicate`."""

import argparse
import contextlib
import textwrap
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from functools import partial
from html import escape
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import ModelError, SolveError, warn
from .._options import check_count
from .._progress import note_progress
from .._solution import tables
from . import output, page, workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._published.catalogue import Outcome

HELP = "recompute published results, and compare"
_HEADER = ("result", "published", "ours", "tolerance", "verdict")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help='a name from --list, or a source such as "Ritter"'
    )
    parser.add_argument("--list", action="store_true", help="list the replications, and run none")
    parser.add_argument("--quick", action="store_true", help="use smaller sizes")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use (2 on a CPU)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write DIR/replication.html")


def run(args: argparse.Namespace) -> int:
    from .._published import catalogue

    output.check_folder(args.out)
    chosen = catalogue.replications(args.name)
    if args.list:
        width = max(map(len, chosen))
        print("\n".join(f"{name:{width}}  {found.source}" for name, found in chosen.items()))
        return 0
    jobs = workers.usual_jobs() if args.jobs is None else args.jobs
    check_count("--jobs", jobs)
    # A group shares compiled code, so it stays in one process.
    groups = {group: list(names) for group, names in groupby(chosen, lambda n: n.split(".")[0])}
    jobs = min(jobs, len(groups))
    batches = list(groups.values()) if jobs > 1 else [[name] for name in chosen]
    outcomes: list[Outcome] = []
    results = workers.in_order([partial(_run, names, args.quick) for names in batches], jobs)
    with contextlib.closing(results):
        for names in batches:
            note_progress(f"{names[0]} ({len(outcomes) + 1} of {len(chosen)})")
            outcomes += (batch := next(results))
            print(*map(_text, batch), sep="\n\n", end="\n\n", flush=True)
    summary = _summary(outcomes, args.quick)
    print(summary)
    if args.out is not None:
        content = _page(summary, outcomes, _figures(groups, jobs))
        output.write_files(args.out, {"replication.html": content.encode()})
    return 0 if all(outcome.holds for outcome in outcomes) else 1


def _run(names: list[str], quick: bool) -> list["Outcome"]:
    from .._published import catalogue

    return [catalogue.run(name, catalogue.replications(name)[name], quick) for name in names]


def _text(outcome: "Outcome") -> str:
    title = f"{outcome.source} [{outcome.name}, {outcome.seconds:.0f} s]"
    rows = [check.cells() for check in outcome.checks]
    notes = [note for note in dict.fromkeys(check.note for check in outcome.checks) if note]
    notes += [f"FAILS: {outcome.error}"] if outcome.error else []
    wrapped = (textwrap.fill(note, 100, subsequent_indent="  ") for note in notes)
    return "\n".join([tables.table(_HEADER, rows, title, most_rows=None), *wrapped])


def _summary(outcomes: list["Outcome"], quick: bool) -> str:
    counts = Counter(check.verdict for outcome in outcomes for check in outcome.checks)
    failed = ", ".join(outcome.name for outcome in outcomes if not outcome.holds)
    stopped = sum(outcome.error is not None for outcome in outcomes)
    return (
        f"Of {counts.total()} results{' at quick sizes' * quick}, {counts['agrees']} agree, "
        f"{counts['unexplained']} are unexplained, {counts['differs']} differ for a known reason, "
        f"and {counts['FAILS']} fail."
        + (f" Replications that stopped early: {stopped}." if stopped else "")
        + (f" See {failed}." if failed else "")
    )


def _figures(groups: Container[str], jobs: int) -> dict[str, bytes]:
    from .._published.figures import FIGURES

    note_progress("figures")
    wanted = [draw for group, draw in FIGURES.items() if group in groups]
    images = workers.in_order([partial(_image, draw) for draw in wanted], jobs)
    return {str(draw.__doc__): png for draw, png in zip(wanted, images, strict=True) if png}


def _image(draw: Callable[[], "Figure"]) -> bytes | None:
    try:
        return output.to_png(draw())
    except (SolveError, ModelError) as error:  # the tables are still worth a page
        warn(f"The page lacks the figure {draw.__name__}: {error}")
        return None


def _page(summary: str, outcomes: list["Outcome"], figures: Mapping[str, bytes]) -> str:
    """`outcomes` as tables, after `figures`, which is {caption: PNG}."""
    links = (
        f'<li><a href="#{escape(x.name)}">{escape(x.source)}</a>{"" if x.holds else ": FAILS"}'
        for x in outcomes
    )
    body = [
        f"<p>{escape(summary)}</p><details><summary>Sources</summary><nav><ul>",
        *links,
        "</ul></nav></details>",
        *(page.figure(caption, image) for caption, image in figures.items()),
        *map(_section, outcomes),
    ]
    return page.document("jaxdsge replication report", body)


def _section(outcome: "Outcome") -> str:
    rows = [f"<tr>{_cells('th', _HEADER)}</tr>"]
    for check, following in zip(outcome.checks, [*outcome.checks[1:], None], strict=False):
        rows.append(f'<tr class="{check.verdict}">{_cells("td", check.cells())}</tr>')
        if check.note and check.note != getattr(following, "note", None):
            note = f'<td colspan="5">{escape(check.note)}</td>'
            rows.append(f'<tr class="{check.verdict}">{note}</tr>')
    error = f'<p class="FAILS">Stopped: {escape(outcome.error)}</p>' if outcome.error else ""
    title = f'<h2 id="{escape(outcome.name)}">{escape(outcome.source)}</h2>'
    return f"<section>{title}<table>{''.join(rows)}</table>{error}</section>"


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
