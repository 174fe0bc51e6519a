"""A config's ``[data]`` table, as a problem with one logistic loss per group of rows."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_moo import problems
from torch_moo._errors import InputError, suggest
from torch_moo.fairness.data import Coding, Features, Pipeline, Sample, Scaled
from torch_moo.fairness.metrics import Attribute
from torch_moo.front import Front
from torch_moo.runs.model import read_columns
from torch_moo.runs.run._download import download
from torch_moo.tables import Table, Target, infer_kind, label_key, quote, read_table

_MAX_GROUPS = 20
_LOGITS_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True)
class GroupedRows:
    features: np.ndarray  # (rows, d), float32.
    positive: np.ndarray  # (rows,), boolean.
    groups: np.ndarray  # (rows,), counted from 1.
    settings: dict[str, Any]
    notes: list[str]  # Sentences on the classes, and on what was assumed about the file.

    def problem(self) -> problems.Problem:
        options = {key: self.settings[key] for key in ("penalty", "batch_size")}
        return problems.group_logistic(self.features, self.positive, self.groups, **options)

    @property
    def group_names(self) -> list[str]:
        """Which rows each group holds, as in "sex is 1"."""
        column = str(self.settings["group"])
        column = f"column {column}" if column.isdecimal() else column
        return [f"{column} {test}" for test in self.settings["groups"]]

    def describe(self) -> list[str]:
        """A sentence for each group, saying which rows it holds."""
        column, sizes = self.settings["group"], np.bincount(self.groups)[1:]
        return [
            f"Group {number} is the {size:,} rows where column {column} {test}."
            for number, (size, test) in enumerate(
                zip(sizes, self.settings["groups"], strict=True), 1
            )
        ] + self.notes

    def accuracies(self, front: Front) -> dict[str, np.ndarray]:
        """Each point's accuracy overall and by group, and the largest gap between two groups."""
        parameters = front.parameters.cpu().numpy()
        weights, intercepts = parameters[:, :-1], parameters[:, -1:]
        sizes = np.bincount(self.groups)[1:]
        right = np.zeros((len(sizes), len(front)))
        block = max(1, _LOGITS_AT_ONCE // len(front))
        for group in range(len(sizes)):
            members = np.flatnonzero(self.groups == group + 1)
            for rows in np.split(members, range(block, len(members), block)):
                predicted = weights @ self.features[rows].T + intercepts >= 0
                right[group] += (predicted == self.positive[rows]).sum(1)
        rates = right / sizes[:, None]
        overall = {"train_accuracy": right.sum(0) / sizes.sum(), "train_gap": np.ptp(rates, axis=0)}
        names = (f"train_accuracy_{name}" for name in front.names)
        return overall | dict(zip(names, rates, strict=True))


def load_groups(
    data_dir: Path,
    *,
    file: str,
    group: str | int,
    url: str | None = None,
    target: str | int = "label",
    positive: str | float | None = None,
    group_value: str | float | None = None,
    scale: bool = False,
    penalty: float = 1e-3,
    batch_size: int | None = None,
) -> GroupedRows:
    """Read the file, downloading it first if need be. The arguments are the config's keys."""
    path = data_dir / file
    if not path.exists():
        if url is None:
            neighbours = [other.name for other in path.parent.glob("*")]
            raise InputError(
                f"{path} does not exist.{suggest(path.name, neighbours)} Point --data-dir at its "
                "folder, or give data.url in the config."
            )
        download(url, path, check=lambda partial: _read(partial, target, group, positive))
    table, classes, split_by = _read(path, target, group, positive)
    notes = [f"The positive class is {quote(classes.names[1])}."]
    with _without_flags():
        groups, tests = _split(table, split_by, group_value, f"Column {group!r} of {path}")
        rows = Sample(None, classes.apply(table), groups[:, None] - 1)
        attributes = [Attribute(split_by, tests)]
        pipeline = Pipeline(rows, attributes, scaling="range" if scale else "none")
        assumed: list[str] = []
        left_out = {classes.division.column, *table.row_index}
        kinds = {name: _kind(table, name) for name in table.names if name not in left_out}
        frame, _ = read_columns(table, kinds, assumed)
        fitted = Features(frame, pipeline, ())
    # The order of the features is that of the weights, so it is part of the result.
    settings: dict[str, Any] = {"file": file, "url": url, "target": target, "group": group}
    settings |= {"positive": positive, "group_value": group_value, "scale": scale}
    settings |= {"penalty": penalty, "batch_size": batch_size}
    feature_names, low, high = zip(*_ranges(fitted.codings, scale), strict=True)
    settings |= {"features": list(feature_names), "groups": tests}
    if scale:
        settings |= {"feature_min": list(low), "feature_max": list(high)}
    elif max(-min(low), *high) > np.finfo(np.float32).max:
        raise InputError(f"{path} has values too large to train on. Set data.scale = true.")
    features = fitted.transform(frame)
    features = features if isinstance(features, np.ndarray) else features.toarray()
    digest = hashlib.sha256()
    for array in (features, rows.targets == 1, groups):
        digest.update(np.ascontiguousarray(array).data)
    notes += [f"It {note.partition(' (else')[0]}." for note in assumed]
    settings["sha256"] = digest.hexdigest()
    return GroupedRows(features, rows.targets == 1, groups, settings, notes)


@contextlib.contextmanager
def _without_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if " --" not in str(error):
            raise
        raise InputError(
            f"{error} (Such flags belong to 'torch-moo fair'. 'torch-moo run' needs a file that "
            "can be read without them.)"
        ) from None


def _read(
    path: Path, target: str | int, group: str | int, positive: str | float | None
) -> tuple[Table, Target, str]:
    """The table, its classes, and the name of its group column."""
    with _without_flags():
        table = read_table(path)
        label, split_by = table.find(str(target)), table.find(str(group))
        _check_complete(table, label, table.labels(label).codes < 0)
        classes = len(table.labels(label).keys)
        if classes < 2 or (classes > 2 and positive is None) or len(table.names) < 2:
            raise InputError(
                f"{path} needs features, and two classes in column {label!r}, but has "
                f"{len(table.names) - 1} features and {classes} classes. Check data.target, or "
                "name one class in data.positive."
            )
        given = [] if positive is None else [str(positive)]
        return table, Target.parse(table, label, given, rule="last"), split_by


def _kind(table: Table, name: str) -> str:
    """Every column is a feature here, and one that holds numbers is used as it is."""
    reading, kind = table.try_numbers(name), "number"
    if reading.unreadable.any():
        kind = infer_kind(table, name, np.arange(len(table))).kind
    if kind in ("identifier", "name"):
        raise InputError(f"Column {name!r} of {table.source} identifies rows. Remove it.")
    if kind in ("number", "date"):
        _check_complete(table, name, np.isnan(table.read(name, kind).values))
        return kind
    _check_complete(table, name, table.labels(name).codes < 0)
    return "category"


def _check_complete(table: Table, name: str, empty: np.ndarray) -> None:
    if empty.any():
        raise InputError(
            f"{table.source}, line {table.lines[empty.argmax()]}: column {name!r} has no value. "
            "Fill it in, or use 'torch-moo fair', which handles missing values."
        )


def _ranges(codings: dict[str, Coding], scale: bool) -> Iterator[tuple[str, Any, Any]]:
    """The name of each weight, and the ends of its feature. Scaling leaves a category as it is."""
    for name, coding in codings.items():
        if isinstance(coding, Scaled):
            yield name, coding.low, coding.high
        else:
            yield from ((f"{name}={key}", -1.0 * scale, 1.0) for key in coding.keys)


def _split(
    table: Table, name: str, value: str | float | None, what: str
) -> tuple[np.ndarray, list[str]]:
    """Each row's group, from 1, and what each group stands for."""
    if _kind(table, name) == "number" and not isinstance(value, str):
        distinct, codes = np.unique(table.numbers(name), return_inverse=True)
        keys, names = distinct.tolist(), [f"{each:g}" for each in distinct]
        wanted: Any = value
    else:
        codes, keys, names = table.labels(name)
        wanted = label_key(str(value))
    if len(keys) == 1:
        raise InputError(f"{what} has one value, so there is one group. Check data.group.")
    if value is not None:
        if wanted not in keys:
            raise InputError(
                f"{what} never equals {value}: it runs from {names[0]} to {names[-1]}. "
                "Check data.group and data.group_value."
            )
        chosen = keys.index(wanted)
        return np.where(codes == chosen, 1, 2), [f"is {names[chosen]}", f"is not {names[chosen]}"]
    if len(keys) > _MAX_GROUPS:
        raise InputError(
            f"{what} has {len(keys):,} values, and the limit is {_MAX_GROUPS} groups. "
            "Check data.group, or split the rows in two with data.group_value."
        )
    return codes.astype(np.int64) + 1, [f"is {each}" for each in names]
