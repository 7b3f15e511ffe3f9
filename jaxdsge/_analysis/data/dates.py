"""Dates as statistical offices and spreadsheets write them."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

YEARS = range(1500, 2201)  # what may be a year where nothing else says so
DATE_NAMES = re.compile(
    r"(observation.?|sas)?dates?|time.?period|period[eo]?|quarter|qtr|month|years?|yr"
    r"|datum|zeit(raum)?|jahr|quartal|monat|ann[ée]e|trimestre|fecha|año",
    re.IGNORECASE,
)
_LATEST_SHORT_YEAR = 2040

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
_NOTE = re.compile(r" ?(\[.*\]|\([a-z]+\)|\*+)$| [pre]$")  # 2001 [YR2001], 2001Q4 (p)
_SPAN = re.compile(rf"(?P<prefix>fy ?)?{_YEAR}[-/–](?P<end>\d\d|\d{{4}})")  # 2009-10, FY2009/2010
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark){_ANY_YEAR}{_TIME}",
        rf"{_YEAR}{_GAP}(?:[qtk]0?|qtr ?|quarter )(?P<quarter>[1-4])",
        rf"{_YEAR}{_GAP}(?P<quarter>[1-4])q",
        rf"{_YEAR}{_GAP}(?P<quarter>i{{1,3}}|iv)",
        r"(?P<year>\d\d)[-:]?q(?P<quarter>[1-4])",
        rf"[qtk](?P<quarter>[1-4]){_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>i{{1,3}}|iv)[-/. ]+{_YEAR}",
        rf"{_YEAR}{_GAP}[hs](?P<half>[12])",
        rf"{_YEAR}-?w(?P<week>\d\d)",
        rf"(?P<quarter>[1-4])(?:q|\. quartal){_GAP}{_ANY_YEAR}",
        rf"{_YEAR}(?:{_GAP}m|[-/:])(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME} (?P<day>\d\d?),? {_YEAR}",
        r"(?:[cf]?y|yr)? ?(?P<annual>(?P<year>1[5-9]\d\d|2[01]\d\d))(?:-?[ay年])?",
    )
]


class Dated(NamedTuple):
    """A `date`, and the length of its period in `months` if its spelling gives that away."""

    date: datetime.date
    months: int | None = None


def _match(text: str) -> dict[str, str] | None:
    text = _NOTE.sub("", " ".join(text.lower().split()))
    span = _SPAN.fullmatch(text)
    if span and str(int(span["year"]) + 1).endswith(span["end"]):
        return {"year": span["year"], "month": "0" if span["prefix"] else span["end"], "fiscal": ""}
    for form in _FORMS:
        match = form.fullmatch(text)
        if match and match.groupdict().get("name", "may") in _MONTHS:
            return match.groupdict()
    return None


def looks_like_date(text: str) -> bool:
    """Whether `text` is a date, and not just a number that may be a year."""
    return len(text) < 40 and not text.strip().isdigit() and _match(text) is not None


def is_part_of_year(text: str) -> bool:
    """Whether `text` is a quarter or a month, such as Q1, IV, Jan or M01."""
    return text[:1].isalpha() and looks_like_date(f"2001 {text}")


def may_be_dates(texts: Sequence[str]) -> bool:
    """Whether labels seem to be dates: years in order, or different texts that hold numbers."""
    if all(text.isdecimal() for text in texts):
        years = [int(text) for text in texts if re.fullmatch(r"(19|20)\d\d", text)]
        in_order = years in (sorted(years), sorted(years, reverse=True))
        return len(years) == len(texts) and len({*years}) > 1 and in_order
    numbered = sum(bool(re.search(r"\d\d", text) and re.search(r"\D", text)) for text in texts)
    return len({*texts}) == len(texts) > 1 and 4 * numbered >= 3 * len(texts)


def read_dates(texts: Sequence[str], day_first: bool | None) -> list[Dated | None]:
    """The date in each text, or None. Unless `day_first` says so, only 1.4.2001 is in April."""
    matches = [_match(text) for text in texts]
    if len({parts["year"] for parts in matches if parts}) > 1 and all(
        "fiscal" in parts for parts in matches if parts
    ):  # as months, 2009-10 and 2010-11 would be thirteen apart
        matches = [parts and parts | {"annual": ""} for parts in matches]
    years = iter(_full_years([parts["year"] for parts in matches if parts]))
    return [_read_date(parts, next(years), day_first) if parts else None for parts in matches]


def _full_years(texts: list[str]) -> list[int]:
    """Years of two digits run to 2040. If they are in order, they go back as far as that needs."""
    latest = _LATEST_SHORT_YEAR
    years = [int(x) if len(x) == 4 else latest - (latest - int(x)) % 100 for x in texts]
    steps = [(b - a + 50) % 100 - 50 for a, b in itertools.pairwise(years)]
    if not steps or min(steps) < 0 < max(steps) or any(len(x) == 4 for x in texts):
        return years
    years = list(itertools.accumulate(steps, initial=years[0]))
    centuries = (latest - max(years)) // 100
    return [year + 100 * centuries for year in years]


def _read_date(parts: dict[str, str], year: int, day_first: bool | None) -> Dated | None:
    if "annual" in parts:
        return _dated(year, 1, 1, months=12)
    if "half" in parts:
        return _dated(year, 6 * int(parts["half"]) - 5, 1, months=6)
    if "week" in parts:
        try:
            return Dated(datetime.date.fromisocalendar(year, int(parts["week"]), 1))
        except ValueError:
            return None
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
    if fractions == {0} and {(99, 0), (0, 99)} & {*itertools.pairwise(whole)} and high < 100:
        return [_dated(year, 1, 1) for year in _full_years([f"{n:02}" for n in whole])]
    if fractions != {0} or low < 3000:
        return None
    if low > 10**7 and high < 3 * 10**7:
        return [_dated(n // 10**4, n // 100 % 100, n % 100) for n in whole]
    if low > 10**5 and high < 3 * 10**5:
        if low < high and all((n // 100 + 1 - n) % 100 == 0 for n in whole):  # fiscal years
            return [_dated(n // 100, 1, 1, months=12) for n in whole]
        return [_dated(n // 100, n % 100, 1, months=1) for n in whole]
    if low > 15000 and high < 22000 and all(1 <= n % 10 <= 4 for n in whole):
        return [_dated(n // 10, 3 * (n % 10) - 2, 1, months=3) for n in whole]
    if high < 10**5:
        return [Dated(datetime.date(1899, 12, 30) + datetime.timedelta(n)) for n in whole]
    return None


def are_periods(numbers: list[float]) -> bool:
    """Whether numbers with no telling name are dates: in order, and mostly one period apart."""
    dates = [x.date for x in dates_from_numbers(numbers) or () if x] if len(numbers) > 1 else []
    if len(dates) < max(len(numbers), 2) or any(x.day > 1 or x.year not in YEARS for x in dates):
        return False
    steps = [12 * (b.year - a.year) + b.month - a.month for a, b in itertools.pairwise(dates)]
    steps = steps if steps[0] > 0 else [-step for step in steps]
    return min(steps) in (1, 3, 12) and 3 * steps.count(min(steps)) >= 2 * len(steps)


def _dated(year: int, month: int, day: int, months: int | None = None) -> Dated | None:
    try:
        return Dated(datetime.date(year, month, day), months)
    except ValueError:
        return None
