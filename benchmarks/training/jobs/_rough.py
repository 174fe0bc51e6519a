"""Two regressions on one trunk, under conditions that a rule with a memory may not survive."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training.jobs._job import Job, fixed_generator, mlp

_MOMENTUM = partial(torch.optim.SGD, momentum=0.9)


def spikes() -> Job:
    """One batch in fifty has targets that are off by a thousand. Gradients are clipped."""
    return _corrupted(lambda step: step % 50 == 16)


def bad_runs() -> Job:
    """The same for three runs of twelve batches, the first of which opens the training."""
    return _corrupted(lambda step: step % 200 < 12)


def bad_start() -> Job:
    """The same for the first batch alone, under SGD with momentum."""
    return _corrupted(lambda step: step == 0, optimizer=_MOMENTUM)


def momentum() -> Job:
    """SGD with momentum, and one loss thirty times the other."""
    net = _Net()
    return net.job(
        lambda x: {k: f * loss for (k, loss), f in zip(net.fit(x).items(), (1, 30), strict=True)},
        optimizer=_MOMENTUM,
    )


def from_zero() -> Job:
    """A new task beside a KL to the starting model, which is zero at first. Judged by their sum."""
    return _beside_kl()


def from_zero_sgd() -> Job:
    """The same under SGD with momentum."""
    return _beside_kl(optimizer=_MOMENTUM)


def satisfied() -> Job:
    """Beside the two tasks, a penalty on large predictions, which is zero on most batches."""
    net = _Net()

    def losses(x):
        return net.fit(x) | {"bound": (net.heads[1](net.trunk(x)).abs() - 3).relu().mean()}

    return net.job(losses)


def constant_rate() -> Job:
    """Two linear fits with little noise, and a constant rate, run long after they are done."""
    model = nn.Linear(6, 1, bias=False)
    truth = torch.randn(6, generator=fixed_generator())

    def losses(x):
        errors = (model(x)[..., 0] - x @ truth - 0.01 * torch.randn(2, 16)).square().mean(1)
        return dict(zip(("first", "second"), errors, strict=True))

    def errors(_):
        return [float((model.weight[0] - truth).square().sum()) + 1e-6]

    return Job(model, lambda: torch.randn(2, 16, 6), losses, errors, steps=1500, decays=False)


class _Net(nn.Module):
    def __init__(self, first_width: int = 1) -> None:
        super().__init__()
        self.trunk = mlp(5, 32, activation=nn.Tanh).append(nn.Tanh())
        self.heads = nn.ModuleList([nn.Linear(32, first_width), nn.Linear(32, 1)])

    def fit(self, x: Tensor, offset: float = 0.0) -> dict[str, Tensor]:
        z = self.trunk(x)
        wave, product = (1.5 * x[:, :1] + x[:, 3:4]).sin(), x[:, 1:2] * x[:, 2:3].tanh()
        return {
            "wave": (self.heads[0](z) - wave - offset).square().mean(),
            "product": (self.heads[1](z) - product).square().mean(),
        }

    def job(self, losses: Callable, errors: Callable | None = None, **options) -> Job:
        val, test = torch.randn(2, 2000, 5, generator=fixed_generator())
        judge = errors or (lambda x: self.fit(x).values())

        def judged(split):
            return [float(error) for error in judge(val if split == "val" else test)]

        return Job(self, lambda: torch.randn(64, 5), losses, judged, steps=600, **options)


def _corrupted(is_bad: Callable[[int], bool], **options) -> Job:
    net, steps = _Net(), count()
    job = net.job(lambda batch: net.fit(*batch), clip=1.0, **options)
    job.batch = lambda: (torch.randn(64, 5), 1e3 * is_bad(next(steps)))
    return job


def _beside_kl(**options) -> Job:
    net = _Net(first_width=4)
    start = copy.deepcopy(net).requires_grad_(False)

    def losses(x):
        now, then = (each.heads[0](each.trunk(x)).log_softmax(1) for each in (net, start))
        kl = functional.kl_div(now, then, reduction="batchmean", log_target=True)
        return {"kl": kl, "product": net.fit(x)["product"]}

    return net.job(losses, lambda x: [sum(losses(x).values())], **options)
