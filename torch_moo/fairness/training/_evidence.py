"""Which points meet a bound on new rows, with a stated confidence.

The training rows put the models in order, from the likeliest to meet a bound. Other rows then test
them in that order, up to the first that fails. A model that breaks the bound can pass only if the
first such model does, so the risk is that of one test, however many pass and whichever is then
chosen. This is fixed-sequence testing, as in Angelopoulos and others, "Learn then Test".

A model's *unfairness* is its gap, or 1 less its ratio.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_moo.fairness.metrics import Attribute, Means, Scores

_ORDERING_RISK = 0.1
# A model whose metric is this far behind an earlier one's could only end the sequence too soon.
_BEHIND = 0.005
_MORE_ROWS = 1.5 * 1.2 ** np.arange(60)


class Trial(NamedTuple):
    """The evidence on the gap, or on the ratio, of every model that was trained."""

    of: str  # "gap" or "ratio".
    means: list[Means]  # For each attribute.
    order: np.ndarray  # The models that are tested, in turn.
    fairest: np.ndarray  # The useful model that is likeliest to pass, if there is one.
    least: float  # Its unfairness on the training rows.

    @classmethod
    def plan(
        cls, of: str, train: Scores, metric: str, means: list[Means], useful: np.ndarray, main: int
    ) -> "Trial":
        """The ``useful`` ones among the first ``main`` models are tested."""
        known = [train.means(index, train.figures(of)) for index in range(len(means))]
        order = np.argsort(_unfairness_limit(of, known, _ORDERING_RISK), kind="stable")
        order = order[useful[order]]
        fairest, order = order[:1], order[order < main]
        quality = train.quality(metric)[order]
        order = order[quality >= np.maximum.accumulate(quality) - _BEHIND]
        least = (train.gap if of == "gap" else 1 - train.ratio)[fairest].min(initial=np.inf)
        return cls(of, means, order, fairest, float(least))

    def limit(self, models: np.ndarray, risk: float, more_rows: float = 1) -> np.ndarray:
        """The most that each model's unfairness may be, taken alone."""
        means = [m.take(models).with_more_rows(more_rows) for m in self.means]
        return _unfairness_limit(self.of, means, risk)

    def floor(self, models: np.ndarray, risk: float, shared: bool = False) -> np.ndarray:
        """The least that each model's unfairness may be. With ``shared``, pairs share the risk."""
        risk /= len(self.means) if shared else 1
        means = [m.take(models) for m in self.means]
        if self.of == "gap":
            return np.fmax.reduce([m.gap_low(risk, shared) for m in means])
        return 1 - np.fmin.reduce([m.ratio_high(risk, shared) for m in means])


class Evidence(NamedTuple):
    trials: dict[str, Trial]
    attributes: Sequence[Attribute]
    models: np.ndarray  # Which model each point of the front is.
    rows: int  # Training and validation rows, or their people.
    cross_fitted: bool  # Whether all those count, or only the validation rows.
    unit: str = "rows"  # Or "people".

    def risk(self, confidence: float) -> float:
        """Cross-fitted figures only approximate their variance. Half the risk is kept for that."""
        return (1 - confidence) / (2 if self.cross_fitted else 1)

    def assured(self, of: str, confidence: float) -> np.ndarray:
        """For each point, the tightest bound on its unfairness with which it passes."""
        trial = self.trials[of]
        bounds = np.full(len(trial.means[0].value), np.inf)
        bounds[trial.order] = np.maximum.accumulate(trial.limit(trial.order, self.risk(confidence)))
        return bounds[self.models]

    def rows_needed(self, of: str, room: float, confidence: float) -> float:
        """About how many rows leave the fairest model half of its ``room`` under a bound.

        It is NaN if no number would.
        """
        trial = self.trials[of]
        first, room, risk = trial.fairest, room - trial.means[0].slack, self.risk(confidence)
        if not (room > 0 and len(first) and self.scarcest(of)[2]):
            return np.nan
        seen = trial.limit(first, risk, 1e9)[0]
        enough = (f for f in _MORE_ROWS if trial.limit(first, risk, f)[0] - seen <= room / 2)
        return float(f"{self.rows * next(enough, np.nan):.2g}")

    def scarcest(self, of: str) -> tuple[str, str, float]:
        """The attribute and the group with the fewest people to go by, and their number.

        That is 0 if they are too few to be kept.
        """
        sizes = [means.rows[0].min(0) for means in self.trials[of].means]
        index = int(np.argmin([size.min() for size in sizes]))
        name, groups = self.attributes[index]
        return name, groups[sizes[index].argmin()], sizes[index].min()

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays = {"models": self.models}
        for of, trial in self.trials.items():
            arrays |= {f"{of}_{name}": np.array(getattr(trial, name)) for name in Trial._fields[2:]}
            for index, means in enumerate(trial.means):
                arrays[f"{of}_{index}"] = np.stack(means[:3])
                arrays |= {} if means.tails is None else {f"{of}_{index}_tails": means.tails}
        kinds = {of: trial.means[0][3:5] for of, trial in self.trials.items()}
        header = {"trials": kinds, "attributes": self.attributes, "rows": self.rows}
        return arrays, header | {"cross_fitted": self.cross_fitted, "unit": self.unit}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> "Evidence":
        attributes = list(map(Attribute._make, header["attributes"]))
        trials = {}
        for of, kind in header["trials"].items():
            names = (f"{of}_{index}" for index in range(len(attributes)))
            means = [Means._make([*arrays[n], *kind, arrays.get(f"{n}_tails")]) for n in names]
            order, fairest, least = (arrays[f"{of}_{name}"] for name in Trial._fields[2:])
            trials[of] = Trial(of, means, order, fairest, float(least))
        counted = header["rows"], header["cross_fitted"], header.get("unit", "rows")
        return cls(trials, attributes, arrays["models"], *counted)


def _unfairness_limit(of: str, means: Sequence[Means], risk: float) -> np.ndarray:
    """Nothing is known of a model if a group has too few rows to rate."""
    limits = [m.gap_high(risk) if of == "gap" else 1 - m.ratio_low(risk) for m in means]
    unknown = np.any([np.isnan(m.value).any((1, 2)) for m in means], 0)
    return np.where(unknown, np.inf, np.max(limits, 0))
