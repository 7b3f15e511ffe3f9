"""Read time series from a CSV, TSV, xlsx, .mat or .m file."""

import math
import os
import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._analysis.data.dates import is_part_of_year
from ..._analysis.data.periods import Timeline, numbered_timeline, written_timeline
from ..._analysis.data.series import Data, known_name
from ..._errors import ModelError, warn
from .cells import Cell, Kind, read_cells
from .layout import Row, Table, down_the_page
from .numbers import read_number
from .reshape import ABSENT, across_the_page, unstack

if TYPE_CHECKING:
    from ..mod.model import DynareModel

__all__ = ["read_data"]


def read_data(
    path: str | os.PathLike,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    model: "DynareModel | None" = None,
) -> Data:
    """Read `{name: series}` from a CSV, TSV or xlsx file of up to 20 MB. NaN is a missing value.

    The series run from the oldest period to the newest, with NaN for a period that the file
    skips. `.dates` labels the periods. Titles, footnotes and columns of words are left out.
    Whatever could be read in two ways raises a `ModelError` that gives its row and column.
    A `.mat` file gives its vectors, and a `.m` file those that it assigns, as for Dynare.

    Args:
        columns: the series to read. The default is all.
        sheet: the name of a workbook's sheet, if several hold numbers.
        decimal: "." or ",", for a file whose numbers all look like 1,234.
        day_first: whether 01/04/2001 is in April, if the other dates do not settle it.
        model: the result of `read_mod`. The data are then its `varobs`, over the sample of its
            `estimation`. They bring that command's measurement errors, `loglinear`, `presample`,
            `lik_init`, trends and `heteroskedastic_shocks` to each call that takes them.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"`read_data` takes the path of a file, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise ModelError(f'`decimal` must be "." or ",", not {decimal!r}.')
    file, wanted = Path(path).expanduser(), [columns] if isinstance(columns, str) else columns
    if model is None:
        return _read(file, wanted, sheet, decimal, day_first)
    from ..mod import observed

    names, own_sheet, region = observed.source(model, file)
    return observed.sample(
        model, _read(file, wanted or names, sheet or own_sheet, decimal, day_first, region)
    )


def _read(
    path: Path,
    wanted: Sequence[str] | None,
    sheet: str | None,
    decimal: str | None,
    day_first: bool | None,
    region: tuple[range, range] | None = None,
) -> Data:
    """`region` limits the rows and columns, which count from 1."""
    if path.suffix.lower() in (".m", ".mat"):
        from .script import read_vectors

        vectors = read_vectors(path)
        return Data(
            {name: vectors[known_name(name, vectors, "column")] for name in wanted or vectors}
        )
    try:
        cells = read_cells(path, sheet)
        rows = cells.rows
        if region is not None:
            rows = [[x for x in row if x.column in region[1]] for row in rows]
            rows = [row for row in rows if row and row[0].row in region[0]]
        table = _find_table(rows)
        chosen = _choose(table, wanted)
        _check_computed(table.dates or [], *chosen.values())
        marks = _decimal_marks(chosen, cells.separator, decimal)
        series = {name: _numbers(name, chosen[name], marks[name]) for name in chosen}
        if table.dates is None:
            return Data(series)
        # The OECD's files hold annual and quarterly series, of which `wanted` may choose one kind.
        held = [any(x is not ABSENT for x in row) for row in zip(*chosen.values(), strict=True)]
        timeline = _timeline([*compress(table.dates, held)], day_first)
        return Data.placed({name: x[held] for name, x in series.items()}, timeline)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _find_table(rows: list[Row]) -> Table:
    if not any(cell.kind is Kind.NUMBER for row in rows for cell in row):
        words = [cell for row in rows for cell in row if cell.kind is Kind.TEXT]
        near = [cell for cell in words if re.search(r"\d", cell.text)]
        hint = f"{near[-1]} is not a number." if near else "It needs names, then rows of data."
        raise ModelError(f"The file holds no numbers. {hint}")
    table = across_the_page(rows) or unstack(down_the_page(rows))
    names = table.header[:4]
    if table.dates and len(names) == 4 and all(is_part_of_year(cell.text) for cell in names):
        warn(
            f"{names[0]} and the next are read as series, but seem to be parts of a year. To read "
            "one series, give each period its own row."
        )
    return table


def _check_computed(*columns: list[Cell]) -> None:
    for cell in (cell for column in columns for cell in column):
        if cell.number is not None and math.isnan(cell.number):
            raise ModelError(
                f"The formula {cell} has no stored value. Open the workbook in a spreadsheet "
                "program and save it, so that its formulas are computed."
            )


def _choose(table: Table, wanted: Sequence[str] | None) -> dict[str, list[Cell]]:
    """The cells of each series that is to be read."""
    found: dict[str, list[int]] = {}
    for index, (head, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        numbers = [cell for cell in cells if cell.kind is Kind.NUMBER]
        if numbers and not head.text:
            raise ModelError(
                f"{numbers[0]} has no name. Name its series, or, if a comma has split "
                "a number in two, put the number in quotes."
            )
        words = [cell.text for cell in cells if cell.kind in (Kind.TEXT, Kind.DATE)]
        with_units = any(re.match(r"[-$€£ ]*\d[\d., ]*(%|[^\W\d]*)$", word) for word in words)
        with_units &= len({*words}) > 1 or len(words) == 1  # a constant such as 4F is a code
        if head.text and (numbers or with_units or not words or wanted is not None):
            found.setdefault(" ".join(head.text.split()), []).append(index)
    chosen = {}
    for asked in found if wanted is None else wanted:
        name = known_name(asked, found, "column")
        if len(found[name]) > 1:
            first, second = (table.header[index] for index in found[name][:2])
            raise ModelError(f"Two columns have one name: {first} and {second}.")
        chosen[asked] = table.columns[found[name][0]]
    if not chosen:
        raise ModelError("The file has no series, only dates and text.")
    return chosen


def _decimal_marks(
    columns: dict[str, list[Cell]], separator: str | None, decimal: str | None
) -> dict[str, str]:
    """Each column's decimal mark: what its own numbers show, or else what the others' do."""
    if decimal is not None:
        return dict.fromkeys(columns, decimal)
    shown = {name: _mark_shown(name, cells) for name, cells in columns.items()}
    agreed = {mark for mark in shown.values() if mark}
    if len(agreed) == 1:
        return dict.fromkeys(columns, agreed.pop())
    # Semicolons come from countries that write a thousand as 1.000.
    doubtful = ".," if agreed or separator == ";" else ","
    for name, cells in columns.items():
        for cell in _written(cells) if shown[name] is None else []:
            if any(mark in cell.text for mark in doubtful):
                raise ModelError(
                    f"In column {name!r}, {cell} could have a decimal mark or a thousands "
                    'separator. Say which is the decimal mark: decimal="." or decimal=",".'
                )
    return {name: mark or "." for name, mark in shown.items()}


def _written(cells: list[Cell]) -> list[Cell]:
    """The numbers that are stored as text."""
    return [cell for cell in cells if cell.kind is Kind.NUMBER and cell.number is None]


def _mark_shown(name: str, cells: list[Cell]) -> str | None:
    """The decimal mark of those numbers that can be read in one way only."""
    shown: dict[str, Cell] = {}
    for cell in _written(cells):
        for mark, other in (".,", ",."):
            if mark not in shown and read_number(cell.text, other) is None:
                shown[mark] = cell
    if len(shown) > 1:
        raise ModelError(
            f"Column {name!r} has a decimal point in {shown['.']} "
            f"but a decimal comma in {shown[',']}."
        )
    return next(iter(shown), None)


def _numbers(name: str, cells: list[Cell], decimal: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    kinds = {"%" in cell.text: cell for cell in _written(cells) if re.search("[1-9]", cell.text)}
    if len(kinds) > 1:
        raise ModelError(
            f"In column {name!r}, {kinds[True]} is in percent, but {kinds[False]} is not."
        )
    for index, cell in enumerate(cells):
        if cell.kind in (Kind.EMPTY, Kind.MISSING):
            continue
        value = read_number(cell.text, decimal) if cell.number is None else cell.number
        if value is None or not math.isfinite(value):
            raise ModelError(
                f"In column {name!r}, {cell} is not a number. "
                "Correct it, or write NA for a missing value."
            )
        values[index] = value
    return values


def _timeline(cells: list[Cell], day_first: bool | None) -> Timeline:
    for cell in cells:
        if not cell.is_value:
            raise ModelError(f"{cell} is not a date, but its row holds numbers.")
    texts, rows = [cell.text for cell in cells], list(map(str, cells))
    if all(cell.kind is Kind.NUMBER for cell in cells):
        return numbered_timeline(
            [read_number(x.replace(",", "."), ".") or 0.0 for x in texts], rows
        )
    return written_timeline(texts, rows, day_first)
