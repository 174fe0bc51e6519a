"""A module, its losses and its data."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.gradients import evaluate
from torch_moo.problems._blocks import in_blocks
from torch_moo.problems._flat import with_all_gradients
from torch_moo.problems._problem import name_losses, objectives_and_metrics
from torch_moo.problems._seeded import random_state_kept, reseed, seeded
from torch_moo.problems._sources import (
    IndexedSource,
    Source,
    TensorSource,
    on_host,
    rows_in,
    source_of,
    stream_of,
    to_device,
)

Loss = Callable[[Any, Any], Any]
Losses = Loss | Mapping[str, Loss]

_PROBE_ROWS = 64
_PROBE_BATCHES = 100
_BLOCK_PROBE_ROWS = 12


def sources_for(losses: Losses, data: Any, batch_size: int | None) -> list[Source]:
    """One source for all the entries, or one for each."""
    functions = losses.values() if isinstance(losses, Mapping) else [losses]
    if not all(map(callable, functions)):
        raise InputError(
            "losses must be a function losses(model, batch), or a dictionary of such functions."
        )
    if isinstance(losses, Mapping) and isinstance(data, Mapping) and set(data) == set(losses):
        return [source_of(data[name], batch_size) for name in losses]
    return [source_of(data, batch_size)]


@dataclasses.dataclass(frozen=True)
class Job:
    """Where ``batches`` appears, it is a list with one batch from each source.

    Attributes:
        names: Of the objectives.
        template: The user's module, in evaluation mode. It is never changed.
        held_in_eval: The names of the layers whose running statistics are not to be trained.
        metric_names: Of the entries that have no gradient.
    """

    names: tuple[str, ...]
    template: nn.Module
    held_in_eval: list[str]
    device: torch.device
    functions: Losses
    sources: Sequence[Source]
    metric_names: tuple[str, ...] = ()

    def named(self) -> "Job":
        """Returns a copy with the objectives' and metrics' names, found on a few small batches."""
        found: dict[str, Any] = {}
        model = with_all_gradients(self.template)
        with random_state_kept(self.device), torch.enable_grad():
            for batches in self._probes():
                for name, entry in self._entries(model, batches).items():
                    found[name] = max(found.get(name), evaluate(name, entry), key=_evidence)
                if len(found) > 1 and min(map(_evidence, found.values())) >= 2:
                    break
        names, metric_names = objectives_and_metrics(found)
        job = dataclasses.replace(self, names=names, metric_names=metric_names)
        # An objective may be rare, but only a stream is too long to look through for it.
        is_held = all(isinstance(source, TensorSource) for source in self.sources)
        if is_held and not all(map(_evidence, found.values())):
            with seeded(0, self.device), torch.no_grad():
                rows = to_device([source.data for source in self.sources], self.device)
                check_present(names, job.losses(model, rows))
        return job

    def _probes(self) -> Iterator[list[Any]]:
        """Small batches, from all over the data if we can shuffle it."""
        sources = list(map(copy.copy, self.sources))
        for source in sources:
            if isinstance(source, IndexedSource):
                source.batch_size = min(source.rows_per_batch, _PROBE_ROWS)
        reseed(self.device, "probes")
        epochs = (s.epoch(0, 0) if isinstance(s, IndexedSource) else s.in_order() for s in sources)
        for batches in itertools.islice(zip(*map(on_host, epochs), strict=False), _PROBE_BATCHES):
            yield to_device(list(batches), self.device)

    def on(self, data: Any) -> "Job":
        """The same job on other data. Rows that come unbatched are batched as in training."""
        first = self.sources[0]
        size = first.batch_size or getattr(first.data, "batch_size", None) or _PROBE_ROWS
        return dataclasses.replace(self, sources=sources_for(self.functions, data, size))

    def for_training(self) -> "Job":
        """The job without the functions and the data that only its metrics need."""
        return self._only(self.names)

    def by_source(self) -> list["Job"]:
        """One job for each source, in which the entries of the other sources are absent."""
        if len(self.sources) == 1:
            return [self]
        return [self._only([name]) for name in (*self.names, *self.metric_names)]

    def _only(self, names: Sequence[str]) -> "Job":
        if not isinstance(self.functions, Mapping):
            return self
        kept = [str(name) in names for name in self.functions]
        functions = dict(itertools.compress(self.functions.items(), kept))
        is_shared = len(self.sources) == 1
        sources = self.sources if is_shared else list(itertools.compress(self.sources, kept))
        return dataclasses.replace(self, functions=functions, sources=sources)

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

    def losses(self, model: nn.Module, batches: list[Any], metrics: bool = False) -> list[Any]:
        """Each objective's scalar tensor and then, if asked, each metric's number; or ``None``."""
        entries = self._entries(model, batches)
        if extra := entries.keys() - {*self.names, *self.metric_names}:
            raise InputError(
                f"Objective {min(extra)!r} appears only in some batches. Always return the same "
                f"objectives ({', '.join(self.names)}), with None for one that a batch lacks."
            )
        values: list[Any] = [_loss(name, entries.get(name)) for name in self.names]
        for name in self.metric_names if metrics else ():
            value = evaluate(name, entries.get(name))
            values.append(None if value is None else float(value))
        return values

    def _entries(self, model: nn.Module, batches: list[Any]) -> dict[str, Any]:
        if not isinstance(self.functions, Mapping):
            return name_losses(self.functions(model, batches[0]))
        pairs = zip(self.functions.items(), itertools.cycle(batches))
        return name_losses({name: function(model, batch) for (name, function), batch in pairs})

    def rows(self, batches: list[Any]) -> np.ndarray:
        """The rows in each batch, which broadcast against the objectives."""
        return np.array([rows_in(batch) for batch in batches])

    def length(self, ranks: int) -> int | None:
        """The minibatches in an epoch of the longest source, if that is known."""
        lengths = [source.length(ranks) for source in self.sources]
        return None if None in lengths else max(length or 0 for length in lengths)

    @contextlib.contextmanager
    def stream(
        self, key: object, rank: int, ranks: int, positions: Any = None, limit: int | None = None
    ) -> Iterator[Iterator[list[Any]]]:
        """Yields an iterator of training batches, which is endless without a ``limit``.

        It starts at ``positions``, an epoch and a batch number for each source, and keeps that
        list up to date. On exit, the loaders are closed and the global random state is restored.
        """
        positions = positions or [[0, 0] for _ in self.sources]
        with random_state_kept(self.device), contextlib.ExitStack() as stack:
            streams = []
            for number, (source, position) in enumerate(zip(self.sources, positions, strict=True)):
                stream = stream_of(source, (key, number), rank, ranks, self.device, position)
                streams.append(stack.enter_context(contextlib.closing(stream)))
            steps = itertools.islice(zip(*streams, strict=True), limit)
            yield (to_device(list(batches), self.device) for batches in steps)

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
        block = source.rows_per_batch
        split = source.count > block and self.rows_are_independent(model, _BLOCK_PROBE_ROWS)
        with in_blocks(model, {source.count}, block) if split else contextlib.nullcontext():
            yield [[to_device(source.data, self.device)]]

    def sample(self, count: int) -> list[Any]:
        """Up to ``count`` evenly spaced rows of each source, all of which must be tensors."""
        sources: Any = self.sources
        spaced = (
            s.take(np.linspace(0, s.count - 1, min(s.count, count), dtype=int)) for s in sources
        )
        return to_device(list(spaced), self.device)

    @torch.no_grad()
    def rows_are_independent(self, model: nn.Module, count: int) -> bool:
        """Whether the losses on a sample stay the same if ``model`` sees a few rows at a time."""
        probe = self.sample(count)

        def values() -> Tensor:
            with seeded(0, self.device):
                losses = [loss for loss in self.losses(model, probe) if loss is not None]
            return torch.tensor([loss.item() for loss in losses] or [torch.nan], device="cpu")

        whole, counts = values(), set(self.rows(probe).tolist())
        try:
            with in_blocks(model, counts, max(min(counts) // 3, 1)):
                return torch.allclose(values(), whole, rtol=1e-4, atol=0)
        except (RuntimeError, ValueError, IndexError):
            return False


def check_present(names: Sequence[str], losses: Sequence[Tensor | None]) -> None:
    for name, loss in zip(names, losses, strict=True):
        if loss is None:
            raise InputError(f"Objective {name!r} is None even on all the rows. Leave it out.")


def _evidence(value: Any) -> int:
    """Ranks values by how surely they mark an objective or a metric. A 0 may stand for ``None``."""
    if value is None:
        return 0
    return 3 if getattr(value, "requires_grad", False) else 2 if value != 0 else 1


def _loss(name: str, entry: Any) -> Tensor | None:
    value = evaluate(name, entry)
    if isinstance(value, float):
        raise InputError(
            f"Objective {name!r} must be a scalar tensor or None, but is the number {value!r}. "
            "Do not call item(), and return None for a loss whose rows a batch lacks."
        )
    return value
