"""From a user's files to training, validation and test samples, with all that was inferred."""

import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from torch_moo._errors import InputError
from torch_moo.fairness.data import FLAGS, Notice, Novelty, Pipeline
from torch_moo.fairness.fitting import Study, encode_rows
from torch_moo.fairness.metrics import IN_UNITS, metrics_for
from torch_moo.fairness.training import check_confidence, check_number
from torch_moo.runs.fair._columns import Columns
from torch_moo.runs.fair._labels import Findings, Labeller, keep_rows
from torch_moo.runs.fair._overlap import copied_share, fingerprints
from torch_moo.runs.fair._request import FairRequest
from torch_moo.runs.model import (
    OUTPUTS,
    GivenOutputs,
    PredictedColumn,
    Reader,
    ScoreColumn,
    Source,
    read_columns,
)
from torch_moo.tables import Division, Filter, Table, likely_columns, plural, read_table

_SOME_COPIED, _MOSTLY_COPIED = 0.01, 0.5


class Prepared(NamedTuple):
    study: Study
    reader: Reader
    labeller: Labeller
    filters: list[Filter]
    digests: list[str]
    findings: Findings
    notices: list[Notice]
    fingerprints: np.ndarray


def prepare(request: FairRequest) -> Prepared:
    request.demand.check(request.training.criterion in IN_UNITS)
    check_confidence(request.confidence)
    for flag, share in (("--val-share", request.val_share), ("--test-share", request.test_share)):
        check_number(flag, share, 0.01, 0.45)
    data = _prepare_training_file(request)
    if request.test_file is not None:
        _add_test_file(data, request)
    sizes = [f"{len(sample.targets):,}" for sample in data.study.samples.values()]
    data.findings.append(("rows", "{} training, {} validation, {} test".format(*sizes)))
    return data


def _prepare_training_file(request: FairRequest) -> Prepared:
    expected = likely_columns([request.target, *request.sensitive])
    table = read_table(request.data, request.reading, expected)
    nominal = table.nominal.union(table.find_all(request.categorical))
    table, findings = dataclasses.replace(table, nominal=nominal), _describe(table)
    filters = [Filter.parse(table, text) for text in request.where]
    table = keep_rows(table, filters, findings)
    labeller = Labeller(table, request)
    rule = None if request.scores is None else Division.parse(table, request.scores)
    _check_roles([*labeller.columns, *([rule.column] if rule else [])])
    source = Source.of(table, labeller.target.column)

    table, labelled = labeller.label(table, findings)
    labelled.check(labeller.target.names, FLAGS)
    metric = request.metric or metrics_for(labelled.rows.classes)[0]
    training = dataclasses.replace(request.training, metric=metric)
    findings += labeller.describe(labelled)
    shares = [request.val_share] + [request.test_share] * (request.test_file is None)
    sensitive = {} if request.use_sensitive else labelled.sensitive
    listed = table.find_all(request.features)
    named = listed + table.find_all([*request.numeric, *request.categorical])
    pipeline = Pipeline(labelled.rows, shares, training.seed, sensitive, listed, named, FLAGS)
    scores = None
    if rule is not None:
        kind = ScoreColumn if labelled.rows.classes == 2 else PredictedColumn
        scores = kind.fit(table, rule, labeller.target.names, pipeline.train)
        findings.append(("scores", scores.describe()))
    columns = Columns(table, request, labeller, rule.column if rule else None, pipeline.train)
    notes: list[str] = []
    frame, cells = read_columns(table, columns.kinds, notes)
    reader = Reader(source, cells, list(labeller.target.names), scores, request.reading)
    frame, digests = reader.with_scores(frame, table), [table.digest]
    del table
    own, cross_fit = GivenOutputs() if scores else None, request.confidence is not None
    study = Study(frame, labelled, labeller.outcome, pipeline, training, OUTPUTS, own, cross_fit)
    findings += columns.findings(study.features.codings, pipeline.recoding)
    findings += (("assumed", note) for note in notes)
    unused = cells.keys() - study.features.codings.keys()
    reader = dataclasses.replace(reader, columns={n: cells[n] for n in study.features.codings})
    notices, seen = list(columns.notices()), fingerprints(frame.drop(columns=unused), labelled.rows)
    return Prepared(study, reader, labeller, filters, digests, findings, notices, seen)


def _check_roles(columns: list[str]) -> None:
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(
                f"Column {name!r} is given twice, among the target, the sensitive columns, the "
                "weights, the person and the scores."
            )


def _add_test_file(data: Prepared, request: FairRequest) -> None:
    assert request.test_file is not None
    reader, study = data.reader, data.study
    filtered = (rule.division.column for rule in data.filters)
    needed = [*data.labeller.columns, *reader.needed, *filtered]
    table = reader.source.read(request.test_file, request.test_reading, needed)
    data.findings.append(_describe(table, "test file")[0])
    table = reader.as_in_training(reader.source.align(table, needed))
    data.findings.extend(_describe(table)[1:])
    data.digests.append(table.digest)
    table = keep_rows(table, data.filters, data.findings)
    table, (rows, study.attributes, *_) = data.labeller.label(table, data.findings)
    novelty, notes = Novelty(table.source), []  # type: ignore[var-annotated]
    frame = reader.read(table, novelty, notes)
    features, own = encode_rows(frame, study.features, study.own, novelty)
    test = rows._replace(features=features, own=own)
    data.findings.extend(("assumed", f"in {table.source}, {note}") for note in notes)
    data.notices.extend(novelty.notices())
    study.samples["test"] = test.take(_not_copied(data, fingerprints(frame, rows), table))


def _not_copied(data: Prepared, new: np.ndarray, table: Table) -> np.ndarray:
    """Which test rows to use."""
    share = copied_share(data.fingerprints, new)
    copies = np.isin(new, data.fingerprints) & (share >= _SOME_COPIED)
    if copies.any():
        data.findings.append(("dropped", f"{plural(copies.sum(), 'test row')} seen in training"))
    if share < _MOSTLY_COPIED:
        return np.flatnonzero(~copies)
    sheet = ", name another sheet with --test-sheet" if table.format in ("xlsx", "mat") else ""
    amount = "The" if share > 0.995 else f"About {share:.0%} of the"
    raise InputError(
        f"{amount} test rows in {table.source} are the training rows, so they would test nothing. "
        f"Give --test other rows{sheet}, or omit it to hold some out."
    )


def _describe(table: Table, heading: str = "file") -> Findings:
    shape = f"{plural(len(table), 'row')}, {plural(len(table.columns), 'column')}"
    header = "" if table.has_header else ", no header"
    return [(heading, f"{table.source}: {shape}{header}"), *(("", note) for note in table.notes)]
