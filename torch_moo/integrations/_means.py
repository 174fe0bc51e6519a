"""Each loss's mean over some batches and all ranks, for a framework's logs and checkpoints."""

from collections.abc import Iterable, Mapping

import torch.distributed as dist
from torch import Tensor

from torch_moo.gradients import Losses, evaluate, has_gradient, parse

Number = Tensor | float


class Means:
    """It reads nothing from the device until `finish`."""

    def __init__(self) -> None:
        self._totals: dict[str, tuple[Number, int]] = {}

    def add(self, values: Mapping[str, Number], rows: int = 1) -> None:
        for key, value in values.items():
            earlier, count = self._totals.get(key, (0.0, 0))
            number = value.detach().float() if isinstance(value, Tensor) else value
            self._totals[key] = earlier + rows * number, count + rows

    def finish(self) -> dict[str, float]:
        """The means since the last call. All ranks must call."""
        every = [{key: (float(total), rows) for key, (total, rows) in self._totals.items()}]
        self._totals = {}
        if dist.is_available() and dist.is_initialized():
            every *= dist.get_world_size()
            dist.all_gather_object(every, every[0])
        means = {}
        for key in sorted({key for totals in every for key in totals}):
            total, rows = map(sum, zip(*(own[key] for own in every if key in own), strict=True))
            means[key] = total / rows
        return means


class Logs:
    """Evaluation has no gradients by which to tell a metric from a loss, so training is watched."""

    def __init__(self) -> None:
        self.training, self.evaluation = Means(), Means()
        self._trained: set[str] = set()
        self._constant: set[str] = set()

    def add_training(self, values: Mapping[str, Number]) -> None:
        for name, value in values.items():
            (self._trained if has_gradient(value) else self._constant).add(name)
        self.training.add({f"loss/{name}": value for name, value in values.items()})

    def add_evaluation(
        self, prefix: str, losses: Losses, rows: int, metrics: Iterable[str]
    ) -> float:
        """Count a batch as ``PREFIX`` and ``PREFIX/NAME``, and return the former, its `total`."""
        values = values_of(losses)
        total = self.total(values, metrics)
        named = {f"{prefix}/{name}": value for name, value in values.items()}
        self.evaluation.add({prefix: total, **named}, rows)
        return float(total)

    def total(self, values: Mapping[str, Number], metrics: Iterable[str]) -> Number:
        """The plain sum, without the metrics."""
        left_out = {*metrics, *(self._constant - self._trained)}
        return sum(x for name, x in values.items() if has_gradient(x) or name not in left_out)


def values_of(losses: Losses) -> dict[str, Number]:
    """By name, those that the batch has. It runs any callables."""
    names, entries, *_ = parse(losses)
    found = zip(names, map(evaluate, names, entries), strict=True)
    return {name: value for name, value in found if value is not None}
