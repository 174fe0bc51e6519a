"""The ways to train a job on its several losses."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torchjd.aggregation import ConFIG, UPGradWeighting
from torchjd.scalarization import FAMO, UW

import torch_moo
from benchmarks.training.jobs import Job


class NotApplicable(Exception):
    """The method needs positive losses, and the job has one that is not."""


class Diverged(Exception):
    """A gradient is not finite."""


class Method:
    """An optimizer on a job. ``passes`` counts backward passes through the shared parameters."""

    def __init__(self, job: Job, rate: float) -> None:
        self.job, self.passes = job, 0
        self._parameters = list(job.model.parameters())
        self._sizes = [p.numel() for p in self._parameters]
        self.opt: Any = job.optimizer(self._parameters, rate)
        if job.jacobian:
            self._gradient = torch.zeros(sum(self._sizes))
            for p, part in zip(self._parameters, self._gradient.split(self._sizes), strict=True):
                p.grad = part.view_as(p)

    def step(self, batch: Any) -> None:
        if self.job.jacobian:
            self._gradient.copy_(self.combine(*self.job.jacobian(batch)))
        else:
            self.opt.zero_grad()
            self.backward(self.job.losses(batch))
        if self.job.clip:
            torch.nn.utils.clip_grad_norm_(self._parameters, self.job.clip)
        self.opt.step()

    def combine(self, losses: Tensor, jacobian: Tensor) -> Tensor:
        """What `backward` leaves in ``.grad``, for a compiled job."""
        self.total(losses.requires_grad_()).backward()
        self.passes += 1
        return losses.grad @ jacobian

    def backward(self, losses: dict[str, Tensor]) -> None:
        self.total(torch.stack(list(losses.values()))).backward()
        self.passes += 1

    def total(self, losses: Tensor) -> Tensor:
        return losses.sum()


class FixedWeights(Method):
    def __init__(self, job: Job, rate: float, weights: list[float]) -> None:
        super().__init__(job, rate)
        self._weights = torch.tensor(weights)

    def total(self, losses: Tensor) -> Tensor:
        return losses @ self._weights


class SumOfLogs(Method):
    def total(self, losses: Tensor) -> Tensor:
        return (_positive(losses) + 1e-12).log().sum()


class OverFirstValues(Method):
    """The sum of the losses over their first values, each to a ``power``."""

    def __init__(self, job: Job, rate: float, power: float) -> None:
        super().__init__(job, rate)
        self._power, self._first = power, None

    def total(self, losses: Tensor) -> Tensor:
        losses = _positive(losses) + 1e-12
        if self._first is None:
            self._first = losses.detach()
        return ((losses / self._first) ** self._power).sum()


class OneTask(Method):
    """The same network, trained on one loss alone and judged by that task's error."""

    def __init__(self, job: Job, rate: float, task: int) -> None:
        super().__init__(replace(job, errors=lambda split: [job.errors(split)[task]]), rate)
        self._task = task

    def total(self, losses: Tensor) -> Tensor:
        return losses[self._task]


class Uncertainty(Method):
    """Kendall, Gal and Cipolla, "Multi-task learning using uncertainty to weigh losses"."""

    def __init__(self, job: Job, rate: float) -> None:
        super().__init__(job, rate)
        self._weighting = UW(len(_trial_losses(job)))
        self.opt.add_param_group({"params": list(self._weighting.parameters())})

    def total(self, losses: Tensor) -> Tensor:
        self._weighting.zero_grad()
        return self._weighting(losses)


class Famo(Method):
    """Liu, Feng, Stone and Liu, "FAMO: fast adaptive multitask optimization"."""

    def __init__(self, job: Job, rate: float) -> None:
        super().__init__(job, rate)
        self._weighting = FAMO(len(_trial_losses(job)))

    def total(self, losses: Tensor) -> Tensor:
        return self._weighting(_positive(losses))

    def step(self, batch: Any) -> None:
        super().step(batch)
        if self.job.jacobian:
            after = self.job.jacobian(batch)[0]
        else:
            after = torch.stack(list(self.job.losses(batch).values())).detach()
        self._weighting.update(_positive(after))


