"""`jaxdsge models`."""

import argparse
import ast

from .load import library_files
from .output import to_json

HELP = "list the library's models"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    summaries = {
        name: (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]
        for name, path in library_files().items()
    }
    width = max(map(len, summaries))
    lines = (f"{name:{width}}  {summary}" for name, summary in summaries.items())
    print(to_json(summaries) if args.json else "\n".join(lines))
    return 0
