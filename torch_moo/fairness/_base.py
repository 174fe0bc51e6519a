"""What the estimators do whatever they predict: fit a front, choose a point, and measure it."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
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
    IN_PYTHON,
    Labelled,
    Notice,
    Novelty,
    Outcome,
    Pipeline,
    Wording,
    amount_text,
    as_categories,
    as_table,
    find_person,
    has_names,
    identifiers,
    warn,
)
from torch_moo.fairness.fitting import FORMAT, Fitted, Study, encode_rows, migrate
from torch_moo.fairness.metrics import IN_UNITS, as_array, check_order, intervals, named_columns
from torch_moo.fairness.training import (
    CONFIDENCE,
    MODELS,
    OWN_MODEL,
    Demand,
    TradeOff,
    Training,
    cautions,
    check_confidence,
    check_number,
    no_better_than_baseline,
    score,
)

Self = TypeVar("Self", bound="FairEstimator")


@dataclass(eq=False, repr=False)
class FairEstimator(BaseEstimator):
    """The fields are the constructor's arguments. ``FairClassifier`` describes them."""

    criterion: str = "demographic_parity"
    _: KW_ONLY
    metric: str = "accuracy"
    max_gap: float | None = None
    min_ratio: float | None = None
    min_score: float | None = None
    confidence: float | None = CONFIDENCE
    model: Any = "linear"
    hidden: int = 32
    use_sensitive: bool = False
    keep: Sequence[Any] = ()
    cross: bool = False
    validation_fraction: float = 0.25
    weight_decay: float | None = None
    population: int | None = None
    iterations: int | None = None
    lr: float | None = None
    batch_size: int | None = None
    random_state: Any = 0

    # With metadata routing on, the groups and people reach fit without a call of set_fit_request.
    __metadata_request__fit: ClassVar = {"sensitive_features": True, "person": True}

    def fit(
        self: Self,
        X: Any,
        y: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        person: Any = None,
    ) -> Self:
        """Train the front, and choose a point.

        Args:
            X: A DataFrame, an array or a sparse matrix.
            y: Each row's outcome.
            sensitive_features: Each row's group. Several columns give one objective each.
            sample_weight: How much each row counts in training and in every figure, such as a
                survey weight. Only their proportions matter. A row of weight 0 is left out.
            person: Whose each row is, if some people have several. A person's rows stay in one
                split, and count as one piece of evidence. By default it is any identifier in
                ``X`` that repeats, such as ``patient_id``.

        Raises:
            ValueError: If pandas arguments have the same index labels in different orders, or
                if a column gives ``y`` away. Or if no useful point is shown to meet the bound: the
                message names the nearest, and :meth:`select` can then choose without training.
        """
        training = self._training()
        _check_y(y)
        outcome, given = self._outcome_of(y), (sensitive_features, sample_weight, person)
        table, labelled, left_out = self._labelled(X, y, outcome, *given, self.cross)
        labelled.check(outcome.labels.tolist(), IN_PYTHON)
        keep, shares = self._kept_columns(table), [self.validation_fraction]
        sensitive = {} if self.use_sensitive else labelled.sensitive
        pipeline = Pipeline(labelled.rows, shares, training.seed, sensitive, keep, keep)
        left_out = dict.fromkeys(identifiers(table, pipeline.train), "an identifier") | left_out
        passed = (person, None if self.use_sensitive else sensitive_features)
        named = [name for given in passed for name in named_columns(given) if has_names(table)]
        hidden = [name for name in (*named, *left_out) if name not in keep]
        own = OwnModel(self.model, outcome.labels) if training.model == OWN_MODEL else None
        cross_fit = self.confidence is not None
        study = Study(table, labelled, outcome, pipeline, training, hidden, own, cross_fit)
        left_out |= {name: f"it recodes {group!r}" for name, group in pipeline.recoding.items()}
        told = ", ".join(f"{n!r} ({why})" for n, why in left_out.items() if n not in keep + named)
        if told:
            warn([Notice(f"Left out of X: {told}.", f"To use a column, {IN_PYTHON.keep}.")])
        result = self._fit_study(study)
        warn(cautions(result, outcome.labels.tolist(), IN_PYTHON))
        warn(filter(None, [no_better_than_baseline(result, IN_PYTHON)]))
        return self._select(self._demand())

    def evaluate(
        self,
        X: Any,
        y: Any,
        *,
        sensitive_features: Any,
        sample_weight: Any = None,
        person: Any = None,
    ) -> pd.DataFrame:
        """Return every point's figures on test rows, named like the ``val_`` columns of ``front_``.

        The ends of 95% intervals add ``_low`` and ``_high`` to a figure's name. They count people,
        as :meth:`fit` does.
        """
        check_is_fitted(self, "front_")
        fitted, given = self._fitted, (sensitive_features, sample_weight, person)
        table, labelled, _ = self._labelled(X, y, fitted.outcome, *given, fitted.cross)
        features, own = self._inputs(table)
        rows, attributes = labelled.rows._replace(features=features, own=own), labelled.attributes
        scores = score(fitted.predictors, rows, attributes, fitted.criterion, fitted.outcome)
        figures = scores.columns() | intervals(scores, fitted.candidates.metric)
        return pd.DataFrame(figures).rename_axis("point")

    def _fit_study(
        self, study: Study, checkpoint: Path | None = None, reader: Any = None
    ) -> TradeOff:
        result = study.trade_off(checkpoint)
        learnt = study.features, study.own, result.predictors, result.candidates, result.suggested
        values = zip(result.front.names, result.front.values.numpy().T, strict=True)
        losses = {f"loss_{name}": column for name, column in values}
        fitted = Fitted(*learnt, study.outcome, study.training.criterion, self.cross, reader)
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
        warn(self._choose(demand, IN_PYTHON))
        return self

    def _choose(self, demand: Demand, wording: Wording) -> list[Notice]:
        """Set the point, and give what speaks against it."""
        check_is_fitted(self, "front_")
        candidates, suggested = self._fitted.candidates, self._fitted.suggested
        if not demand.given:
            if suggested is None:
                raise InputError("This run names no suggested point. Give a bound or a point.")
            demand = Demand(point=suggested)
        demand.check(candidates.in_units)
        demand = demand.at(self.confidence)
        try:
            self.point_ = candidates.choose(demand, wording)
        except InputError as refusal:
            raise InputError(" ".join([str(refusal), *self._remedies(demand, wording)])) from None
        return [*candidates.doubts(self.point_), *self._contradiction(demand)]

    def _remedies(self, demand: Demand, wording: Wording) -> Iterator[str]:
        """What to add when no point meets the demand."""
        return iter(())

    def _contradiction(self, demand: Demand) -> Iterator[Notice]:
        """Only a run folder has test rows."""
        if not demand.is_bound:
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
            raise NotFittedError("No point is chosen. Call select with a bound or a point.")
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
        self,
        X: Any,
        y: Any,
        outcome: Outcome,
        sensitive: Any,
        weights: Any,
        person: Any,
        cross: bool,
    ) -> tuple[Any, Labelled, dict[Any, str]]:
        """The rows that have some weight, their labels, and why any column was taken as person."""
        check_order(X=X, y=y, sensitive_features=sensitive, sample_weight=weights, person=person)
        table, targets, taken = as_table(X), self._targets(y, outcome), {}
        if len(targets) != table.shape[0]:
            raise InputError(f"X has {table.shape[0]:,} rows, but y has {len(targets):,}.")
        if person is None and has_names(table):
            names = table.columns.drop([*self.keep, *named_columns(sensitive)], errors="ignore")
            if column := find_person(names, lambda name: as_categories(table[name])):
                person, taken = table[column], {column: "an identifier that repeats: the person"}
        labelled = Labelled.read(targets, sensitive, weights, person, cross)
        whole = len(labelled.kept) == len(targets)
        return table if whole else _safe_indexing(table, labelled.kept), labelled, taken

    def _kept_columns(self, table: Any) -> list[Any]:
        names = table.columns if isinstance(table, pd.DataFrame) else range(table.shape[1])
        for name in self.keep:
            if name not in names:
                raise InputError(f"keep must list columns of X, which has no column {name!r}.")
        return list(self.keep)

    def _outcome_of(self, y: Any) -> Outcome:
        raise NotImplementedError

    def _targets(self, y: Any, outcome: Outcome) -> np.ndarray:
        raise NotImplementedError

    def _demand(self) -> Demand:
        bounds = (getattr(self, name, None) for name in Demand._fields[:-1])
        return Demand._make([*bounds, "auto"])

    def _training(self) -> Training:
        self._demand().check(self.criterion in IN_UNITS)
        check_confidence(self.confidence)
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
