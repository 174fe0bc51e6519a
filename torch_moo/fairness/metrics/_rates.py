"""Rates and measures of quality, from counts of rows of shape (..., class, decision)."""

import numpy as np

RATES = (
    "selection_rate",
    "true_positive_rate",
    "false_positive_rate",
    "accuracy",
    "precision",
    "outcome_rate",
)


def metrics_for(classes: int) -> tuple[str, ...]:
    """What a front may be traced by. The first is the default."""
    if not classes:
        return ("r2",)
    return ("accuracy", "balanced_accuracy", "f1")[: 3 if classes == 2 else 2]


def rate_terms(
    name: str, label: int, targets: np.ndarray, decisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows count towards a rate of the class ``label``, and which rows it is a share of."""
    truth, said, everyone = targets == label, decisions == label, np.ones(targets.shape, bool)
    if name == "accuracy":
        return targets == decisions, everyone
    hit, among = {
        "selection_rate": (said, everyone),
        "true_positive_rate": (said, truth),
        "false_positive_rate": (said, ~truth),
        "precision": (truth, said),
        "outcome_rate": (truth, everyone),
    }[name]
    return hit & among, among


def rate_counts(counts: np.ndarray, name: str, label: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """A rate's numerator and denominator."""
    hit, among = rate_terms(name, label, *np.indices(counts.shape[-2:]))
    return counts[..., hit].sum(-1), counts[..., among].sum(-1)


def rate(counts: np.ndarray, name: str, label: int = 1) -> np.ndarray:
    """NaN where there are no rows to rate."""
    with np.errstate(invalid="ignore"):
        return np.divide(*rate_counts(counts, name, label))


def quality(counts: np.ndarray, metric: str) -> np.ndarray:
    """As in scikit-learn, a class without rows is left out of an average."""
    if metric == "f1":
        hits, misses = 2 * counts[..., 1, 1], counts[..., 0, 1] + counts[..., 1, 0]
        return hits / np.where(hits + misses > 0, hits + misses, 1)
    if metric == "accuracy":
        return rate(counts, "accuracy")
    recalls = [rate(counts, "true_positive_rate", label) for label in range(counts.shape[-1])]
    return np.nanmean(recalls, 0)


def if_always(counts: np.ndarray, decision: int) -> np.ndarray:
    """The counts of a classifier that gives the same rows one ``decision``."""
    return counts.sum(-1, keepdims=True) * (np.arange(counts.shape[-1]) == decision)


def best_threshold(metric: str, chances: np.ndarray, weights: np.ndarray) -> float:
    """The chance of the positive class above which predicting it is best for ``metric``.

    For F1 that is half of the best F1 (Lipton, Elkan and Naryanaswamy, "Optimal thresholding of
    classifiers to maximize F1 measure"), which is estimated from the rows' ``chances``.
    """
    if metric == "accuracy":
        return 0.5
    positives = chances @ weights
    if metric == "balanced_accuracy":
        return float(positives / weights.sum())
    order = np.argsort(-chances)
    hits, chosen = np.cumsum((chances * weights)[order]), np.cumsum(weights[order])
    return float((hits / (chosen + positives)).max())
