"""Dates as text or numbers, in whatever form a column has them. Ambiguity is an error, never a guess."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from statistics import median
from typing import NamedTuple

import pandas as pd
from dateutil import parser as dateutil

from pipeline.errors import InputError
from pipeline.io.tables import MISSING

EARLIEST_YEAR = 1800
NO_DATE, UNREADABLE, IMPOSSIBLE = "no date", "unreadable date", "impossible date"

_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ]\s*(.*))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:[T,]?\s*(?<=[T ])(.*))?")
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+]?\d+)?")
_OFFSET = re.compile(r"[+-]\d\d:?(\d\d)?$")
_EPOCH = datetime(1970, 1, 1)


class Dates(NamedTuple):
    """Each value's UTC day, and for those that have none, why."""

    day: pd.Series
    fault: pd.Series


def parse_dates(text: pd.Series, files: pd.Series, date_format: str | None = None) -> Dates:
    """Read a column gathered from several files.

    Day-first or month-first is decided once for all of them; what a bare number means is decided file by file.
    """
    cleaned = text.str.replace("\u00a0", " ").str.strip()
    present = ~cleaned.str.lower().isin(MISSING)
    day_first = not date_format and _is_day_first(cleaned[present], files)
    day = pd.Series(pd.NaT, text.index, dtype="datetime64[s]")
    for file, values in cleaned[present].groupby(files[present]):
        unique = values.unique().tolist()
        number = _number_reader([value for value in unique if _NUMBER.fullmatch(value)], str(file), date_format)
        read = {value: _attempt(value, date_format, day_first, number) for value in unique}
        day[values.index] = pd.array([read[value] for value in values.tolist()], dtype="datetime64[s]")
        if (unread := day[values.index].isna()).mean() > 0.5:
            remedy = "Check date_column, and give the form as date_format, such as '%d/%m/%Y'."
            raise InputError(file, f"most of its dates cannot be read, such as {values[unread].iloc[0]!r}", remedy)
    impossible = (day.dt.year < EARLIEST_YEAR) | (day.dt.year > date.today().year)
    fault = pd.Series("", text.index).mask(day.isna(), UNREADABLE).mask(~present, NO_DATE).mask(impossible, IMPOSSIBLE)
    return Dates(day.mask(impossible), fault)


def _attempt(value: str, form: str | None, day_first: bool, number: Callable[[str], datetime]) -> date | None:
    try:
        moment = _formatted(value, form) if form else _recognised(value, day_first, number)
        return (moment.astimezone(UTC) if moment.tzinfo else moment).date()
    except (ValueError, OverflowError, re.error):
        return None


def _formatted(value: str, form: str) -> datetime:
    """By the stated form. Two- and four-digit years both fit it, and so do true date cells, which arrive as ISO."""
    for variant in (form, form.replace("%y", "%Y"), form.replace("%Y", "%y")):
        for candidate in (value, value.split()[0]):
            try:
                moment = datetime.strptime(candidate, variant)
            except ValueError:
                continue
            return moment.replace(year=_full_year(moment.year % 100)) if "%y" in variant else moment
    if not _YEAR_FIRST.fullmatch(value):
        raise ValueError(value)
    return _recognised(value, False, _compact)


def _recognised(value: str, day_first: bool, number: Callable[[str], datetime]) -> datetime:
    if _NUMBER.fullmatch(value):
        return number(value)
    if found := _YEAR_FIRST.fullmatch(value):
        return _at_time(datetime(int(found[1]), int(found[3]), int(found[4])), found[5])
    if found := _YEAR_LAST.fullmatch(value):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        year = int(found[4]) if len(found[4]) == 4 else _full_year(int(found[4]))
        return _at_time(datetime(year, int(month), int(day)), found[5])
    if not re.search(r"[A-Za-z]{3}|^\d{8}T", value):
        raise ValueError(value)
    # With a named month. Two defaults expose a date that lacks its day or its year.
    first, second = (
        dateutil.parse(value, default=datetime(2000 + i, i, i), dayfirst=not value[:4].isdigit(), ignoretz=True)
        for i in (1, 2)
    )
    if first != second:
        raise ValueError(value)
    return first if re.search(r"\d{4}", value) else first.replace(year=_full_year(first.year % 100))


