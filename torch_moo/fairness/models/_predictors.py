"""The points of a front, as models of encoded rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit
from torch import Tensor

from torch_moo.fairness.data import Sample
from torch_moo.fairness.models._networks import outputs_in_blocks
from torch_moo.fairness.models._scorer import Scorer
from torch_moo.problems import Layout

_SUREST = 1 - 1e-7


class Units(NamedTuple):
    """Models of a number work in standard units, so that no setting depends on the outcome's."""

    centre: float
    scale: float

    def standard(self, rows: Sample) -> Sample:
        own = None if rows.own is None else self.standardise(rows.own)
        return rows._replace(targets=self.standardise(rows.targets), own=own)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale


class Predictors(NamedTuple):
    """Networks on the features; or, with a ``scorer``, linear functions of its outputs.

    A classifier has an output for each class but the first, whose own is taken to be 0.
    """

    points: Tensor  # (P, parameters)
    layout: Layout
    scorer: Scorer | None = None
    units: Units | None = None  # Only models of a number have them.

    @property
    def classes(self) -> int:
        return 0 if self.units else 1 + list(self.layout.values())[-1][0]

    def inputs(self, features: Any, own: np.ndarray | None) -> Any:
        if self.scorer is None:
            return features
        own = self.units.standardise(own) if self.units and own is not None else own
        return self.scorer.outputs(features, own)

    def all_predictions(self, inputs: Any) -> np.ndarray:
        """Every point's class or number for each row, (P, rows)."""
        shape = len(self.points), inputs.shape[0]
        predictions = np.empty(shape, float if self.units else np.int8)
        for rows, outputs in outputs_in_blocks(self.points, self.layout, inputs):
            if self.units:
                predictions[:, rows] = outputs[:, 0] * self.units.scale + self.units.centre
            else:
                predictions[:, rows] = decide(outputs.swapaxes(0, 1))
        return predictions

    def outputs(self, point: int, features: Any, own: np.ndarray | None = None) -> np.ndarray:
        """One point's numbers, or the positive class's logits, (rows,); or all classes' logits."""
        inputs, one = self.inputs(features, own), self._replace(points=self.points[point][None])
        if self.units:
            return one.all_predictions(inputs)[0]
        values = np.hstack([v[0] for _, v in outputs_in_blocks(one.points, self.layout, inputs)])
        in_chances = self.scorer is not None and bool(one.points[0, 0])
        if len(values) == 1:
            return _logits_of_margins(values[0], inputs[:, 0]) if in_chances else values[0]
        values = np.vstack([np.zeros(values.shape[1]), values]).T
        if not in_chances:
            return values
        # They are differences of chances, each moved by the point. So they must add up to 1 again.
        return np.log(np.maximum(values - values.mean(1)[:, None] + 1 / self.classes, 1 - _SUREST))


def decide(outputs: np.ndarray) -> np.ndarray:
    """The class with the highest of ``outputs``, (classes - 1, ...). A tie goes to the first."""
    decisions, highest = (outputs[0] > 0).astype(np.int16), outputs[0]
    for label, output in enumerate(outputs[1:], 2):
        decisions[output > np.maximum(highest, 0)] = label
        highest = np.maximum(highest, output)
    return decisions


def _logits_of_margins(margins: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A margin is the chance less a threshold. Their logits differ by the same sign."""
    chances = chances.astype(float)
    ends = logit(np.clip([chances, chances - margins], 1 - _SUREST, _SUREST))
    return np.where(margins > 0, np.maximum(ends[0] - ends[1], 1e-9), ends[0] - ends[1])
