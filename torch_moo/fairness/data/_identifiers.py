"""Tell, from a column's name and values, whether it identifies rows or people."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from torch_moo.fairness.data._encoding import Categories

_FEWEST_ROWS = 20  # Among fewer rows, any column's values may all differ.

_ID_WORDS = frozenset({"id", "ids", "uuid", "guid", "identifier", "ssn", "phone", "passport"})
_ID_WORDS |= {"idx", "pid", "uid", "seqn", "hhid", "email", "iban"}
_NUMBER_WORDS = frozenset({"no", "nr", "nbr", "number", "#"})
_CODE_WORDS = frozenset({"code", "zip", "zipcode", "postcode", "postalcode", "plz", "fips"})
# Whom or what a row is usually about.
_SUBJECTS = frozenset(
    "account applicant application borrower candidate case claim client customer defendant emp "  # noqa: SIM905
    "employee household individual loan member participant patient person pupil record ref "
    "reference respondent row serial staff student subject user worker".split()
)
_PEOPLE = _SUBJECTS - {"account", "claim", "household", "loan", "record", "subject", "staff"}
_PEOPLE |= {"manager", "supervisor", "teacher", "doctor", "judge", "officer", "owner", "contact"}
_PEOPLE |= {"father", "mother", "parent", "spouse", "child", "passenger", "player", "author"}
# As a whole name, these can hardly be a measure.
_ALONE = frozenset({"applicant", "case", "participant", "patient", "person", "pupil", "student"})
_ALONE |= {"respondent", "client", "customer", "employee", "user"}
_ROW_NAMES = re.compile(r"row ?(names?|index|num)|unnamed:? ?0|level 0|matric\w*( \w+)?")
_PERSONAL_NAME = re.compile(
    r"(.* )?((first|last|given|family|middle|full|maiden|sur|fore|nick|christian|f|l) ?names?"
    r"|names? (first|last)|vorname|nachname|pr[eé]nom|apellidos?|cognome)( \d)?"
)
_WHOLE_NAME = re.compile(rf"((full|{'|'.join(_ALONE)}) )?name")
_MAYBE_PERSONAL = frozenset({"name", "names", "first", "last", "nom", "nombre", "nome", "naam"})
_MOST_LEVELS = 10


def find_person(names: Iterable[str], read: Callable[[str], Categories]) -> str | None:
    """The identifier that repeats, if one does. ``read`` gives a column's cells.

    Of several, it is a person's before a thing's and a number before a name. Then it is the one
    with the fewest values, such as a household's, since that keeps the others' rows together too.
    """
    found = []
    for name in names:
        words = _words(name)
        subject = _subject_of_identifier(words) if words else None
        if subject is None and not _WHOLE_NAME.fullmatch(" ".join(words)):
            continue
        codes, keys = read(name)
        repeats = np.bincount(codes[codes >= 0], minlength=len(keys))
        if subject is None:
            identifies = is_personal_name(name, len(keys))
        else:
            identifies = is_named_identifier(name, repeats, may_count=bool({"0", "1"} & set(keys)))
        if identifies and repeats.max() > 1:
            of_a_thing = not set((subject or [])[-1:]) <= _SUBJECTS
            found.append((of_a_thing, subject is None, len(keys), name))
    return min(found)[-1] if found else None


def numbers_identify(name: str, values: np.ndarray, rows: int) -> bool:
    """``values`` are some of a column's ``rows`` numbers, with none missing."""
    if not len(values) or (values != np.rint(values)).any() or values.min() < 0:
        return False
    repeats = np.unique(values, return_counts=True)[1]
    if is_named_identifier(name, repeats, may_count=values.min() <= 1):
        return True
    # A measure repeats itself long before it fills its range as a row number does.
    counts_rows = np.ptp(values) < min(2 * rows, 4 * len(values))
    digits = np.floor(np.log10(np.maximum([values.min(), values.max()], 1))) + 1
    all_differ = len(repeats) == len(values) >= _FEWEST_ROWS
    return bool(all_differ and (counts_rows or digits[0] == digits[1] >= 8))


def texts_identify(name: str, repeats: np.ndarray) -> bool:
    """``repeats`` says how often each of a column's texts occurs."""
    all_differ = repeats.sum() >= _FEWEST_ROWS and len(repeats) > 0.9 * repeats.sum()
    return bool(all_differ or is_named_identifier(name, repeats))


def is_named_like_a_code(name: str) -> bool:
    words = _words(name)
    return bool(set(words[-1:]) & (_ID_WORDS | _CODE_WORDS)) or words[:1] == ["id"]


def is_personal_name(name: str, distinct: int) -> bool:
    """``distinct`` counts the column's different texts."""
    words = _words(name)
    if _PERSONAL_NAME.fullmatch(" ".join(words)):
        return distinct > 2
    of_a_person = words[-1:] == ["name"] and set(words[-2:-1]) & _PEOPLE
    return bool(of_a_person or " ".join(words) in _MAYBE_PERSONAL) and distinct > _MOST_LEVELS


def is_named_identifier(name: str, repeats: np.ndarray, may_count: bool = False) -> bool:
    """``repeats`` says how often each value occurs, and ``may_count`` that they start at 0 or 1.

    The number of a person identifies, however often it comes back. That of a shop or a region
    is a category if each has many rows.
    """
    words = _words(name)
    if len(repeats) <= _MOST_LEVELS or not words:
        return False
    if _ROW_NAMES.fullmatch(re.sub(r"[ _.-]+", " ", name.strip().casefold())):
        return True
    subject = _subject_of_identifier(words)
    if subject is None:
        return False
    # As in visits_no, where most rows have the same few small counts.
    if may_count and not {words[0], words[-1]} & _ID_WORDS and repeats.max() > 4 * repeats.mean():
        return False
    if set(subject[-1:]) <= _SUBJECTS:
        return True
    return len(repeats) >= _FEWEST_ROWS and repeats.mean() < _FEWEST_ROWS


def _subject_of_identifier(words: list[str]) -> list[str] | None:
    """What a name such as ``id_student`` or ``case no`` numbers; ``None`` for any other name."""
    if words[-1] in _ID_WORDS | _NUMBER_WORDS:
        return words[:-1]
    if words[0] == "id":
        return words[1:]
    if len(words) == 2 and words[0] in _SUBJECTS and words[1] in ("num", "key", "code", "ref"):
        return words[:1]
    joined = re.fullmatch(r"(id)?(.+?)(id|no|nr|num|number)?", words[-1])
    if not joined or len(words) > 1:
        return None
    return [joined[2]] if joined[2] in (_ALONE if joined[0] == joined[2] else _SUBJECTS) else None


def _words(name: str) -> list[str]:
    """Those of a name such as ``customer_id``, ``CustomerID`` or ``ZIP code``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=ID)(?=[A-Z][a-z])", " ", name)
    return re.findall(r"[^\W\d_]+|#", unicodedata.normalize("NFKC", spaced).casefold())
