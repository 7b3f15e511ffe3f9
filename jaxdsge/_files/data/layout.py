"""Find the table in a sheet: its header, its dates and its rows, less titles and footnotes."""

import re
from dataclasses import dataclass, replace

from ..._analysis.data.dates import DATE_NAMES, are_periods, may_be_dates
from ..._errors import ModelError, warn
from .cells import Cell, Kind
from .numbers import read_number

Row = list[Cell]

# What heads a row, or a column, that describes the series and neither names nor holds them.
METADATA = re.compile(
    r"(.*\\)?(units?( of measure)?|einheit|unité|currency|scale|multiplier|frequency|source|notes?"
    r"|collection|seasonal adjustment|factors|transform(ation)?|tcode"
    r"|preunit|release date|next release|important notes|source dataset id"
    r"|unit multiplier|decimals|time format code|last update|dimension|stand vom):?",
    re.IGNORECASE,
)
_UNITS = re.compile(
    r"[\[(].*[\])]|[%$€£].*|.*= ?100"
    r"|(percent|per cent|pct|index|points?|euros?|eur|usd|dollars?|persons"
    r"|(bi|mi|tri)llions?|thousands?|bn|mn|mio|mrd)( .*)?",
    re.IGNORECASE,
)
# These may also name a series, so their columns must hold nothing but distinct whole numbers.
_COUNTER_NAMES = re.compile(r"|t|time|obs|index|unnamed: 0")
_YEAR_NAMES = ("year", "yr", "jahr", "année", "año")
_PARTS_OF_YEAR = {
    "quarter": "Q",
    "qtr": "Q",
    "trimestre": "Q",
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


def down_the_page(rows: list[Row]) -> Table:
    """The table, given that each series is a column under its name."""
    used = _value_columns(rows)
    top, start = _find_header(rows, used)
    header, body = rows[top], rows[start:]
    while body and METADATA.fullmatch(body[0][used[0]].text):  # FRED-QD's codes
        body = body[1:]
    taken = _date_columns(header, body, used)
    series = [i for i in range(len(header)) if i not in taken]
    body = _data_rows(body, taken, [i for i in used if i not in taken])
    if not body:
        raise ModelError(f"There are no data below the names in row {header[0].row}.")
    dates = [_date_cell(header, row, taken) for row in body] if taken else None
    if dates is None:
        _warn_of_unread_dates([[row[i] for row in body] for i in range(used[0] + 1)])
    return Table([header[i] for i in series], [[row[i] for row in body] for i in series], dates)


def _warn_of_unread_dates(columns: list[Row]) -> None:
    for cells in columns:
        if may_be_dates([cell.text for cell in cells]) and not _holds_data(cells):
            warn(
                f"The column of {cells[0]} may hold dates, but is not read as such, so the rows "
                "keep the file's order. Name it `date`, and write dates such as 2001Q2."
            )


def _holds_data(cells: Row) -> bool:
    return any(cell.kind is Kind.NUMBER and not cell.text.isdecimal() for cell in cells)


def count_dates(cells: Row) -> int:
    return sum(cell.kind is Kind.DATE for cell in cells)


def join_date(year: Cell, part: Cell, joint: str = " ") -> Cell:
    """One date from a year and its quarter or month. `joint` is Q or M for a bare number."""
    first, second = (re.sub(r"[.,]0+$", "", cell.text) for cell in (year, part))
    return replace(year, text=first + (joint if second.isdigit() else " ") + second, kind=Kind.DATE)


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
        faulty = sum(map(_is_faulty_number, cells)) if labels else 0
        worded = sum(cell.kind is Kind.TEXT for cell in cells) > faulty
        values = sum(cell.is_value for cell in cells) + faulty
        if values and labels and METADATA.fullmatch(cells[0].text):
            continue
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
    return _row_of_names(rows, labels, used), labels[-1] + 1


def _is_faulty_number(cell: Cell) -> bool:
    """10y may be a name, but 1.5x is not."""
    return cell.kind is Kind.TEXT and cell.may_be_data and bool(re.search(r"\d[.,]\d", cell.text))


def _row_of_names(rows: list[Row], labels: list[int], used: list[int]) -> int:
    """Which of the `labels`, the rows of words just above the data, names the series."""
    stubs = [row[used[0]] for row in rows[labels[-1] :] if row[used[0]].is_value]
    stub = used[0] if _holds_dates(stubs) else None

    def merit(index: int) -> tuple[bool, bool, int, bool]:
        """Rows of titles, groups and units leave columns unnamed or repeat themselves."""
        row = rows[index]
        names = {row[i].text.lower() for i in used if i != stub} - {""}
        dated = any(DATE_NAMES.fullmatch(row[i].text) for i in used)
        describes = bool(stub is not None and METADATA.fullmatch(row[stub].text))
        units = 2 * sum(bool(_UNITS.fullmatch(name)) for name in names) > len(names)
        return dated, not describes and bool(names), len(names), not units

    *others, best = sorted(labels, key=merit)
    if others and merit(others[-1]) == merit(best) and merit(best)[2] > 1:
        rival = rows[others[-1]][0].row
        warn(f"Rows {rival} and {rows[best][0].row} could both hold the names. The second is used.")
    return best


def _date_columns(header: Row, body: list[Row], used: list[int]) -> list[int]:
    """The column of dates, or those of the year and of its quarter or month; then any counters."""
    names = [cell.text.lower() for cell in header]

    def cells(i: int) -> Row:
        return [row[i] for row in body if row[i].is_value]

    def is_counter(i: int) -> bool:
        texts = [cell.text for cell in cells(i)]
        digits = r"\d+(\.0+)?|[12]\d{3}\.\d+"
        return len(set(texts)) == len(texts) and all(re.fullmatch(digits, x) for x in texts)

    def is_time(i: int) -> bool:
        """The OECD's column of years, which repeat for each series."""
        distinct = {cell.text: cell for cell in cells(i)} if names[i] == "time" else {}
        return _holds_dates([distinct[text] for text in sorted(distinct)])

    dated = [i for i in used if 2 * count_dates(cells(i)) > len(cells(i))]
    named = [i for i, name in enumerate(names) if DATE_NAMES.fullmatch(name) or is_time(i)]
    named.sort(key=lambda i: (names[i] not in _YEAR_NAMES, names[i] not in _PARTS_OF_YEAR))
    first = used[0]
    counts = (_COUNTER_NAMES.fullmatch(names[first]) and is_counter(first)) or (
        len(used) > 1 and not (dated or named) and _holds_dates(cells(first))
    )
    # A date that never changes is that of the last update.
    dated.sort(key=lambda i: i not in named)
    updates = [i for i in dated if i not in named and len({x.text for x in cells(i)}) == 1]
    periods = [i for i in dated if i not in updates]
    return list(dict.fromkeys([*periods, *named, *([first] if counts else []), *updates]))


def _holds_dates(cells: Row) -> bool:
    """Whether these values are dates by their look alone: in words, or as consecutive numbers."""
    if count_dates(cells):
        return True
    return are_periods([read_number(cell.text, ".") or 0.0 for cell in cells])


def _date_cell(header: Row, row: Row, taken: list[int]) -> Cell:
    """The row's date, spelt as 2001Q1 or 2001M1 if it is spread over two columns."""
    cell = row[taken[0]]
    joint = _PARTS_OF_YEAR.get(header[taken[1]].text.lower()) if len(taken) > 1 else None
    return join_date(cell, row[taken[1]], joint) if joint and cell.kind is Kind.NUMBER else cell


def _data_rows(body: list[Row], taken: list[int], numeric: list[int]) -> list[Row]:
    """Drop empty rows, rows of units and footnotes."""

    def is_dated_data(row: Row) -> bool:
        date = row[taken[0]]
        faulty = all(
            x.kind is Kind.TEXT and x.may_be_data for x in [date, *(row[i] for i in numeric)]
        )
        return date.is_value or faulty or any(row[i].kind is Kind.NUMBER for i in numeric)

    def is_data(row: Row) -> bool:
        annotated = all(re.match(r"\W{0,3}\d+([.,]\d| )", row[i].text) for i in numeric)
        return any(row[i].may_be_data for i in numeric) or len(row) == 1 or annotated

    if taken:
        return list(filter(is_dated_data, body))
    held = [index for index, row in enumerate(body) if is_data(row)]
    body = body[held[0] : held[-1] + 1] if held else []
    for row in body:
        if len(row) > 1 and all(cell.kind is Kind.EMPTY for cell in row):
            raise ModelError(
                f"Row {row[0].row} is empty, and without dates it may or may not be a period. "
                "Write NA in its cells, delete it, or add a column of dates."
            )
    return body
