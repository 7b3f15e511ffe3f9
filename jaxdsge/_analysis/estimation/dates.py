"""Dates as statistical offices and spreadsheets write them."""

import datetime
import re
from typing import NamedTuple

_MONTH_NAMES = (
    "january januar janvier jän", "february februar février", "march märz mrz mär mars",
    "april avril", "may mai", "june juni juin", "july juli juillet", "august août",
    "september sept septembre", "october oktober okt octobre", "november novembre",
    "december dezember dez décembre",
)  # fmt: skip
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (*names.split(), names[:3])
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<name>[^\W\d_]{3,9})\.?"
_GAP = r"[-/.:_ ]*"
_TIME = r"(?:[t ]\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+][\d:]+)?)?"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark){_ANY_YEAR}{_TIME}",
        rf"{_YEAR}{_GAP}[qtk]0?(?P<quarter>[1-4])",
        rf"{_YEAR}{_GAP}(?P<quarter>[1-4])q",
        rf"{_YEAR}{_GAP}(?P<quarter>i{{1,3}}|iv)",
        rf"[qtk](?P<quarter>[1-4]){_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])(?:q|\. quartal){_GAP}{_ANY_YEAR}",
        rf"{_YEAR}(?:{_GAP}m|[-/:])(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
    )
]


class Dated(NamedTuple):
    """A `date`, and the length of its period in `months` if its spelling gives that away."""

    date: datetime.date
    months: int | None = None


def _match(text: str) -> dict[str, str] | None:
    text = " ".join(text.lower().split())
    for form in _FORMS:
        match = form.fullmatch(text)
        if match and match.groupdict().get("name", "may") in _MONTHS:
            return match.groupdict()
    return None


def looks_like_date(text: str) -> bool:
    return len(text) < 40 and _match(text) is not None


def read_date(text: str, day_first: bool | None) -> Dated | None:
    """The date in `text`, or None. Unless `day_first` says otherwise, only 1.4.2001 is in April."""
    parts = _match(text)
    if parts is None:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year > 40 else 2000
    if "quarter" in parts:
        quarter = _ROMAN.get(parts["quarter"]) or int(parts["quarter"])
        return _dated(year, 3 * quarter - 2, 1, months=3)
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["second"])
        if day_first or (day_first is None and parts["mark"] == "."):
            return _dated(year, second, first)
        return _dated(year, first, second)
    month = _MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
    numbered = "month" in parts and "day" not in parts
    return _dated(year, month, int(parts.get("day", 1)), months=1 if numbered else None)


def as_quarters_if_so(dates: list[Dated]) -> list[Dated]:
    """2001:3, 2001:4, 2002:1 look like months, but are quarters."""
    numbers, years = {x.date.month for x in dates}, {x.date.year for x in dates}
    if (
        all(x.months == 1 for x in dates)
        and max(numbers) == 4
        and min(len(numbers), len(years)) > 1
    ):
        return [Dated(x.date.replace(month=3 * x.date.month - 2), 3) for x in dates]
    return dates


def dates_from_numbers(numbers: list[float]) -> list[Dated | None] | None:
    """Read 2001, 2001.25, 2001.1, 20011, 200104, 20010401 or a spreadsheet's day count.

    None if the numbers are none of these, as when they just count the periods.
    """
    low, high = min(numbers), max(numbers)
    parts = [(int(x), round(x % 1, 6)) for x in numbers]
    fractions = {fraction for _, fraction in parts}
    whole = [n for n, _ in parts]
    if low >= 1000 and high < 3000:
        if fractions == {0}:
            return [_dated(year, 1, 1) for year in whole]
        if fractions <= {0.1, 0.2, 0.3, 0.4}:
            return [_dated(year, round(30 * part) - 2, 1, months=3) for year, part in parts]
        if fractions <= {month / 100 for month in range(1, 13)}:
            return [_dated(year, round(100 * part), 1, months=1) for year, part in parts]
        if all(abs(12 * part - round(12 * part)) < 0.1 for part in fractions):
            return [_dated(year, round(12 * part) + 1, 1) for year, part in parts]
    if fractions != {0} or low < 3000:
        return None
    if low > 10**7 and high < 3 * 10**7:
        return [_dated(n // 10**4, n // 100 % 100, n % 100) for n in whole]
    if low > 10**5 and high < 3 * 10**5:
        return [_dated(n // 100, n % 100, 1, months=1) for n in whole]
    if low > 15000 and high < 22000 and all(1 <= n % 10 <= 4 for n in whole):
        return [_dated(n // 10, 3 * (n % 10) - 2, 1, months=3) for n in whole]
    if high < 10**5:
        return [Dated(datetime.date(1899, 12, 30) + datetime.timedelta(n)) for n in whole]
    return None


def _dated(year: int, month: int, day: int, months: int | None = None) -> Dated | None:
    try:
        return Dated(datetime.date(year, month, day), months)
    except ValueError:
        return None
