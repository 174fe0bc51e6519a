"""Values, gradients and random draws for many points at once, in chunks that fit in memory."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_moo.problems import Draws, Problem

Weigh = Callable[[Tensor, slice], Tensor]
Rule = Callable[[Tensor, slice, list[int]], Tensor]


class Evaluator:
    """Evaluates a problem for a front method, and holds the run's random generator."""

    def __init__(self, problem: Problem, seed: int, memory_mb: float) -> None:
        problem._prepare()
        self.problem = problem
        self.generator = Draws()
        self.generator.manual_seed(seed)
        self.objectives = len(problem.names)
        self.low, high = problem._region
        self.width = high - self.low
        self._memory_mb = memory_mb
        self._inner_bounds = None
        if problem.bounds is not None:
            # Gradients are taken just inside the box: on its edge they can be infinite, as a
            # square root's is at 0, and the chain rule then turns finite entries into NaN.
            margin = self.width * torch.finfo(self.width.dtype).eps ** 0.75
            self._inner_bounds = (problem.bounds[0] + margin, problem.bounds[1] - margin)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1), drawn on the CPU so that a seed means the same on every device."""
        drawn = torch.rand(shape, generator=self.generator, dtype=self.low.dtype, device="cpu")
        return drawn.to(self.low.device)

    def log_uniform(self, count: int, low: float, high: float) -> Tensor:
        return low * (high / low) ** self.uniform(count)

    def integers(self, high: int, count: int) -> Tensor:
        return torch.randint(high, (count,), generator=self.generator, device="cpu")

    def one_variable(self, count: int) -> Tensor:
        """A mask (count, n) on the CPU, with one random variable set in each row."""
        size = len(self.low)
        return torch.arange(size, device="cpu") == self.integers(size, count)[:, None]

    def own_weights(self) -> Tensor:
        """The weights (m, m) that pick out each objective in turn."""
        return torch.eye(self.objectives, dtype=self.low.dtype, device=self.low.device)

    def scatter(self, count: int) -> Tensor:
        """Random points of the starting region."""
        return self.low + self.width * self.uniform(count, len(self.low))

    def starts(self, count: int) -> Tensor:
        """Copies of a module's own parameters, or random points if there is no module."""
        if self.problem._template is None:
            return self.scatter(count)
        return (self.low + self.width / 2).repeat(count, 1)

    def jitter(self, points: Tensor, share: Tensor | float) -> Tensor:
        """Add uniform noise on an interval of this ``share`` of the region's width."""
        return points + (self.uniform(*points.shape) - 0.5) * (share * self.width)

    def project(self, points: Tensor) -> Tensor:
        return points if self.problem.bounds is None else points.clamp(*self.problem.bounds)

    def values(self, points: Tensor) -> Tensor:
        return self.problem.evaluate(points, memory_mb=self._memory_mb)

    @torch.enable_grad()
    def gradients(self, points: Tensor, weights: Tensor | Weigh, *, exact: bool = False) -> Tensor:
        """Stochastic gradients (P, n) of each point's own weighted sum.

        ``weights`` is (P, m), or makes a chunk's weights from its losses and its rows.
        An objective that is absent from the minibatch counts as a constant 0. The points share one
        minibatch, and ``exact`` takes all the rows and no noise instead.
        """
        result = torch.zeros_like(points)
        for rows, chunk, losses in self._chunks(points, exact):
            if losses:
                zero = chunk.new_zeros(len(chunk))
                table = torch.stack([losses.get(i, zero) for i in range(self.objectives)], dim=1)
                used = weights(table.detach(), rows) if callable(weights) else weights[rows]
                result[rows] = _differentiate((table * used).sum(), chunk, retain=False)
        return result

    @torch.enable_grad()
    def directions(self, points: Tensor, rule: Rule, *, exact: bool = False) -> Tensor:
        """Combine each point's gradients into one direction, (P, n).

        ``rule`` gets a chunk's Jacobians (chunk, k, n), its rows of ``points``, and which k
        objectives were present in the minibatch.
        """
        result = torch.zeros_like(points)
        for rows, chunk, losses in self._chunks(points, exact):
            if losses:
                columns = [_differentiate(v.sum(), chunk, retain=True) for v in losses.values()]
                result[rows] = rule(torch.stack(columns, dim=1), rows, list(losses))
        return result

    def _chunks(
        self, points: Tensor, exact: bool
    ) -> Iterator[tuple[slice, Tensor, dict[int, Tensor]]]:
        problem, memory = self.problem, self._memory_mb * 2**20
        batch = None if exact else problem._draw(self.generator)
        self.generator.turn += not exact
        if problem._noise and not exact:
            points = self.jitter(points, problem._noise)
        if self._inner_bounds is not None:
            points = points.clamp(*self._inner_bounds)
        size = problem._chunk(memory if exact else memory / self.generator.growth, not exact)
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            chunk = points[rows].detach().requires_grad_()
            losses = dict(enumerate(problem._losses(chunk, batch, memory)))
            present = {i: v for i, v in losses.items() if v is not None and v.requires_grad}
            yield rows, chunk, present
            # Free this chunk's graph before the next is built.
            losses.clear()
            present.clear()


def _differentiate(total: Tensor, chunk: Tensor, retain: bool) -> Tensor:
    """Points do not interact, so row i of the gradient of their total is point i's gradient."""
    (gradient,) = torch.autograd.grad(total, chunk, retain_graph=retain, materialize_grads=True)
    # An entry that is not finite gives no direction to follow.
    return gradient.nan_to_num(0.0, 0.0, 0.0)
