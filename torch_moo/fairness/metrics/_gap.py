"""The hard fairness metrics, for any model's predictions."""

import numbers
from typing import Any

import numpy as np

from torch_moo._errors import InputError, check_choice
from torch_moo.fairness.metrics._arguments import (
    MAX_CLASSES,
    as_array,
    check_order,
    read_groups,
    read_numbers,
    read_weights,
)
from torch_moo.fairness.metrics._class_scores import ClassScores
from torch_moo.fairness.metrics._criteria import COMPARED_AMOUNTS, COMPARED_RATES
from torch_moo.fairness.metrics._number_scores import NumberScores
from torch_moo.fairness.metrics._scores import Rows


def gap(
    y_true: Any,
    y_pred: Any,
    *,
    sensitive_features: Any,
    criterion: str = "demographic_parity",
    sample_weight: Any = None,
    cross: bool = False,
) -> float:
    """Return the widest difference between two groups in the rate that ``criterion`` compares.

    This is the figure that ``max_gap`` bounds. The rate is the share of positive predictions for
    ``"demographic_parity"``, the true positive rate for ``"equal_opportunity"``, the false
    positive rate for ``"false_positive_parity"``, whichever of those two differs more for
    ``"equalized_odds"``, and the accuracy for ``"group_loss"``. With three classes or more, each
    is the positive class in turn, and the widest of their gaps counts.

    Args:
        y_true: Each row's class: a list, an array, a Series or a tensor. Two classes are 0 and 1,
            and more may have any labels. ``"demographic_parity"`` needs none, and takes ``None``.
        y_pred: Each row's predicted class.
        sensitive_features: Each row's group. Several columns give the widest of their gaps.
        criterion: One of the five above.
        sample_weight: How much each row counts, 0 or more.
        cross: Compare the combinations of several sensitive columns, not each column alone.

    Returns:
        A number from 0 to 1; or NaN if there is one group, or a group has no row to rate.

    Example:
        >>> gap([1, 0, 1, 0], [1, 1, 1, 0], sensitive_features=["a", "a", "b", "b"])
        0.5
        >>> gap(None, [1, 1, 1, 0], sensitive_features=["a", "a", "b", "b"])
        0.5
    """
    check_choice("criterion", criterion, COMPARED_RATES)
    given = _given(y_true, y_pred, sensitive_features, sample_weight, criterion)
    targets, decisions, classes = _as_classes(given)
    labels = _labels(targets, decisions, sensitive_features, sample_weight, cross)
    return float(ClassScores(*labels, criterion, classes).gap[0])


def regression_gap(
    y_true: Any,
    y_pred: Any,
    *,
    sensitive_features: Any,
    criterion: str = "demographic_parity",
    sample_weight: Any = None,
    cross: bool = False,
) -> float:
    """Return the widest difference between two groups in a model's predictions of a number.

    This is the figure that :class:`FairRegressor`'s ``max_gap`` bounds.

    Args:
        y_true: Each row's outcome. Only ``"equal_error"`` needs it, and the others take ``None``.
        y_pred: Each row's prediction.
        sensitive_features: Each row's group. Several columns give the widest of their gaps.
        criterion: ``"demographic_parity"`` for the Kolmogorov-Smirnov distance, from 0 to 1, which
            is the widest difference in the share of predictions below any one value;
            ``"mean_parity"`` for the mean prediction; or ``"equal_error"`` for the root mean
            squared error. The last two are in the outcome's unit.
        sample_weight: How much each row counts, 0 or more.
        cross: Compare the combinations of several sensitive columns, not each column alone.

    Returns:
        A number of 0 or more; or NaN if there is one group.

    Example:
        >>> regression_gap(None, [10, 30, 20, 40], sensitive_features=["a", "a", "b", "b"])
        0.5
    """
    check_choice("criterion", criterion, COMPARED_AMOUNTS)
    given = _given(y_true, y_pred, sensitive_features, sample_weight, criterion)
    values = [read_numbers(name, column) for name, column in given.items()]
    labels = _labels(values[0], values[-1], sensitive_features, sample_weight, cross)
    return float(NumberScores(*labels, criterion).gap[0])


