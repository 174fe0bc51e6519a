"""The work behind ``torch-moo predict``."""

import codecs
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from torch_moo._errors import InputError
from torch_moo._storage import write_atomically
from torch_moo.fairness import FairClassifier
from torch_moo.fairness.data import Novelty, Wording
from torch_moo.fairness.training import Demand
from torch_moo.runs.folder import RunFolder, write_csv
from torch_moo.runs.model import Reader, load
from torch_moo.tables import Filter, ReadOptions, Table, plural

_ROWS_AT_ONCE = 50_000


def predict(
    run: Path,
    data: Path,
    demand: Demand,
    *,
    reading: ReadOptions,
    keep: Sequence[str],
    where: Sequence[str],
    out: Path | None,
    overwrite: bool,
) -> None:
    """Write one line of CSV for each row of ``data``, to ``out`` or else to standard output."""
    if out is not None and out.exists():
        _check_replaceable(out, data, overwrite)
    estimator = load(run)
    reservations = estimator._choose(demand, Wording(flags=True))
    reader = estimator._fitted.reader
    table = reader.source.read(data, reader.inherited(reading), reader.needed)
    chosen = _meeting(table, where, reader)
    table = table.take(chosen)
    kept = {name: table.texts(name) for name in table.find_all(keep)}
    table = reader.source.align(table, reader.needed)
    novelty, notes = Novelty(table.source), list(table.notes)
    if not where and (rules := RunFolder.open(run).settings.get("where")):
        notes.append(
            f"every row gets a prediction, though training kept only {' and '.join(rules)}"
        )
    logits = estimator._outputs(reader.read(table, novelty, notes), novelty)
    for note in notes:
        print(f"{table.source}: {note}", file=sys.stderr)
    for notice in (*reservations, *novelty.notices()):
        warnings.warn(str(notice), stacklevel=2)

    content = write_csv(_rows(np.flatnonzero(chosen) + 1, logits, reader.classes, kept))
    if out is None and not hasattr(sys.stdout, "buffer"):  # as in a notebook
        sys.stdout.write(content.decode("utf-8-sig"))
    elif out is None:
        sys.stdout.buffer.write(content.removeprefix(codecs.BOM_UTF8))
        sys.stdout.flush()
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out.resolve(), content)
    print(
        f"Point {estimator.point_}: {_figures(estimator, 'val')} on validation rows; "
        f"{_figures(estimator, 'test')} on test rows.{_assurance(estimator, demand)}\nPredicted "
        f"{reader.classes[1]!r} for "
        f"{(logits > 0).sum():,} of {plural(len(logits), 'row')}" + f", in {out}" * bool(out) + ".",
        file=sys.stderr,
    )


def _check_replaceable(out: Path, data: Path, overwrite: bool) -> None:
    if data.exists() and out.samefile(data):
        raise InputError(f"--out {out} is the data file. Choose another.")
    if not out.is_file():
        raise InputError(f"--out {out} is not a file. Name one, or omit --out to print.")
    if not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")


def _meeting(table: Table, rules: Sequence[str], reader: Reader) -> np.ndarray:
    """Which rows meet all the rules. A file without names gets those of training."""
    chosen = np.ones(len(table), dtype=bool)
    if rules and not table.has_names and len(table.names) == len(reader.source.columns):
        table = reader.source.align(table, reader.source.columns)
    table = reader.as_in_training(table)
    for rule in rules:  # In turn, since a later rule may not be able to read the rows left out.
        chosen[chosen] = Filter.parse(table, rule).keeps(table.take(chosen))
        if not chosen.any():
            raise InputError(f"No row of {table.source} meets --where {rule}.")
    return chosen


def _rows(
    numbers: np.ndarray, logits: np.ndarray, classes: Sequence[str], kept: dict[str, Any]
) -> Iterator[Any]:
    yield ["row", *kept, "prediction", "score"]
    for start in range(0, len(logits), _ROWS_AT_ONCE):
        block = logits[start : start + _ROWS_AT_ONCE]
        yield from zip(
            numbers[start : start + len(block)].tolist(),
            *(column.slice(start, len(block)).to_pylist() for column in kept.values()),
            [classes[positive] for positive in (block > 0).tolist()],
            expit(block).round(6).tolist(),
            strict=True,
        )


def _figures(estimator: FairClassifier, split: str) -> str:
    figures = estimator.front_.loc[estimator.point_]
    names = (name for name in (estimator.metric, "gap", "ratio") if f"{split}_{name}" in figures)
    values = {name.replace("_", " "): figures[f"{split}_{name}"] for name in names}
    return ", ".join(
        f"{name} undefined" if np.isnan(value) else f"{name} {value:.4f}"
        for name, value in values.items()
    )


def _assurance(estimator: FairClassifier, demand: Demand) -> str:
    confidence = demand.confidence or estimator.confidence
    if demand.unfairness is None or confidence is None:
        return ""
    return (
        f"\nOn new rows like the training file's it has {demand.text}, with {100 * confidence:g}% "
        "confidence."
    )
