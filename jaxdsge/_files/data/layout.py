"""Find the table in a sheet: its header, its dates and its rows, less titles and footnotes."""

import re
from dataclasses import dataclass

from ..._errors import ModelError
from .cells import Cell, Kind

Row = list[Cell]

_DATE_NAMES = re.compile(
    r"(observation.?)?dates?|time.?period|period[eo]?|quarter|qtr|month|year"
    r"|datum|zeit(raum)?|jahr|quartal|monat|ann[ée]e|trimestre|fecha"
)
# These may also name a series, so their columns must hold nothing but distinct whole numbers.
_COUNTER_NAMES = re.compile(r"|t|time|obs|index|unnamed: 0")
_YEAR_NAMES = ("year", "yr", "jahr", "année")
_PARTS_OF_YEAR = {
    "quarter": "Q",
    "qtr": "Q",
    "quartal": "Q",
    "month": "M",
    "monat": "M",
    "period": "M",
}


@dataclass(frozen=True)
class Table:
    """The cells of each series under its `header` cell, and of the `dates` if there are any."""

    header: list[Cell]
    columns: list[list[Cell]]
    dates: list[Cell] | None


def find_table(rows: list[Row]) -> Table:
    if not any(cell.kind is Kind.NUMBER for row in rows for cell in row):
        words = [cell for row in rows for cell in row if cell.kind is Kind.TEXT]
        near = [cell for cell in words if re.search(r"\d", cell.text)]
        hint = f"{near[-1]} is not a number." if near else "It needs names, then rows of data."
        raise ModelError(f"The file holds no numbers. {hint}")
    columns = [list(column) for column in zip(*rows, strict=True)]
    if max(map(_count_dates, rows)) > max(2, *map(_count_dates, columns)):
        rows = columns  # the periods run across the page
    used = _value_columns(rows)
    top, start = _find_header(rows, used)
    header, body = rows[top], rows[start:]
    taken = _date_columns(header, body, used)
    series = [i for i in range(len(header)) if i not in taken]
    body = _data_rows(body, taken, [i for i in used if i not in taken])
    if not body:
        raise ModelError(f"There are no data below the names in row {header[0].row}.")
    dates = [_date_cell(header, row, taken) for row in body] if taken else None
    return Table([header[i] for i in series], [[row[i] for row in body] for i in series], dates)


def _count_dates(cells: Row) -> int:
    return sum(cell.kind is Kind.DATE for cell in cells)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that hold mostly numbers or dates."""
    filled = [row for row in rows if any(cell.is_value for cell in row)]
    used = []
    for i, column in enumerate(zip(*filled, strict=True)):
        values = sum(cell.is_value for cell in column)
        if values and values >= sum(cell.kind is Kind.TEXT for cell in column):
            used.append(i)
    return used or [next(i for i, cell in enumerate(filled[0]) if cell.is_value)]


def _find_header(rows: list[Row], used: list[int]) -> tuple[int, int]:
    """The row of names, and the row at which the data start."""
    labels: list[int] = []
    closed = False
    for index, row in enumerate(rows):
        cells = [row[i] for i in used]
        worded = any(cell.kind is Kind.TEXT for cell in cells)
        values = sum(cell.is_value for cell in cells)
        if worded and not values:
            labels, closed = [index] if closed else [*labels, index], False
        elif values:
            closed = True
            filled = sum(cell.kind is not Kind.EMPTY for cell in cells)
            if labels and not worded and filled >= min(2, len(used)):
                break
    if not labels:
        raise ModelError("The columns have no names. Add a row of names above the numbers.")
    if len(rows[0]) == 1 and labels[0] > 0 and rows[labels[0] - 1][0].is_value:
        raise ModelError("The column has no name. Add one above the numbers.")

    def merit(index: int) -> tuple:
        """Rows of titles, groups and units leave columns unnamed or repeat themselves."""
        names = [rows[index][i].text.lower() for i in used]
        return any(map(_DATE_NAMES.fullmatch, names)), len(set(names) - {""}), index

    return max(labels, key=merit), labels[-1] + 1


def _date_columns(header: Row, body: list[Row], used: list[int]) -> list[int]:
    """The column of dates, or those of the year and of its quarter or month; then any counters."""
    names = [cell.text.lower() for cell in header]

    def cells(i: int) -> Row:
        return [row[i] for row in body if row[i].is_value]

    def is_counter(i: int) -> bool:
        texts = [cell.text for cell in cells(i)]
        digits = r"\d+(\.0+)?|[12]\d{3}\.\d+"
        return len(set(texts)) == len(texts) and all(re.fullmatch(digits, x) for x in texts)

    dated = [i for i in used if 2 * _count_dates(cells(i)) > len(cells(i))]
    dated.sort(key=lambda i: not _DATE_NAMES.fullmatch(names[i]))
    named = [i for i, name in enumerate(names) if _DATE_NAMES.fullmatch(name) or name == "yr"]
    named.sort(key=lambda i: (names[i] not in _YEAR_NAMES, names[i] not in _PARTS_OF_YEAR))
    first = used[0]
    counters = [first] if _COUNTER_NAMES.fullmatch(names[first]) and is_counter(first) else []
    return list(dict.fromkeys(dated + named + counters))


def _date_cell(header: Row, row: Row, taken: list[int]) -> Cell:
    """The row's date, spelt as 2001Q1 or 2001M1 if it is spread over two columns."""
    cell = row[taken[0]]
    names = [header[i].text.lower() for i in taken[:2]]
    if cell.kind is not Kind.NUMBER or len(names) < 2 or names[1] not in _PARTS_OF_YEAR:
        return cell
    year, part = (re.sub(r"[.,]0+$", "", row[i].text) for i in taken[:2])
    joint = _PARTS_OF_YEAR[names[1]] if part.isdigit() else " "
    return Cell(year + joint + part, Kind.DATE, cell.row, cell.column)


def _data_rows(body: list[Row], taken: list[int], numeric: list[int]) -> list[Row]:
    """Drop empty rows, rows of units and footnotes."""
    if taken:
        return [
            row
            for row in body
            if row[taken[0]].is_value or any(row[i].kind is Kind.NUMBER for i in numeric)
        ]

    def is_data(row: Row) -> bool:
        kinds = {row[i].kind for i in numeric}
        return Kind.NUMBER in kinds or Kind.MISSING in kinds or len(row) == 1

    held = [index for index, row in enumerate(body) if is_data(row)]
    body = body[held[0] : held[-1] + 1] if held else []
    for row in body:
        if len(row) > 1 and all(cell.kind is Kind.EMPTY for cell in row):
            raise ModelError(
                f"Row {row[0].row} is empty, and without dates it may or may not be a period. "
                "Write NA in its cells, delete it, or add a column of dates."
            )
    return body
