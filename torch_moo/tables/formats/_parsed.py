"""What every format's parser hands back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Parsed(NamedTuple):
    header: list[str] | None
    columns: list[pa.Array]  # Trimmed text, or numbers where the format stores them as such.
    lines: np.ndarray | None = None  # Where each row is in the file, if not simply in order.
    nominal: frozenset[int] = frozenset()  # Columns that the file declares to be categories.
    codes: Mapping[int, pa.Array] = {}  # The numbers behind the columns that hold value labels.
    separator: str | None = None
    row_index: frozenset[int] = frozenset()  # Columns in which pandas stored its index.
