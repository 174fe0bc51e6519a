"""What the estimators do whatever they predict: fit a front, choose a point, and measure it."""

import numbers
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.utils import _safe_indexing, check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted

from torch_moo._errors import InputError, check_choice
from torch_moo.fairness._own_model import OwnModel
from torch_moo.fairness.data import (
    Notice,
    Novelty,
    Pipeline,
    Sample,
    Wording,
    amount_text,
    as_table,
    check_classes,
    check_groups,
    has_names,
    warn,
)
from torch_moo.fairness.fitting import FORMAT, Fitted, Outcome, Study, encode_rows, migrate
from torch_moo.fairness.metrics import (
    IN_UNITS,
    Attribute,
    as_array,
    check_order,
    intervals,
    named_columns,
    read_groups,
    read_weights,
    released_first,
)
from torch_moo.fairness.training import (
    MODELS,
    OWN_MODEL,
    Demand,
    TradeOff,
    Training,
    cautions,
    check_number,
    no_better_than_baseline,
    score,
)

Self = TypeVar("Self", bound="FairEstimator")
_IN_PYTHON = Wording()
MERGE_CLASSES = "Merge classes, or for a number use FairRegressor."


class FairEstimator(BaseEstimator):
    # With metadata routing on, the groups reach fit without a call of set_fit_request.
    __metadata_request__fit: ClassVar = {"sensitive_features": True}

    def fit(
        self: Self, X: Any, y: Any, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Train the front, and choose a point.

        Args:
            X: A DataFrame, an array or a sparse matrix.
            y: Each row's outcome.
            sensitive_features: Each row's group. Several columns give one objective each.
            sample_weight: How much each row counts in training and in every figure, such as a
                survey weight. Only their proportions matter. A row of weight 0 is left out.

        Raises:
            ValueError: If pandas arguments have the same index labels in different orders. Or if
                no point meets the bound that was given: the message names the nearest, and
                :meth:`select` can then choose another without training again.
        """
        training = self._training()
        check_order(X=X, y=y, sensitive_features=sensitive_features, sample_weight=sample_weight)
        _check_y(y)
        table, outcome = as_table(X), self._outcome_of(y)
        labels = y, outcome, sensitive_features, sample_weight, self.cross
        attributes, rows = self._labelled(table, *labels)
        if rows.weights is not None and not rows.weights.all():
            table, attributes, rows = _without_weightless(table, attributes, rows)
        check_groups(attributes, rows.groups, _IN_PYTHON.merge)
        if rows.classes:
            check_classes(outcome.labels.tolist(), rows.targets, MERGE_CLASSES)
        hidden = () if self.use_sensitive else named_columns(sensitive_features)
        if has_names(table) and all(name in hidden for name in table.columns):
            raise InputError("X has no columns but sensitive ones. Add features to predict from.")
        shares, hides_groups = [self.validation_fraction], not self.use_sensitive
        pipeline = Pipeline(rows, attributes, shares, training.seed, hides_groups=hides_groups)
        own = (
            OwnModel(self.model, table, outcome.labels, hidden)
            if training.model == OWN_MODEL
            else None
        )
        study = Study(table, rows, pipeline, training, hidden, own, self.confidence is not None)
        warn(pipeline.leaks(_IN_PYTHON.drop))
        result = self._fit_study(study, attributes, outcome)
        warn(cautions(result, outcome.labels.tolist(), _IN_PYTHON))
        warn(filter(None, [no_better_than_baseline(result, _IN_PYTHON)]))
        return self._select(self._demand())

    def evaluate(
        self, X: Any, y: Any, *, sensitive_features: Any, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Return every point's figures on test rows, named like the ``val_`` columns of ``front_``.

        The ends of 95% intervals add ``_low`` and ``_high`` to a figure's name.
        """
        check_is_fitted(self, "front_")
        check_order(X=X, y=y, sensitive_features=sensitive_features, sample_weight=sample_weight)
        fitted, (features, own) = self._fitted, self._inputs(X)
        labels = y, fitted.outcome, sensitive_features, sample_weight, fitted.cross
        attributes, rows = self._labelled(features, *labels)
        rows = rows._replace(features=features, own=own)
        scores = score(
            fitted.predictors, rows, attributes, fitted.criterion, fitted.outcome.favourable
        )
        figures = scores.columns() | intervals(scores, fitted.candidates.metric)
        return pd.DataFrame(released_first(figures)).rename_axis("point")

    def _fit_study(
        self,
        study: Study,
        attributes: Sequence[Attribute],
        outcome: Outcome,
        checkpoint: Path | None = None,
        reader: Any = None,
    ) -> TradeOff:
        result = study.trade_off(attributes, outcome, checkpoint)
        learnt = study.features, study.own, result.predictors, result.candidates, result.suggested
        values = zip(result.front.names, result.front.values.numpy().T, strict=True)
        losses = {f"loss_{name}": column for name, column in values}
        fitted = Fitted(*learnt, outcome, study.training.criterion, self.cross, reader)
        self._keep(fitted, losses | result.columns)
        return result

    def _keep(self, fitted: Fitted, columns: dict[str, Any]) -> None:
        for stale in ("point_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self._fitted, self.front_ = fitted, pd.DataFrame(columns).rename_axis("point")
        self.n_features_in_, names = fitted.features.columns
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _select(self: Self, demand: Demand) -> Self:
        warn(self._choose(demand, _IN_PYTHON))
        return self

    def _choose(self, demand: Demand, wording: Wording) -> list[Notice]:
        """Set the point, and give what speaks against it."""
        check_is_fitted(self, "front_")
        candidates, suggested = self._fitted.candidates, self._fitted.suggested
        if not demand.given:
            if suggested is None:
                raise InputError(
                    "This run's folder names no suggested point. Give a bound or a point."
                )
            demand = Demand(point=suggested)
        elif demand.unfairness and demand.confidence is None:
            demand = demand._replace(confidence=self.confidence)
        demand.check(candidates.in_units)
        try:
            self.point_ = candidates.choose(demand, wording)
        except InputError as refusal:
            raise InputError(" ".join([str(refusal), *self._remedies(demand, wording)])) from None
        return [
            *candidates.doubts(self.point_, demand, wording),
            *self._reservations(demand, wording),
        ]

    def _remedies(self, demand: Demand, wording: Wording) -> Iterator[str]:
        """What to add when no point meets the demand."""
        return iter(())

    def _reservations(self, demand: Demand, wording: Wording) -> Iterator[Notice]:
        """Only a run folder has test rows."""
        if demand.unfairness is None:
            return
        (of, most), figures = demand.unfairness, self.front_.loc[self.point_]
        low, high = (figures.get(f"test_{of}_{end}", np.nan) for end in ("low", "high"))
        if (low if of == "gap" else 1 - high) > most:
            yield Notice(
                f"The test rows contradict {demand.text}: there, point {self.point_} has "
                f"{amount_text(figures[f'test_{of}'])}, with a 95% interval of {amount_text(low)} "
                f"to {amount_text(high)}.",
                "If they are like the rows to come, choose a fairer point, or train on such rows.",
            )

    def _outputs(self, X: Any, novelty: Novelty | None = None) -> np.ndarray:
        check_is_fitted(self, "front_")
        if not hasattr(self, "point_"):
            raise NotFittedError(
                "No point of the front is chosen. Call select with a bound or a point."
            )
        return self._fitted.predictors.outputs(self.point_, *self._inputs(X, novelty))

    def _inputs(self, X: Any, novelty: Novelty | None = None) -> tuple[Any, np.ndarray | None]:
        """Whoever passes ``novelty`` has had ``X`` from the reader, and gives the warnings."""
        fitted = self._fitted
        if novelty is not None:
            return encode_rows(X, fitted.features, fitted.own, novelty)
        table, novelty = as_table(X), Novelty("X")
        if fitted.reader is not None:
            table = fitted.reader.read_frame(table, novelty)
        inputs = encode_rows(table, fitted.features, fitted.own, novelty)
        warn(novelty.notices(minor=False))
        return inputs

    def _labelled(
        self, table: Any, y: Any, outcome: Outcome, sensitive: Any, sample_weight: Any, cross: bool
    ) -> tuple[list[Attribute], Sample]:
        """The sensitive columns, and the rows as yet without features."""
        targets = self._targets(y, outcome)
        if len(targets) != table.shape[0]:
            raise InputError(f"X has {table.shape[0]:,} rows, but y has {len(targets):,}.")
        attributes, groups = read_groups(sensitive, len(targets), cross)
        return attributes, Sample(None, targets, groups, read_weights(sample_weight, len(targets)))

    def _outcome_of(self, y: Any) -> Outcome:
        raise NotImplementedError

    def _targets(self, y: Any, outcome: Outcome) -> np.ndarray:
        raise NotImplementedError

    def _demand(self) -> Demand:
        return Demand._make(getattr(self, name, None) for name in Demand._fields)

    def _training(self) -> Training:
        self._demand().check(self.criterion in IN_UNITS)
        check_number("validation_fraction", self.validation_fraction, 0.01, 0.9)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options: dict[str, Any] = {name: getattr(self, name, None) for name in vars(Training())}
        options.update(seed=int(seed), model=self._model_name())
        return Training(**options)

    def _model_name(self) -> str:
        model, kind = self.model, get_tags(self).estimator_type
        if isinstance(model, str):
            check_choice("model", model, MODELS)
            return model
        is_estimator = not isinstance(model, type) and hasattr(model, "__sklearn_tags__")
        if not is_estimator or get_tags(model).estimator_type != kind:
            raise InputError(
                f"model must be {', '.join(map(repr, MODELS))} or a scikit-learn {kind}, such as "
                f"RandomForest{kind.title()}(), but is {model!r}."
            )
        return OWN_MODEL

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags


def _check_y(y: Any) -> None:
    """In the words of scikit-learn, whose checks look for them."""
    if y is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    if as_array(y).shape[1:] == (1,):
        text = "A column-vector y was passed when a 1d array was expected. Pass np.ravel(y)."
        warn([Notice(text)], DataConversionWarning)


def _without_weightless(
    table: Any, attributes: list[Attribute], rows: Sample
) -> tuple[Any, list[Attribute], Sample]:
    kept = np.flatnonzero(rows.unit_weights)
    rows = rows.take(kept)
    if rows.targets.min() == rows.targets.max():
        raise InputError(
            "All rows with a sample_weight above 0 have one class or value. Two are needed."
        )
    left, groups = [], []
    for (name, names), column in zip(attributes, rows.groups.T, strict=True):
        present, codes = np.unique(column, return_inverse=True)
        left.append(Attribute(name, [names[group] for group in present]))
        groups.append(codes)
    return _safe_indexing(table, kept), left, rows._replace(groups=np.column_stack(groups))
