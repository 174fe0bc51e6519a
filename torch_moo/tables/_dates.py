"""Read dates, with or without a time and a time zone, as days since 1970 in UTC."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_TIME = (
    r"(?:,?[t ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?:(?P<zone>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_EITHER_ORDER = {
    "dmy": r"^(?P<day>\d\d?)[-/](?P<month>\d\d?)[-/]" + _YEAR,
    "mdy": r"^(?P<month>\d\d?)[-/](?P<day>\d\d?)[-/]" + _YEAR,
}
_CERTAIN = (
    r"^(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"^(?P<year>\d{4})-(?P<month>\d\d)",
    r"^(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?" + _YEAR,
    rf"^(?P<day>\d\d?)[-/. ]*(?P<month>{_MONTH})[-/., ]*" + _YEAR,
    rf"^(?P<month>{_MONTH})\.? (?P<day>\d\d?),? " + _YEAR,
    rf"^(?P<month>{_MONTH})[- ](?P<year>\d{{4}})",
)
_SLACK, _FARTHEST_AHEAD = 10, 35  # In years.


class _Parts(NamedTuple):
    """The texts that fit one pattern."""

    found: np.ndarray  # Boolean, for all the texts.
    year: np.ndarray  # As written.
    month: np.ndarray
    day: np.ndarray
    seconds: np.ndarray  # From that day's midnight in UTC.

    def days(self, latest_year: int) -> np.ndarray:
        fields = {"year": in_century(self.year, latest_year), "month": self.month, "day": self.day}
        date = pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy("datetime64[D]")
        return (date - np.datetime64(0, "D")) / np.timedelta64(1, "D") + self.seconds / 86400


class Dates:
    """Lower-case texts, split into the parts of a date."""

    def __init__(self, texts: pa.Array) -> None:
        self._count = len(texts)
        self._certain = [parts for pattern in _CERTAIN for parts in _split(texts, pattern)]
        self._either = {order: _split(texts, pattern) for order, pattern in _EITHER_ORDER.items()}

    @property
    def years(self) -> np.ndarray:
        """The different years, as written."""
        matches = (*self._certain, *self._either["dmy"])
        return np.unique(np.concatenate([[], *(parts.year for parts in matches)]))

    def days(self, order: str, latest_year: int) -> np.ndarray:
        """For each text, with NaN where it is no date. ``order`` is ``"dmy"`` or ``"mdy"``."""
        days = np.full(self._count, np.nan)
        for parts in (*self._certain, *self._either[order]):
            days[parts.found] = np.fmax(days[parts.found], parts.days(latest_year))
        return days


def in_century(years: np.ndarray, latest_year: int) -> np.ndarray:
    """Two-digit years as the last ones that are not after ``latest_year``."""
    return np.where(years < 100, latest_year - (latest_year - years) % 100, years)


def choose_latest_year(years: np.ndarray, are_past: bool = False) -> int:
    """The end of the hundred years that a column with these written ``years`` lies in.

    Its dates are in the past, unless that would tear it apart, as with due dates on both sides
    of today. It is in the middle of the hundred years, which leaves room for new rows.
    """
    now = datetime.date.today().year
    years = years[(years < 100) | (np.abs(years - now) < 300)]  # Not the 9999 of "no end".
    if not len(years):
        return now
    latest = now if are_past else now + _FARTHEST_AHEAD
    placings = {end: np.sort(in_century(years, end)) for end in range(latest, now - 200, -1)}
    tightest = min(placings, key=lambda end: np.ptp(placings[end]))
    holes = [np.diff(placings[end]).max(initial=0) for end in (now, tightest)]
    is_torn = holes[0] > max(_SLACK, 2 * holes[1])
    end = tightest if is_torn and np.ptp(placings[tightest]) < np.ptp(placings[now]) else now
    first, last = placings[end][[0, -1]]
    return end if last - first > 99 else int(first + last) // 2 + 50


def _split(texts: pa.Array, pattern: str) -> list[_Parts]:
    """An empty list if no text fits."""
    found = pc.match_substring_regex(texts, pattern + _TIME)
    if not pc.any(found).as_py():
        return []
    matches = pc.extract_regex(texts.filter(found), pattern + _TIME)
    parts = {field.name: matches.field(field.name) for field in matches.type}

    def number(name: str) -> np.ndarray:
        return pc.if_else(pc.equal(parts[name], ""), "0", parts[name]).cast("float64").to_numpy()

    def equals(name: str, value: str) -> np.ndarray:
        return pc.equal(parts[name], value).to_numpy(zero_copy_only=False)

    if _MONTH in pattern:
        short = pc.utf8_slice_codeunits(parts["month"], 0, 3)
        month = pc.index_in(short, pa.array(_MONTHS)).to_numpy() + 1
    else:
        month = number("month")
    day = number("day") if "day" in parts else np.ones(len(month))
    hour = np.where(equals("half", ""), number("hour"), number("hour") % 12)
    zone = np.where(equals("zone", "-"), -1, 1) * (60 * number("zone_hour") + number("zone_minute"))
    minutes = 60 * (hour + 12 * equals("half", "pm")) + number("minute") - zone
    seconds = 60 * minutes + number("second")
    return [_Parts(found.to_numpy(zero_copy_only=False), number("year"), month, day, seconds)]
