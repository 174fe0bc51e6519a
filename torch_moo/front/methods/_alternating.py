"""One point for each way to share a round's steps among the objectives."""

from typing import ClassVar

from torch_moo.front.population import Method, step_counts

_PAPER_LR = 1e-3


class AlternatingSteps(Method):
    """SA2GD (Liu and Vicente, Algorithm 1), once for each way to share a round's steps."""

    defaults: ClassVar = {"population": 51, "iterations": 300, "lr": _PAPER_LR}

    def advance(self, step: int) -> None:
        evaluator, lr = self.evaluator, self.options.lr or _PAPER_LR
        counts = step_counts(evaluator.objectives, self.options.population)
        block_ends, one_hot = counts.cumsum(1).to(evaluator.low.device), evaluator.own_weights()
        points = self.state["points"] if step else evaluator.starts(len(counts))
        for position in range(int(counts[0].sum())):
            turn = (block_ends <= position).sum(1)
            points = points - lr * evaluator.gradients(points, one_hot[turn])
        self.state["points"] = evaluator.project(points)
        if step == self.steps - 1:
            self.offer(self.state["points"])