def selection_ratio(
    y_pred: Any, *, sensitive_features: Any, sample_weight: Any = None, cross: bool = False
) -> float:
    """Return the lowest share of positive predictions in a group, divided by the highest.

    This is the figure that ``min_ratio`` bounds. The four-fifths rule asks for 0.8 or more, with
    the favourable outcome as the positive class.

    Args:
        y_pred: Each row's predicted class, 0 or 1: a list, an array, a Series or a tensor.
        sensitive_features: Each row's group. Several columns give the lowest of their ratios.
        sample_weight: How much each row counts, 0 or more.
        cross: Compare the combinations of several sensitive columns, not each column alone.

    Returns:
        A number from 0 to 1; or NaN if there is one group, or no positive prediction.

    Example:
        >>> selection_ratio([1, 1, 1, 0], sensitive_features=["a", "a", "b", "b"])
        0.5
    """
    criterion = "demographic_parity"
    given = _given(None, y_pred, sensitive_features, sample_weight, criterion)
    targets, decisions, _ = _as_classes(given, most=2)
    labels = _labels(targets, decisions, sensitive_features, sample_weight, cross)
    return float(ClassScores(*labels, criterion, 2, favourable=1).ratio[0])


def _given(
    y_true: Any, y_pred: Any, sensitive: Any, sample_weight: Any, criterion: str
) -> dict[str, Any]:
    if y_true is None and criterion not in ("demographic_parity", "mean_parity"):
        raise InputError(f"{criterion} needs y_true. Only parity of the predictions needs none.")
    given = {"y_pred": y_pred} if y_true is None else {"y_true": y_true, "y_pred": y_pred}
    check_order(**given, sensitive_features=sensitive, sample_weight=sample_weight)
    return given


def _labels(
    targets: np.ndarray, predictions: np.ndarray, sensitive: Any, sample_weight: Any, cross: bool
) -> tuple[np.ndarray, Rows, Any]:
    """The first arguments of both kinds of scoring."""
    if len(targets) != len(predictions):
        raise InputError(f"y_true has {len(targets):,} rows, but y_pred has {len(predictions):,}.")
    attributes, groups = read_groups(sensitive, len(targets), cross)
    weights = read_weights(sample_weight, len(targets))
    return predictions[None], Rows(targets, groups, weights), attributes


def _as_classes(given: dict[str, Any], most: int = MAX_CLASSES) -> tuple[Any, Any, int]:
    """The targets and the decisions, numbered from 0, and the number of classes."""
    arrays = {name: as_array(values) for name, values in given.items()}
    items = {name: array.ravel().tolist() for name, array in arrays.items()}
    first, *others = map(set, items.values())
    labels = first.union(*others)
    # Two classes in y_true that y_pred writes in another way must not pass for three or four.
    several = 2 < len(first) <= len(labels) <= most and all(first & other for other in others)
    # Parity does not ask which class is positive, and a model of several may predict only two.
    several |= not others and len(labels) <= most and most > 2 and not labels <= {0, 1}
    codes = {label: code for code, label in enumerate(labels if several else (0, 1))}
    for name, array in reversed(arrays.items()):
        known = all(_is_label(v) if several else v in codes for v in set(items[name]))
        if not array.size or array.shape[1:] not in ((), (1,)) or not known:
            more = f", or one of 3 to {most} labels" * (most > 2)
            raise InputError(
                f"{name} must hold one 0 or 1 per row{more}. Pass, for example, labels == "
                "positive_class, or logits > 0. For predicted numbers, use regression_gap."
            )
    columns = [np.array([codes[label] for label in column]) for column in items.values()]
    return columns[0], columns[-1], max(len(codes), 2)


def _is_label(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, numbers.Real) and value % 1 == 0)
