"""Tell what a file is from its first bytes."""

import re

from torch_moo._errors import InputError

BINARY_FORMATS = {
    "parquet": rb"PAR1",
    "xlsx": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "mat": rb"MATLAB [57]",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",  # Padding follows, of any value.
    "spss": rb"\$FL[23]|.{40,200}SPSS PORT FILE|.{400,500}SPSSPORT",
    "sas": rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60",
}
_AS_CSV = "Export the table as CSV."
_FROM_PYTHON = "In Python, load it and save the table with pandas' to_parquet or to_csv."
_UNPACK = "Unpack it, and name the file that holds the table."
_NO_TABLE = "Name the file that holds the table."
# A pattern, what the file is, and what to do.
_OTHERS = (
    (rb"%PDF-", "a PDF document", _NO_TABLE),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|RIFF....WEBP", "a picture", _NO_TABLE),
    (rb"RIFF....(WAVE|AVI )|\x00...ftyp|ID3[\x02-\x04]|OggS\x00", "sound or video", _NO_TABLE),
    (rb"\x7fELF|MZ\x90\x00|\xcf\xfa\xed\xfe", "a program", _NO_TABLE),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb".{8}DUCK.\x00", "a DuckDB database", _AS_CSV),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE)", "an Access database", _AS_CSV),
    (rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\x00\x00", "a dBase table", _AS_CSV),
    (rb"\x89HDF|CDF[\x01\x02]", "an HDF5 or NetCDF file", _FROM_PYTHON),
    (rb"ARROW1\x00|FEA1\x00", "a Feather or Arrow file", _FROM_PYTHON),
    (rb"Obj\x01", "an Avro file", _FROM_PYTHON),
    (rb"ORC[\x00-\x1f]", "an ORC file", _FROM_PYTHON),
    (rb"\x93NUMPY", "a NumPy array", _FROM_PYTHON),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code when loaded", _FROM_PYTHON),
    (rb"RD[ABX][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", "an R data file", "In R, use write.csv."),
    (rb"\x00{12}\xc2\xea\x81\x63", "a SAS catalog of value labels", "Name the .sas7bdat file."),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", "In SAS, save it as .sas7bdat or .xpt."),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
)
# A part of a member's name in a zip archive, what that makes the file, and what to do.
_ZIPPED = (
    ("word/document.xml", "a Word document", _AS_CSV),
    ("ppt/presentation.xml", "a PowerPoint presentation", _AS_CSV),
    ("Index/Document.iwa", "an Apple Numbers or Pages document", _AS_CSV),
    (".npy", "a NumPy archive", _FROM_PYTHON),
    ("/data.pkl", "a PyTorch file", _FROM_PYTHON),
)
_LIBSVM_LINE = re.compile(rb"[-+.\deE]+(\s+qid:\d+)?(\s+\d+:\S+)*\s*(#.*)?")


def binary_format(source: str, data: bytes) -> str | None:
    """One of ``BINARY_FORMATS``, or ``None``. Any other known kind of file is refused."""
    head = data[:512]
    for kind, pattern in BINARY_FORMATS.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    for pattern, what, remedy in _OTHERS:
        if re.match(pattern, head, re.DOTALL):
            raise _not_read(source, what, remedy)
    return None


def check_zipped(source: str, members: list[str]) -> None:
    """Refuse a document that is stored as a zip archive, and is no workbook."""
    for ending, what, remedy in _ZIPPED:
        if any(member.endswith(ending) for member in members):
            raise _not_read(source, what, remedy)


def text_format(source: str, head: bytes) -> str:
    lines = [line.strip() for line in head.splitlines()[:1000]]
    lines = [line for line in lines if line and line[:1] not in b"%#"][:20]
    start = b" ".join(line for line in lines if not line.startswith((b"//", b"```")))
    if start.lower().startswith(b"@relation"):
        return "arff"
    if re.match(rb'(\[\s*)?\{\s*["}]|\[\s*[\[\]]', start):
        return "json"
    if re.match(rb"(?i)<(!doctype|html|table|\?xml)|\{\\rtf", start):
        raise _not_read(source, "a web page, XML or rich text", _AS_CSV)
    if all(map(_LIBSVM_LINE.fullmatch, lines[:-1] or lines)) and b":" in start:
        return "libsvm"
    return "csv"


def _not_read(source: str, what: str, remedy: str) -> InputError:
    return InputError(f"{source} is {what}. torch-moo does not read those. {remedy}")
