"""The backward passes of one call."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import (
    Gradients,
    all_finite_on_cpu,
    as_real,
    in_kind_of,
    joined,
    norms,
    wide,
)
from torch_moo.gradients.calls._loader import Loader
from torch_moo.gradients.passes import (
    SEVERAL,
    UNLINKED,
    Corrections,
    Pass,
    Retained,
    check_compiled,
)


class Call(Loader):
    """A leaf is named by its position in ``leaves``, and an objective by its index in ``names``.

    There are two ways to fill ``.grad``: `backward`, a real pass of the weighted losses; or
    `deliver`, for gradients that were put together from side passes.
    """

    @cached_property
    def retained(self) -> Retained:
        return Retained(self.graph.nodes)

    def weighted(self, weights: Mapping[int, float], last: bool) -> Pass:
        """This rank's part of a pass over a weighted sum. The ``last`` pass frees the graph."""
        size, losses, seeds = self.backend.size, [], []
        for index, weight in weights.items():
            if (loss := self.losses.get(index)) is not None:
                losses.append(loss)
                # The mean over all ranks then is the mean over those that have the objective.
                seeds.append(self._seed(loss, weight * (size / self.counts[index])))
        keep = self.options.retain_graph or self.options.create_graph or not last
        return Pass(tuple(losses), tuple(seeds), keep)

    def side(self, objective: int | None = None) -> AbstractContextManager[None]:
        """The context of any side pass. See `Retained.untouched` for ``objective``."""
        if self.graph.compiled:
            check_compiled(self.graph.compiled)
        return self.retained.untouched(objective) if self.retained.tensors else nullcontext()

    def gradients(
        self,
        weights: Mapping[int, float],
        positions: Iterable[int] | None = None,
        *,
        last: bool = False,
        objective: int | None = None,
        differentiable: bool = False,
    ) -> Gradients:
        """A side pass to some leaves, or to all. The tensors must not be changed or kept."""
        self._check_collectives(weights)
        wanted = self._reached if positions is None else self._among_reached(positions)
        run = self.weighted(weights, last)._replace(create_graph=differentiable)
        with self.side(objective):
            found = self.backend.gradients(run, self.graph, [self.leaves[k] for k in wanted])
        gradients: Gradients = [None] * len(self.leaves)
        for position, gradient in zip(wanted, found, strict=True):
            if gradient is not None:
                gradients[position] = as_real(gradient)
        return gradients

    def average(
        self,
        gradients: Gradients,
        objectives: Iterable[int],
        then: Callable[[Gradients], None],
        positions: Iterable[int] | None = None,
    ) -> None:
        """Average a side pass over the ranks. ``then`` gets the result by ``backend.wait()``."""
        expected = None
        if self.backend.size > 1:
            count, indices = len(self.backend.common), [*objectives]
            expected = np.isin(self.owners[:count], [*indices, SEVERAL] if indices else [])
            if positions is not None:
                expected &= np.isin(np.arange(count), list(positions))
        self.backend.average(gradients, expected, then)

    def mean_gradients(
        self,
        weights: Mapping[int, float],
        positions: list[int] | None = None,
        *,
        last: bool = False,
        objective: int | None = None,
    ) -> Gradients:
        """`gradients`, averaged over the ranks, in tensors that may be kept but not changed."""
        result: Gradients = []
        own = self.gradients(weights, positions, last=last, objective=objective)
        self.average(own, weights, result.extend, positions)
        self.backend.wait()
        del own
        if self.graph.has_functions:
            for position, gradient in enumerate(result):
                result[position] = None if gradient is None else gradient.clone()
        return result

    def backward(
        self, weights: Mapping[int, float], corrections: Corrections | None = None
    ) -> None:
        """The real pass, which is the call's last."""
        run = self.weighted(weights, last=True)._replace(create_graph=self.options.create_graph)
        if run.retain_graph and self.graph.compiled:
            check_compiled(self.graph.compiled, is_users_choice=True)
        expected = self._has_grad
        if expected is not None:
            expected = expected | (np.array(self.owners[: len(expected)]) != UNLINKED)
        self.backend.backward(run, self.graph, corrections or Corrections(), expected)

    def plain_gradients(
        self, objectives: Iterable[int], positions: list[int]
    ) -> dict[Tensor, Tensor]:
        """This rank's gradient of the unweighted sum at some leaves, for `Corrections`."""
        if not positions:
            return {}
        ones, differentiable = dict.fromkeys(objectives, 1.0), self.options.create_graph
        found = self.gradients(ones, positions, differentiable=differentiable)
        pairs = ((self.leaves[position], found[position]) for position in positions)
        return {leaf: in_kind_of(leaf, g).clone() for leaf, g in pairs if g is not None}

    def deliver(self, gradients: Gradients) -> None:
        """Accumulate gradients that the ranks agree on. It takes them out of the list."""
        by_leaf = {self.leaves[k]: g for k, g in enumerate(gradients) if g is not None}
        gradients.clear()
        self.backend.deliver(by_leaf)

    def refuse_create_graph(self, case: str, remedy: str) -> None:
        if self.options.create_graph:
            raise InputError(f"create_graph=True does not work {case}. {remedy}")

    def sizes(self, gradients: Gradients) -> np.ndarray:
        """For each, a number that is zero or non-finite exactly if the gradient is. It reads."""
        sizes = np.zeros(len(gradients))
        if found := {k: g for k, g in enumerate(gradients) if g is not None}:
            pieces = norms(list(found.values()))
            if self.backend.sharded:
                pieces = [self.backend.sum_of_shards(joined(pieces))]
            sizes[list(found)] = self.read(*pieces)
        return sizes

    def grad_sizes(self) -> np.ndarray:
        """`sizes` of each parameter's ``.grad``."""
        local, grads = self.backend.local, (p.grad for p in self.backend.parameters)
        return self.sizes([None if g is None else local(g).detach() for g in grads])

    def grads_are_finite(self) -> bool:
        """Under ``no_sync()`` the ranks might disagree, so a later call has to tell. It reads."""
        grads = [g for parameter in self.backend.parameters if (g := parameter.grad) is not None]
        if not grads or not self.backend.is_synced:
            return True
        if not self.backend.sharded and (finite := all_finite_on_cpu(grads)) is not None:
            return finite
        return math.isfinite(self.grad_sizes().sum())

    @cached_property
    def _reached(self) -> list[int]:
        return self._among_reached(range(len(self.leaves)))

    def _among_reached(self, positions: Iterable[int]) -> list[int]:
        return [position for position in positions if self.leaves[position] in self._linked]

    def _seed(self, loss: Tensor, weight: float) -> Tensor:
        dtype, scale = wide(loss.dtype), self._scale_on_device
        if scale is None:
            return torch.scalar_tensor(weight, dtype=dtype, device=loss.device)
        return scale.to(loss.device).to(dtype) * weight

    def _check_collectives(self, objectives: Iterable[int]) -> None:
        size = self.backend.size
        if self._collectives and any(self.counts[index] < size for index in objectives):
            raise InputError(
                "An objective is absent on some ranks only, and its backward pass talks to other "
                "ranks, as SyncBatchNorm or a gathered loss does. Their messages would not pair "
                "up. Where a rank lacks it, pass a zero that keeps the graph, such as "
                "0 * output.sum()."
            )
