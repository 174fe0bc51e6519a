"""One point for each weighted sum of the objectives."""

from typing import ClassVar

from torch import Tensor

from torch_moo.front.population import Method, adam_state, adam_step, spread_weights

_ADAM_SHARE_OF_WIDTH = 0.1
_PAPER_LR = 1e-3


class WeightedSums(Method):
    """Minimise evenly spread weighted sums of the objectives, in their own units."""

    defaults: ClassVar = {"population": 100, "iterations": 500, "optimizer": "adam"}

    def begin(self, weights: Tensor | None = None, starts: Tensor | None = None) -> None:
        evaluator, options = self.evaluator, self.options
        if weights is None:
            count = options.population
            weights = spread_weights(evaluator.objectives, count, evaluator.generator)
        if starts is None:
            starts = evaluator.starts(len(weights))
        adam = options.optimizer == "adam"
        default = _ADAM_SHARE_OF_WIDTH * evaluator.width.mean() if adam else _PAPER_LR
        self.state = adam_state(starts, weights, options.lr or default)

    def advance(self, step: int) -> None:
        if not self.state:
            self.begin()
        evaluator, state = self.evaluator, self.state
        if self.options.optimizer == "adam":
            adam_step(evaluator, state, step, self.steps)
        else:
            gradient = evaluator.gradients(state["points"], state["weights"])
            state["points"] = evaluator.project(state["points"] - state["lr"] * gradient)
        if step == self.steps - 1:
            self.offer(state["points"])
