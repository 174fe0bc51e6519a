"""Groups and weights as callers give them: lists, arrays, tensors, pandas objects or mappings."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.fairness.metrics._groups import Attribute, crossed

MAX_CLASSES = 20
LARGEST_NUMBER = 1e60  # The variance of a squared error holds its fourth power.


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    # As objects, so that NaN in a list of strings does not turn into the text "nan".
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def named_columns(sensitive_features: Any) -> dict[Any, Any]:
    """The columns that carry a name of their own."""
    if isinstance(sensitive_features, Mapping):
        return dict(sensitive_features)
    if hasattr(sensitive_features, "columns"):
        return {name: sensitive_features[name] for name in sensitive_features.columns}
    is_tensor = isinstance(sensitive_features, Tensor)
    name = None if is_tensor else getattr(sensitive_features, "name", None)
    return {} if name is None else {name: sensitive_features}


def read_groups(
    sensitive_features: Any, rows: int, cross: bool = False
) -> tuple[list[Attribute], np.ndarray]:
    """The attributes, and each row's group in each, (rows, attributes)."""
    columns = named_columns(sensitive_features)
    if not columns:
        array = as_array(sensitive_features)
        if array.ndim == 2 and array.shape[1] > 1:
            columns = {f"group_{index}": column for index, column in enumerate(array.T, 1)}
        else:
            columns = {"group": array}
    attributes, groups = [], []
    for name, column in columns.items():
        values = as_array(column)
        if values.shape not in ((rows,), (rows, 1)):
            raise InputError(
                f"sensitive_features must give the group of each of the {rows:,} rows, as in "
                f"sensitive_features=frame['sex'], but has shape {values.shape}."
            )
        items = values.ravel().tolist()
        distinct = set(items)
        if any(map(_is_missing, distinct)):
            raise InputError(
                f"sensitive_features has missing values in {name!r}. Drop those rows, or give "
                "them a group of their own."
            )
        listed = getattr(getattr(column, "dtype", None), "categories", ())  # As pandas orders them.
        ordered = [v for v in listed if v in distinct] or sorted(distinct, key=_sortable)
        codes = {value: code for code, value in enumerate(ordered)}
        attributes.append(Attribute(str(name), list(map(str, ordered))))
        groups.append(np.fromiter(map(codes.__getitem__, items), np.int64, rows))
    if cross:
        attribute, index = crossed(attributes, np.column_stack(groups))
        return [attribute], index[:, None]
    return attributes, np.column_stack(groups)


def read_weights(sample_weight: Any, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = read_numbers("sample_weight", sample_weight)
    if len(weights) != rows:
        raise InputError(f"sample_weight has {len(weights):,} numbers, for {rows:,} rows.")
    if weights.min() < 0:
        raise InputError(
            f"sample_weight must hold numbers of 0 or more, but row {weights.argmin()}, counted "
            f"from 0, has {weights.min():g}."
        )
    if not weights.any():
        raise InputError("sample_weight is zero for every row. Give some row a weight above 0.")
    return weights


def read_numbers(name: str, values: Any) -> np.ndarray:
    """One finite float for each row."""
    given = as_array(values)
    if not given.ndim or not given.size or given.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must have one number per row, but has shape {given.shape}.")
    given = given.ravel()
    if given.dtype.kind in "biuf":
        floats = given.astype(float)
    else:
        items = given.tolist() if given.dtype.kind == "O" else [None] * len(given)
        real = (isinstance(v, numbers.Number) and not isinstance(v, complex) for v in items)
        floats = np.array([v if ok else np.nan for v, ok in zip(items, real, strict=True)], float)
    if (bad := ~(np.abs(floats) < LARGEST_NUMBER)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{name} must hold finite numbers, of a size under {LARGEST_NUMBER:g}, but row {row}, "
            f"counted from 0, has {given[row : row + 1].tolist()[0]!r}. Correct or drop such rows."
        )
    return floats


def check_order(**arguments: Any) -> None:
    """Refuse pandas objects that pandas would pair by label, since rows go by position here."""
    indexes = [
        (name, part.index)
        for name, value in arguments.items()
        for part in (value.values() if isinstance(value, Mapping) else [value])
        if hasattr(getattr(part, "index", None), "isin")
    ]
    for (first, one), (second, other) in itertools.combinations(indexes, 2):
        if len(one) != len(other) or one.nlevels != other.nlevels or one.equals(other):
            continue
        if one.isin(other).all() and other.isin(one).all():
            raise InputError(
                f"The indexes of {first} and {second} hold the same labels in another order, and "
                f"rows are paired by position. Align them, as in {second}.loc[{first}.index]; or, "
                "if the positions are right, pass .to_numpy()."
            )


def _is_missing(value: Any) -> bool:
    # NaN and NaT differ from themselves, and comparing pandas.NA gives NA.
    same = value == value
    return value is None or not (isinstance(same, bool | np.bool_) and same)


def _sortable(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (0, str(value))
