"""The values in an xlsx workbook, as openpyxl reads them."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..._errors import ModelError

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

MAX_UNPACKED_BYTES = 100_000_000
MAX_VISITED_CELLS = 20_000_000  # with the empty ones before a far cell that only has a format

Rows = dict[int, list[object]]


class Formula(NamedTuple):
    """A formula whose value the workbook does not hold, since no spreadsheet has computed it."""

    text: str


def read_sheets(content: bytes) -> dict[str, Rows]:
    """{title: {row number: values}}, less empty rows and the empty cells at the end of a row."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES // 10**6
                raise ModelError(f"The workbook unpacks to more than the limit of {limit} MB.")
            stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            stored, typed = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
                for values in (True, False)
            )
            return {x.title: _read_sheet(x, typed[x.title], stale) for x in stored.worksheets}
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ModelError(f"This is not a readable xlsx workbook ({error}).") from None


def _read_sheet(stored: "Sheet", typed: "Sheet", stale: bool) -> Rows:
    """One sheet, opened for its values and for its formulas. `stale` asks for recalculation."""
    filled = [*_filled_cells(stored, typed)]
    # XlsxWriter stores a zero for every formula.
    all_zero = stale and not any(cell.value for cell, source in filled if source.data_type == "f")
    rows: Rows = {}
    for cell, source in filled:
        value = cell.value
        if source.data_type == "f" and cell.data_type == "n" and (value is None or all_zero):
            value = Formula(str(getattr(source.value, "text", source.value)))
        row = rows.setdefault(source.row, [])
        row += [*[None] * (source.column - 1 - len(row)), value]
    return rows


def _filled_cells(
    stored: "Sheet", typed: "Sheet"
) -> Iterator[tuple["ReadOnlyCell", "ReadOnlyCell"]]:
    stored.reset_dimensions()
    typed.reset_dimensions()
    visited = 0
    for cells, sources in zip(stored.iter_rows(), typed.iter_rows(), strict=True):
        visited += len(cells) + 1
        if visited > MAX_VISITED_CELLS:
            raise ModelError(f"A sheet spans more than the limit of {MAX_VISITED_CELLS:,} cells.")
        yield from (pair for pair in zip(cells, sources, strict=True) if pair[1].value is not None)
