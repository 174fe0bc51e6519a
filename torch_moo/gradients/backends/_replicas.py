"""Data parallelism: every rank holds all the parameters, and its own rows of the batch.

A real pass leaves the averaging to DDP, with its buckets, overlap, hooks and ``no_sync()``. We
average only what no DDP module can, and the gradients of side passes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Gradients, as_real, in_kind_of
from torch_moo.gradients.backends._averaging import Averaging
from torch_moo.gradients.backends._ddp import Reducer, padded
from torch_moo.gradients.backends._ranks import Ranks
from torch_moo.gradients.passes import Corrections, Graph, Pass, Temporary


class Replicas(Ranks):
    def __init__(self, parameters: list[Tensor], group: Any, reducers: list[Reducer]) -> None:
        managed = [parameter for reducer in reducers for parameter in reducer.parameters]
        usable = all(reducer.can_serve(group) for reducer in reducers)
        super().__init__(parameters, [group], parameters[0].device, () if usable else managed)
        self.common = list(dict.fromkeys([*parameters, *managed]))
        self.reducers = reducers
        self._serving = reducers if usable else []
        self._managed = set(managed)
        self._by_reducer = np.array([usable and leaf in self._managed for leaf in self.common])
        self._averaging = Averaging(self.common, group)

    def is_outdated(self) -> bool:
        return any(reducer.module is None for reducer in self.reducers)

    def wants_sync(self) -> bool:
        return all([reducer.wants_sync() for reducer in self.reducers])  # noqa: C419

    def owners(self, graph: Graph) -> dict[Tensor, int]:
        if not self.reducers:
            others = set(graph.owners).difference(self.parameters)
            if any(isinstance(leaf, nn.Parameter) for leaf in others):
                raise InputError(
                    "The losses reach trainable parameters that the optimizer does not hold, and "
                    "across ranks these would go unsynchronised. Put the model into "
                    "DistributedDataParallel, or wrap all your optimizers together: "
                    "CentralDescent([first, second])."
                )
        return graph.owners

    def backward(
        self, run: Pass, graph: Graph, corrections: Corrections, expected: np.ndarray | None
    ) -> None:
        assert expected is not None
        self.is_synced = self.wants_sync()
        if self.is_synced and self._serving:
            self._backward_with_reducers(run, graph, corrections, expected)
        else:
            super().backward(run, graph, corrections, expected)
        if self.is_synced:
            self._average_grads(expected & ~self._by_reducer)

    def hide_pass(self, scope: Temporary) -> None:
        for module in (reducer.module for reducer in self.reducers):
            for flag in ("require_backward_grad_sync", "require_forward_param_sync"):
                scope.undo_by(partial(setattr, module, flag, getattr(module, flag)))
                setattr(module, flag, False)

    def after_users_pass(self, was_synced: bool) -> None:
        self.is_synced = was_synced and self._managed.issuperset(self.parameters)
        if was_synced:
            self.sync()

    def average(
        self, gradients: Gradients, expected: np.ndarray | None, then: Callable[[Gradients], None]
    ) -> None:
        assert expected is not None
        self._averaging.start(gradients, expected, then)

    def wait(self) -> None:
        self._averaging.wait()

    def sync(self) -> None:
        if not self.is_synced:
            self.average_grads()
            self.is_synced = True

    def average_grads(self) -> None:
        has_grad = np.array([leaf.grad is not None for leaf in self.common], dtype=float)
        self._average_grads(self.sum_numbers(has_grad) > 0)

    def mean_of_replicas(self, tensor: Tensor) -> Tensor:
        return self.sum_of_ranks(tensor).div_(self.size)

    def _is_by_hand(self, leaf: Tensor) -> bool:
        # A reducer would send once more what is averaged already.
        return leaf in self._managed

    def _backward_with_reducers(
        self, run: Pass, graph: Graph, corrections: Corrections, expected: np.ndarray
    ) -> None:
        missing = [p for r in self._serving for p in r.parameters if p not in graph.owners]
        with Temporary() as scope:
            whole = padded(run, missing, scope)
            for reducer in self._serving:
                reducer.expect(whole.losses)
            super().backward(whole, graph, corrections, expected)
        for position in np.flatnonzero(~expected).tolist():
            self.common[position].grad = None

    def _average_grads(self, which: np.ndarray) -> None:
        if which.any():
            grads = [None if (g := leaf.grad) is None else as_real(g) for leaf in self.common]
            self._averaging.start(grads, which, self._overwrite_grads)
            self._averaging.wait()

    @torch.no_grad()
    def _overwrite_grads(self, means: Gradients) -> None:
        for leaf, mean in zip(self.common, means, strict=True):
            if mean is None:
                continue
            mean, old = in_kind_of(leaf, mean), leaf.grad
            dtype = getattr(leaf, "grad_dtype", None) or leaf.dtype
            if mean.is_sparse:
                leaf.grad = mean.to(dtype)
            elif old is None or old.is_sparse:
                leaf.grad = torch.empty_like(leaf, dtype=dtype).copy_(mean)
            else:
                old.copy_(mean)
