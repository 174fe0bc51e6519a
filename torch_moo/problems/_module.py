"""A problem made of a user's module, losses and data."""

import copy
import itertools
import math
import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_moo._errors import InputError
from torch_moo.problems._blocks import in_blocks, same_in_blocks
from torch_moo.problems._flat import trainable, with_all_gradients
from torch_moo.problems._job import Job
from torch_moo.problems._losses import (
    Losses,
    call_losses,
    check_gradients,
    in_order_of,
    sources_for,
)
from torch_moo.problems._memory import activation_bytes
from torch_moo.problems._problem import MEMORY_MB, Draws, Problem, check_several
from torch_moo.problems._rows import Rows, count_rows
from torch_moo.problems._seeded import random_state_kept, seeded
from torch_moo.problems._sources import IndexedSource, Source, TensorSource, on_host, to_device
from torch_moo.problems._stacked import StackedModule

_PROBE_ROWS = 64
_PROBE_BATCHES = 100


class ModuleProblem(Problem):
    """The losses of a module on data, as functions of its trainable parameters.

    The module is copied, and training starts from its current parameters. Random numbers that the
    losses draw from torch follow the run's seed, and are fixed for the reported values.

    ``trace(problem, "adapters")`` streams the data and trains in training mode. Every other method,
    and :meth:`evaluate`, reads the data into memory at its first use and runs in evaluation mode,
    so dropout is off and batch normalisation keeps its statistics.

    Args:
        module: The model. Frozen parameters stay as they are, except under ``adapt="all"``.
        losses: ``losses(model, batch)`` returns a dictionary or a list of scalar losses, with
            ``None`` for one that is absent from the batch. Or a dictionary of such functions that
            each return one loss.
        data: A tuple or dictionary of tensors with one row per example, a ``Dataset``, or a
            ``DataLoader``. With a dictionary of functions, a dictionary with the same keys gives
            each objective its own data. Without data, ``batch`` is ``None``.
        batch_size: Rows per gradient step. By default the loader's, or else all rows.

    Example:
        >>> x = torch.linspace(-1, 1, 50)[:, None]
        >>> def losses(model, batch):
        ...     x, y = batch
        ...     return {"fit": (model(x) - y).square().mean(), "size": model.weight.square().sum()}
        >>> problem = ModuleProblem(nn.Linear(1, 1), losses, (x, 3 * x))
        >>> problem.names, problem.size
        (('fit', 'size'), 2)
    """

    _sources: list[Rows]

    def __init__(
        self,
        module: nn.Module,
        losses: Losses,
        data: Any = None,
        *,
        batch_size: int | None = None,
    ) -> None:
        self._data = sources_for(losses, data, batch_size)
        self._device = _device_of(module)
        self._functions = losses
        self._held_in_eval = _held_in_eval(module)
        self._template: nn.Module = copy.deepcopy(module).eval()
        with random_state_kept(self._device), torch.enable_grad():
            self.names = self._first_names()

    @property
    def size(self) -> int:
        """The number of trainable parameters, n."""
        return sum(parameter.numel() for parameter in trainable(self._template).values())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_data": [_picklable(source, self._device) for source in self._data]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_data" not in state:  # Pickled by version 0.1.0, which held only the rows.
            self._data = [TensorSource(rows.all, rows.batch_size) for rows in self._sources]
            self._device, self._held_in_eval = self._region.device, []

    def _first_names(self) -> tuple[str, ...]:
        """Refuse losses that cannot be trained, having read no more data than that takes."""
        found: dict[str, bool] = {}
        model = with_all_gradients(self._template)
        with closing(_probes(self._data)) as probes:  # type: ignore[type-var]
            for attempt, batches in enumerate(probes):
                with torch.set_grad_enabled(not attempt):
                    batches = to_device(batches, self._device)
                    named = call_losses(self._functions, model, batches)
                if not attempt:
                    check_gradients(named)
                found |= {name: found.get(name) or loss is not None for name, loss in named.items()}
                if len(found) > 1 and all(found.values()):
                    break
        if not found:
            raise InputError("The data has no rows, or losses returned no objectives.")
        check_several(found)
        if all(isinstance(source, TensorSource) for source in self._data):
            _check_present({name: seen or None for name, seen in found.items()})
        return tuple(found)

    def _prepare(self) -> None:
        if hasattr(self, "_separable"):
            return
        self._region = _region_around(self._template)
        self._stacked = StackedModule(self._template)
        self._sources = [source.rows(self._device) for source in self._data]
        self._batches = count_rows(self._sources, False) / count_rows(self._sources, True)
        with seeded(0, self._device):
            self._inspect()

    def _inspect(self) -> None:
        """Learn how much memory a point needs, and the objectives that all the rows give."""
        centre = self._region.mean(0)
        indices = [torch.arange(min(s.count, _PROBE_ROWS), device="cpu") for s in self._sources]
        probe = [source.take(index) for source, index in zip(self._sources, indices, strict=True)]

        def run(point: Tensor) -> None:
            check_gradients(self._stacked.one(point, lambda model: self._call(model, probe)))

        self._row_bytes = activation_bytes(run, centre) / sum(map(len, indices))
        separable = self._rows_are_independent(centre, probe)
        with torch.no_grad(), self._in_blocks(MEMORY_MB * 2**20, separable):
            named = self._stacked.one(centre, lambda model: self._call(model, None))
        _check_present(named)
        self.names, self._separable = tuple(named), separable

    @torch.no_grad()
    def _rows_are_independent(self, point: Tensor, probe: list[Any]) -> bool:
        def values() -> Tensor:
            losses = self._stacked.many(point[None], lambda m: _present(self._call(m, probe)), 0)
            return torch.cat([point.new_zeros(1), *losses.values()])

        counts = {min(source.count, _PROBE_ROWS) for source in self._sources}
        return same_in_blocks(self._stacked.model, counts, values)

    def _call(self, model: nn.Module, batch: list[Any] | None) -> dict[str, Any]:
        return call_losses(self._functions, model, batch or [rows.all for rows in self._sources])

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        parts, seed = batch or (None, 0)
        with self._in_blocks(memory, self._separable):
            losses = self._stacked.many(points, lambda m: _present(self._call(m, parts)), seed)
        return in_order_of(self.names, losses)

    def _in_blocks(self, memory: float, separable: bool) -> AbstractContextManager[None]:
        block = max(1, int(memory // max(2 * self._row_bytes, 1)))
        too_long = {source.count for source in self._sources if source.count > block}
        # A backward pass keeps every block's activations, so blocks would save nothing.
        if torch.is_grad_enabled() or not too_long or not separable:
            return nullcontext()
        return in_blocks(self._stacked.model, too_long, block)

    def _draw(self, generator: Draws) -> tuple[list[Any], int]:
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        return [source.draw(generator) for source in self._sources], seed

    def _activation_bytes(self, sampled: bool) -> float:
        return self._row_bytes * count_rows(self._sources, sampled)


def job_of(problem: Problem) -> Job:
    """What ``method="adapters"`` needs from a problem."""
    if not isinstance(problem, ModuleProblem):
        raise InputError(
            "method='adapters' trains a network, so it needs a problems.ModuleProblem(module, "
            "losses, data). For any other problem, use method='auto'."
        )
    if any(source.was_streamed for source in problem._data):
        raise InputError(
            "This problem was copied without its loader, which cannot be pickled, so it has one "
            "fixed pass of the data. Make the ModuleProblem again."
        )
    for source in problem._data:
        loader = source.data
        if isinstance(loader, DataLoader) and source.batch_size not in (None, loader.batch_size):
            raise InputError(
                "method='adapters' takes the loader's batches as they come, so it cannot follow "
                "ModuleProblem's batch_size. Leave that out, and set it on the loader."
            )
    if isinstance(problem._template, nn.parallel.DistributedDataParallel):
        raise InputError(
            "method='adapters' shares the work among ranks by itself. Give ModuleProblem the "
            "module without DistributedDataParallel."
        )
    parts = problem._held_in_eval, problem._device, problem._functions, problem._data
    return Job(problem.names, problem._template, *parts)


def _present(losses: dict[str, Any]) -> dict[str, Tensor]:
    return {name: loss for name, loss in losses.items() if loss is not None}


def _check_present(losses: dict[str, Any]) -> None:
    for name, loss in losses.items():
        if loss is None:
            raise InputError(f"Objective {name!r} is None even on all the rows. Leave it out.")


def _probes(sources: list[Source]) -> Iterator[list[Any]]:
    """One small batch from each source, and then more or larger ones."""
    if all(isinstance(source, TensorSource) for source in sources):
        tensors: list[Any] = sources
        first = min(_PROBE_ROWS, *(source.batch_size or _PROBE_ROWS for source in tensors))
        for power in itertools.count():
            rows = first * 4**power
            yield [source.take(np.arange(min(source.count, rows))) for source in tensors]
            if rows >= max(source.count for source in tensors):
                return
    batches = zip(*(on_host(_small_batches(source)) for source in sources), strict=False)
    yield from map(list, itertools.islice(batches, _PROBE_BATCHES))


def _small_batches(source: Source) -> Iterator[Any]:
    if isinstance(source, IndexedSource):
        source = copy.copy(source)
        source.batch_size = min(source.batch_size or _PROBE_ROWS, _PROBE_ROWS)
    return source.in_order()


def _picklable(source: Source, device: torch.device) -> Source:
    """The source itself or, if it holds something like a lambda, its rows."""
    if isinstance(source, TensorSource):
        return source
    try:
        pickle.dumps(source)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
        rows = source.rows(device)
        source = TensorSource(rows.all, rows.batch_size)
        source.was_streamed = True
    return source


def _device_of(module: nn.Module) -> torch.device:
    parameters = list(module.parameters()) if isinstance(module, nn.Module) else []
    if not parameters:
        raise InputError("module must be an nn.Module with parameters that require gradients.")
    parameters = list(trainable(module).values()) or parameters
    if len({p.device for p in parameters}) > 1:
        raise InputError("The module's parameters are on several devices. Move them to one.")
    if not all(p.isfinite().all() for p in parameters):
        raise InputError("The module has parameters that are not finite. Initialise it again.")
    return parameters[0].device


def _held_in_eval(module: nn.Module) -> list[str]:
    """Layers with running statistics that were put in evaluation mode apart from their parent."""
    return [
        name
        for name, layer in module.named_modules()
        if getattr(layer, "track_running_stats", False)
        and not layer.training
        and module.get_submodule(name.rpartition(".")[0]).training
    ]


def _region_around(module: nn.Module) -> Tensor:
    """A box around the parameters, as wide as a uniform initialisation of their size would be."""
    parameters = list(trainable(module).values())
    if not parameters:
        raise InputError(
            "This method needs parameters that require gradients, and the module's are all frozen. "
            "Unfreeze some, or use method='adapters'."
        )
    centre = torch.cat([p.detach().flatten() for p in parameters])
    centre = centre.to(torch.promote_types(centre.dtype, torch.float32))
    half_width = math.sqrt(3 * centre.square().mean().item()) or 0.5
    return torch.stack([centre - half_width, centre + half_width])
