"""The scikit-learn classifier."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin

from torch_moo._errors import InputError, check_choice
from torch_moo.fairness._base import MERGE_CLASSES, FairEstimator
from torch_moo.fairness.data import Notice, Wording, favourable_class, warn
from torch_moo.fairness.fitting import Fitted, Outcome
from torch_moo.fairness.metrics import MAX_CLASSES, as_array
from torch_moo.fairness.training import Demand

_ONE_SIDED = {"equal_opportunity", "false_positive_parity", "f1"}
_LOPSIDED = 0.7  # The share of the more common class.


class FairClassifier(ClassifierMixin, FairEstimator):
    """A classifier that trains a whole accuracy-fairness front, and predicts with one point.

    ``fit`` holds out validation rows, trains a batch of models on the others, and keeps those
    that no other beats on the validation rows. Numbers are standardised, text and categorical
    columns are one-hot encoded, and missing values are allowed. Predictions are deterministic,
    and need no sensitive features.

    Args:
        criterion: ``"demographic_parity"``, ``"equal_opportunity"``, ``"false_positive_parity"``,
            ``"equalized_odds"`` or ``"group_loss"``. See :func:`gap`.
        metric: What the front is traced and chosen by: ``"accuracy"``; or, for a rare class,
            ``"balanced_accuracy"``, or with two classes ``"f1"``.
        max_gap: Predict with the best point, by the metric, whose validation gap is at most this.
        min_ratio: Predict with the best point whose validation :func:`selection_ratio`, of the
            favourable class, is at least this. The four-fifths rule is 0.8.
        min_score: Predict with the fairest point whose validation metric is at least this.
        min_accuracy: Predict with the fairest point whose validation accuracy is at least this.
            With none of these four, it is the point that removes the largest share of the gap
            for the smallest share of the best point's lead over the baseline.
        confidence: Choose only among points that meet ``max_gap`` or ``min_ratio`` on new rows of
            the same population with this probability, such as 0.9. It doubles the time to fit.
        positive: Of two classes, the one that criteria and F1 call positive. By default
            ``classes_[1]``. Of three or more, each is in turn, and the widest gap counts.
        favourable: The class that people want, whose rates the ratio compares. By default the one
            that reads so, such as "approved", or else the positive class, or each of several.
        model: ``"linear"``, ``"mlp"`` for one hidden layer, ``"trees"`` for boosted trees, or any
            scikit-learn classifier. Then point 0 is that classifier, and the others move its
            threshold. An unfitted one is cloned and fitted. A fitted one is left as it is, and
            ``fit`` should get rows that it was not trained on.
        hidden: The units of the hidden layer.
        use_sensitive: Keep a column of ``X`` that has the name of a sensitive feature.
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
        >>> model = FairClassifier(max_gap=0.1).fit(X, y, sensitive_features=group)
        >>> bool(model.front_.val_gap[model.point_] <= 0.1 < model.front_.val_gap[0])
        True
    """

    def __init__(
        self,
        criterion: str = "demographic_parity",
        *,
        metric: str = "accuracy",
        max_gap: float | None = None,
        min_ratio: float | None = None,
        min_score: float | None = None,
        min_accuracy: float | None = None,
        confidence: float | None = None,
        positive: Any = None,
        favourable: Any = None,
        model: Any = "linear",
        hidden: int = 32,
        use_sensitive: bool = False,
        cross: bool = False,
        validation_fraction: float = 0.25,
        weight_decay: float | None = None,
        population: int | None = None,
        iterations: int | None = None,
        lr: float | None = None,
        batch_size: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.criterion = criterion
        self.metric = metric
        self.max_gap = max_gap
        self.min_ratio = min_ratio
        self.min_score = min_score
        self.min_accuracy = min_accuracy
        self.confidence = confidence
        self.positive = positive
        self.favourable = favourable
        self.model = model
        self.hidden = hidden
        self.use_sensitive = use_sensitive
        self.cross = cross
        self.validation_fraction = validation_fraction
        self.weight_decay = weight_decay
        self.population = population
        self.iterations = iterations
        self.lr = lr
        self.batch_size = batch_size
        self.random_state = random_state

    def select(
        self,
        *,
        max_gap: float | None = None,
        min_ratio: float | None = None,
        min_score: float | None = None,
        min_accuracy: float | None = None,
        point: int | None = None,
        confidence: float | None = None,
    ) -> "FairClassifier":
        """Predict with another point of the trained front, and return this estimator.

        Args:
            max_gap: As in the constructor, whose own value is left unchanged.
            min_ratio: As in the constructor.
            min_score: As in the constructor.
            min_accuracy: As in the constructor.
            point: A row of ``front_``.
            confidence: By default the constructor's. If that had none, only the validation rows
                count as evidence, and a bound is refused more often.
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
        if self.positive is not None and self.positive == labels[0]:
            labels = labels[::-1]
        favourable = favourable_class(list(map(str, labels)), str(getattr(y, "name", "")))
        if self.favourable is not None:
            favourable = labels.tolist().index(self.favourable)
        if len(labels) == 2 and favourable == 0 and self.positive is None:
            warn(_positive_is_unwanted(labels, {self.criterion, self.metric}))
        return Outcome(labels, favourable)

    def _targets(self, y: Any, outcome: Outcome) -> np.ndarray:
        labels = _read_labels(y)
        matches = np.array([labels == label for label in outcome.labels])
        if not matches.any(0).all():
            stranger, known = labels[~matches.any(0)].tolist()[0], outcome.labels.tolist()
            raise InputError(f"y has the label {stranger!r}, but the classes are {known}.")
        return matches.argmax(0)

    def _remedies(self, demand: Demand, wording: Wording) -> Iterator[str]:
        labels, favourable = self._fitted.outcome.labels.tolist(), self._fitted.outcome.favourable
        if demand.min_ratio is None or len(labels) > 2:
            return
        compared, other = labels if favourable == 0 else labels[::-1]
        yield f"The ratio compares how often the groups get {compared!r}, not {other!r}."
        candidates = self._fitted.candidates
        if candidates.metric == "accuracy" and candidates.baseline > _LOPSIDED:
            yield (
                "If that class is rare, a gap can close while the ratio stays low: train with "
                f"{wording.option('metric', 'balanced_accuracy')}."
            )

    def _reservations(self, demand: Demand, wording: Wording) -> Iterator[Notice]:
        yield from super()._reservations(demand, wording)
        outcome = self._fitted.outcome
        if demand.min_ratio is not None and outcome.favourable is None and len(outcome.labels) == 2:
            negative, positive = outcome.labels.tolist()
            yield Notice(
                f"The ratio compares how often the groups get {positive!r}, and the four-fifths "
                "rule is about the outcome that people want.",
                f"Train with {wording.option('favourable', positive)}, or else with "
                f"{wording.option('favourable', negative)}.",
            )


def _check_labels(labels: np.ndarray, positive: Any) -> None:
    if len(labels) < 2:
        raise InputError("y has only one class, and a classifier needs two or more.")
    if (
        len(labels) > 2
        and labels.dtype.kind == "f"
        and not (np.isfinite(labels) & (labels == labels.round())).all()
    ):
        raise InputError(
            "Unknown label type: y holds continuous or infinite numbers, which are no classes. To "
            "predict a number, use FairRegressor."
        )
    if len(labels) > MAX_CLASSES:
        raise InputError(
            f"y has {len(labels):,} classes, and the limit is {MAX_CLASSES}. {MERGE_CLASSES}"
        )
    if len(labels) > 2 and positive is not None:
        raise InputError(
            f"positive is for two classes, and y has {len(labels)}. Leave it out; or, to set one "
            "against the others, pass y == label."
        )


def _positive_is_unwanted(labels: np.ndarray, options: set[str]) -> Iterator[Notice]:
    wanted, positive = labels.tolist()
    for option in sorted(options & _ONE_SIDED):
        yield Notice(
            f"{option} takes {positive!r} as the positive class, not the favourable {wanted!r}.",
            f"Say which you mean, as in positive={wanted!r}.",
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
