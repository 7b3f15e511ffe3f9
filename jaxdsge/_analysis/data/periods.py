"""From dated rows to consecutive periods."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from .dates import Dated, as_quarters_if_so, dates_from_numbers, read_dates


class Timeline(NamedTuple):
    """The `positions` of the rows among all periods, oldest first, and each period's label."""

    positions: np.ndarray
    labels: tuple[str, ...]


def timeline(
    stamps: Sequence[datetime.date] | Sequence[int], rows: Sequence[str], months: int | None = None
) -> Timeline:
    """Place dates, or numbered periods, on a regular calendar with no period left out.

    Args:
        rows: what to call each row in a message.
        months: the length of a period, where the dates' spelling gives it away.
    """
    counts, unit = _count(stamps)
    order = np.argsort(counts, kind="stable")
    gaps = np.diff(counts[order])

    def pair(index: np.integer) -> str:
        return f"{rows[int(order[index])]} and {rows[int(order[index + 1])]}"

    if (gaps == 0).any():
        raise ModelError(f"Duplicate date: {pair(gaps.argmin())}. Keep one row for each period.")
    step = months or _usual_step(gaps, unit)
    if (gaps % step).any():
        raise ModelError(
            f"The dates are not evenly spaced: most are {step} {unit}s apart, "
            f"but not {pair((gaps % step > 0).argmax())}."
        )
    if len(gaps) and gaps.sum() // step > 10 * len(counts) + 200:
        raise ModelError(
            f"{gaps.max() // step - 1} periods are missing between {pair(gaps.argmax())}. "
            "Is one of these dates mistyped?"
        )
    every = np.arange(counts.min(), counts.max() + 1, step)
    return Timeline((counts - counts.min()) // step, tuple(_label(n, unit, step) for n in every))


def written_timeline(texts: list[str], rows: list[str], day_first: bool | None) -> Timeline:
    """`timeline` for dates in words. The spacing may show whether the day or month comes first."""
    if day_first is not None or any(re.match(r"\d\d?\.\d", text) for text in texts):
        return _place(read_dates(texts, day_first), rows)
    readings = [read_dates(texts, order) for order in (True, False)]
    if readings[0] == readings[1] or None in readings[0] + readings[1]:
        return _place(min(readings, key=lambda dates: dates.count(None)), rows)
    # 01/04/2001, 01/07/2001 are quarters, not the 4th and the 7th of January.
    months = [len({x.date.replace(day=1) for x in dates if x}) for dates in readings]
    if months[0] == months[1]:
        row = next(row for row, a, b in zip(rows, *readings, strict=True) if a != b)
        raise ModelError(
            f"{row} could have the day or the month first. Say which with `day_first` in "
            "`read_data`, or write dates such as 2001-04-01."
        )
    return _place(readings[months[1] > months[0]], rows)


def numbered_timeline(numbers: list[float], rows: list[str]) -> Timeline:
    """`timeline` for numbers such as 2001.25 and 200104, or for a count of the periods."""
    for row, number in zip(rows, numbers, strict=True):
        if not abs(number) <= 1e8:
            raise ModelError(f"{row} is not a date. Write dates such as 2001-04-01 or 2001Q2.")
    dates = dates_from_numbers(numbers)
    if dates is not None:
        return _place(dates, rows)
    for row, number in zip(rows, numbers, strict=True):
        if number % 1:
            raise ModelError(f"{row} is neither a date nor the number of a period.")
    return timeline([int(number) for number in numbers], rows)


def _place(dates: list[Dated | None], rows: list[str]) -> Timeline:
    """`timeline` for dates as they were read, where None is one that could not be."""
    if None in dates:
        raise ModelError(
            f"{rows[dates.index(None)]} is not a date, or not of the same kind as the others."
        )
    known = as_quarters_if_so([x for x in dates if x])
    lengths = {x.months: row for x, row in zip(known, rows, strict=True)}
    if 12 not in lengths and len(lengths) > 1:
        lengths.pop(None, None)  # a day may stand for its month or its quarter
    if len(lengths) > 1:
        first, second, *_ = lengths.values()
        raise ModelError(
            f"{first} and {second} are periods of different lengths. Keep one kind, or "
            "choose series of one kind with `columns`."
        )
    months = 3 if all(x.months == 3 for x in known) else None
    return timeline([x.date for x in known], rows, months)


def following(labels: Sequence[str], count: int) -> tuple[str, ...]:
    """The labels of the `count` periods after those of a timeline."""
    if labels[-1].removeprefix("-").isdecimal():
        counts, unit = np.array([*map(int, labels)]), "period"
    else:
        dates = [x.date for x in read_dates(labels, None) if x]
        if len(dates) < len(labels):
            return tuple(f"{labels[-1]} + {i}" for i in range(1, count + 1))
        counts, unit = _count(dates)
    step = counts[-1] - counts[-2] if len(labels) > 1 else 3 if "Q" in labels[0] else 1
    return tuple(_label(counts[-1] + i * step, unit, step) for i in range(1, count + 1))


def _count(stamps: Sequence[datetime.date] | Sequence[int]) -> tuple[np.ndarray, str]:
    """The dates as whole numbers of the coarsest unit that suits them."""
    if not isinstance(stamps[0], datetime.date):
        return np.array(stamps), "period"
    days = np.array(stamps, "datetime64[D]")
    spacing = np.diff(np.unique(days)).astype(int)
    if not len(spacing) or np.median(spacing) >= 28:
        return days.astype("datetime64[M]").astype(int), "month"
    if np.median(spacing) < 7 and np.is_busday(days).all():
        return np.busday_count("1970-01-01", days), "weekday"
    return days.astype(int), "day"


def _usual_step(gaps: np.ndarray, unit: str) -> int:
    """The shortest gap that is common."""
    if not len(gaps) or unit == "weekday":
        return 1
    if unit == "period":
        return int(np.gcd.reduce(gaps))
    sizes, counts = np.unique(gaps, return_counts=True)
    return int(sizes[counts >= min(counts.max(), len(gaps) / 3)][0])


def _label(count: int, unit: str, step: int) -> str:
    if unit == "period":
        return str(count)
    if unit == "weekday":
        return str(np.busday_offset(datetime.date(1970, 1, 1), count))
    if unit == "day":
        return str(np.datetime64(int(count), "D"))
    year, month = 1970 + count // 12, count % 12
    if step % 12 == 0:
        return str(year)
    return f"{year}Q{month // 3 + 1}" if step % 3 == 0 else f"{year}-{month + 1:02}"
