"""From a file to its columns. Each format is parsed by a library, and checked here."""

from torch_moo.tables.formats._bytes import read_bytes as read_bytes
from torch_moo.tables.formats._file import File as File
from torch_moo.tables.formats._file import Parsed as Parsed
from torch_moo.tables.formats._parse import parse as parse
