"""Read numbers as people write them: 1,234.5, 1.234,5, (12), $3, 45 %, 6 kg, TRUE, 14:30."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CURRENCY = "[$€£¥₹]"
_PARTS = (
    rf"^(?P<sign>[-+]?)(?P<before>{_CURRENCY}?) ?(?P<inner>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?(?:e[-+]?\d+)?)"
    rf"(?P<after> ?(?:%|{_CURRENCY}|kg|cm|mm|km)| [a-z]+|)$"
)
_EXPONENT = r"(e[-+]?\d+)?$"
_WITH_MARK = {
    ".": r"^(\d*|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?" + _EXPONENT,
    ",": r"^(\d*|[1-9]\d{0,2}([. ']\d{3})+)(,\d+)?" + _EXPONENT,
}
_CLOCK = (
    r"^(?:(?P<days>\d{1,9}) days?,? )?(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?$"
)


class Readings(NamedTuple):
    """Each text's value under either decimal mark; NaN where it is not a number."""

    point: np.ndarray
    comma: np.ndarray
    percent: np.ndarray  # Whether it has a per cent sign.

    def mark(self) -> str | None:
        """The decimal mark that more of the texts need, if any needs one."""
        lead = np.isnan(self.comma).sum() - np.isnan(self.point).sum()
        return None if lead == 0 else "." if lead > 0 else ","


def read_numbers(texts: pa.Array, as_stored: bool = True) -> Readings:
    """Read lower-case ``texts``. One with another unit than most is not a number.

    ``as_stored`` gives the value that a workbook or a typed file holds for the same cell: 0.45
    for 45%, 1 for TRUE, seconds for a time. Runs of format 1 were trained without it.
    """
    others = _read_others(texts) if as_stored else np.full(len(texts), np.nan)
    texts = pc.replace_substring(texts, "−", "-")
    texts = pc.replace_substring_regex(texts, r"^(?:\((.*)\)|(.*\d)-)$", r"-\1\2")
    parts = pc.extract_regex(texts, _PARTS)
    sign, before, inner, digits, after = (part.fill_null("") for part in parts.flatten())
    unit = pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, ""))
    units = pc.value_counts(unit.filter(pc.not_equal(unit, "")))
    usual = units.field("values")[int(np.argmax(units.field("counts")))].as_py() if units else ""
    valid = pc.and_(parts.is_valid(), pc.is_in(unit, pa.array(["", usual])))
    negative = pc.or_(pc.equal(sign, "-"), pc.equal(inner, "-")).to_numpy(zero_copy_only=False)

    percent = pc.equal(unit, "%").to_numpy(zero_copy_only=False) & as_stored

    def read(mark: str) -> np.ndarray:
        fits = pc.and_(valid, pc.match_substring_regex(digits, _WITH_MARK[mark]))
        plain = pc.if_else(fits, digits, None)
        for grouping in ".,' ".replace(mark, ""):
            plain = pc.replace_substring(plain, grouping, "")
        plain = pc.replace_substring(plain, mark, ".")
        values = as_floats(plain)
        values = np.where(percent, _hundredths(plain), values) if percent.any() else values
        return np.where(np.isfinite(values), np.where(negative, -values, values), others)

    return Readings(read("."), read(","), percent)


def _hundredths(plain: pa.Array) -> np.ndarray:
    """Moving the decimal point gives the very number that is stored, which dividing may not."""
    moved = pc.binary_join_element_wise(plain, "e-2", "")
    moved = as_floats(pc.if_else(pc.match_substring(plain, "e"), None, moved))
    return np.where(np.isnan(moved), as_floats(plain) / 100, moved)


def _read_others(texts: pa.Array) -> np.ndarray:
    """Truth values, times, and the dash that accounts show for an amount of 0."""

    def matching(pattern: str) -> np.ndarray:
        return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)

    values = np.where(matching(rf"^(false|{_CURRENCY} *-|- *{_CURRENCY})$"), 0.0, np.nan)
    values[matching("^true$")] = 1
    if (times := matching(_CLOCK)).any():
        clocks = pc.extract_regex(texts.filter(times), _CLOCK)
        values[times] = 86_400 * number_in(clocks, "days") + clock_seconds(clocks)
    return values


def clock_seconds(matches: pa.StructArray) -> np.ndarray:
    """The time in a pattern's groups ``hour``, ``minute``, ``second`` and ``half`` of the day."""
    hour, half = number_in(matches, "hour"), matches.field("half")
    hour = np.where(pc.equal(half, ""), hour, hour % 12 + np.where(pc.equal(half, "pm"), 12, 0))
    return 3600 * hour + 60 * number_in(matches, "minute") + number_in(matches, "second")


def number_in(matches: pa.StructArray, group: str) -> np.ndarray:
    """The digits that a pattern's group matched, or 0 if it matched nothing."""
    return as_floats(pc.binary_join_element_wise("0", matches.field(group), ""))


def as_floats(values: pa.Array) -> np.ndarray:
    """Float64, with NaN for nulls. Raises ``pa.ArrowInvalid`` on any unusual text."""
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
