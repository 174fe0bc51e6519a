"""What sketches of gradients say about which losses lower a held-out goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_GOAL = None  # in place of a loss's name
_MEMORY = 0.97  # per round, of the goal's agreement with itself


@dataclass(frozen=True)
class GoalTuning:
    """The constants of `Goal` and its `Evidence`. A *round* measures each loss and the goal once.

    Attributes:
        gap: The steps between two rounds.
        free_gap: The same if each call has one loss, so that a round costs only the goal's pass.
        rounds: Later on, a gap is the run's age divided by this.
        history: The rounds whose changes span the stiff directions.
        most_rows: A bound on those changes, whatever the number of losses.
        damping: Directions with less than this share of a typical change do not count as stiff.
        doubt: The standard errors by which the goal has to agree with itself to be trusted.
        credit: With no ``start``, the least trust is this to the power of the rounds.
        faint: Cosines under this are not scaled up to full size.
        rate: The change of a log weight in one round, for a signal of 1.
        pull: The most signal back to the first weights. A steady one above it goes any distance.
        stay: The share of a change of the weights without a goal that a trusted goal undoes.
        brake: The signal against lowering a weight, for each unit of its gradient's growth.
    """

    gap: int = 10
    free_gap: int = 4
    rounds: int = 60
    history: int = 8
    most_rows: int = 64
    damping: float = 0.03
    doubt: float = 1.2
    credit: float = 0.95
    faint: float = 0.05
    rate: float = 0.25
    pull: float = 0.2
    stay: float = 1.0
    brake: float = 15.0


class Evidence:
    """Raising a weight changes the goal by ``-v' H⁻¹ g``, with H the training loss's Hessian.

    The plain product of the two gradients would be decided by the stiff directions, which count
    least there. Those are the directions in which gradients change from round to round, so they are
    taken out of the goal's.

    Attributes:
        sketches: The latest of each loss, by name, and the goal's.
    """

    def __init__(self, tuning: GoalTuning, state: dict[str, Any] | None = None) -> None:
        self._tuning = tuning
        state = state or {"names": [], "sketches": [], "changes": [], "soft": []}
        self.sketches: dict[str | None, np.ndarray] = dict(
            zip(state["names"], _arrays(state["sketches"]), strict=True)
        )
        self._changes, self._soft = _arrays(state["changes"]), _arrays(state["soft"])
        self._agreement: list[float] = list(state.get("agreement", (0.0, 0.0)))

    @property
    def trust(self) -> float:
        """From 0 to 1. It stays near 0 unless each gradient of the goal resembles the earlier."""
        total, squares = self._agreement
        errors = total / math.sqrt(squares) if squares else 0.0
        return min(max(errors - self._tuning.doubt, 0.0), 1.0)

    def see(self, name: str | None, sketch: np.ndarray) -> None:
        """Take in a loss's sketch, or with no name the goal's."""
        if not np.linalg.norm(sketch):
            return
        old, self.sketches[name] = self.sketches.get(name), sketch
        if name is _GOAL:
            self._compare(_unit(sketch))
        elif old is not None:
            self._changes.append(_unit(sketch) - _unit(old))
            rows = min(self._tuning.most_rows, self._tuning.history * len(self.sketches))
            del self._changes[: max(len(self._changes) - rows, 0)]

    def cosines(self, names: Sequence[str]) -> np.ndarray:
        """For each of these losses, about the cosine with the goal outside the stiff directions."""
        soft = units = np.array([_unit(self.sketches[name]) for name in (*names, _GOAL)])
        if self._changes:
            changes = np.array(self._changes)
            gram = (changes @ changes.T).astype(float)
            gram += (self._tuning.damping * gram.diagonal().mean() + 1e-12) * np.eye(len(gram))
            soft = units - np.linalg.solve(gram, changes @ units.T).T.astype(units.dtype) @ changes
        self._soft = [soft[-1].copy()]
        squares = (soft * units).sum(1, dtype=float).clip(1e-30)
        return units[:-1] @ soft[-1] / np.sqrt(squares[-1]) / np.sqrt(squares[:-1].mean())

    def state_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.sketches),
            "sketches": list(map(torch.from_numpy, self.sketches.values())),
            "changes": list(map(torch.from_numpy, self._changes)),
            "soft": list(map(torch.from_numpy, self._soft)),
            "agreement": list(self._agreement),
        }

    def _compare(self, goal: np.ndarray) -> None:
        for soft in self._soft:
            product = float(goal @ soft) / (float(np.linalg.norm(soft)) or 1.0)
            total, squares = self._agreement
            self._agreement = [_MEMORY * total + product, _MEMORY**2 * squares + product**2]


def _unit(sketch: np.ndarray) -> np.ndarray:
    return (sketch / np.linalg.norm(sketch)).astype(np.float32)


def _arrays(tensors: Sequence[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.cpu().numpy().copy() for tensor in tensors]
