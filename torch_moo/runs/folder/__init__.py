"""The run folder, and the CSV files in it."""

from torch_moo.runs.folder._csv import write_csv as write_csv
from torch_moo.runs.folder._folder import RunFolder as RunFolder
from torch_moo.runs.folder._folder import RunWriter as RunWriter
from torch_moo.runs.folder._folder import check_unused as check_unused
from torch_moo.runs.folder._folder import files_of as files_of
from torch_moo.runs.folder._folder import is_among as is_among
from torch_moo.runs.folder._front_csv import front_columns as front_columns
