"""The default method: find the ends, sweep weighted sums between them, then fill the holes."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torch_moo._devices import as_tensor_like
from torch_moo.front.archive import Archive
from torch_moo.front.methods.auto._descent import descend
from torch_moo.front.methods.auto._proposals import propose
from torch_moo.front.population import (
    Evaluator,
    Method,
    Options,
    adam_state,
    adam_step,
    spread_weights,
)

# Adam's rates that are tried side by side, as shares of the starting region's width.
_RATES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)
_SCATTERED_PER_POINT = 16
_STARTS_PER_END = 4
# A loss within this share of its range from the best counts as equally good.
_NEAR = 1e-3
_TRACE = 1e-3
_SOFTNESS = 0.02
_POLISH_RADIUS = 0.02
_POLISH_STEPS = 8


class Auto(Method):
    """Three stages: ``iterations`` Adam steps for each of the first two, then rounds of filling."""

    defaults: ClassVar = {"population": 64, "iterations": 300}
    # Steps on minibatches are cheaper, and more of them are needed to average out their noise.
    minibatch_defaults: ClassVar = {"iterations": 500}

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        super().__init__(evaluator, options)
        batches = evaluator.problem._batches
        self._rounds = math.ceil(options.iterations / 15)
        self._tries = max(options.population, options.max_points // 6)
        self._descents, slack = 4, 1e-6
        if batches > 1:
            # Judging a point takes all the rows. Spend half as much on that as on the sweep, whose
            # steps each cost three forward passes of a minibatch.
            self._descents, slack = 1, 1e-4
            tries = int(1.5 * options.population * options.iterations / batches / 2)
            self._tries = min(self._tries, max(tries // self._rounds, options.population))
            self._rounds = min(self._rounds, max(tries // self._tries, 1))
        self.archive = Archive(evaluator.low, evaluator.objectives, slack)
        self.steps = 2 * options.iterations + self._rounds

    def advance(self, step: int) -> None:
        iterations = self.options.iterations
        if step == 0:
            self._start_ends()
        if step < 2 * iterations:
            weigh = self._steer if "targets" in self.state else None
            adam_step(self.evaluator, self.state, step % iterations, iterations, weigh)
        elif len(self.archive):
            self._fill()
            if step == self.steps - 1:
                self._polish()
        if step == iterations - 1:
            self._start_sweep()
        elif step == 2 * iterations - 1:
            self.offer(self.state["points"])
            self.state = {}

    def _start_ends(self) -> None:
        """One row for each objective, rate and start."""
        evaluator, objectives = self.evaluator, self.evaluator.objectives
        if evaluator.problem._template is None:
            fitting = int(self.options.memory_mb * 2**20 / (4 * evaluator.low.nbytes))
            count = min(_SCATTERED_PER_POINT * self.options.population, fitting)
            pool = evaluator.scatter(max(count, _STARTS_PER_END))
            order = self.offer(pool).argsort(dim=0, stable=True)
            starts, weights = pool[order[:_STARTS_PER_END].T], evaluator.own_weights()
        else:
            starts, weights = evaluator.starts(objectives)[:, None], self._end_weights()
        rates = self._rates()
        shape = (objectives, len(rates), starts.shape[1], -1)
        self.state = adam_state(
            starts[:, None].expand(shape).flatten(0, 2),
            weights[:, None, None].expand(shape).flatten(0, 2),
            rates[None, :, None, None].expand(shape).flatten(),
        )

    def _end_weights(self) -> Tensor:
        """Each objective, and a trace of the others, in units of their gradients at the start.

        Under Adam a trace is enough to train the other tasks' heads. Left untrained, they would
        make the front seem far wider than it is.
        """
        evaluator = self.evaluator
        own = evaluator.own_weights()
        gradients = evaluator.gradients(evaluator.starts(len(own)), own)
        sizes = gradients.abs().amax(1)
        return own + _TRACE * (sizes[:, None] / sizes).nan_to_num(0.0, 0.0) * (1 - own)

    def _rates(self) -> Tensor:
        width = self.evaluator.width
        if self.options.lr is not None:
            return width.new_tensor([self.options.lr])
        return width.new_tensor(_RATES) * width.mean()

    def _start_sweep(self) -> None:
        """Learn the objectives' ranges and a good rate from the ends."""
        evaluator, objectives = self.evaluator, self.evaluator.objectives
        ends, rates = self.state["points"], self._rates()
        values = self.offer(ends)
        own = values.view(objectives, len(rates), -1, objectives).diagonal(dim1=0, dim2=3)
        ranges = _ranges(self.archive.values)

        regret = ((own.amin(1) - own.amin((0, 1))) / ranges).nan_to_num(torch.inf).sum(1)
        good = (regret <= regret.min() + _NEAR).nonzero()[:, 0]

        # Squaring crowds the weights towards the ends, where the front turns slowly.
        count = self.options.population
        shares = spread_weights(objectives, count, evaluator.generator)
        weights = (shares.square() + _TRACE**2) / ranges
        weights /= weights.sum(1, keepdim=True)
        starts = evaluator.starts(count)
        if len(self.archive):
            best = self.archive.points[(weights @ self.archive.values.T).argmin(1)]
            # A network trained on one objective has saturated or dead units, and learns another
            # badly. Going half way back to its first parameters revives them.
            starts = best if evaluator.problem._template is None else (best + starts) / 2
        self.state = adam_state(starts, weights, rates[good[len(good) // 2]])
        if evaluator.problem._batches == 1 and len(self.archive):
            self._aim(shares, ranges)

    def _aim(self, shares: Tensor, ranges: Tensor) -> None:
        """Give every other row a target, since no fixed weights lead to a concave part.

        The row minimises a smooth maximum over i of (f_i - target_i) / range_i, which is lowest
        where the diagonal through the target meets the front. A minibatch's losses are too noisy
        to steer by.
        """
        low = self.archive.values.amin(0)
        targets = low + (1 - shares) * ranges
        aimed = (torch.arange(len(shares), device="cpu") % 2 == 1) & (shares.amax(1) < 1)
        points = self.state["points"]
        if self.evaluator.problem._template is None:
            excess = ((self.archive.values - targets[:, None]) / ranges).amax(2)
            points[aimed] = self.archive.points[excess.argmin(1)[aimed]]
        self.state["targets"] = as_tensor_like(targets, points)
        self.state["ranges"] = as_tensor_like(ranges, points)
        self.state["aimed"] = aimed[:, None].to(points.device)

    def _steer(self, losses: Tensor, rows: slice) -> Tensor:
        state = self.state
        excess = (losses - state["targets"][rows]) / state["ranges"]
        slopes = (excess / _SOFTNESS).softmax(1) / state["ranges"]
        steered = slopes / slopes.sum(1, keepdim=True)
        return torch.where(state["aimed"][rows], steered, state["weights"][rows])

    def _fill(self) -> None:
        points, radius, wanted = propose(self.evaluator, self.archive, self._tries)
        self.archive.add(*descend(self.evaluator, points, radius, wanted, self._descents))
        if len(self.archive) > 4 * self.options.max_points:
            self.archive.thin(3 * self.options.max_points)

    def _polish(self) -> None:
        """On a surface, unlike a curve, a point can lag far behind and yet be dominated by none."""
        evaluator = self.evaluator
        if evaluator.objectives > 2 and evaluator.problem._batches == 1:
            self.archive.thin(self.options.max_points)
            points = self.archive.points
            wanted = torch.ones_like(self.archive.values, dtype=torch.bool)
            radius = points.new_full((len(points),), _POLISH_RADIUS)
            self.archive.add(*descend(evaluator, points, radius, wanted, _POLISH_STEPS))


def _ranges(values: Tensor) -> Tensor:
    """The extent of each objective between the ends of a front.

    Minimising one objective leaves the others arbitrary, so an end is the best point in that
    objective with a small weight on the rest.
    """
    ranges = values.new_ones(values.shape[1])
    if len(values) == 0:
        return ranges
    shifted = values - values.amin(0)
    extent = shifted.amax(0)
    for _ in range(2):
        ranges = torch.where(extent > 0, extent, ranges)
        scaled = shifted / ranges
        extent = shifted[(scaled + _NEAR * scaled.sum(1, keepdim=True)).argmin(0)].amax(0)
    return torch.where(extent > 0, extent, ranges)
