"""The step of the methods that use every gradient: find a direction, then search along it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_moo.optim.full_batch._base import FullBatchOptimizer, Outcome
from torch_moo.optim.full_batch._hull import Shortest, combine, products, shortest
from torch_moo.optim.full_batch._line_search import Line, search
from torch_moo.optim.full_batch._objectives import Evaluator


class Gradients(NamedTuple):
    """The ``jacobian`` (m, n) at a point, its ``gram`` matrix and its ``steepest`` direction."""

    jacobian: Tensor
    gram: np.ndarray
    steepest: Shortest


# Directions to try in turn, each with the weights of the sum that its line search minimises.
Directions = Iterator[tuple[Tensor, np.ndarray]]


class CommonDescent(FullBatchOptimizer):
    """Searches along directions on which every objective falls."""

    def _advance(self, evaluator: Evaluator, memory: dict[str, Any]) -> Outcome:
        everything = range(len(evaluator.names))
        cone = self._cone(len(everything))
        jacobian = evaluator.gradients(everything)
        if not self._unchanged(evaluator, everything, memory.get("losses")):
            memory.clear()
        losses = np.array([evaluator.start[index] for index in everything])
        memory["losses"] = losses.tolist()
        noise = evaluator.noise(losses, jacobian)
        if cone is not None:
            jacobian, losses, noise = combine(cone, jacobian), cone @ losses, np.abs(cone) @ noise

        gram = products(jacobian, jacobian.T)
        here = Gradients(jacobian, gram, shortest(jacobian, gram))
        criticality = here.steepest.norm
        if self._is_critical(here.steepest, gram, evaluator.epsilon):
            return Outcome(criticality, converged=True)
        memory.setdefault("first_criticality", criticality)

        condition = self._condition(losses, memory)
        measured: dict[float, np.ndarray] = {}

        def evaluate(length: float) -> np.ndarray:
            evaluator.point.move(unit, length)
            measured[length] = values = evaluator.values(everything)
            return values if cone is None or not np.isfinite(values).all() else cone @ values

        for direction, weights in self._directions(here, memory):
            unit = direction / direction.norm()
            slopes = products(jacobian, unit)
            line = Line(evaluate, losses, slopes, weights, noise, evaluator.epsilon, **condition)
            guess = 1.0
            if "length" in memory:
                # Expect the last step's curvature again.
                growth = (weights @ slopes) / (weights @ memory["slopes"])
                guess = memory["length"] * min(growth, 10)
            found = search(line, float(guess), self.param_groups[0]["max_trials"])
            if found is not None:
                length = found[0]
                evaluator.point.move(unit, length)
                memory.update(
                    length=length, slopes=slopes.tolist(), losses=measured[length].tolist()
                )
                self._remember(here, direction, memory)
                return Outcome(criticality, length)
        return self._failure(criticality, line.lost_in_rounding())

    def _cone(self, objectives: int) -> np.ndarray | None:
        """Return the matrix that turns the losses into the quantities to be lowered, if any."""
        return None

    def _directions(self, here: Gradients, memory: dict[str, Any]) -> Directions:
        """Yield the search directions at this point."""
        raise NotImplementedError

    def _condition(self, losses: np.ndarray, memory: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments of ``Line`` that define acceptable steps: by default, Armijo's."""
        return {"ceilings": losses, "linear": self.param_groups[0]["sufficient_decrease"]}

    def _remember(self, here: Gradients, direction: Tensor, memory: dict[str, Any]) -> None:
        """Keep whatever else the next step needs of this one."""
