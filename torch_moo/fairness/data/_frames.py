"""The estimator's preprocessing, for DataFrames, arrays and sparse matrices."""

import datetime
import numbers
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torch_moo._errors import InputError, suggest
from torch_moo.fairness.data._encoding import Categories, Coding, Column, OneHot, encode
from torch_moo.fairness.data._identifiers import is_personal_name, numbers_identify, texts_identify
from torch_moo.fairness.data._novelty import Novelty
from torch_moo.fairness.data._pipeline import Pipeline
from torch_moo.fairness.metrics import as_array

_SPARSE_COLUMNS_PROBED = 100


def as_table(X: Any) -> Any:
    """A DataFrame, or a CSR matrix."""
    if scipy.sparse.issparse(X):
        matrix = scipy.sparse.csr_matrix(X, dtype=np.float32)
        if not np.isfinite(matrix.data).all():
            raise InputError("A sparse X must hold finite numbers only. Impute the others first.")
        return matrix
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if not isinstance(X, pd.DataFrame):
        array = as_array(X)
        if array.ndim != 2:
            raise InputError(f"X has shape {array.shape}. Reshape your data to (rows, features).")
        X = pd.DataFrame(array)
    if not X.shape[1]:
        raise InputError(f"X has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required.")
    if any(dtype.kind == "c" for dtype in X.dtypes):
        raise InputError("Complex data not supported. Give X the real and imaginary parts apart.")
    if X.columns.has_duplicates:
        name = X.columns[X.columns.duplicated()][0]
        raise InputError(f"X has more than one column called {name!r}. Drop or rename the others.")
    return X.infer_objects()


def has_names(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and all(isinstance(n, str) for n in table.columns)


def holds_numbers(series: pd.Series) -> bool:
    """Whether it has numbers or times, also as objects such as ``Decimal`` or beside ``pd.NA``."""
    if series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return series.dtype.kind in "biufmM"
    kinds = set(map(type, series.dropna()))
    measures = numbers.Number, datetime.date, datetime.timedelta
    return bool(kinds) and any(all(issubclass(k, m) for k in kinds) for m in measures)


def identifiers(table: Any, rows: np.ndarray) -> Iterator[Any]:
    """The columns that identify or name people, as judged by some ``rows``."""
    for name, series in table.items() if isinstance(table, pd.DataFrame) else ():
        values = series.iloc[rows].dropna()
        if not holds_numbers(series):
            repeats = np.bincount(as_categories(values).codes)
            if is_personal_name(str(name), len(repeats)) or texts_identify(str(name), repeats):
                yield name
        elif len(values) and isinstance(values.iloc[0], numbers.Number):  # And not times.
            yield from [name] * numbers_identify(str(name), _numbers(values), len(table))


class Features:
    """The encoding of ``table``, without the columns in ``left_out`` or that recode a group."""

    def __init__(self, table: Any, pipeline: Pipeline, left_out: Collection[Any]) -> None:
        self._width = table.shape[1]
        self._names = list(table.columns) if has_names(table) else None
        self._scales = None
        if scipy.sparse.issparse(table):
            # Centring would fill the matrix, so only bring its entries to a size of about 1.
            training = table[pipeline.train].astype(np.float64)
            squares = np.asarray(training.power(2).sum(0)).ravel()
            sizes = np.sqrt(squares / np.maximum(training.getnnz(0), 1))
            self._scales = (1 / np.where(sizes > 0, sizes, 1)).astype(np.float32)
            fullest = np.sort(np.argsort(-training.getnnz(0))[:_SPARSE_COLUMNS_PROBED])
            for index, column in zip(fullest.tolist(), table[:, fullest].T.tocsr(), strict=True):
                self._scales[index] *= pipeline.admits(index, column.toarray()[0])
            return
        self._codings = {}
        for index, name in enumerate(table.columns):
            if name not in left_out:
                series = table.iloc[:, index]
                column = _numbers(series) if holds_numbers(series) else as_categories(series)
                if pipeline.admits(name, column):
                    self._codings[index] = pipeline.fit_column(name, column)
        # Where every category was pooled, nothing is left of a column.
        self._codings = {index: coding for index, coding in self._codings.items() if coding.width}

    @classmethod
    def from_codings(cls, codings: Mapping[str, Coding]) -> "Features":
        self = cls.__new__(cls)
        self._width, self._names, self._scales = len(codings), list(codings), None
        self._codings = dict(enumerate(codings.values()))
        return self

    @property
    def columns(self) -> tuple[int, list[str] | None]:
        """How many the table had, and their names if it had any."""
        return self._width, self._names

    @property
    def is_empty(self) -> bool:
        return not (self._codings if self._scales is None else self._scales.any())

    @property
    def codings(self) -> dict[str, Coding]:
        """By name, for a table that has names."""
        assert self._names is not None
        return {self._names[index]: coding for index, coding in self._codings.items()}

    def transform(self, table: Any, novelty: Novelty | None = None) -> Any:
        """``novelty`` is shown each column of a dense table."""
        by_name = self._names is not None and has_names(table)
        if not by_name and table.shape[1] != self._width:
            raise InputError(
                f"X has {table.shape[1]} features, but torch_moo is expecting {self._width} "
                "features as input, as in fit."
            )
        if not table.shape[0]:
            raise InputError("X has no rows.")
        if self._scales is not None:
            matrix = as_table(scipy.sparse.csr_matrix(table))
            return matrix @ scipy.sparse.diags(self._scales, format="csr")
        if scipy.sparse.issparse(table):
            table = pd.DataFrame(table.toarray())
        columns = (self._column(table, index, by_name, novelty) for index in self._codings)
        return encode(list(self._codings.values()), columns, len(table))

    def _column(
        self, table: pd.DataFrame, index: int, by_name: bool, novelty: Novelty | None
    ) -> Column:
        if by_name and self._names is not None:
            name = self._names[index]
            if name not in table.columns:
                others = set(table.columns) - set(self._names)
                raise InputError(f"X lacks the column {name!r}.{suggest(name, others)}")
            series = table[name]
        else:
            series = table.iloc[:, index]
        coding = self._codings[index]
        column = as_categories(series) if isinstance(coding, OneHot) else _numbers(series)
        if novelty is not None:
            show = _as_date if series.dtype.kind == "M" else None
            novelty.look(series.name, coding, column, show)
        return column


def _as_date(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s").astype("datetime64[D]"))


def _numbers(series: pd.Series) -> np.ndarray:
    first = next(iter(series.dropna()), None) if series.dtype.kind == "O" else None
    try:
        if isinstance(first, datetime.date):  # One by one: pandas 2 ends a column of them at 2262.
            codes, moments = pd.factorize(series)
            return np.array([*(pd.Timestamp(m).timestamp() for m in moments), np.nan])[codes]
        if series.dtype.kind == "M":
            # In microseconds, which reach the year 9999.
            times = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
            return (times - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        if series.dtype.kind == "m" or isinstance(first, datetime.timedelta):
            series = pd.to_timedelta(series).dt.total_seconds()
        values = series.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {series.name!r} of X held numbers in fit ({error}).") from None
    if (np.abs(values) > 1e150).any():
        raise InputError(f"Column {series.name!r} of X has an infinite value. Replace it by NaN.")
    return values


def as_categories(series: pd.Series) -> Categories:
    codes, values = pd.factorize(series)
    # One missing value turns a column of whole numbers into floats, which must match them still.
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in values]
    keys, order = np.unique(np.array(texts, dtype=object), return_inverse=True)
    return Categories(np.append(order, -1)[codes], keys.tolist())
