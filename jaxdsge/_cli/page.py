"""HTML pages that need no other file."""

import base64
from collections.abc import Iterable
from html import escape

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
