"""HTML pages that need no other file, and the replication report as one."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .._published.catalogue import Outcome

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 62em; padding: 0 1em;
       color: #1c1c1c; background: #fff }
h2 { font-size: 1.1em; margin: 2em 0 .4em }
section { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .2em .6em; text-align: right; border-bottom: 1px solid #e2e2e2 }
th:first-child, td:first-child { text-align: left; width: 40% }
tr.differs { background: #fff6dc } tr.unexplained { background: #ffe8cc }
tr.FAILS, p.FAILS { background: #ffdcdc; font-weight: 600 }
td[colspan]:first-child { padding-left: 2em; color: #555 }
table.numbers { width: auto; margin: .4em 0 1.2em } .numbers th:first-child { width: auto }
figure { margin: 2em 0 } img { max-width: 100% } nav li { margin: .1em 0 }
"""
HEADER = ("result", "published", "ours", "tolerance", "verdict")


def report_page(summary: str, outcomes: list["Outcome"], figures: Mapping[str, bytes]) -> str:
    """`outcomes` as tables, after `figures`, which is {caption: PNG}."""
    links = (
        f'<li><a href="#{escape(x.name)}">{escape(x.source)}</a>{"" if x.holds else ": FAILS"}'
        for x in outcomes
    )
    body = [
        f"<p>{escape(summary)}</p><details><summary>Sources</summary><nav><ul>",
        *links,
        "</ul></nav></details>",
        *(figure(caption, image) for caption, image in figures.items()),
        *map(_section, outcomes),
    ]
    return document("jaxdsge replication report", body)


def document(title: str, body: Iterable[str]) -> str:
    """A whole page, from pieces of HTML."""
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
    ]
    return "\n".join([*head, *body, "</html>\n"])


def figure(caption: str, image: bytes) -> str:
    source, text = f"data:image/png;base64,{base64.b64encode(image).decode()}", escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _section(outcome: "Outcome") -> str:
    rows = [f"<tr>{_cells('th', HEADER)}</tr>"]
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
