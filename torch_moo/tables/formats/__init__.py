"""From a file to its columns. Each format is parsed by a library, and checked here."""

# ruff: noqa: F401
from torch_moo.tables.formats._bytes import read_bytes
from torch_moo.tables.formats._file import File, Parsed
from torch_moo.tables.formats._parse import parse
