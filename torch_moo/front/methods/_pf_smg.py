"""PF-SMG and PF-MG: Algorithm 2 of Liu and Vicente, with the settings of their section 7.1.

As printed, the list fills with near-duplicates before it reaches the ends of the front. So, as in
the authors' later code, the ends also descend on their own objective, crowded points are dropped,
and minibatches grow.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torch_moo.front.population import Method, shortest_combination

_RUNS = 2  # p
_STEPS_PER_RUN = 2  # q
_HALVING_PERIOD = 200
# The paper leaves the neighbourhood open. Its width is drawn between these shares of the region's.
# Narrow ones fill holes, and wide ones find other valleys, as on DEB41.
_NEIGHBOURHOOD = (0.02, 2.0)
_DRIFT_PERIOD = 5
_DRIFT_MULTIPLES = (0.5, 8.0)
_DRIFT_MEMORY = 0.5
_BATCH_GROWTH = 1.02
_GROWING_ITERATIONS = 70
# For this share of the iterations, the list has room for only a part of max_points.
_COARSE_SHARE = 0.25
_COARSE_ROOM = 2 / 15
_DOUBLING_SHARE = 0.015


class StochasticMultiGradient(Method):
    """Perturb the points beside the largest holes, descend from every point, keep the best."""

    defaults: ClassVar = {"population": 30, "iterations": 1000, "lr": 0.3}
    exact = False
    perturbations = 5  # r

    def finished(self, step: int) -> bool:
        return step >= self.steps or len(self.archive) >= self.options.max_points

    def advance(self, step: int) -> None:
        evaluator = self.evaluator
        evaluator.generator.growth = _BATCH_GROWTH ** min(step, _GROWING_ITERATIONS)
        if len(self.archive):
            points, values = self.archive.points, self.archive.values
        else:
            points = evaluator.scatter(self.options.population)
            values = self.offer(points)
        centres = points[_beside_largest_holes(values)].repeat(self.perturbations, 1)
        perturbed = self._perturb(centres)
        if step % _DRIFT_PERIOD == 0:
            perturbed = torch.cat([perturbed, self._ahead(points)])
        assert self.options.lr is not None
        lr = self.options.lr * 0.5 ** (step // _HALVING_PERIOD)
        descended = self._descend(torch.cat([points, perturbed]), lr)
        ends = points[values.argmin(0)]
        self.offer(torch.cat([perturbed, *descended, *self._extend(ends, lr)]))
        self.archive.drop_crowded(self._cells(step))

    def _ahead(self, points: Tensor) -> Tensor:
        """Each point, moved further in the direction in which the whole list has been drifting.

        Along a flat valley, two short steps per iteration would take thousands of iterations.
        """
        centre = points.mean(0)
        before = self.state.get("centre", centre)
        self.state["centre"] = centre.lerp(before, _DRIFT_MEMORY)
        multiples = self.evaluator.log_uniform(len(points), *_DRIFT_MULTIPLES)[:, None]
        return self.evaluator.project(points + multiples * (centre - before))

    def _descend(self, points: Tensor, lr: float) -> list[Tensor]:
        """The last points of p runs of q multi-gradient steps."""
        evaluator, runs = self.evaluator, []
        # With true gradients a second run from a point would only repeat the first.
        noisy = evaluator.problem._noise or evaluator.problem._batches > 1
        for _ in range(_RUNS if noisy and not self.exact else 1):
            moved = points
            for _ in range(_STEPS_PER_RUN):
                direction = evaluator.directions(moved, _multi_gradient, exact=self.exact)
                moved = evaluator.project(moved - lr * direction)
            runs.append(moved)
        return runs

    def _extend(self, ends: Tensor, lr: float) -> list[Tensor]:
        """The path of each objective's best point, under gradient steps on that objective alone."""
        evaluator, path = self.evaluator, []
        own = evaluator.own_weights()
        for _ in range(_STEPS_PER_RUN):
            ends = evaluator.project(ends - lr * evaluator.gradients(ends, own, exact=self.exact))
            path.append(ends)
        return path

    def _cells(self, step: int) -> int:
        """The cells along each objective of the grid that thins the list.

        It is coarse at first, so that the list cannot fill up while it is still moving. Then it is
        refined until the list does.
        """
        doublings = max((step + 1) / self.steps - _COARSE_SHARE, 0) / _DOUBLING_SHARE
        room = _COARSE_ROOM * self.options.max_points * 2**doublings
        # A front of m objectives crosses at most m·cells^(m-1) boxes.
        objectives = self.evaluator.objectives
        return math.ceil((room / objectives) ** (1 / (objectives - 1)))

    def _perturb(self, centres: Tensor) -> Tensor:
        """Move either all of a point's variables or just one, with even chances.

        Where most variables belong on a bound, a point with all of them moved is nearly always
        dominated, and the list may never grow past one point.
        """
        evaluator, count = self.evaluator, len(centres)
        moving = evaluator.one_variable(count) | (evaluator.integers(2, count) == 0)[:, None]
        widths = evaluator.log_uniform(count, *_NEIGHBOURHOOD)[:, None]
        moved = evaluator.project(evaluator.jitter(centres, widths))
        return torch.where(moving.to(centres.device), moved, centres)


class MultiGradient(StochasticMultiGradient):
    """The same on all the rows and without noise, with twice the perturbations."""

    exact = True
    perturbations = 10


def _beside_largest_holes(values: Tensor) -> Tensor:
    """The rows on either side of the largest hole along each objective's axis, shape (2m,)."""
    if len(values) == 1:
        return values.new_zeros(2 * values.shape[1], dtype=torch.long)
    ordered, order = values.sort(dim=0, stable=True)
    widest = ordered.diff(dim=0).nan_to_num(0.0, 0.0, 0.0).argmax(0)
    return order.gather(0, torch.stack([widest, widest + 1])).flatten()


def _multi_gradient(jacobian: Tensor, rows: slice, present: list[int]) -> Tensor:
    return shortest_combination(jacobian)
