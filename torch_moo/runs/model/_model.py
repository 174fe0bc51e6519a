"""A fitted estimator as the files of a run folder, none of which can run code."""

import contextlib
import dataclasses
import io
import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_moo._errors import InputError, check_format
from torch_moo.fairness import FairClassifier, FairRegressor
from torch_moo.fairness.data import Features, Outcome
from torch_moo.fairness.fitting import Fitted, before_format_4
from torch_moo.fairness.metrics import IN_UNITS
from torch_moo.fairness.models import Scorer, Units
from torch_moo.fairness.training import Candidates, Evidence, predictors_of
from torch_moo.runs.folder import RunFolder, RunWriter
from torch_moo.runs.model._feature import Feature
from torch_moo.runs.model._predicted_column import PredictedColumn
from torch_moo.runs.model._reader import Cells, GivenOutputs, Reader
from torch_moo.runs.model._score_column import ScoreColumn
from torch_moo.runs.model._source import Source
from torch_moo.tables import ReadOptions

_FILE, _TREES, _EVIDENCE = "model.json", "trees.json", "evidence.npz"
_FORMAT = 4
_LATEST_YEAR_IN_1 = 2068
_FLAGS = ("constant", "nearly_constant", "beats_baseline")
Estimator = FairClassifier | FairRegressor


def estimator_for(settings: dict[str, Any], classes: list[str]) -> Estimator:
    """The estimator, not yet fitted, with the options in a run's settings."""
    given = {"confidence": None} | settings | settings["training"]  # Early runs had none.
    given |= {"random_state": given["seed"], "validation_fraction": given["val_share"]}
    # The command names classes by their text, which need not be an estimator's label.
    kind = FairClassifier if classes else FairRegressor
    names = kind().get_params().keys() - {"positive", "favourable"}
    return kind(**{name: given[name] for name in names & given.keys()})


def labels_of(names: Sequence[str]) -> np.ndarray:
    """Classes are labelled as pandas would read their names."""
    labels: Sequence[Any] = names
    if {name.casefold() for name in names} == {"true", "false"}:
        labels = [name.casefold() == "true" for name in names]
    elif all(name.removeprefix("-").isdecimal() and name == str(int(name)) for name in names):
        labels = list(map(int, names))
    return np.array(labels, dtype=object if labels is names else None)


def save(estimator: Estimator, folder: RunWriter) -> None:
    """All but the parameters, which are the front's."""
    fitted = estimator._fitted
    reader, scorer = fitted.reader, fitted.predictors.scorer
    features = (
        Feature(name, reader.columns[name].kind, coding, reader.columns[name].spelling)
        for name, coding in fitted.features.codings.items()
    )
    stored = {
        "format": _FORMAT,
        "classes": reader.classes,
        "favourable": fitted.outcome.favourable,
        "opportunity": fitted.outcome.opportunity,
        "units": fitted.predictors.units,
        "source": dataclasses.asdict(reader.source),
        "cells": reader.version,
        "features": [feature.to_json() for feature in features],
        "scores": reader.scores and reader.scores.to_json(),
        "trees": scorer is not None,
        "metric": fitted.candidates.metric,
        "baseline": fitted.candidates.baseline,
        "suggested": fitted.suggested,
        "point": getattr(estimator, "point_", None),
        # A copy of front.csv, which people open in a spreadsheet and may save changed.
        "points": {name: _without_nan(column) for name, column in estimator.front_.items()},
    }
    folder.write(_FILE, json.dumps(stored, indent=1, allow_nan=False) + "\n")
    if scorer is not None:
        folder.write(_TREES, json.dumps(scorer.to_json()) + "\n")
    assert fitted.candidates.evidence is not None
    folder.write_arrays(_EVIDENCE, "evidence", *fitted.candidates.evidence.to_arrays())