def _at_time(day: datetime, time: str | None) -> datetime:
    """The time matters only with an offset, which can move the UTC day."""
    return dateutil.parse(time, default=day) if time and _OFFSET.search(time) else day


def _full_year(two_digits: int) -> int:
    """The latest year with these digits that is not in the future."""
    this_year = date.today().year
    return this_year - (this_year - two_digits) % 100


def _is_day_first(values: pd.Series, files: pd.Series) -> bool:
    unique = values.drop_duplicates()
    fields = {row: (int(m[1]), int(m[3]), m[4]) for row, v in unique.items() if (m := _YEAR_LAST.fullmatch(v))}
    day_first = [row for row, (a, b, _) in fields.items() if 12 < a <= 31 and 0 < b <= 12]
    month_first = [row for row, (a, b, _) in fields.items() if 12 < b <= 31 and 0 < a <= 12]
    open_rows = [row for row, (a, b, _) in fields.items() if a != b and 0 < a <= 12 and 0 < b <= 12]
    remedy = "Give date_format in the study: '%d/%m/%Y' or '%m/%d/%Y', with the file's own separators."
    if day_first and month_first:
        one, other = day_first[0], month_first[0]
        cause = f"{unique[one]!r} has the day first, but {unique[other]!r} in {files[other]} has the month first"
        raise InputError(files[one], cause, "Write all dates one way, best as YYYY-MM-DD.")
    if open_rows and not (day_first or month_first):
        raise InputError(files[open_rows[0]], f"no date shows whether {unique[open_rows[0]]!r} is day-first", remedy)
    # In 13-08-17 the year may be first as well. It is suspected when the first field varies no more than the last.
    if fields and all(len(year) == 2 and 0 < int(year) <= 31 for _, _, year in fields.values()) and not month_first:
        firsts, _, lasts = (set(field) for field in zip(*fields.values(), strict=True))
        if len(firsts) <= len(lasts) and max(firsts) <= date.today().year % 100:
            row = next(iter(fields))
            remedy = "Give date_format in the study: '%d/%m/%y' or '%y/%m/%d', with the file's own separators."
            raise InputError(files[row], f"the year of {unique[row]!r} may be its first or its last field", remedy)
    return bool(day_first)


def _float(value: str) -> float:
    return float(value.replace(",", "."))


def _compact(value: str) -> datetime:
    digits = str(int(_float(value)))
    if len(digits) not in (8, 12, 14):
        raise ValueError(value)
    return datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S")


def _number_reader(values: list[str], file: str, date_format: str | None) -> Callable[[str], datetime]:
    """What numbers mean follows from their size: the ranges of the encodings do not meet for real fire dates."""
    if not values or date_format:
        return _compact
    compact = [_attempt(value, None, False, _compact) for value in values]
    likely = sum(day is not None and 1800 <= day.year < 2200 for day in compact)
    if likely > len(values) / 2 and not all(_float(value) % 100_000 == 0 for value in values):
        return _compact
    size = median(abs(_float(value)) for value in values)
    if size >= 5e9:
        return lambda value: _EPOCH + timedelta(milliseconds=_float(value))
    if size >= 1e8:
        return lambda value: _EPOCH + timedelta(seconds=_float(value))
    if 2.37e6 < size < 2.5e6:  # Julian days, as in FPA-FOD's database
        return lambda value: _EPOCH + timedelta(days=_float(value) - 2440587.5)
    if 3000 < size < 80_000:  # spreadsheet serials
        return lambda value: datetime(1899, 12, 30) + timedelta(days=_float(value))
    remedy = "Set date_column to a column of whole dates, or give date_format (such as '%Y%j')."
    raise InputError(file, f"the number {values[0]} is not a whole date", remedy)
