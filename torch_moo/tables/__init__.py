"""Reading users' files. Internal to torch_moo."""

# ruff: noqa: E402

from torch_moo._errors import require

require("fair", "pandas", "pyarrow", "sklearn", "chardet", "clevercsv", "xopen")
require("fair", "arff", "pyreadstat", "python_calamine")

from torch_moo._errors import listing as listing
from torch_moo._errors import plural as plural
from torch_moo._errors import quote as quote
from torch_moo.tables._division import Division as Division
from torch_moo.tables._division import Target as Target
from torch_moo.tables._division import at_median as at_median
from torch_moo.tables._division import known_values as known_values
from torch_moo.tables._division import likely_columns as likely_columns
from torch_moo.tables._filter import Filter as Filter
from torch_moo.tables._kinds import Kind as Kind
from torch_moo.tables._kinds import infer_kind as infer_kind
from torch_moo.tables._options import LAYOUT_OPTIONS as LAYOUT_OPTIONS
from torch_moo.tables._options import ReadOptions as ReadOptions
from torch_moo.tables._options import Spelling as Spelling
from torch_moo.tables._read import read_table as read_table
from torch_moo.tables._table import Labels as Labels
from torch_moo.tables._table import Table as Table
from torch_moo.tables._text import label_key as label_key
from torch_moo.tables._text import spreadsheet_text as spreadsheet_text
