"""The scores of models that predict a number, in the outcome's own unit."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torch_moo.fairness.metrics._criteria import COMPARED_AMOUNTS
from torch_moo.fairness.metrics._distributions import coarsened, distance, quantiles, rounded_up
from torch_moo.fairness.metrics._means import FEWEST_PEOPLE, Means
from torch_moo.fairness.metrics._scores import REACH, Figure, Scores

PERCENTILES = (5, 25, 50, 75, 95)
_STEPS = 200  # Limits on distributions compare them at the ends of so many equal steps.
_FAINT = 0.05  # Predictions that spread less than this share of the outcome are nearly constant.


class NumberScores(Scores):
    @property
    def metrics(self) -> tuple[str, ...]:
        return "rmse", "r2"

    def quality(self, metric: str) -> np.ndarray:
        targets = self.rows.targets
        errors = np.array([self._mean((row - targets) ** 2) for row in self.predictions])
        if metric == "rmse":
            return np.sqrt(errors)
        # As in scikit-learn, an outcome that never varies gives 1 if it is met and else 0.
        variance = self._variance(targets)
        return 1 - errors / variance if variance else (errors == 0).astype(float)

    def quality_interval(self, metric: str) -> np.ndarray:
        """By the delta method, on the logarithm of the error or of 1 - R²."""
        size = self.quality(metric) if metric == "rmse" else 1 - self.quality(metric)
        errors = np.array([self._error(self._influence(metric, p)) for p in range(len(self))])
        ends = size[:, None] * np.exp(np.outer(errors / np.where(size, size, 1), [-REACH, REACH]))
        return ends if metric == "rmse" else 1 - np.flip(ends, 1)

    def _influence(self, metric: str, point: int) -> np.ndarray:
        targets = self.rows.targets
        squares = (self.predictions[point] - targets) ** 2
        if metric == "rmse":
            return squares / (2 * np.sqrt(self._mean(squares)) or 1)
        spread, variance = (targets - self._mean(targets)) ** 2, self._variance(targets) or np.inf
        return (spread * (self._mean(squares) / variance) - squares) / variance

    def baseline(self, metric: str) -> float:
        return self._mean(self.rows.targets)

    @property
    def nearly_constant(self) -> np.ndarray:
        variances = np.array(list(map(self._variance, self.predictions)))
        return self.constant | (variances < _FAINT**2 * self._variance(self.rows.targets))

    def figures(self, of: str) -> list[Figure]:
        name = COMPARED_AMOUNTS[self.criterion] if of == "gap" else "mean_prediction"
        return [(name, step) for step in range(_STEPS if name == "distribution" else 1)]

    def terms(
        self, figures: Sequence[Figure], targets: np.ndarray, predictions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        name, everyone = figures[0][0], np.ones((1, len(targets)), bool)
        if name == "distribution":
            return (predictions[:, None] <= self.steps[..., None]).astype(np.float32), everyone
        if name == "mean_outcome":
            predictions = np.broadcast_to(targets, predictions.shape)
        return ((predictions - targets) ** 2 if name == "rmse" else predictions)[:, None], everyone

    def means(self, attribute: int, figures: Sequence[Figure], tails: bool = False) -> Means:
        if figures[0][0] != "distribution":
            return super().means(attribute, figures, tails)
        by_row = self.rows.people is None  # Then there is a way that is many times quicker.
        means = self._shares_below(attribute) if by_row else super().means(attribute, figures)
        return means._replace(slack=1 / _STEPS)

    def published(self, attribute: int, figure: Figure) -> Means:
        """If a group is withheld, the others' exact outcomes or errors would give its own away."""
        means = super().published(attribute, figure)
        if figure[0] == "mean_prediction" or not np.isnan(means.value).any():
            return means
        if figure[0] == "rmse":
            return means._replace(value=rounded_up(means.value))
        return means._replace(value=coarsened(means.value, np.ptp(self.rows.targets)))

    def percentiles(self, attribute: int, values: np.ndarray) -> np.ndarray:
        """Of each row of ``values`` within each group, (len(values), groups, percentiles).

        One with only a few people on either side of it is NaN.
        """
        groups, shares = self.rows.groups[:, attribute], np.divide(PERCENTILES, 100)
        people = self.take([0]).means(attribute, self.figures("ratio")).rows.ravel()
        members = [np.flatnonzero(groups == group) for group in range(len(people))]
        found = [[quantiles(row[m], self.weights[m], shares) for m in members] for row in values]
        beyond = np.outer(people, np.minimum(shares, 1 - shares))
        return np.where(beyond < FEWEST_PEOPLE - 1e-6, np.nan, found)

    def group_figures(self, attribute: int, classes: Sequence[str]) -> dict[str, np.ndarray]:
        names = "mean_prediction", "rmse", "mean_outcome"
        columns = {name: self.published(attribute, (name, 0)).estimate[:, 0] for name in names}
        spread = np.moveaxis(self.percentiles(attribute, self.predictions), -1, 0)
        return columns | {f"prediction_p{p}": v for p, v in zip(PERCENTILES, spread, strict=True)}

    def _measure_gaps(self) -> np.ndarray:
        if self.criterion != "demographic_parity":
            return super()._measure_gaps()
        return np.array([distance(row, self.rows.groups, self.weights) for row in self.predictions])

    @cached_property
    def steps(self) -> np.ndarray:
        """Shape (P, steps). Little more than one step's share of the weight lies between two."""
        shares = (np.arange(_STEPS) + 0.5) / _STEPS
        return np.array([quantiles(row, self.weights, shares) for row in self.predictions])

    def _shares_below(self, attribute: int) -> Means:
        count, sums = len(self.attributes[attribute].groups), []
        for row, steps in zip(self.predictions, self.steps, strict=True):
            cells = np.searchsorted(steps, row) * count + self.rows.groups[:, attribute]
            sums.append([np.bincount(cells, self.weights**n, (_STEPS + 1) * count) for n in (1, 2)])
        once, twice = np.stack(sums, 1).reshape(2, len(self), -1, count).cumsum(2)
        parts = once[:, -1:], twice[:, -1:], once[:, :-1], twice[:, :-1], twice[:, :-1]
        return Means.from_sums(np.array(np.broadcast_arrays(*parts)))

    def _variance(self, values: np.ndarray) -> float:
        shifted = values - values[0]  # So that it is exactly 0 if they never vary.
        return self._mean((shifted - self._mean(shifted)) ** 2)
