"""Tell a file's format from how it starts, and hand it to that format's parser."""

import re

from torch_moo._errors import InputError
from torch_moo.tables._text import tidy
from torch_moo.tables.formats import _statistical, _typed
from torch_moo.tables.formats._bytes import to_utf8
from torch_moo.tables.formats._delimited import parse_delimited
from torch_moo.tables.formats._file import File, Parsed
from torch_moo.tables.formats._json import parse_json
from torch_moo.tables.formats._workbook import parse_workbook

# For each format, a pattern of how its files start, and its parser.
_BINARY = {
    "parquet": (rb"PAR1", _typed.parse_parquet),
    "xlsx": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", parse_workbook),
    "mat": (rb"MATLAB [57]", _typed.parse_matlab),
    "stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _statistical.parse_stata),
    "spss": (rb"\$FL[23]|.{40,200}SPSS PORT FILE|.{400,500}SPSSPORT", _statistical.parse_spss),
    "sas": (rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60", _statistical.parse_sas),
}
_TEXT = {
    "arff": (rb"(?i)@relation", _typed.parse_arff),
    "json": (rb'(\[\s*)?\{\s*["}]|\[\s*[\[\]]', parse_json),
    "libsvm": (rb"[-+.\deE\s]+(qid:\d+)?(\s+\d+:[-+.\deE]+)+[ \t]*[#\r\n]", _typed.parse_libsvm),
    "csv": (rb"(?i)(?!<(!doctype|html|table|\?xml)|\{\\rtf|%PDF)", parse_delimited),
}
_COMMENTS = rb"\s*((%(?!PDF)|#|//|```)[^\r\n]*\s*)*"


def parse(file: File) -> tuple[str, Parsed]:
    """The format, and the columns."""
    kind = file.options.format or _recognised(file.data[:512], _BINARY)
    try:
        if kind not in _BINARY:
            file.data = to_utf8(file)
            head = re.sub(_COMMENTS, b"", file.data[: 2**18], count=1)
            kind = kind or _recognised(head + b"\n", _TEXT)
        if kind is None:
            raise InputError(f"{file.name} is a web page or a document. Export the table as CSV.")
        return kind, (_BINARY | _TEXT)[kind][1](file)
    except InputError:
        raise
    except Exception as error:  # The libraries raise almost anything on a damaged file.
        raise InputError(
            f"{file.name} cannot be read as {kind or 'text'}: {tidy(str(error))[:200].rstrip('.')}"
            ". Correct it or save it again, or pass its --format or --encoding."
        ) from error


def _recognised(head: bytes, formats: dict[str, tuple]) -> str | None:
    return next((k for k, (start, _) in formats.items() if re.match(start, head, re.DOTALL)), None)
