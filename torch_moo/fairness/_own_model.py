"""A scikit-learn estimator of the user's, fitted or not, as the model whose front is traced."""

import inspect
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import check_is_fitted

from torch_moo._errors import InputError
from torch_moo.fairness.data import Notice, Sample, assign_folds, has_names, holds_numbers, warn
from torch_moo.fairness.models import own_choices, own_outputs

# Arguments by which a model shows that it takes pandas' categories.
_FOR_CATEGORIES = ("categorical_features", "cat_features", "enable_categorical")


class OwnModel:
    """A regressor has no ``classes``."""

    _types: dict[Any, Any] | None = None  # For a model that takes categories, each column's type.

    def __init__(self, model: Any, classes: np.ndarray) -> None:
        self._model, self._classes, self._encoded = model, classes, False
        self._names: list[Any] = []
        self._columns: list[Any] | None = None

    def _check_fitted(self, table: Any, hidden: Collection[Any]) -> None:
        known = list(getattr(self._model, "classes_", self._classes))
        if set(known) != set(self._classes.tolist()):
            raise InputError(
                f"The fitted model has the classes {np.array(known).tolist()}, but y has "
                f"{self._classes.tolist()}. Use the same labels."
            )
        names = list(getattr(self._model, "feature_names_in_", []))
        if not set(names) & set(self._names):
            all_used = getattr(self._model, "n_features_in_", None) == table.shape[1]
            names = self._names if all_used or not has_names(table) else self._columns or []
        if used := [name for name in names if name in hidden]:
            raise InputError(
                f"The fitted model takes the sensitive column {used[0]!r} (or a recoding of one, "
                "or an identifier). Pass use_sensitive=True or name it in keep=[...], or fit the "
                "model without it."
            )
        self._columns = names

    def fit(
        self, table: Any, sample: Sample, train: np.ndarray, seed: int, hidden: Collection[Any]
    ) -> np.ndarray:
        """Fit a copy on the ``train`` rows, unless the model is fitted. Gives every row's outputs.

        Those of a training row then come from a copy that did not see it. No prediction may depend
        on the ``hidden`` columns.
        """
        is_frame = isinstance(table, pd.DataFrame)
        self._names = list(table.columns if is_frame else range(table.shape[1]))
        self._columns = [name for name in self._names if name not in hidden]
        if _is_fitted(self._model):
            self._check_fitted(table, hidden)
            return self.outputs(table, sample.features)
        self._encoded = _needs_encoding(self._model, self._chosen(table))
        if self._encoded and _takes_categories(self._model):
            self._types, self._encoded = _column_types(self._chosen(table).iloc[train]), False
            try:
                return self._fit_copies(table, sample, train, seed)
            except InputError:
                raise
            except (ValueError, TypeError) as error:
                text = (
                    f"The model cannot take the columns of X as they are ({error}), so it gets "
                    "them standardised and one-hot encoded. To choose, put it in a Pipeline."
                )
                warn([Notice(text)])
            self._types, self._encoded = None, True
        return self._fit_copies(table, sample, train, seed)

    def _fit_copies(self, table: Any, sample: Sample, train: np.ndarray, seed: int) -> np.ndarray:
        rows = self._inputs(table, sample.features)
        unfitted, folds = self._model, assign_folds(sample.take(train), seed)

        def fitted_on(part: np.ndarray) -> Any:
            weights = None if sample.weights is None else sample.unit_weights[part]
            labels = self._classes[sample.targets[part]] if sample.classes else sample.targets[part]
            weighting = _weighting(unfitted, weights)
            return clone(unfitted).fit(_safe_indexing(rows, part), labels, **weighting)

        whole = fitted_on(train)
        outputs = self._outputs(whole, rows)
        for fold in np.unique(folds):
            held_out, model = train[folds == fold], fitted_on(train[folds != fold])
            outputs[held_out] = self._outputs(model, _safe_indexing(rows, held_out))
        self._model = whole
        return outputs

    def outputs(self, table: Any, features: Any) -> np.ndarray:
        return self._outputs(self._model, self._inputs(table, features))

    def _inputs(self, table: Any, features: Any) -> Any:
        if self._encoded:
            dense = isinstance(features, np.ndarray) or get_tags(self._model).input_tags.sparse
            return features if dense else features.toarray()
        table = self._chosen(table)
        return table if self._types is None else _typed(table, self._types)

    def _chosen(self, table: Any) -> Any:
        if self._columns is None:
            return table
        if not isinstance(table, pd.DataFrame):
            places = pd.Index(self._names).get_indexer(self._columns)
            return table if self._columns == self._names else table[:, places]
        if not (has_names(table) and isinstance(self._names[0], str)):  # Then they go by position.
            table = table.set_axis(self._names, axis=1)
        if lacking := [name for name in self._columns if name not in table.columns]:
            raise InputError(f"X lacks the column {lacking[0]!r}, which the model needs.")
        return table[self._columns]

    def _outputs(self, model: Any, rows: Any) -> np.ndarray:
        said = np.asarray(model.predict(rows)).ravel()
        if not len(self._classes):
            return np.column_stack([_finite(said)] * 2)
        decisions = (said[:, None] == self._classes).argmax(1)
        known = list(getattr(model, "classes_", self._classes))
        places = [known.index(label) for label in self._classes]
        are_chances = hasattr(model, "predict_proba") or not hasattr(model, "decision_function")
        if hasattr(model, "predict_proba"):
            scores = _finite(model.predict_proba(rows))[:, places]
        elif are_chances:
            scores = np.eye(len(places))[decisions]
        else:
            scores = _finite(model.decision_function(rows)).reshape(len(said), -1)
            scores = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
            scores = scores[:, places]
        if len(places) > 2:
            return own_choices(scores, decisions, are_chances)
        return own_outputs(scores[:, 1], decisions > 0, None if are_chances else scores[:, 1])


