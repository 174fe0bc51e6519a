"""A config's ``[data]`` table, as a problem with one logistic loss per group of rows."""

import dataclasses
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_moo._errors import InputError, quote, suggest
from torch_moo.fairness.data import Coding, Features, Pipeline, Sample, Scaled
from torch_moo.front import Front
from torch_moo.problems import Problem, group_logistic
from torch_moo.runs.model import read_columns
from torch_moo.runs.run._download import download
from torch_moo.tables import Division, Table, infer_kind, known_values, read_table

_MAX_GROUPS = 20
_LOGITS_AT_ONCE = 2**22
_DEFAULTS: dict[str, Any] = {"url": None, "target": "label", "positive": None, "group_value": None}
_DEFAULTS |= {"scale": False, "penalty": 1e-3, "batch_size": None}


@dataclasses.dataclass(frozen=True)
class GroupedRows:
    features: np.ndarray  # (rows, d), float32.
    positive: np.ndarray  # (rows,), boolean.
    groups: np.ndarray  # (rows,), counted from 0.
    group_names: list[str]  # Which rows each group holds, as in "sex is 1".
    settings: dict[str, Any]
    notes: list[str]  # Sentences on the groups, the classes, and what was assumed about the file.

    def problem(self) -> Problem:
        options = {key: self.settings[key] for key in ("penalty", "batch_size")}
        return group_logistic(self.features, self.positive, self.groups + 1, **options)

    def accuracies(self, front: Front) -> dict[str, np.ndarray]:
        """Each point's accuracy overall and by group, and the largest gap between two groups."""
        members = np.eye(len(front.names))[self.groups]
        right = []
        for points in front.parameters.cpu().split(1 + _LOGITS_AT_ONCE // len(members)):
            logits = points[:, :-1].numpy() @ self.features.T + points[:, -1:].numpy()
            right.append(((logits >= 0) == self.positive) @ members)
        rates = np.concatenate(right) / members.sum(0)
        overall = {"train_accuracy": rates @ members.mean(0), "train_gap": np.ptp(rates, axis=1)}
        return overall | {f"train_accuracy_{n}": rates[:, i] for i, n in enumerate(front.names)}


def load_groups(data_dir: Path, given: dict[str, Any]) -> GroupedRows:
    """Read the file of a config's ``[data]`` table, downloading it first if need be."""
    config, path = given | _DEFAULTS | given, data_dir / given["file"]
    if not path.exists() and config["url"] is None:
        neighbours = [other.name for other in path.parent.glob("*")]
        raise InputError(
            f"{path} does not exist.{suggest(path.name, neighbours)} Point --data-dir at its "
            "folder, or give data.url in the config."
        )
    if not path.exists():
        download(config["url"], path, check=lambda file: read_table(file).find(str(given["group"])))
    try:
        return _grouped(read_table(path), config)
    except InputError as error:
        if " --" not in str(error):
            raise
        raise InputError(
            f"{error} (Such flags belong to 'torch-moo fair'. 'torch-moo run' needs a file that "
            "can be read without them.)"
        ) from None


def _grouped(table: Table, config: dict[str, Any]) -> GroupedRows:
    """The columns become features as in ``fair``, but none is held out or left out."""
    target, column = table.find(str(config["target"])), table.find(str(config["group"]))
    classes, class_names = _parts(table, target, config["positive"], "positive", 2)
    chosen = int(config["positive"] is None)  # By default, the last in order.
    groups, values = _parts(table, column, config["group_value"], "group_value", _MAX_GROUPS)
    if column == target:
        raise InputError(f"data.group and data.target are both {target!r}. Name two columns.")
    kinds = {n: _kind(table, n) for n in table.names if n not in (target, *table.row_index)}
    assumed: list[str] = []
    frame, _ = read_columns(table, kinds, assumed)
    rows = Sample(None, (classes == chosen).astype(int), groups[:, None])
    scaling = "range" if config["scale"] else "none"
    fitted = Features(frame, Pipeline(rows, scaling=scaling), ())

    # The order of the features is that of the weights, so it is part of the result.
    names, low, high = map(list, zip(*_ranges(fitted.codings, config["scale"]), strict=True))
    tests = [f"is {value}" for value in values]
    settings = config | {"features": names, "groups": tests}
    if config["scale"]:
        settings |= {"feature_min": low, "feature_max": high}
    elif max(-min(low), *high) > np.finfo(np.float32).max:
        raise InputError(f"{table.source} has values too large to train on. Set data.scale = true.")
    features = fitted.transform(frame)
    features = features if isinstance(features, np.ndarray) else features.toarray()
    digest = hashlib.sha256()  # An unfinished run resumes only if this is the same.
    for array in (features, classes == chosen, groups + 1):
        digest.update(np.ascontiguousarray(array).data)
    settings["sha256"] = digest.hexdigest()

    group_names = [f"{'column ' * column.isdecimal()}{column} {test}" for test in tests]
    sizes = enumerate(zip(np.bincount(groups), group_names, strict=True), 1)
    notes = [f"Group {number} is the {size:,} rows where {name}." for number, (size, name) in sizes]
    notes.append(f"The positive class is {quote(class_names[chosen])}.")
    notes += [f"It {note.partition(' (else')[0]}." for note in assumed]
    return GroupedRows(features, classes == chosen, groups, group_names, settings, notes)


def _parts(
    table: Table, column: str, value: Any, key: str, most: int
) -> tuple[np.ndarray, list[str]]:
    """Each row's class or group, and their names: ``value`` and the rest, or else all in order."""
    codes, _, names = table.labels(column)
    _check_complete(table, column, codes < 0)
    if len(names) < 2 or (value is None and len(names) > most):
        raise InputError(
            f"Column {column!r} of {table.source} has {len(names):,} values, and needs at least 2 "
            f"and at most {most}. Name another, or set one against the rest with data.{key}."
        )
    if value is not None:
        values = known_values(table, column, [str(value)])
        codes, _, names = Division(column, "=", values).apply(table)
        return (codes == len(values)).astype(int), [" or ".join(values), names[-1]]
    numbers = table.try_numbers(column).values
    order = codes if np.isnan(numbers).any() else numbers
    _, first, places = np.unique(order, return_index=True, return_inverse=True)
    return places, [names[code] for code in codes[first]]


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
