"""Reading users' files. Internal to torch_moo."""

# ruff: noqa: E402, F401

from torch_moo._errors import listing, plural, quote, require

require("fair", "pandas", "pyarrow", "sklearn", "chardet", "clevercsv", "xopen")
require("fair", "arff", "pyreadstat", "python_calamine")

from torch_moo.tables._kinds import Kind, infer_kind
from torch_moo.tables._options import LAYOUT_OPTIONS, ReadOptions, Spelling
from torch_moo.tables._read import read_table
from torch_moo.tables._rules import Division, Filter, known_values, likely_columns
from torch_moo.tables._table import Labels, Table
from torch_moo.tables._text import label_key, spreadsheet_text
