"""The move of several classes' margins that gives every group the same share of each class.

Under a strong penalty, descent tends to stop choosing some classes, which closes any gap. The dual
problem is convex, so it has no such trap (Denis and others, "Fairness guarantees in multi-class
classification with demographic parity").
"""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torch_moo.fairness.data import Sample

_SHARPNESS = 200
_MOST_ROWS = 20_000
_MOST_STEPS = 100


def parity_move(sample: Sample, margins: np.ndarray) -> Tensor:
    """The weights on the clues in ``sample.features``, and then the biases, as one vector.

    ``margins`` (rows, classes - 1) are each class's lead over the first.
    """
    some = slice(None, None, 1 + len(margins) // _MOST_ROWS)
    weights = sample.unit_weights[some] / sample.unit_weights[some].sum()
    centre = weights @ sample.features[some]
    clues, margins = sample.features[some] - centre, margins[some].T

    def dual(move: np.ndarray) -> tuple[float, np.ndarray]:
        """Its gradient is the covariance of each class's decisions with each clue."""
        scores = _SHARPNESS * (margins + move.reshape(len(margins), -1) @ clues.T)
        top = np.maximum(scores.max(0), 0)
        odds = np.exp(scores - top)
        total = odds.sum(0) + np.exp(-top)
        gradient = (odds * (weights / total)) @ clues
        return weights @ (top + np.log(total)) / _SHARPNESS, gradient.ravel()

    start, options = np.zeros(len(margins) * len(centre)), {"maxiter": _MOST_STEPS}
    move = minimize(dual, start, jac=True, method="L-BFGS-B", options=options).x
    return torch.from_numpy(np.append(move, -move.reshape(len(margins), -1) @ centre))
