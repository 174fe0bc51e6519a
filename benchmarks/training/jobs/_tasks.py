"""Multi-task jobs in which every task counts. Each is judged by its own error on unseen rows."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training.jobs._data import data_file, small_fashion
from benchmarks.training.jobs._job import Job, fixed_generator, trunk


class _Task(NamedTuple):
    """Classes if ``targets`` are integers. Else numbers, of which an output of 1 is ``unit``."""

    targets: Tensor
    unit: float = 1.0

    @property
    def width(self) -> int:
        numbers = self.targets.is_floating_point()
        return self.targets.shape[1] if numbers else int(self.targets.max()) + 1

    def loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        if self.targets.is_floating_point():
            return functional.mse_loss(self.unit * outputs, self.targets[rows])
        return functional.cross_entropy(outputs, self.targets[rows])

    def error(self, outputs: Tensor, rows: Tensor) -> Tensor:
        """The root of the mean squared error, or the share of mistakes."""
        if self.targets.is_floating_point():
            return self.loss(outputs, rows).sqrt()
        return (outputs.argmax(1) != self.targets[rows]).float().mean()


def moments() -> Job:
    """An item's class, beside two regressions with no noise: its centre of mass and contrast."""
    images, labels = small_fashion()
    mass = images / images.sum((1, 2), keepdim=True)
    centre = torch.stack([mass.sum(axis) @ torch.arange(14.0) for axis in (1, 2)], 1) - 6.5
    contrast = 255 * images.flatten(1).std(1, keepdim=True)
    tasks = {"class": _Task(labels), "centre": _Task(centre), "contrast": _Task(contrast, 100)}
    return _job(images.flatten(1) - 0.3, tasks, steps=600)


def precise() -> Job:
    """A noisy class beside two smooth regressions, whose losses can fall a thousandfold."""
    x = torch.randn(24_000, 7, generator=fixed_generator())
    tasks = {
        "line": _Task(30 * x[:, :1] + 15 * x[:, 1:2], 30),
        "sign": _Task(((x[:, 2] * x[:, 3]).tanh() + 0.2 * x[:, 6] > 0).long()),
        "wave": _Task(0.1 * (x[:, 4:5].sin() + x[:, 5:6])),
    }
    return _job(x[:, :6], tasks, steps=800)


def rare_labels() -> Job:
    """Two like regressions over a long run. One label of the first in 5,000 is far off."""
    return _job(*_rare_labels(), steps=30_000, network=lambda n: _small_trunk(n, 8))


def census() -> Job:
    """Ma and others' census tasks, income and marriage, beside hours and capital gains."""
    return _job(*_census(), steps=800)


def scaled_tanh() -> Job:
    """The example of Chen and others' GradNorm: related regressions whose scales are 1 to 100."""
    draw = fixed_generator()
    x, common = torch.randn(12_000, 30, generator=draw), torch.randn(30, 10, generator=draw)
    tasks = {}
    for scale in (1, 5, 20, 100):
        matrix = (common + 0.35 * torch.randn(30, 10, generator=draw)) / 30**0.5
        tasks[f"scale {scale}"] = _Task(scale * (x @ matrix).tanh(), scale)
    return _job(x, tasks, steps=800)


def two_items() -> Job:
    """Sener and Koltun's two overlapping items, each to classify, and the overlap's own area."""
    images, labels = small_fashion()
    first, second = (
        functional.pad(part, sides)
        for part, sides in zip(images.chunk(2), [(0, 4, 0, 4), (4, 0, 4, 0)], strict=True)
    )
    overlap = first.minimum(second).sum((1, 2))[:, None]
    tasks = dict(zip(("left", "right"), map(_Task, labels.chunk(2)), strict=True))
    pixels = first.maximum(second).flatten(1) - 0.3
    return _job(pixels, tasks | {"overlap": _Task(overlap, 20)}, steps=600)


def _small_trunk(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh())


def _job(
    x: Tensor, tasks: dict[str, _Task], steps: int, network: Callable[[int], nn.Sequential] = trunk
) -> Job:
    """The last 4,000 rows are held out."""
    shared, train = network(x.shape[1]), len(x) - 4000
    heads = nn.ModuleList(nn.Linear(shared[-2].out_features, t.width) for t in tasks.values())
    held_out = dict(zip(("val", "test"), torch.arange(train, len(x)).chunk(2), strict=True))

    def each(measure, rows):
        z, pairs = shared(x[rows]), zip(tasks.items(), heads, strict=True)
        return {name: measure(task, head(z), rows) for (name, task), head in pairs}

    return Job(
        nn.ModuleList([shared, heads]),
        lambda: torch.randint(train, (64,)),
        lambda rows: each(_Task.loss, rows),
        lambda split: [float(error) for error in each(_Task.error, held_out[split]).values()],
        steps,
    )


@cache
def _rare_labels() -> tuple[Tensor, dict[str, _Task]]:
    draw = fixed_generator()
    x = torch.randn(34_000, 6, generator=draw)
    y = (x @ torch.randn(2, 6, 3, generator=draw) / 2).tanh().sum(2, keepdim=True)
    y[:, :30_000] += 0.3 * torch.randn(2, 30_000, 1, generator=draw)
    y[0, :30_000:5000] += 10 * torch.randn(6, 1, generator=draw).sign()
    return x, {"flawed": _Task(y[0]), "clean": _Task(y[1])}


@cache
def _census() -> tuple[Tensor, dict[str, _Task]]:
    lines = data_file("adult.data").read_text().strip().splitlines()
    columns = list(zip(*(line.split(", ") for line in lines), strict=True))

    def numbers(index):
        return torch.tensor([[float(text)] for text in columns[index]])

    def classes(index):
        codes = {text: code for code, text in enumerate(sorted(set(columns[index])))}
        return torch.tensor([codes[text] for text in columns[index]])

    age, school, gain, hours = map(numbers, (0, 4, 10, 12))
    inputs = [(column - column.mean()) / column.std() for column in (age, school)]
    inputs += [functional.one_hot(classes(index)).float() for index in (1, 3, 6, 8, 9)]
    tasks = {
        "income": _Task(classes(14)),
        "never married": _Task(
            torch.tensor([text == "Never-married" for text in columns[5]]).long()
        ),
        "hours": _Task(hours - 40, 10),
        "capital gain": _Task(gain, 5000),
    }
    return torch.cat(inputs, 1), tasks