def load(path: str | os.PathLike[str]) -> FairClassifier | FairRegressor:
    """Return the fitted estimator in a folder that ``torch-moo fair`` wrote. It runs no code.

    It predicts with the point that the run chose or suggested, until ``select`` chooses another.
    It reads a DataFrame's cells as the command reads a file's, so both give the same predictions.
    Its ``front_`` also has the figures of the test rows.

    Args:
        path: The run folder.
    """
    folder = RunFolder.open(os.path.expanduser(path))
    stored = _read(folder)
    features = list(map(Feature.from_json, stored["features"]))
    column = ScoreColumn if len(stored["classes"]) == 2 else PredictedColumn
    scores = stored["scores"] and column.from_json(stored["scores"])
    said: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in folder.settings["reading"].items()
    }
    reader = Reader(
        Source(**stored["source"]),
        {feature.name: Cells(feature.kind, feature.spelling) for feature in features},
        stored["classes"],
        scores,
        ReadOptions(**said),
        stored["cells"],
    )
    scorer = Scorer.from_json(json.loads(folder.read(_TREES))) if stored["trees"] else None
    columns = {name: np.array(values, dtype=float) for name, values in stored["points"].items()}
    columns |= {name: columns[name] > 0 for name in _FLAGS if name in columns}
    estimator, metric = estimator_for(folder.settings, stored["classes"]), stored["metric"]
    evidence = None
    if stored["format"] > 2:
        evidence = Evidence.from_arrays(*folder.arrays(_EVIDENCE, "evidence"))
    candidates = Candidates(
        columns.get("val_accuracy"),
        columns["val_gap"],
        columns["constant"],
        columns["nearly_constant"],
        columns.get("val_ratio"),
        columns.get(f"val_{metric}"),
        metric,
        evidence,
        stored.get("baseline", -math.inf),
        estimator.criterion in IN_UNITS,
        columns.get("beats_baseline"),
    )
    outcome = Outcome(labels_of(stored["classes"]), stored["favourable"], stored.get("opportunity"))
    fitted = Fitted(
        Features.from_codings({feature.name: feature.coding for feature in features}),
        GivenOutputs() if scores else None,
        predictors_of(folder.front(), scorer, stored["units"] and Units(*stored["units"])),
        candidates,
        stored["suggested"],
        outcome if stored["format"] > 3 else before_format_4(outcome),
        estimator.criterion,
        estimator.cross,
        reader,
    )
    estimator._keep(fitted, columns)
    if stored["point"] is not None:
        estimator.point_ = stored["point"]
    return estimator


def _read(folder: RunFolder) -> dict[str, Any]:
    if folder.command != "fair":
        raise InputError(
            f"{folder.path} holds a run of 'torch-moo {folder.command}', and this needs one "
            "of 'torch-moo fair'. Its report.html shows how to load a point in Python."
        )
    stored = json.loads(folder.read(_FILE))
    check_format(stored.get("format"), _FORMAT, str(folder.path / _FILE))
    if stored["format"] < 2:
        stored = _from_format_1(stored, folder)
    if stored["format"] < 3:
        stored |= dict.fromkeys(["favourable", "units", "suggested", "point"])
        with contextlib.suppress(InputError):  # The other figures, unless front.csv was changed.
            table = _table(folder, "front.csv").drop(columns="point")
            stored["points"] = table.to_dict("list") | stored["points"]
    return stored


def _table(folder: RunFolder, name: str) -> pd.DataFrame:
    options: Any = {"keep_default_na": False, "na_values": "", "float_precision": "round_trip"}
    return pd.read_csv(io.BytesIO(folder.read(name)), **options)


def _without_nan(values: Any) -> list[Any]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _from_format_1(stored: dict[str, Any], folder: RunFolder) -> dict[str, Any]:
    """Those models learnt that 45% is 45 and that the year 68 is 2068, so for them it stays so."""
    features = [feature | {"latest_year": _LATEST_YEAR_IN_1} for feature in stored["features"]]
    added = {"cells": 1, "scores": None, "trees": False, "metric": "accuracy"}
    return stored | added | {"features": features, "points": stored["points"] | _ratios(folder)}


def _ratios(folder: RunFolder) -> dict[str, np.ndarray]:
    """From the selection rates in ``groups.csv``, unless that was changed or removed."""
    try:
        rates = _table(folder, "groups.csv").groupby(["split", "point", "sensitive"]).selection_rate
    except InputError:
        return {}
    each = (rates.min() / rates.max()).where(rates.count() > 1).unstack()
    return {f"{split}_ratio": each.loc[split].to_numpy().min(1) for split in ("val", "test")}
