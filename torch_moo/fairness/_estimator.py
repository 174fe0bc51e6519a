"""The scikit-learn classifier."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin

from torch_moo._errors import InputError, check_choice
from torch_moo.fairness._base import FairEstimator
from torch_moo.fairness.data import Outcome, Wording, positive_class
from torch_moo.fairness.fitting import Fitted
from torch_moo.fairness.metrics import as_array
from torch_moo.fairness.training import Demand

_LOPSIDED = 0.7  # The share of the more common class.


@dataclass(eq=False, repr=False, kw_only=True)
class FairClassifier(ClassifierMixin, FairEstimator):
    """A classifier that trains a whole accuracy-fairness front, and predicts with one point.

    ``fit`` holds out validation rows, trains a batch of models on the others, and keeps those
    that no other beats on the validation rows. Numbers are standardised, text and categorical
    columns are one-hot encoded, and missing values are allowed. Identifiers, and columns that only
    recode a sensitive one, are left out. Predictions are deterministic, and need no group.

    Args:
        criterion: ``"demographic_parity"``, ``"equal_opportunity"``, ``"false_positive_parity"``,
            ``"equalized_odds"`` or ``"group_loss"``. See :func:`gap`.
        metric: What the front is traced and chosen by: ``"accuracy"``; or, for a rare class,
            ``"balanced_accuracy"``, or with two classes ``"f1"``.
        max_gap: Predict with the best point, by the metric, whose gap is at most this.
        min_ratio: Predict with the best point whose :func:`selection_ratio`, of the favourable
            class, is at least this. The four-fifths rule is 0.8.
        min_score: Predict with the fairest point whose validation metric is at least this.
        min_accuracy: Predict with the fairest point whose validation accuracy is at least this.
            Only a point that beats the baseline meets any of these four. With none of them, it is
            the point that removes the most of a gap that the rows show, for the least accuracy.
        confidence: The probability with which ``max_gap`` or ``min_ratio`` holds on new people
            from the same population. ``None`` goes by the validation rows alone, which promises
            nothing for new ones, and halves the time to fit.
        positive: Of two classes, the one that false positives and F1 refer to. By default a word
            that reads as yes, such as "approved", or else ``classes_[1]``.
        favourable: The class that people want, which equal opportunity and the ratio are about.
            By default it is known only if all others read as unwanted, such as "denied". If it is
            unknown, the ratio is the worst of every class, and equal opportunity is about the
            positive class, or each of several.
        model: ``"linear"``, ``"mlp"`` for one hidden layer, ``"trees"`` for boosted trees, or any
            scikit-learn classifier. Then point 0 is that classifier, and the others move its
            threshold. An unfitted one is cloned and fitted. A fitted one is left as it is, and
            ``fit`` should get rows that it was not trained on.
        hidden: The units of the hidden layer.
        use_sensitive: Use the columns of ``X`` that are, or only recode, a sensitive feature.
        keep: Columns of ``X`` to use although they look like an identifier or a recoded group, or
            give ``y`` away. Those of an array go by position.
        cross: Compare the combinations of several sensitive columns, not each column alone.
        validation_fraction: The share of rows held out to choose points on.
        weight_decay: The ridge penalty of a network. By default 1 / rows, which is
            scikit-learn's ``C=1``, or 3 / rows for ``"mlp"``.
        population: How many models to train. By default 48, or 96 with several sensitive columns.
        iterations: Adam steps in each of two stages. By default it follows the number of rows.
        lr: Adam's rate in the first stage. By default 0.25, or 0.03 for ``"mlp"``, and less
            with many features; or 0.1 for the thresholds on trees or on your own model.
        batch_size: Rows per step. By default 2,048, or more with many groups.
        random_state: Seeds the split and the training.

    Attributes:
        front_: A DataFrame with one row per point and the columns of ``front.csv``. Point 0 is
            trained for the metric alone.
        point_: The point that predicts.
        classes_: The labels, sorted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> group = rng.integers(2, size=600)
        >>> X = rng.normal(size=(600, 2)) + group[:, None] * [1, 0]
        >>> y = X.sum(1) + rng.normal(size=600) > 0.5
        >>> model = FairClassifier(max_gap=0.2).fit(X, y, sensitive_features=group)
        >>> bool(model.front_.val_gap[model.point_] <= 0.2 < model.front_.val_gap[0])
        True
    """

    min_accuracy: float | None = None
    positive: Any = None
    favourable: Any = None

    def select(
        self,
        *,
        max_gap: float | None = None,
        min_ratio: float | None = None,
        min_score: float | None = None,
        min_accuracy: float | None = None,
        point: int | None = None,
        confidence: float | str | None = "auto",
    ) -> "FairClassifier":
        """Predict with another point of the trained front, and return this estimator.

        Args:
            max_gap: As in the constructor, whose own value is left unchanged.
            min_ratio: As in the constructor.
            min_score: As in the constructor.
            min_accuracy: As in the constructor.
            point: A row of ``front_``.
            confidence: By default the constructor's. If that was ``None``, only the validation
                rows count as evidence, and a bound is refused more often.
        """
        return self._select(Demand(max_gap, min_accuracy, min_ratio, min_score, point, confidence))

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the chosen point's logits: (rows, classes), or of two classes the second's."""
        logits, labels = self._outputs(X), self._fitted.outcome.labels
        if logits.ndim == 2:
            return logits[:, np.argsort(labels)]
        if labels[1] == self.classes_[1]:
            return logits
        return np.where(logits == 0, 1e-9, -logits)  # A tie goes to the negative class.

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's predicted label."""
        logits = self._outputs(X)
        places = logits.argmax(1) if logits.ndim == 2 else (logits > 0).astype(int)
        return self._fitted.outcome.labels[places]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return a score for each of ``classes_``. A fairness penalty spoils their calibration."""
        logits = self.decision_function(X)
        if logits.ndim == 2:
            return softmax(logits, 1)
        return np.column_stack([1 - expit(logits), expit(logits)])

    def _keep(self, fitted: Fitted, columns: dict[str, Any]) -> None:
        super()._keep(fitted, columns)
        self.classes_ = np.sort(fitted.outcome.labels)

    def _outcome_of(self, y: Any) -> Outcome:
        labels = np.unique(_read_labels(y))
        _check_labels(labels, self.positive)
        for name in ("positive", "favourable"):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), labels.tolist())
        names, is_named = labels.tolist(), self.positive is not None
        if len(names) == 2:
            words = [name.casefold() if isinstance(name, str) else "" for name in names]
            guess = positive_class(words, [0, 0])[0]
            labels = labels if (names.index(self.positive) if is_named else guess) else labels[::-1]
        favourable = None if self.favourable is None else labels.tolist().index(self.favourable)
        return Outcome.of(labels, str(getattr(y, "name", "")), favourable, is_named)

    def _targets(self, y: Any, outcome: Outcome) -> np.ndarray:
        labels, known = _read_labels(y).tolist(), outcome.labels.tolist()
        places = {label: place for place, label in enumerate(known)}
        if strangers := [label for label in dict.fromkeys(labels) if label not in places]:
            raise InputError(f"y has the label {strangers[0]!r}, but the classes are {known}.")
        return np.fromiter(map(places.__getitem__, labels), int, len(labels))

    def _remedies(self, demand: Demand, wording: Wording) -> Iterator[str]:
        (labels, favourable, _), candidates = self._fitted.outcome, self._fitted.candidates
        if demand.min_ratio is not None and favourable is None:
            yield (
                "The ratio has to hold for every class, unless you say which one people want, "
                f"with {wording.option('favourable', 'CLASS')}."
            )
        elif demand.min_ratio is not None:
            yield f"The ratio compares how often the groups get {labels.tolist()[favourable]!r}."
        if demand.is_bound and self.metric == "accuracy" and candidates.baseline > _LOPSIDED:
            yield (
                "With one class so common, accuracy leaves little room above the baseline: train "
                f"with {wording.option('metric', 'balanced_accuracy')}."
            )


def _check_labels(labels: np.ndarray, positive: Any) -> None:
    may_be_continuous = len(labels) > 2 and labels.dtype.kind == "f"
    if may_be_continuous and not (np.isfinite(labels) & (labels == labels.round())).all():
        raise InputError(
            "Unknown label type: y holds continuous or infinite numbers, which are no classes. To "
            "predict a number, use FairRegressor."
        )
    if len(labels) > 2 and positive is not None:
        raise InputError(
            f"positive is for two classes, and y has {len(labels)}. Leave it out; or, to set one "
            "against the others, pass y == label."
        )


def _read_labels(y: Any) -> np.ndarray:
    values = as_array(y)
    if not values.ndim or values.shape[1:] not in ((), (1,)):
        raise InputError(f"y must have one value per row, but has shape {values.shape}.")
    if pd.isna(values).any():
        raise InputError("y has missing values. Drop those rows.")
    labels = pd.Series(values.ravel()).infer_objects().to_numpy()
    if labels.dtype == object and len({isinstance(label, str) for label in labels}) > 1:
        raise InputError("y mixes text with other labels. Make them alike, as in y.astype(str).")
    return labels