class GramRule(Method):
    """Weights from each batch's Gram matrix on the shared parameters. Heads get the plain sum.

    It uses none of the wrappers, so that a change to them cannot change a rival's result.
    """

    def __init__(self, job: Job, rate: float, rule: Callable[[Tensor], Tensor]) -> None:
        super().__init__(job, rate)
        self._rule = rule
        self._shared = job.shared or _reached_by_several(job)
        is_shared = [any(p is s for s in self._shared) for p in self._parameters]
        self._heads = [p for p, s in zip(self._parameters, is_shared, strict=True) if not s]
        columns = torch.tensor(is_shared).repeat_interleave(torch.tensor(self._sizes)).nonzero()
        self._columns = slice(int(columns[0]), int(columns[-1]) + 1)
        assert not job.jacobian or len(columns) == self._columns.stop - self._columns.start

    def combine(self, losses: Tensor, jacobian: Tensor) -> Tensor:
        block, combined = jacobian[:, self._columns], jacobian.sum(0)
        combined[self._columns] = self._weights([block]) @ block
        return combined

    def backward(self, losses: dict[str, Tensor]) -> None:
        if self._heads:
            torch.stack(list(losses.values())).sum().backward(inputs=self._heads, retain_graph=True)
        blocks = self._blocks(list(losses.values()))
        weights = self._weights(blocks)
        for parameter, block in zip(self._shared, blocks, strict=True):
            parameter.grad = (weights @ block).view_as(parameter)

    def _weights(self, blocks: list[Tensor]) -> Tensor:
        gram = sum(block @ block.T for block in blocks).double()
        self.passes += len(gram)
        if not math.isfinite(gram.sum()):
            raise Diverged
        active = gram.diagonal() > 1e-30
        if active.all():
            return self._rule(gram).float()
        weights = torch.zeros(len(gram))
        if active.any():
            weights[active] = self._rule(gram[active][:, active]).float()
        return weights

    def _blocks(self, losses: list[Tensor]) -> list[Tensor]:
        """The Jacobian, as one block of shape (m, size) for each shared parameter."""
        m, grad = len(losses), partial(torch.autograd.grad, inputs=self._shared, retain_graph=True)
        if m > 4:
            blocks = grad(torch.stack(losses), grad_outputs=torch.eye(m), is_grads_batched=True)
        else:
            rows = [grad(loss, materialize_grads=True) for loss in losses]
            blocks = [torch.stack(column) for column in zip(*rows, strict=True)]
        return [block.reshape(m, -1) for block in blocks]


def _config(gram: Tensor) -> Tensor:
    """TorchJD's ConFIG, on the gradients' coordinates in their own span, which is far quicker."""
    norms = gram.diagonal().sqrt()
    spectrum, basis = torch.linalg.eigh(gram / norms / norms[:, None])
    kept = spectrum > 1e-7 * spectrum[-1]
    roots, basis = spectrum[kept].sqrt(), basis[:, kept]
    return basis @ (ConFIG()(norms[:, None] * basis * roots) / roots) / norms


class Wrapped(Method):
    """One of our wrappers, as a user would call it."""

    def __init__(self, job: Job, rate: float, wrapper: str, **options: Any) -> None:
        super().__init__(replace(job, jacobian=None), rate)
        self.opt = getattr(torch_moo, wrapper)(self.opt, shared=job.shared or "auto", **options)
        self._is_exact = options.get("mode") == "exact"

    def backward(self, losses: dict[str, Tensor]) -> None:
        measured = self.opt.backward(losses).grad_norms is not None
        self.passes += len(losses) * measured + (not self._is_exact)


class Combined(Wrapped):
    """`Balanced` by its route with one pass."""

    def __init__(self, job: Job, rate: float) -> None:
        super().__init__(job, rate, "Balanced")

    def backward(self, losses: dict[str, Tensor]) -> None:
        self.opt.combine(losses).backward()
        self.passes += 1


def _positive(losses: Tensor) -> Tensor:
    if (losses < 0).any():
        raise NotApplicable
    return losses


def _trial_losses(job: Job) -> list[Tensor]:
    """The losses of a batch that leaves the run's random numbers as they were."""
    with torch.random.fork_rng():
        return list(job.losses(job.batch()).values())


def _reached_by_several(job: Job) -> list[Tensor]:
    parameters = list(job.model.parameters())
    rows = [
        torch.autograd.grad(loss, parameters, retain_graph=True, allow_unused=True)
        for loss in _trial_losses(job)
    ]
    counts = [
        sum(g is not None and bool(g.any()) for g in column) for column in zip(*rows, strict=True)
    ]
    return [p for p, count in zip(parameters, counts, strict=True) if count > 1]


Factory = Callable[[Job, float], Method]

RIVALS: dict[str, Factory] = {
    "sum": Method,
    "logs": SumOfLogs,
    "first values": partial(OverFirstValues, power=1.0),
    "roots": partial(OverFirstValues, power=0.5),
    "uncertainty": Uncertainty,
    "FAMO": Famo,
    "unit": partial(GramRule, rule=lambda gram: gram.diagonal().rsqrt()),
    "ConFIG": partial(GramRule, rule=_config),
    "UPGrad": partial(GramRule, rule=UPGradWeighting()),
    "central": partial(GramRule, rule=torch_moo.qp.central),
}

OURS: dict[str, Factory] = {
    "Balanced": partial(Wrapped, wrapper="Balanced"),
    "Balanced, combine": Combined,
    "Balanced, tracked": partial(Wrapped, wrapper="Balanced", mode="tracked"),
    "Balanced, exact": partial(Wrapped, wrapper="Balanced", mode="exact"),
    "central, tracked": partial(Wrapped, wrapper="CentralDescent", mode="tracked"),
}


def train(
    build: Callable[[], Job], factory: Factory, rate: float, seed: int, steps: int | None = None
) -> Method:
    """Train a fresh model for the job's own number of steps unless told."""
    torch.manual_seed(seed)
    job = build()
    method, steps = factory(job, rate), steps or job.steps
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(method.opt, steps)
    for _ in range(steps):
        method.step(job.batch())
        if job.decays:
            schedule.step()
    job.model.eval()
    return method
