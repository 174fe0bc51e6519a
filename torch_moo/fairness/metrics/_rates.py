"""Rates of rows, and measures of quality."""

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
    truth, said = targets == label, decisions == label
    everyone = np.ones(targets.shape, bool)
    if name == "accuracy":
        return targets == decisions, everyone
    hit, among = {
        "selection_rate": (said, everyone),
        "true_positive_rate": (said, truth),
        "false_positive_rate": (said, ~truth),
        "precision": (truth, said),
        "outcome_rate": (truth, everyone),
    }[name]
    return np.broadcast_to(hit & among, decisions.shape), among


def quality(counts: np.ndarray, metric: str) -> np.ndarray:
    """From counts (..., class, decision). As in scikit-learn, an average skips an absent class."""
    if metric == "f1":
        hits, misses = 2 * counts[..., 1, 1], counts[..., 0, 1] + counts[..., 1, 0]
        return hits / np.where(hits + misses > 0, hits + misses, 1)
    right = counts.diagonal(axis1=-2, axis2=-1)
    if metric == "accuracy":
        return right.sum(-1) / counts.sum((-2, -1))
    with np.errstate(invalid="ignore"):
        return np.nanmean(right / counts.sum(-1), -1)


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
