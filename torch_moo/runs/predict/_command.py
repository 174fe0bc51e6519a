"""The work behind ``torch-moo predict``."""

import codecs
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from torch_moo._errors import InputError
from torch_moo._storage import write_atomically
from torch_moo.fairness.data import FLAGS, Novelty, amount_text, warn
from torch_moo.fairness.training import Demand
from torch_moo.runs.folder import RunFolder, files_of, is_among, write_csv
from torch_moo.runs.model import Estimator, Reader, load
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
        _check_replaceable(out, data, run, overwrite)
    estimator = load(run)
    reservations = estimator._choose(demand, FLAGS)
    reader, demand = estimator._fitted.reader, demand.at(estimator.confidence)
    table = reader.source.read(data, reader.inherited(reading), reader.needed)
    table = table.take(_meeting(table, where, reader))
    kept = {name: table.texts(name) for name in table.find_all(keep)}
    table = reader.source.align(table, reader.needed)
    novelty, notes = Novelty(table.source), list(table.notes)
    if not where and (rules := RunFolder.open(run).settings.get("where")):
        notes.append(f"every row is predicted, though training kept only {' and '.join(rules)}")
    outputs = estimator._outputs(reader.read(table, novelty, notes), novelty)
    columns, outcome = _predictions(outputs, reader.classes)
    for note in notes:
        print(f"{table.source}: {note}", file=sys.stderr)
    warn([*reservations, *novelty.notices()])

    content = write_csv(_rows(table.records, kept, columns, complete=not where))
    if out is None and not hasattr(sys.stdout, "buffer"):  # as in a notebook
        sys.stdout.write(content.decode("utf-8-sig"))
    elif out is None:
        sys.stdout.buffer.write(content.removeprefix(codecs.BOM_UTF8))
        sys.stdout.flush()
    else:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out.resolve(), content)
    assurance = f"\nIt has {demand.assurance}." if demand.is_bound else ""
    print(
        f"Point {estimator.point_}: {_figures(estimator, 'val')} on validation rows; "
        f"{_figures(estimator, 'test')} on test rows.{assurance}\nPredicted "
        f"{outcome} {plural(len(outputs), 'row')}" + f", in {out}" * bool(out) + ".",
        file=sys.stderr,
    )


def _check_replaceable(out: Path, data: Path, run: Path, overwrite: bool) -> None:
    settings, beside = RunFolder.open(run).settings, out.resolve().parent
    trained_on = (Path(settings[key]).expanduser() for key in ("data", "test") if settings.get(key))
    if is_among(out, [data, *trained_on]):
        raise InputError(f"--out {out} is the data file, here or in training. Choose another.")
    if is_among(out, (folder / name for folder in (run, beside) for name in files_of(folder))):
        raise InputError(f"--out {out} is part of a run, which it would destroy. Choose another.")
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


def _predictions(outputs: np.ndarray, classes: list[str]) -> tuple[dict[str, np.ndarray], str]:
    """The columns to write, and some words on them that lead up to the number of rows."""
    if not classes:
        return {"prediction": outputs}, f"a mean of {amount_text(outputs.mean())} for"
    if len(classes) == 2:
        places, scores, counted = (outputs > 0).astype(int), {"score": expit(outputs)}, [1]
    else:
        places, counted = outputs.argmax(1), list(range(len(classes)))
        chances = softmax(outputs, 1)
        scores = {f"score_{name}": chances[:, place] for place, name in enumerate(classes)}
    counts = ", ".join(f"{classes[place]!r} for {(places == place).sum():,}" for place in counted)
    columns = {name: values.round(6) for name, values in scores.items()}
    return {"prediction": np.array(classes, dtype=object)[places], **columns}, f"{counts} of"


def _rows(
    numbers: np.ndarray, kept: dict[str, Any], columns: dict[str, Any], complete: bool
) -> Iterator[Any]:
    """If ``complete``, a skipped record gets an empty line, so that lines pair by position."""
    yield ["row", *kept, *columns]
    blank, last = [None] * (len(kept) + len(columns)), 0
    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        block = slice(start, start + _ROWS_AT_ONCE)
        for row in zip(
            numbers[block].tolist(),
            *(column[block].to_pylist() for column in kept.values()),
            *(column[block].tolist() for column in columns.values()),
            strict=True,
        ):
            if complete and row[0] > last + 1:
                yield from ([number, *blank] for number in range(last + 1, row[0]))
            yield row
            last = row[0]


def _figures(estimator: Estimator, split: str) -> str:
    figures = estimator.front_.loc[estimator.point_]
    names = (n for n in ("rmse", estimator.metric, "gap", "ratio") if f"{split}_{n}" in figures)
    values = {name.replace("_", " "): figures[f"{split}_{name}"] for name in names}
    write = amount_text if f"{split}_rmse" in figures else "{:.4f}".format
    return ", ".join(f"{n} {'undefined' if np.isnan(v) else write(v)}" for n, v in values.items())
