"""Read dates, with or without a time and a time zone, as days since 1970 in UTC."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_moo.tables._numbers import clock_seconds, number_in

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_TIME = (
    r"(?:,?[t ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?:(?P<zone>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_EITHER_ORDER = r"^(?P<day>\d\d?)[-/](?P<month>\d\d?)[-/]" + _YEAR
_CERTAIN = (
    r"^(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"^(?P<year>\d{4})-(?P<month>\d\d)",
    r"^(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?" + _YEAR,
    rf"^(?P<day>\d\d?)[-/. ]*(?P<month>{_MONTH})[-/., ]*" + _YEAR,
    rf"^(?P<month>{_MONTH})\.? (?P<day>\d\d?),? " + _YEAR,
    rf"^(?P<month>{_MONTH})[- ](?P<year>\d{{4}})",
)
_SLACK, _FARTHEST_AHEAD = 10, 35  # In years.


def split_dates(texts: pa.Array) -> pd.DataFrame:
    """The parts of each lower-case text that looks like a date, indexed by its place.

    They are the ``year`` as written, the ``month``, the ``day``, the ``seconds`` from that day's
    midnight in UTC, and whether ``either`` the day or the month could come first.
    """
    parts = [pd.DataFrame(columns=["year", "month", "day", "seconds", "either"], dtype=float)]
    for pattern in (*_CERTAIN, _EITHER_ORDER):
        found = pc.indices_nonzero(pc.match_substring_regex(texts, pattern + _TIME))
        if len(found):
            matches = pc.extract_regex(texts.take(found), pattern + _TIME)
            fields = _fields(matches) | {"either": int(pattern is _EITHER_ORDER)}
            parts.append(pd.DataFrame(fields, index=found.to_numpy().astype(int)))
    return pd.concat(parts)


def days_of(parts: pd.DataFrame, count: int, order: str, latest_year: int) -> np.ndarray:
    """For each of ``count`` texts, with NaN for no date. ``order`` is ``"dmy"`` or ``"mdy"``."""
    swapped = (parts.either == 1) & (order == "mdy")
    month, day = parts.month.mask(swapped, parts.day), parts.day.mask(swapped, parts.month)
    fields = {"year": in_century(parts.year.to_numpy(), latest_year), "month": month, "day": day}
    date = pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy("datetime64[D]")
    days = np.full(count, np.nan)
    whole = (date - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    days[parts.index.astype(int)] = whole + parts.seconds / 86400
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


def _fields(matches: pa.StructArray) -> dict[str, np.ndarray | int]:
    if pc.all(pc.ascii_is_decimal(matches.field("month"))).as_py():
        month = number_in(matches, "month")
    else:
        short = pc.utf8_slice_codeunits(matches.field("month"), 0, 3)
        month = pc.index_in(short, pa.array(_MONTHS)).to_numpy() + 1
    day = number_in(matches, "day") if matches.type.get_field_index("day") >= 0 else 1
    east = np.where(pc.equal(matches.field("zone"), "-"), -1, 1)
    zone = east * (3600 * number_in(matches, "zone_hour") + 60 * number_in(matches, "zone_minute"))
    seconds = clock_seconds(matches) - zone
    return {"year": number_in(matches, "year"), "month": month, "day": day, "seconds": seconds}
