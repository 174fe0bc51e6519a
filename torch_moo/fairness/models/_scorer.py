"""Estimate each row's outcome and group, which is all that the best fair prediction depends on.

The most accurate classifier that meets a parity constraint compares the chance of each class with
a threshold. That threshold is linear in the chances that the row lies in each cell whose rate is
compared. A *clue* is such a chance, less what the cell's size alone would give.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_moo._errors import InputError
from torch_moo.fairness.data import Sample, assign_folds
from torch_moo.fairness.metrics import Attribute, conditions_of
from torch_moo.fairness.models._own import Calibration, Recalibration
from torch_moo.fairness.models._reshaping import Reshaping
from torch_moo.fairness.models._trees import Forest, Grower

MAX_GROUPS = 50
_FEWEST_OF_A_CLASS = 100
_FEWEST_ROWS = 20
_Label = Forest | Calibration | Recalibration | None  # None takes the user's own numbers as given.
_Ask = Callable[[Forest], np.ndarray]


class GroupModel(NamedTuple):
    forest: Forest
    condition: int | None  # The class within which it tells the groups apart; None is any.
    shares: list[float]  # Of each group, within that class.


@dataclass(frozen=True)
class Scorer:
    """Its outputs are the estimates, as many of the user's own model, and then the clues.

    The estimates are the chances of each class but the first, or else the one expected number.
    """

    label: _Label
    groups: list[GroupModel]
    reshaping: Reshaping | None = None  # Only for a number.

    def outputs(self, features: Any, own: np.ndarray | None) -> np.ndarray:
        seen = _with_scores(features, own)
        return self._outputs(lambda forest: forest.estimates(seen), own)

    def usage(self) -> np.ndarray:
        """Roughly how much the trees use each feature."""
        forests = [self.label, *(model.forest for model in self.groups)]
        return np.sum([forest.usage() for forest in forests if isinstance(forest, Forest)], 0)

    def _outputs(self, ask: _Ask, own: Any) -> np.ndarray:
        estimates = _estimates(self.label, ask, own)
        columns = [estimates, np.zeros_like(estimates) if own is None else np.hsplit(own, 2)[1]]
        if self.reshaping is not None:
            chances = [(ask(forest), shares) for forest, _, shares in self.groups]
            # In double precision, so that point 0 gives the user's own numbers back.
            return np.column_stack([*columns, *self.reshaping.clues(estimates[:, 0], chances)])
        of_class = np.column_stack([1 - estimates.sum(1), estimates])
        for forest, condition, shares in self.groups:
            in_class = 1 if condition is None else of_class[:, [condition]]
            columns.append(in_class * (ask(forest) - shares))
        return np.column_stack(columns).astype(np.float32)

    def to_json(self) -> dict[str, Any]:
        label = self.label
        return {
            "label": {"trees": label.texts} if isinstance(label, Forest) else _fields(label),
            "groups": [
                {"trees": forest.texts, "condition": condition, "shares": shares}
                for forest, condition, shares in self.groups
            ],
            "reshaping": _fields(self.reshaping),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Scorer":
        label, reshaping = stored["label"], stored.get("reshaping")
        if label and "trees" in label:
            label = Forest(label["trees"])
        elif label:
            label = (Calibration if "chances" in label else Recalibration)(**label)
        groups = [
            GroupModel(Forest(g["trees"]), g["condition"], g["shares"]) for g in stored["groups"]
        ]
        return cls(label, groups, reshaping and Reshaping(**reshaping))


def fit_scorer(
    sample: Sample,
    attributes: Sequence[Attribute],
    criterion: str,
    seed: int,
    opportunity: int | None = None,
) -> tuple[Scorer, np.ndarray]:
    """The scorer, and its outputs for ``sample``, each from trees that did not see that row."""
    _check_size(sample, attributes)
    features, weights = _with_scores(sample.features, sample.own), sample.unit_weights
    folds = assign_folds(sample, seed)
    grower = Grower(features, weights, folds, seed)
    label, models = _fit_label(sample, grower), []
    compared = "equalized_odds" if criterion == "group_loss" else criterion
    for (_, names), groups in zip(attributes, sample.groups.T, strict=True):
        for condition in conditions_of(compared, sample.classes, opportunity):
            used = (sample.targets == condition) | (condition is None)
            used |= used.sum() < _FEWEST_OF_A_CLASS
            sizes = np.bincount(groups[used], weights[used], len(names))
            forest = grower.grow(groups, len(names), used)
            models.append(GroupModel(forest, condition, (sizes / sizes.sum()).tolist()))

    @functools.cache
    def ask(forest: Forest) -> np.ndarray:
        return forest.out_of_fold(features, folds)

    reshaping = None
    if not sample.classes:
        reshaping = Reshaping.fit(_estimates(label, ask, sample.own)[:, 0], sample, criterion)
    scorer = Scorer(label, models, reshaping)
    return scorer, scorer._outputs(ask, sample.own)


def _fit_label(sample: Sample, grower: Grower) -> _Label:
    if sample.own is not None:
        scores, labelled = np.hsplit(sample.own, 2)[0], (sample.targets, sample.unit_weights)
        if not sample.classes:
            return None
        # Bare decisions do not say which of them are close calls, so then the features must.
        if len(np.unique(scores @ np.arange(1, sample.classes))) > sample.classes:
            if sample.classes == 2:
                return Calibration.fit(scores[:, 0], *labelled)
            return Recalibration.fit(scores, *labelled)
    # Several classes take a tree each in every round, so longer steps keep the rounds few.
    return grower.grow(sample.targets, sample.classes, pace=1.5 if sample.classes > 2 else 1)


def _estimates(label: _Label, ask: _Ask, own: Any) -> np.ndarray:
    if isinstance(label, Forest):
        estimates = ask(label)
        return estimates[:, 1:] if estimates.shape[1] > 1 else estimates
    scores = np.hsplit(own, 2)[0]
    return scores if label is None else label.of(scores)


def _fields(part: Any) -> dict[str, Any] | None:
    return None if part is None else part._asdict()


def _check_size(sample: Sample, attributes: Sequence[Attribute]) -> None:
    if (total := sum(len(attribute.groups) for attribute in attributes)) > MAX_GROUPS:
        raise InputError(
            f"There are {total} groups, and the limit for trees or for a model of your own is "
            f"{MAX_GROUPS}. Merge groups, or train a linear model or an mlp."
        )
    if sample.headcount < _FEWEST_ROWS:
        raise InputError(
            f"{sample.headcount} training rows, or people, are too few for trees, which need "
            f"{_FEWEST_ROWS}. Use more rows, or train a linear model."
        )


def _with_scores(features: Any, own: np.ndarray | None) -> Any:
    if own is None:
        return features
    scores = np.clip(np.hsplit(own, 2)[0], -1e30, 1e30).astype(np.float32)
    if scipy.sparse.issparse(features):
        return scipy.sparse.hstack([features, scores], format="csr")
    return np.hstack([features, scores])
