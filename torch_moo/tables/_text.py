"""When two spellings mean the same label or column, and how text is shown safely."""

import re
import unicodedata
from decimal import Decimal

MISSING = frozenset(
    {"", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# Among labels the further ones can be real answers. Among numbers and dates they cannot.
MISSING_AMONG_NUMBERS = MISSING | {"-", "--", "–", "—", ".", "..", "none", "missing", "unknown"}

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u202a-\u202e\u2066-\u2069\ufeff]")
_PLAIN_NUMBER = re.compile(r"[-+]?(\d{1,40}([.,]\d{0,40})?|\.\d{1,40})(e[-+]?\d{1,2})?", re.A)
_TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?:(?P<second>:\d\d)(?:\.0+)?)? ?(?P<half>[ap]m)?", re.A
)
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[t ]00:00(:00(\.0+)?)?z?", re.A)


def tidy(text: str) -> str:
    """The text as shown: composed accents, single spaces, no control characters."""
    return " ".join(_CONTROL.sub("", unicodedata.normalize("NFC", text)).split())


def label_key_v1(text: str) -> str:
    """Equal for spellings of one label: ``Male``, `` MALE.``; ``1``, ``+1``, ``01``, ``1.0``.

    Runs of format 1 know their categories by this key.
    """
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    key = key.removesuffix(".").rstrip() or key
    if _PLAIN_NUMBER.fullmatch(key):
        return format(Decimal(key.replace(",", ".")).normalize() + 0, "f")
    return key


def label_key(text: str) -> str:
    """Also equal for one value as formats store it: ``TRUE`` and ``1``, ``7%`` and ``0.07``."""
    key = label_key_v1(text)
    if key.endswith("%") and _PLAIN_NUMBER.fullmatch(number := key[:-1].rstrip()):
        return format(Decimal(number.replace(",", ".")).scaleb(-2).normalize() + 0, "f")
    if time := _TIME.fullmatch(key):
        hour = int(time["hour"])
        hour = hour % 12 + 12 * (time["half"] == "pm") if time["half"] else hour
        return f"{hour}:{time['minute']}" + (time["second"] or "").removeprefix(":00")
    if day := _MIDNIGHT.fullmatch(key):
        return day[1]
    return {"true": "1", "false": "0"}.get(key, key)


def exact_text(cell: object) -> str:
    """A stored value as the text of a cell."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # As text, 1.234 could mean 1234. A fourth decimal keeps a stored number beyond doubt.
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


def name_key(text: str) -> str:
    """Equal for spellings of one column name: ``hours_per_week``, ``Hours per week``."""
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    return re.sub(r"(?<=\w)[ _.-]+(?=\w)", " ", key)


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would run as a formula."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not _PLAIN_NUMBER.fullmatch(text.lower()) else text
