"""The run folder, and the CSV files in it."""

# ruff: noqa: F401
from torch_moo.runs.folder._csv import write_csv
from torch_moo.runs.folder._folder import RunFolder, RunWriter, check_unused, files_of, is_among
from torch_moo.runs.folder._front_csv import front_columns
