"""Boosted trees by LightGBM, one model for each fold, kept as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_moo._errors import require

_MOST_ROUNDS, _PATIENCE = 300, 15


def _lightgbm() -> Any:
    require("fair", "lightgbm")
    import lightgbm

    return lightgbm


class Forest:
    """Gives the mean of several boosted models' chances of each class, or of their numbers."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.texts = list(texts)
        self._of_numbers = "\nobjective=regression" in texts[0]
        self._boosters = [_lightgbm().Booster(model_str=text) for text in texts]

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return Forest, (self.texts,)

    def estimates(self, features: Any) -> np.ndarray:
        """Shape (rows, classes), or (rows, 1)."""
        return np.mean([self._estimates(booster, features) for booster in self._boosters], 0)

    def out_of_fold(self, features: Any, folds: np.ndarray) -> np.ndarray:
        """The estimates for the training rows, each from the one model that did not see it."""
        parts = [self._estimates(b, features[folds == f]) for f, b in enumerate(self._boosters)]
        estimates = np.empty((len(folds), parts[0].shape[1]))
        estimates[np.argsort(folds, kind="stable")] = np.concatenate(parts)
        return estimates

    def usage(self) -> np.ndarray:
        """Each feature's share of what the splits gain."""
        gains = np.sum([booster.feature_importance("gain") for booster in self._boosters], 0)
        return gains / max(gains.sum(), 1e-12)

    def _estimates(self, booster: Any, features: Any) -> np.ndarray:
        values = booster.predict(features, num_threads=torch.get_num_threads())
        if self._of_numbers:
            return values[:, None]
        return values if values.ndim == 2 else np.column_stack([1 - values, values])


class Grower:
    """Grows forests on one set of rows, whose features it sorts into bins once."""

    def __init__(self, features: Any, weights: np.ndarray, folds: np.ndarray, seed: int) -> None:
        self._folds = folds
        self._common = {
            "seed": seed % 2**31,
            "deterministic": True,
            "force_row_wise": True,
            "feature_pre_filter": False,
            "num_threads": torch.get_num_threads(),
            "verbosity": -1,
        }
        labels = np.zeros(len(folds))
        self._data = _lightgbm().Dataset(features, labels, weight=weights, params=self._common)
        self._data.construct()

    def grow(
        self, labels: np.ndarray, classes: int, used: np.ndarray | None = None, pace: float = 1
    ) -> Forest:
        """Learn from the ``used`` rows, for as long as the held-out folds gain by it."""
        lightgbm = _lightgbm()
        used = np.ones(len(labels), dtype=bool) if used is None else used
        splits = [
            (np.flatnonzero(used & (self._folds != f)), np.flatnonzero(used & (self._folds == f)))
            for f in range(self._folds.max() + 1)
        ]
        task: dict[str, Any] = {"objective": "binary" if classes else "regression"}
        if classes > 2:
            task = {"objective": "multiclass", "num_class": classes}
        settings = _settings(int(used.sum())) | task
        settings["learning_rate"] *= pace
        result = lightgbm.cv(
            self._common | settings,
            self._data.set_label(labels),
            _MOST_ROUNDS,
            folds=splits,
            stratified=False,
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False, min_delta=1e-4)],
            return_cvbooster=True,
        )["cvbooster"]
        rounds = result.best_iteration
        return Forest([booster.model_to_string(rounds) for booster in result.boosters])


def _settings(rows: int) -> dict[str, Any]:
    """Small trees and short steps on few rows; on many, longer steps keep the rounds few."""
    size = rows / 1000
    return {
        "learning_rate": float(np.clip(0.06 * size**0.25, 0.05, 0.3)),
        "num_leaves": int(np.clip(5 * size**0.4, 4, 31)),
        "min_data_in_leaf": int(np.clip(rows // 50, 2, 10)),
        "lambda_l2": 5.0,
        "feature_fraction_bynode": 0.5,
    }