def _finite(outputs: Any) -> np.ndarray:
    values = np.asarray(outputs, dtype=float)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"The model gives row {bad[0, 0]} of X the score {values[tuple(bad[0])]}. Check it."
        )
    return values


def _is_fitted(model: Any) -> bool:
    try:
        check_is_fitted(model)
    except NotFittedError:
        return False
    return True


def _takes_categories(model: Any) -> bool:
    parameters = model.get_params()
    given = (value for name, value in parameters.items() if name.endswith(_FOR_CATEGORIES))
    asked = (value is not None and value is not False for value in given)
    parts = [model, *parameters.values()]
    return any(asked) or any(type(part).__module__.startswith("lightgbm.") for part in parts)


def _column_types(table: pd.DataFrame) -> dict[Any, Any]:
    """Text becomes categories, and objects that are numbers become floats."""
    return {
        name: float if holds_numbers(column) else column.astype("category").dtype
        for name, column in table.items()
        if column.dtype.kind == "O"
    }


def _typed(table: pd.DataFrame, types: dict[Any, Any]) -> pd.DataFrame:
    """A category that training lacked counts as missing."""
    table = table.copy(deep=False)
    for name, kind in types.items():
        if kind is float:
            table[name] = table[name].to_numpy(float, na_value=np.nan)
        else:
            codes = kind.categories.get_indexer(table[name].astype(object))
            table[name] = pd.Categorical.from_codes(codes, dtype=kind)
    return table


def _needs_encoding(model: Any, table: Any) -> bool:
    """Whether the table has text or gaps, and the model no step of its own to prepare them."""
    if not isinstance(table, pd.DataFrame):
        return False
    parts = [model, *model.get_params().values()]
    if any(isinstance(part, Pipeline) for part in parts):
        return False
    numeric = all(dtype.kind in "biuf" for dtype in table.dtypes)
    return not numeric or (table.isna().any(axis=None) and not get_tags(model).input_tags.allow_nan)


def _weighting(model: Any, weights: np.ndarray | None) -> dict[str, np.ndarray]:
    """The argument that brings ``weights`` to the model's last step."""
    if weights is None:
        return {}
    name, last = "sample_weight", model
    steps = []
    while isinstance(last, Pipeline):
        step, last = last.steps[-1]
        steps.append(step)
    if not sklearn.get_config()["enable_metadata_routing"]:
        name = "__".join([*steps, name])
    taken = inspect.signature(last.fit).parameters.values()
    if not any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in taken):
        raise InputError(
            f"{type(last).__name__}.fit takes no sample_weight. Fit the model yourself on other "
            "rows, and pass it fitted."
        )
    return {name: weights}
