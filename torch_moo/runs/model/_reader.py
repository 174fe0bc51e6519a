"""From a table's cells to the plain columns that an estimator takes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_moo.fairness.data import Novelty, has_names
from torch_moo.fairness.metrics import MAX_CLASSES
from torch_moo.runs.model._predicted_column import PredictedColumn
from torch_moo.runs.model._score_column import ScoreColumn
from torch_moo.runs.model._source import Source
from torch_moo.tables import ReadOptions, Spelling, Table

# The columns for what an existing model says. No table's names hold this character.
OUTPUTS = tuple(f"\0{place}" for place in range(2 * MAX_CLASSES))


class Cells(NamedTuple):
    """How one column is read."""

    kind: str  # "number", "date" or "category".
    spelling: Spelling = Spelling()


@dataclasses.dataclass(frozen=True)
class Reader:
    source: Source
    columns: dict[str, Cells]
    classes: list[str]  # As the training file spells them, in the order of an Outcome.
    scores: ScoreColumn | PredictedColumn | None
    options: ReadOptions  # What was said about the training file.
    version: int = 2  # Of what a table's cells mean. See Table.

    @property
    def needed(self) -> list[str]:
        return [*self.columns, *([self.scores.name] if self.scores else [])]

    def as_in_training(self, table: Table) -> Table:
        spellings = {name: cells.spelling for name, cells in self.columns.items()}
        return dataclasses.replace(table, spellings=spellings, version=self.version)

    def read(self, table: Table, novelty: Novelty, notes: list[str]) -> pd.DataFrame:
        """``table`` has the training file's names. What was assumed is added to ``notes``."""
        table = self.as_in_training(table)
        kinds = {name: cells.kind for name, cells in self.columns.items()}
        novelty.shows |= {name: _as_date for name, kind in kinds.items() if kind == "date"}
        return self.with_scores(read_columns(table, kinds, notes)[0], table, novelty)

    def with_scores(
        self, frame: pd.DataFrame, table: Table, novelty: Novelty | None = None
    ) -> pd.DataFrame:
        if self.scores is not None:
            outputs = self.scores.read(table, novelty)
            frame[list(OUTPUTS[: outputs.shape[1]])] = outputs
        return frame

    def read_frame(self, X: Any, novelty: Novelty) -> pd.DataFrame:
        """Read a user's DataFrame as if it were a file, so that both give the same predictions."""
        X = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X.toarray())
        names = list(X.columns) if has_names(X) else [str(n + 1) for n in range(X.shape[1])]
        table = Table(
            source="X",
            format="frame",
            columns={name: _as_cells(X.iloc[:, place]) for place, name in enumerate(names)},
            lines=np.arange(len(X)),
            records=np.arange(1, len(X) + 1),
            has_header=has_names(X),
            options=self.inherited(ReadOptions()),
        )
        return self.read(self.source.align(table, self.needed), novelty, [])

    def inherited(self, given: ReadOptions) -> ReadOptions:
        """What was said about the values of the training file holds, unless it is said anew."""
        options = {
            name: getattr(given, name) or getattr(self.options, name)
            for name in ("encoding", "decimal", "date_order")
        }
        for name in ("missing", "not_missing"):
            options[name] = (*getattr(self.options, name), *getattr(given, name))
        return dataclasses.replace(given, **options)


class GivenOutputs:
    """An existing model, known only by the outputs that a ``Reader`` adds to a table."""

    def fit(self, table: Any, sample: Any, train: Any, seed: int, hidden: Any) -> np.ndarray:
        return self.outputs(table, None)

    def outputs(self, table: Any, features: Any) -> np.ndarray:
        return table[[name for name in OUTPUTS if name in table]].to_numpy()


def read_columns(
    table: Table, kinds: Mapping[str, str], notes: list[str]
) -> tuple[pd.DataFrame, dict[str, Cells]]:
    """Numbers, dates as days, and categories by their keys; and how each column was spelt."""
    columns, cells = {}, {}
    for name, kind in kinds.items():
        if kind == "category":
            columns[name] = pd.Categorical.from_codes(*table.labels(name)[:2])
            cells[name] = Cells(kind)
        else:
            reading = table.read(name, kind)
            notes += reading.assumed
            columns[name], cells[name] = reading.values, Cells(kind, reading.spelling)
    return pd.DataFrame(columns, index=range(len(table)), copy=False), cells


def _as_cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "iuf":
        return pa.array(column, from_pandas=True)
    return pa.array(["" if pd.isna(cell) else str(cell).strip() for cell in column], pa.string())


def _as_date(days: float) -> str:
    return str(np.datetime64(int(days // 1), "D"))
