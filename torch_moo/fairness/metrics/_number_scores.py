"""The scores of models that predict a number, in the outcome's own unit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from torch_moo.fairness.metrics._criteria import COMPARED_AMOUNTS
from torch_moo.fairness.metrics._distributions import Ranking, quantiles
from torch_moo.fairness.metrics._groups import Attribute
from torch_moo.fairness.metrics._means import Means
from torch_moo.fairness.metrics._scores import TAIL, Change, Figure, Scores

PERCENTILES = (5, 25, 50, 75, 95)
_STEPS = 200  # Limits on distributions compare them at the ends of so many equal steps.
_RESAMPLES = 200
_FAINT = 0.05  # Predictions that spread less than this share of the outcome are nearly constant.


@dataclass(frozen=True)
class NumberScores(Scores):
    predictions: np.ndarray  # (P, rows)
    targets: np.ndarray
    groups: np.ndarray  # (rows, attributes)
    weights: np.ndarray  # Their mean is 1.
    attributes: Sequence[Attribute]
    criterion: str

    def __len__(self) -> int:
        return len(self.predictions)

    def take(self, points: np.ndarray | list[int]) -> "NumberScores":
        return replace(self, predictions=self.predictions[points])

    def joined(self, others: Sequence["NumberScores"], sizes: Sequence[float]) -> "NumberScores":
        parts = [self, *others]
        weights = np.concatenate([p.weights * size for p, size in zip(parts, sizes, strict=True)])
        return replace(
            self,
            predictions=np.hstack([part.predictions for part in parts]),
            targets=np.concatenate([part.targets for part in parts]),
            groups=np.concatenate([part.groups for part in parts]),
            weights=weights / weights.mean(),
        )

    @property
    def classes(self) -> int:
        return 0

    @property
    def metrics(self) -> tuple[str, ...]:
        return "rmse", "r2"

    def quality(self, metric: str) -> np.ndarray:
        errors = np.array([self._mean(squares) for squares in self._terms("rmse")])
        if metric == "rmse":
            return np.sqrt(errors)
        # As in scikit-learn, an outcome that never varies gives 1 if it is met and else 0.
        variance = self._variance(self.targets)
        return 1 - errors / variance if variance else (errors == 0).astype(float)

    def quality_interval(self, metric: str) -> np.ndarray:
        """By the delta method, on the logarithm of the error or of 1 - R²."""
        spread, ends = (self.targets - self._mean(self.targets)) ** 2, []
        with np.errstate(invalid="ignore", divide="ignore"):
            for squares in self._terms("rmse"):
                influence = np.nan_to_num(squares / self._mean(squares))
                if metric == "r2":
                    influence -= np.nan_to_num(spread / self._mean(spread))
                reach = NormalDist().inv_cdf(1 - TAIL) * self._standard_error(influence)
                ends.append(np.exp([-reach, reach]))
        value = self.quality(metric)[:, None]
        return value * np.sqrt(ends) if metric == "rmse" else 1 - (1 - value) * np.flip(ends, 1)

    def baseline(self, metric: str) -> float:
        return self._mean(self.targets)

    def quality_if_always(self, prediction: float, metric: str) -> float:
        always = np.full((1, len(self.targets)), prediction)
        return float(replace(self, predictions=always).quality(metric)[0])

    def beats(self, prediction: float, metric: str) -> bool:
        leads = (self.targets - prediction) ** 2 - next(self._terms("rmse"))
        return self._mean(leads) > NormalDist().inv_cdf(0.9) * self._standard_error(leads)

    def change(self, pair: np.ndarray, rows: Any, metric: str) -> Change:
        labels = rows.targets, rows.groups, rows.weights, self.attributes, self.criterion
        both = score_numbers([(slice(None), pair)], *labels)
        generator, size, changes = np.random.default_rng(0), len(rows.targets), []
        rankings = list(map(Ranking.of, pair))
        for _ in range(_RESAMPLES):
            weights = both.weights * np.bincount(generator.integers(size, size=size), None, size)
            drawn = replace(both, weights=weights / weights.mean())
            figures = np.c_[drawn.quality(metric), drawn._measure_gaps(rankings)]
            changes.append(np.diff(figures, axis=0))
        return Change.of(np.concatenate(changes))

    @property
    def constant(self) -> np.ndarray:
        return np.ptp(self.predictions, axis=1) == 0

    @property
    def nearly_constant(self) -> np.ndarray:
        variances = np.array(list(map(self._variance, self.predictions)))
        return self.constant | (variances < _FAINT**2 * self._variance(self.targets))

    @property
    def informative(self) -> np.ndarray:
        return self.quality("r2") > 0

    def sizes(self, attribute: int) -> np.ndarray:
        return self._totals(attribute, self.weights > 0).astype(int)[:, None]

    def figures(self, of: str) -> list[Figure]:
        name = COMPARED_AMOUNTS[self.criterion] if of == "gap" else "mean_prediction"
        return [(name, step) for step in range(_STEPS if name == "distribution" else 1)]

    def means(self, attribute: int, figures: Sequence[Figure]) -> Means:
        name, once, twice = figures[0][0], self.weights, self.weights**2
        sizes = self._totals(attribute, once), self._totals(attribute, twice)
        if name == "distribution":
            below, squared = self._totals_below(attribute, once, twice)
            sums = np.broadcast_arrays(*sizes, below, squared, squared)
            return Means.from_sums(np.array(sums))._replace(slack=1 / _STEPS)
        parts = [
            [*sizes, *(self._totals(attribute, v) for v in (once * u, twice * u, twice * u * u))]
            for u in self._terms(name)
        ]
        kind = "root" if name == "rmse" else "mean"
        return Means.from_sums(np.stack(parts, 1)[:, :, None])._replace(kind=kind)

    def terms(
        self, of: str, targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        name = self.figures(of)[0][0]
        if name == "distribution":
            values = (predictions[:, None] <= self._steps[..., None]).astype(np.float32)
        else:
            values = ((predictions - targets) ** 2 if name == "rmse" else predictions)[:, None]
        return values, np.ones((1, len(targets)), bool)

    def percentiles(self, attribute: int, values: np.ndarray) -> np.ndarray:
        """Of each row of ``values`` within each group, (len(values), groups, percentiles)."""
        groups, shares = self.groups[:, attribute], np.divide(PERCENTILES, 100)
        members = [np.flatnonzero(groups == g) for g in range(len(self.sizes(attribute)))]
        return np.array(
            [[quantiles(row[m], self.weights[m], shares) for m in members] for row in values]
        )

    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        columns = {"rows": np.tile(self.sizes(attribute).T, (len(self), 1))}
        for name in ("mean_prediction", "rmse", "mean_outcome"):
            columns[name] = self.means(attribute, [(name, 0)]).estimate[:, 0]
        spread = np.moveaxis(self.percentiles(attribute, self.predictions), -1, 0)
        return columns | {f"prediction_p{p}": v for p, v in zip(PERCENTILES, spread, strict=True)}

    def _measure_gaps(self, rankings: Iterable[Ranking] | None = None) -> np.ndarray:
        if self.criterion != "demographic_parity":
            return super()._measure_gaps()
        rankings = rankings or map(Ranking.of, self.predictions)
        return np.array([[r.distance(g, self.weights) for g in self.groups.T] for r in rankings])

    @cached_property
    def _steps(self) -> np.ndarray:
        """Shape (P, steps). Little more than one step's share of the weight lies between two."""
        shares = (np.arange(_STEPS) + 0.5) / _STEPS
        return np.array([quantiles(row, self.weights, shares) for row in self.predictions])

    def _totals_below(self, attribute: int, *weights: np.ndarray) -> np.ndarray:
        """For each of the ``weights``, their sum up to each step, (P, steps, groups)."""
        count, totals = len(self.attributes[attribute].groups), []
        for row, steps in zip(self.predictions, self._steps, strict=True):
            cells = np.searchsorted(steps, row) * count + self.groups[:, attribute]
            totals.append([np.bincount(cells, w, (_STEPS + 1) * count) for w in weights])
        return np.stack(totals, 1).reshape(len(weights), len(self), -1, count).cumsum(2)[:, :, :-1]

    def _terms(self, name: str) -> Iterator[np.ndarray]:
        """For one model at a time, what a figure is the mean of."""
        for row in self.predictions:
            if name == "rmse":
                yield (row - self.targets) ** 2
            else:
                yield row if name == "mean_prediction" else self.targets

    def _totals(self, attribute: int, values: np.ndarray) -> np.ndarray:
        count = len(self.attributes[attribute].groups)
        return np.bincount(self.groups[:, attribute], values, count)

    def _mean(self, values: np.ndarray) -> float:
        return float(values @ self.weights) / len(values)

    def _variance(self, values: np.ndarray) -> float:
        shifted = values - values[0]  # So that it is exactly 0 if they never vary.
        return self._mean((shifted - self._mean(shifted)) ** 2)

    def _standard_error(self, values: np.ndarray) -> float:
        return float(np.linalg.norm((values - self._mean(values)) * self.weights)) / len(values)


def score_numbers(
    blocks: Iterable[tuple[slice, np.ndarray]],
    targets: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None,
    attributes: Sequence[Attribute],
    criterion: str,
) -> NumberScores:
    """Each block is some rows, and their predictions of shape (P, rows)."""
    predictions = np.empty((0, 0))
    for rows, block in blocks:
        if not predictions.size:
            predictions = np.empty((len(block), len(targets)))
        predictions[:, rows] = block
    scaled = np.ones(len(targets)) if weights is None else weights / weights.mean()
    return NumberScores(predictions, targets, groups, scaled, attributes, criterion)
