"""Tables in which labels name the series: periods across the page, or one observation a row.

The World Bank, the BEA and Eurostat publish the first kind, and SDMX files are of the second.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import groupby

from ..._analysis.data.dates import YEARS, is_part_of_year
from ..._errors import ModelError, warn
from .cells import Cell, Kind
from .layout import METADATA, Row, Table, count_dates, join_date

_VALUE_NAMES = re.compile(r"(obs.?)?value", re.IGNORECASE)
_CODE_NAMES = re.compile(r"\w+ code", re.IGNORECASE)
_ATTRIBUTE_NAMES = re.compile(r"obs_.*|.*\b(flags?|status|comments?|remarks?)\b.*", re.IGNORECASE)
ABSENT = Cell("", Kind.EMPTY, 0, 0)  # of a series that has no row for a period


def across_the_page(rows: list[Row]) -> Table | None:
    """The table, if each series is a row under a row of periods."""
    rows = [row for row in rows if any(cell.kind is not Kind.EMPTY for cell in row)]
    _put_years_first(rows)
    top = _find_periods(rows)
    if top is None:
        return None
    periods, body = rows[top], rows[top + 1 :]
    if _holds_parts_of_year([x for x, head in zip(body[0], periods, strict=True) if head.is_value]):
        periods = _join_rows(periods, body.pop(0))
    dated = [i for i, head in enumerate(periods) if _is_dated(head, [row[i] for row in body])]
    labelled = range(dated[0]) or range(dated[-1] + 1, len(periods))
    body = [row for row in body if any(row[i].may_be_data for i in dated)]
    if not body or not labelled:
        raise ModelError(f"The periods in row {periods[0].row} need rows of a name and numbers.")
    names = _name_series([periods[i] for i in labelled], [[x[i] for i in labelled] for x in body])
    return Table(names, [[row[i] for i in dated] for row in body], [periods[i] for i in dated])


def _is_dated(head: Cell, cells: Row) -> bool:
    """Whether a column is, or should be, a period's. The BEA's line numbers are labels."""
    numbers = [cell for cell in cells if cell.kind is Kind.NUMBER]
    misspelt = numbers and re.search(r"\d", head.text)
    return bool(head.is_value or misspelt or not all(map(_is_whole, numbers)))


def _is_period(cell: Cell) -> bool:
    return cell.kind is Kind.DATE or (_is_whole(cell) and int(cell.text) in YEARS)


def _is_whole(cell: Cell) -> bool:
    return cell.kind is Kind.NUMBER and cell.text.isdecimal() and len(cell.text) < 10


def _holds_parts_of_year(cells: Row) -> bool:
    """Whether these are quarters or months, such as Q1 or Jan."""
    return 2 * sum(is_part_of_year(cell.text) for cell in cells) > sum(bool(x.text) for x in cells)


def _put_years_first(rows: list[Row]) -> None:
    """Swap the first row of numbers with the one above, if those are years under their quarters."""
    index = next((i for i, row in enumerate(rows) if sum(map(_is_whole, row)) > 1), 0)
    used = [i for i, cell in enumerate(rows[index]) if cell.is_value]
    if index and all(_is_whole(rows[index][i]) and _is_period(rows[index][i]) for i in used):
        years = {int(rows[index][i].text) for i in used}
        parts = all(is_part_of_year(rows[index - 1][i].text) for i in used)
        if parts and max(years) - min(years) < len(years):
            rows[index - 1], rows[index] = rows[index], rows[index - 1]


def _find_periods(rows: list[Row]) -> int | None:
    """The index of the row of periods, if there is one."""
    most = max(range(len(rows)), key=lambda index: count_dates(rows[index]))
    in_a_column = max(count_dates(list(column)) for column in zip(*rows, strict=True))
    if count_dates(rows[most]) > max(2, in_a_column) and most + 1 < len(rows):
        return most
    # Years look like data. They must head the first block of numbers, in order, with no names.
    for index, (row, below) in enumerate(zip(rows, rows[1:], strict=False)):
        used = [i for i, cell in enumerate(row) if cell.is_value]
        parts = _holds_parts_of_year([below[i] for i in used])
        worded = any(below[i].kind is Kind.TEXT and not below[i].may_be_data for i in used)
        if not used or (not parts and (worded or len(used) < 2)):
            continue
        above = {rows[index - 1][i].text for i in used} - {""} if index else set()
        years = [int(row[i].text) for i in used if _is_whole(row[i])]
        in_order = parts or years in (sorted({*years}), sorted({*years}, reverse=True))
        named = len(above) == len(used) and not parts
        dated = in_a_column > 1 or not all(_is_period(row[i]) for i in used)
        return index if len(used) < len(row) and in_order and not (named or dated) else None
    return None


def _join_rows(years: Row, parts: Row) -> Row:
    """2001 above Q1 as 2001 Q1. A year may stand above its first part alone, as if merged."""
    joined, year = [], years[0]
    for own, part in zip(years, parts, strict=True):
        year = own if own.text else year
        joins = year.is_value and is_part_of_year(part.text)
        joined.append(join_date(replace(year, column=own.column), part) if joins else own)
    return joined


def _name_series(headings: Row, labels: list[Row]) -> Row:
    """A name for each row of `labels`, from as few columns as tell it from the other rows."""

    def merit(i: int) -> tuple[bool, bool, bool, int, int]:
        texts = {row[i].text for row in labels}
        worded = any(row[i].kind is Kind.TEXT for row in labels)
        describes, coded = (x.fullmatch(headings[i].text) for x in (METADATA, _CODE_NAMES))
        return worded, not describes, not coded, len(texts), i

    order = sorted(range(len(headings)), key=merit, reverse=True)
    names: list[tuple[str, ...]] = [()] * len(labels)
    for i in order:
        seen = defaultdict(set)
        for name, row in zip(names, labels, strict=True):
            seen[name].add(row[i].text)
        names = [
            (*name, row[i].text) if len(seen[name]) > 1 else name
            for name, row in zip(names, labels, strict=True)
        ]
    return [
        replace(row[order[0]], text=", ".join(filter(None, name)) or row[order[0]].text)
        for name, row in zip(names, labels, strict=True)
    ]


def unstack(table: Table) -> Table:
    """One column a series, if the dates repeat and labels say whose each row's `value` is."""
    values = [i for i, cell in enumerate(table.header) if _VALUE_NAMES.fullmatch(cell.text)]
    keys = [
        i
        for i, (head, cells) in enumerate(zip(table.header, table.columns, strict=True))
        if i not in values
        and not _ATTRIBUTE_NAMES.fullmatch(head.text)
        and any(cell.kind is Kind.TEXT for cell in cells)
    ]
    periods = {cell.text: cell for cell in table.dates or ()}
    if not (table.dates and keys and len(values) == 1):
        return table
    # A stray duplicate among the dates is a fault, and no second series.
    if 4 * len(periods) > 3 * len(table.dates):
        for i in keys:
            _warn_of_joined_series(table.header[i], table.columns[i])
        return table
    labels: dict[tuple[str, ...], Row] = {}
    series: dict[tuple[str, ...], dict[str, Cell]] = defaultdict(dict)
    columns = (table.columns[i] for i in (*values, *keys))
    for date, value, *label in zip(table.dates, *columns, strict=True):
        key = tuple(cell.text for cell in label)
        labels.setdefault(key, label)
        if series[key].setdefault(date.text, value) is not value:
            raise ModelError(f"Duplicate date: {date} repeats row {series[key][date.text].row}.")
    names = _name_series([table.header[i] for i in keys], [*labels.values()])
    cells = [[found.get(period, ABSENT) for period in periods] for found in series.values()]
    return Table(names, cells, [*periods.values()])


def _warn_of_joined_series(head: Cell, labels: Row) -> None:
    """Blocks of rows with other labels may be other series, though their dates do not overlap."""
    blocks = [text for text, _ in groupby(cell.text for cell in labels) if text]
    if 1 < len(blocks) == len(set(blocks)) <= len(labels) / 2 and not METADATA.fullmatch(head.text):
        warn(
            f"The column {head.text!r} changes from {blocks[0]!r} to {blocks[1]!r}, but the rows "
            "are read as one series. Delete that column if they are one, and otherwise the rows "
            "that you do not need."
        )
