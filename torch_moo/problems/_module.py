"""A problem made of a user's module, losses and data."""

import copy
import dataclasses
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_moo._errors import InputError
from torch_moo.problems._blocks import in_blocks
from torch_moo.problems._flat import trainable
from torch_moo.problems._job import Job, Losses, check_present, sources_for
from torch_moo.problems._memory import activation_bytes
from torch_moo.problems._problem import MEMORY_MB, Draws, Problem
from torch_moo.problems._seeded import seeded
from torch_moo.problems._sources import count_rows
from torch_moo.problems._stacked import StackedModule

_PROBE_ROWS = 64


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
            each return one loss. An entry without a gradient, such as an accuracy, is a metric: it
            is measured at each point of the front, and not trained on.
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

    def __init__(
        self,
        module: nn.Module,
        losses: Losses,
        data: Any = None,
        *,
        batch_size: int | None = None,
    ) -> None:
        sources, device = sources_for(losses, data, batch_size), _device_of(module)
        self._template: nn.Module = copy.deepcopy(module).eval()
        self._job = Job((), self._template, _held_in_eval(module), device, losses, sources).named()
        self.names, self.metric_names = self._job.names, self._job.metric_names

    @property
    def size(self) -> int:
        """The number of trainable parameters, n."""
        return sum(parameter.numel() for parameter in trainable(self._template).values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_job" not in state:  # Formats 1 to 3 have its parts, and format 1 only the rows.
            sources, held = state.get("_data") or state["_sources"], state.get("_held_in_eval", [])
            device = _device_of(self._template)
            self._job = Job(self.names, self._template, held, device, state["_functions"], sources)

    def _prepare(self) -> None:
        """Read the data, and learn how much memory a point needs."""
        if hasattr(self, "_held"):
            return
        self._region = _region_around(self._template)
        self._stacked = StackedModule(self._template)
        job, centre = self._job, self._region.mean(0)
        held = dataclasses.replace(job, sources=[s.in_memory(job.device) for s in job.sources])
        self._trained = held.for_training()
        self._sources: list[Any] = list(self._trained.sources)
        self._batches = count_rows(self._sources, False) / count_rows(self._sources, True)
        probe = self._trained.sample(_PROBE_ROWS)

        def run(point: Tensor) -> None:
            _check_gradients(self._stacked.one(point, lambda model: self._call(model, probe)))

        with seeded(0, job.device):
            self._row_bytes = activation_bytes(run, centre) / self._trained.rows(probe).sum()
            self._separable = self._trained.rows_are_independent(self._stacked.model, _PROBE_ROWS)
        with torch.no_grad():
            check_present(self.names, self._losses(centre[None], None, MEMORY_MB * 2**20))
        self._held = held

    def _call(self, model: nn.Module, batches: list[Any] | None) -> dict[str, Tensor]:
        """The objectives that are present."""
        losses = self._trained.losses(model, batches or [s.data for s in self._sources])
        return {n: loss for n, loss in zip(self.names, losses, strict=True) if loss is not None}

    def _losses(self, points: Tensor, batch: Any, memory: float) -> list[Tensor | None]:
        parts, seed = batch or (None, 0)
        with self._in_blocks(memory):
            losses = self._stacked.many(points, lambda model: self._call(model, parts), seed)
        return [losses.get(name) for name in self.names]

    def _metrics(self, point: Tensor) -> list[float | None]:
        rows = [source.data for source in self._held.sources]
        with seeded(0, self._job.device), self._in_blocks(MEMORY_MB * 2**20):
            values = self._stacked.one(point, lambda m: self._held.losses(m, rows, metrics=True))
        return values[len(self.names) :]

    def _in_blocks(self, memory: float) -> AbstractContextManager[None]:
        block = max(1, int(memory // max(2 * self._row_bytes, 1)))
        too_long = {source.count for source in self._sources if source.count > block}
        # A backward pass keeps every block's activations, so blocks would save nothing.
        if torch.is_grad_enabled() or not too_long or not self._separable:
            return nullcontext()
        return in_blocks(self._stacked.model, too_long, block)

    def _draw(self, generator: Draws) -> tuple[list[Any], int]:
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        return [source.draw(generator) for source in self._sources], seed

    def _activation_bytes(self, sampled: bool) -> float:
        return self._row_bytes * count_rows(self._sources, sampled)


def job_of(problem: Problem) -> Job:
    """Returns the problem's module, losses and data, if ``method="adapters"`` can train them."""
    if not isinstance(problem, ModuleProblem):
        raise InputError(
            "method='adapters' trains a network, so it needs a problems.ModuleProblem(module, "
            "losses, data). For any other problem, use method='auto'."
        )
    for source in problem._job.sources:
        loader = source.data
        if isinstance(loader, DataLoader) and source.batch_size not in (None, loader.batch_size):
            raise InputError(
                "method='adapters' takes the loader's batches as they come, so it cannot follow "
                "ModuleProblem's batch_size. Leave that out, and set it on the loader."
            )
    if isinstance(problem._template, nn.parallel.DistributedDataParallel):
        raise InputError(
            "method='adapters' averages gradients over ranks itself. Give ModuleProblem the "
            "module without DistributedDataParallel."
        )
    return problem._job


def _check_gradients(losses: dict[str, Tensor]) -> None:
    for name, loss in losses.items():
        if not loss.requires_grad:
            raise InputError(
                f"Objective {name!r} has no gradient. Compute it from the model that "
                "losses receives, without detach() or item(), or return None if absent."
            )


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
