"""What sketches of gradients say about which losses lower a held-out goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_GOAL = None  # in place of a loss's name


@dataclass(frozen=True)
class GoalTuning:
    """The constants of `Goal` and its `Evidence`. A *round* measures each loss and the goal once.

    Attributes:
        gap: The steps between two rounds, once the run is under way.
        rounds: Later on, a gap is the run's age divided by this.
        memory: Per round, of the running means.
        history: The rounds whose changes span the stiff directions.
        most_rows: A bound on those changes, whatever the number of losses.
        damping: Directions with less than this share of a typical change do not count as stiff.
        doubt: The standard errors by which the goal has to agree with itself to be followed.
        faint: Cosines under this are not scaled up to full size.
        rate: The change of a log weight in one round, for a signal of 1.
        haste: How many times more than that it changes at first.
        pull: The most signal back to the first weights. A steady one above it goes any distance.
        credit: With no ``start``, the least trust in the goal is this to the power of the rounds.
        stay: The share of a change of the weights without a goal that a trusted goal undoes.
        brake: The signal against lowering a weight, for each unit that its log loss grows a round.
    """

    gap: int = 10
    rounds: int = 60
    memory: float = 0.55
    history: int = 8
    most_rows: int = 64
    damping: float = 0.03
    doubt: float = 1.2
    faint: float = 0.05
    rate: float = 0.2
    haste: float = 3.0
    pull: float = 0.2
    credit: float = 0.95
    stay: float = 1.0
    brake: float = 15.0


class Evidence:
    """Raising a weight changes the goal by ``-v' H⁻¹ g``, with H the training loss's Hessian.

    The plain product of the two gradients would be decided by the stiff directions, which count
    least there. Those are the directions in which gradients change from round to round, so they are
    taken out of the goal's. Running means take out the noise of the batch and of the iterate, at
    which any loss that is shaped like the goal lines up with it.

    Attributes:
        lengths: By name, the running root mean square of a sketch's length.
    """

    def __init__(self, tuning: GoalTuning, state: dict[str, Any] | None = None) -> None:
        self._tuning = tuning
        state = state or {"names": [], "means": [], "lengths": [], "counts": [], "changes": []}
        names = state["names"]
        self._means: dict[str | None, np.ndarray] = dict(
            zip(names, _arrays(state["means"]), strict=True)
        )
        self.lengths: dict[str | None, float] = dict(zip(names, state["lengths"], strict=True))
        self._counts: dict[str | None, int] = dict(zip(names, state["counts"], strict=True))
        self._changes, self._soft = _arrays(state["changes"]), _arrays(state.get("soft", []))
        self._agreement: list[float] = list(state.get("agreement", (0.0, 0.0)))

    @property
    def trust(self) -> float:
        """From 0 to 1. It stays near 0 unless each gradient of the goal resembles the earlier."""
        total, squares = self._agreement
        errors = total / math.sqrt(squares) if squares else 0.0
        return min(max(errors - self._tuning.doubt, 0.0), 1.0)

    def knows(self, name: str | None) -> bool:
        return name in self._means

    def see(self, name: str | None, sketch: np.ndarray) -> None:
        """Take in a loss's sketch, or with no name the goal's."""
        if not (length := float(np.linalg.norm(sketch))):
            return
        count = self._counts[name] = self._counts.get(name, 0) + 1
        blend = max(1 - self._tuning.memory, 1 / count)
        self.lengths[name] = math.sqrt(
            (1 - blend) * self.lengths.get(name, 0) ** 2 + blend * length**2
        )
        unit = (sketch / self.lengths[name]).astype(np.float32)
        change = unit - self._means.get(name, unit)
        self._means[name] = unit - (1 - blend) * change
        if name is _GOAL:
            self._compare(unit)
        elif count > 1:
            self._changes.append(change)
            rows = min(self._tuning.most_rows, self._tuning.history * len(self._means))
            del self._changes[: max(len(self._changes) - rows, 0)]

    def cosines(self, names: Sequence[str]) -> np.ndarray:
        """For each of these losses, about the cosine with the goal outside the stiff directions."""
        means = np.array([self._means[name] for name in (*names, _GOAL)])
        soft = means
        if self._changes:
            changes = np.array(self._changes)
            gram = (changes @ changes.T).astype(float)
            gram += (self._tuning.damping * gram.diagonal().mean() + 1e-12) * np.eye(len(gram))
            soft = means - np.linalg.solve(gram, changes @ means.T).T.astype(means.dtype) @ changes
        self._soft = [soft[-1].astype(np.float32)]
        squares = (soft * means).sum(1, dtype=float).clip(1e-30)
        return means[:-1] @ soft[-1] / np.sqrt(squares[-1]) / np.sqrt(squares[:-1].mean())

    def state_dict(self) -> dict[str, Any]:
        names = list(self._means)
        return {
            "names": names,
            "means": [torch.from_numpy(self._means[name]) for name in names],
            "lengths": [self.lengths[name] for name in names],
            "counts": [self._counts[name] for name in names],
            "changes": list(map(torch.from_numpy, self._changes)),
            "soft": list(map(torch.from_numpy, self._soft)),
            "agreement": list(self._agreement),
        }

    def _compare(self, goal: np.ndarray) -> None:
        for soft in self._soft:
            product = float(goal @ soft) / (float(np.linalg.norm(soft)) or 1.0)
            total, squares = self._agreement
            self._agreement = [0.97 * total + product, 0.97**2 * squares + product**2]


def _arrays(tensors: Sequence[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.cpu().numpy().copy() for tensor in tensors]
