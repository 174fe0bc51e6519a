"""``front.csv``: one row per point, with numbers that read back exactly."""

from collections.abc import Mapping
from typing import Any

from torch_moo.front import Front
from torch_moo.runs.folder._csv import write_csv


def front_columns(front: Front, extra: Mapping[str, Any]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"point": list(range(len(front)))}
    for name, values in zip(front.names, front.values.T.tolist(), strict=True):
        columns[f"loss_{name}"] = values
    for name, column in extra.items():
        columns[name] = column.tolist() if hasattr(column, "tolist") else list(column)
    return columns


def write_front_csv(front: Front, extra: Mapping[str, Any]) -> bytes:
    columns = front_columns(front, extra)
    return write_csv([columns, *zip(*columns.values(), strict=True)])
