"""The points of a front, as classifiers of encoded rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit
from torch import Tensor

from torch_moo.fairness.models._networks import logits_in_blocks
from torch_moo.fairness.models._scorer import CHANCE, Scorer
from torch_moo.problems import Layout

_SUREST = 1 - 1e-7


class Classifiers(NamedTuple):
    """Networks on the features; or, with a ``scorer``, linear functions of its outputs."""

    points: Tensor  # (P, parameters)
    layout: Layout
    scorer: Scorer | None = None

    def inputs(self, features: Any, own: np.ndarray | None) -> Any:
        return features if self.scorer is None else self.scorer.outputs(features, own)

    def decisions(self, inputs: Any) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, each with every point's decisions, (P, block)."""
        blocks = logits_in_blocks(self.points, self.layout, inputs)
        return ((rows, logits > 0) for rows, logits in blocks)

    def all_decisions(self, inputs: Any) -> np.ndarray:
        return np.concatenate([decisions for _, decisions in self.decisions(inputs)], 1)

    def logits(self, point: int, features: Any, own: np.ndarray | None = None) -> np.ndarray:
        """One point's logits, (rows,). It predicts the positive class where they are above 0."""
        inputs, parameters = self.inputs(features, own), self.points[point][None]
        values = np.concatenate(
            [v[0] for _, v in logits_in_blocks(parameters, self.layout, inputs)]
        )
        if self.scorer is None or not parameters[0, CHANCE]:
            return values
        # The values are the chance less a threshold. Their logits differ by the same sign.
        chance = inputs[:, CHANCE].astype(float)
        ends = logit(np.clip([chance, chance - values], 1 - _SUREST, _SUREST))
        return np.where(values > 0, np.maximum(ends[0] - ends[1], 1e-9), ends[0] - ends[1])
