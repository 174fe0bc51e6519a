"""A module, its losses and its data, for a method that trains one network as users do."""

import contextlib
import copy
import dataclasses
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo.problems._blocks import in_blocks, same_in_blocks
from torch_moo.problems._flat import with_all_gradients
from torch_moo.problems._losses import Losses, call_losses, in_order_of, sources_for
from torch_moo.problems._seeded import reseed, seeded
from torch_moo.problems._sources import (
    Source,
    Stream,
    TensorSource,
    on_host,
    rows_in,
    to_device,
)

_PROBE_ROWS = 12
_BLOCK_ROWS = 64


@dataclasses.dataclass(frozen=True)
class Job:
    """Where ``batches`` appears, it is a list with one batch from each source.

    Attributes:
        template: The user's module, in evaluation mode. It is never changed.
        held_in_eval: The names of the layers whose running statistics are not to be trained.
    """

    names: tuple[str, ...]
    template: nn.Module
    held_in_eval: list[str]
    device: torch.device
    functions: Losses
    sources: list[Source]

    def on(self, data: Any) -> "Job":
        """The same job on other data. Rows that come unbatched are batched as in training."""
        first = self.sources[0]
        size = first.batch_size or getattr(first.data, "batch_size", None) or _BLOCK_ROWS
        return dataclasses.replace(self, sources=sources_for(self.functions, data, size))

    def by_source(self) -> list["Job"]:
        """One job for each source, in which the objectives of the other sources are absent."""
        if len(self.sources) == 1 or not isinstance(self.functions, Mapping):
            return [self]
        return [
            dataclasses.replace(self, functions={name: function}, sources=[source])
            for (name, function), source in zip(self.functions.items(), self.sources, strict=True)
        ]

    def model_to_train(self, thawed: bool) -> nn.Module:
        """A copy in training mode, with dense gradients. If ``thawed``, all parameters train."""
        model = with_all_gradients(self.template) if thawed else copy.deepcopy(self.template)
        model.train()
        for name in self.held_in_eval:
            model.get_submodule(name).eval()
        for layer in model.modules():
            if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                layer.sparse = False
            elif isinstance(layer, nn.RNNBase):
                layer.flatten_parameters()
            elif hasattr(layer, "running_mean") and not thawed:
                layer.training &= any(p.requires_grad for p in layer.parameters())
        return model

    def losses(self, model: nn.Module, batches: list[Any]) -> list[Tensor | None]:
        return in_order_of(self.names, call_losses(self.functions, model, batches))

    def rows(self, batches: list[Any]) -> np.ndarray:
        """The rows in each objective's batch, shape (m,)."""
        return np.array([rows_in(batch) for batch in batches] * (len(self.names) // len(batches)))

    def length(self, ranks: int) -> int | None:
        """The minibatches in an epoch of the longest source, if that is known."""
        lengths = [source.length(ranks) for source in self.sources]
        return None if None in lengths else max(length or 0 for length in lengths)

    def stream(
        self, key: object, rank: int, ranks: int, positions: list[list[int]] | None = None
    ) -> Generator[list[Any], None, None]:
        """Endless training batches, from ``positions`` on. That list is kept up to date."""
        positions = positions or [[0, 0] for _ in self.sources]
        with contextlib.ExitStack() as stack:
            streams = []
            for number, (source, position) in enumerate(zip(self.sources, positions, strict=True)):
                stream = Stream(source, (key, number), rank, ranks, self.device).batches(position)
                streams.append(stack.enter_context(contextlib.closing(stream)))
            while True:
                yield [to_device(next(stream), self.device) for stream in streams]

    @contextlib.contextmanager
    def all_rows(self, model: nn.Module) -> Iterator[Iterable[list[Any]]]:
        """Batches that hold each row of the only source once.

        Tensors come as one batch, so that a loss need not be a mean over rows. Meanwhile ``model``
        sees them a block at a time, if that changes nothing.
        """
        (source,) = self.sources
        reseed(self.device, "all rows")
        if not isinstance(source, TensorSource):
            yield ([to_device(batch, self.device)] for batch in on_host(source.in_order()))
            return
        block = source.batch_size or source.count
        split = source.count > block and self._same_in_blocks(model, source)
        with in_blocks(model, {source.count}, block) if split else contextlib.nullcontext():
            yield [[to_device(source.data, self.device)]]

    def _same_in_blocks(self, model: nn.Module, source: TensorSource) -> bool:
        count = min(source.count, _PROBE_ROWS)
        probe = [
            to_device(source.take(np.linspace(0, source.count - 1, count, dtype=int)), self.device)
        ]

        def values() -> Tensor:
            with seeded(0, self.device):
                losses = [loss for loss in self.losses(model, probe) if loss is not None]
            return torch.tensor([loss.item() for loss in losses] or [torch.nan], device="cpu")

        return same_in_blocks(model, {count}, values)
