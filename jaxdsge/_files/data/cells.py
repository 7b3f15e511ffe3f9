"""A text table or a workbook as a grid of cells, each of which knows where it came from."""

import csv
import datetime
import enum
import io
import itertools
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ..._analysis.data.dates import looks_like_date
from ..._errors import ModelError, unknown_name
from ..text import decode
from .numbers import FLAG, looks_like_number
from .workbook import Formula, Rows, read_sheets

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000

_MISSING = re.compile(
    rf"n[./]?a\.?|nan|<na>|null|none|nd|\.+|[-–—]+|:(?:{FLAG}| @c)?|\((na|nm|d|l)\)"
    r"|#(n/a|na|nv|div/0!|value!|num!|ref!|null!|name\?)",
    re.IGNORECASE,
)
_ALMOST_A_NUMBER = re.compile(r"[^\w(\[]{0,3}\d[\d., ]*\W{0,2}\w{0,3}\W{0,2}")


class Kind(enum.Enum):
    EMPTY = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True, slots=True)
class Cell:
    """`row` and `column` count from 1. `number` is a workbook's own: NaN for a bare formula."""

    text: str
    kind: Kind
    row: int
    column: int
    number: float | None = None

    @property
    def is_value(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.DATE)

    @property
    def may_be_data(self) -> bool:
        """Whether it is a number, a missing one, or a faulty one such as 1.7x or <0.1."""
        if self.kind is Kind.TEXT:
            return len(self.text) < 30 and _ALMOST_A_NUMBER.fullmatch(self.text) is not None
        return self.kind in (Kind.NUMBER, Kind.MISSING)

    def __str__(self) -> str:
        return f"{self.text[:40]!r} (row {self.row}, column {self.column})"


@dataclass(frozen=True)
class Sheet:
    """Rows of equal length, less blank lines. `separator` is None for a workbook."""

    rows: list[list[Cell]]
    separator: str | None


def read_cells(path: Path, sheet: str | None) -> Sheet:
    """Read a CSV, TSV or xlsx file, whatever its name says that it is."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read the file: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise ModelError(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"MATLAB "):
        raise ModelError("This is a .mat file, so its name must end in .mat.")
    if content.startswith(b"\x1f\x8b"):
        raise ModelError("This file is compressed with gzip. Unpack it first.")
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_read_workbook(content, sheet), None)
    if sheet is not None:
        raise ModelError("`sheet` was given, but the file is not a workbook.")
    return _read_text(decode(content))


def _cell(value: object, row: int, column: int) -> Cell:
    if isinstance(value, Formula):
        return Cell(value.text, Kind.NUMBER, row, column, math.nan)
    if isinstance(value, datetime.date):
        return Cell(value.isoformat()[:10], Kind.DATE, row, column)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(repr(value), Kind.NUMBER, row, column, float(value))
    text = "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
    return Cell(text, _kind(text), row, column)


def _kind(text: str) -> Kind:
    if not text:
        return Kind.EMPTY
    if looks_like_number(text):
        return Kind.NUMBER
    if _MISSING.fullmatch(text):
        return Kind.MISSING
    return Kind.DATE if looks_like_date(text) else Kind.TEXT


def _grid(rows: list[tuple[int, list]]) -> list[list[Cell]]:
    width = max((len(values) for _, values in rows), default=0)
    _check_size(width * len(rows))
    return [
        [_cell(value, row, i + 1) for i, value in itertools.zip_longest(range(width), values)]
        for row, values in rows
    ]


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ModelError(f"The table is larger than the limit of {MAX_CELLS:,} cells.")


def _read_text(text: str) -> Sheet:
    if re.search("[\0-\x08]", text):
        raise ModelError("This is neither a text table nor an xlsx workbook.")
    lines = io.StringIO(text, newline=None).readlines()
    # Blanked rather than dropped, so that rows keep their numbers.
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    comment = re.compile(r'```|# |"?sep=', re.IGNORECASE)
    lines = ["\n" if comment.match(line) else line for line in lines]
    separator = hint[1] if hint else _find_separator(lines)
    _check_size(len(lines) + text.count(separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise ModelError(f"Row {reader.line_num}: {error}. Is a quote left open?") from None
    filled = [(n, row) for n, row in rows if len(row) > 1 or lines[n - 1].strip()]
    return Sheet(_grid(filled), separator)


def _find_separator(lines: list[str]) -> str:
    """The first separator that splits most rows of data. A comma may be a decimal mark."""
    sample = [line.strip("\n") for line in lines[:2000] if line.strip()]

    def split(separator: str) -> list[list[Kind]]:
        rows = (line.replace('"', "").split(separator) for line in sample)
        return [[_kind(field.strip()) for field in row] for row in rows if len(row) > 1]

    splits = {separator: split(separator) for separator in "\t;|,"}
    scores = {
        separator: sum(Kind.NUMBER in row or Kind.DATE in row for row in rows)
        for separator, rows in splits.items()
    }
    best = max(scores.values())
    if not best:
        spaced = sum(row.count(Kind.NUMBER) > 1 for row in split(" "))
        return " " if spaced and " " in sample[0].strip() else ","
    separator = next(separator for separator, score in scores.items() if 2 * score >= best)
    has_names = any(Kind.TEXT in row for row in splits[separator])
    # One column of decimal commas: its name is the only line that a comma does not split.
    return "\t" if separator == "," and not has_names and "," not in sample[0] else separator


def _sheet_grid(rows: Rows) -> list[list[Cell]]:
    """From the first row that holds anything to the last."""
    span = range(min(rows, default=1), max(rows, default=0) + 1)
    return _grid([(row, rows.get(row, [])) for row in span])


def _read_workbook(content: bytes, name: str | None) -> list[list[Cell]]:
    """The sheet called `name`, or the only one that holds a table of numbers."""
    sheets = read_sheets(content)
    if name is not None:
        if name not in sheets:
            raise unknown_name(name, sheets, "sheet")
        return _sheet_grid(sheets[name])
    grids = {title: _sheet_grid(rows) for title, rows in sheets.items()}
    sizes = {
        title: sum(any(cell.kind is Kind.NUMBER for cell in row) for row in grid)
        for title, grid in grids.items()
    }
    tables = [title for title, size in sizes.items() if size > max(sizes.values()) / 10]
    if len(tables) > 1:
        raise ModelError(f"Several sheets hold numbers: {', '.join(tables)}. Choose with `sheet`.")
    return grids[tables[0]] if tables else []
