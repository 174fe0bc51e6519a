"""The back end for one process. The others extend it, so this is also their interface."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from torch_moo.gradients.algebra import Gradients, in_kind_of
from torch_moo.gradients.passes import (
    Corrections,
    Graph,
    Pass,
    Temporary,
    accumulate_by_hand,
    carrier,
    our_hook,
    real_pass,
    side_pass,
)


class Backend:
    """Makes backward passes, and puts gradients into ``.grad``.

    Args:
        parameters: The optimizer's trainable parameters.
        hidden: Parameters whose gradient a ``DistributedDataParallel`` must not see.

    Attributes:
        size: The number of ranks.
        common: The leaves whose gradients are averaged over the ranks. ``parameters`` come first.
        is_synced: Whether ``.grad`` is the same on every rank. It is not under ``no_sync()``.
    """

    size = 1
    sharded = False
    is_synced = True

    def __init__(self, parameters: list[Tensor], hidden: Sequence[Tensor] = ()) -> None:
        self.parameters = self.common = parameters
        self._hidden = set(hidden)

    def is_outdated(self) -> bool:
        """Whether a module that this back end relies on has gone."""
        return False

    def wants_sync(self) -> bool:
        """Whether the coming pass is outside ``no_sync()``."""
        return True

    def owners(self, graph: Graph) -> dict[Tensor, int]:
        """`Graph.owners`, by the tensors that end up with the ``.grad``."""
        return graph.owners

    def in_graph(self, parameter: Tensor) -> Tensor:
        """The leaf that stands for a parameter in the graph."""
        return parameter

    def watch(self, scope: Temporary, see: Callable[[int, Tensor | None], Tensor | None]) -> None:
        """Hook ``see`` on every parameter. It gets the position, and a pass's own gradient."""
        for position, parameter in enumerate(self.parameters):
            if (leaf := self.in_graph(parameter)).requires_grad:
                scope.hook(leaf, our_hook(partial(see, position)))

    def check_passes(self) -> None:
        """Raise if we cannot make passes of our own at this moment."""

    def after_users_pass(self, was_synced: bool) -> None:
        """The user has made a real pass. Average what no module has."""

    def hide_pass(self, scope: Temporary) -> None:
        """Keep a forward and backward pass of ours from any module that averages gradients."""

    def gradients(self, run: Pass, graph: Graph, leaves: list[Tensor]) -> Sequence[Tensor | None]:
        """A side pass to some of the graph's leaves, whose hooks stay silent."""
        with Temporary() as scope:
            scope.mute(leaves)
            return side_pass(run, leaves)

    def backward(
        self, run: Pass, graph: Graph, corrections: Corrections, expected: np.ndarray | None
    ) -> None:
        """A real pass. Across ranks, ``expected`` tells which of `common` get a ``.grad``."""
        if self._hidden:
            self._backward_by_hand(run, graph, corrections)
        else:
            corrections.around(lambda: real_pass(run), unobserved=self.size == 1)

    def deliver(self, gradients: dict[Tensor, Tensor]) -> None:
        """Accumulate gradients that are averaged already. It takes them out of the dictionary."""
        for leaf in list(gradients):
            if leaf.is_complex():
                gradients[leaf] = in_kind_of(leaf, gradients[leaf])
            if self._is_by_hand(leaf):
                self._accumulate(leaf, gradients.pop(leaf))
        if gradients:
            real_pass(Pass((), ()).including(carrier(gradients)))

    def average(
        self, gradients: Gradients, expected: np.ndarray | None, then: Callable[[Gradients], None]
    ) -> None:
        """Start to average the entries for `common`. ``then`` gets the result by `wait`."""
        then(gradients)

    def wait(self) -> None:
        """Finish every `average`."""

    def sync(self) -> None:
        """Average ``.grad``, if the last pass did not."""

    def average_grads(self) -> None:
        """Average ``.grad``. A parameter that no rank has reached keeps ``None``."""

    def local(self, tensor: Tensor) -> Tensor:
        """The part of a parameter or of its ``.grad`` that this process holds."""
        return tensor

    def whole(self, position: int, part: Tensor) -> Tensor:
        """Undo `local`, for a gradient of the parameter at ``position``."""
        return part

    def mean_of_replicas(self, tensor: Tensor) -> Tensor:
        """Average something that is linear in the gradients of a side pass."""
        return tensor

    def sum_of_shards(self, tensor: Tensor) -> Tensor:
        """Sum over the ranks that hold different parts of the parameters."""
        return tensor

    def sum_of_ranks(self, tensor: Tensor) -> Tensor:
        """Sum over all ranks, each of which has its own rows of the batch."""
        return tensor

    def sum_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """`sum_of_ranks` for numbers on the host."""
        return numbers

    def gather(self, item: object) -> list:
        """Every rank's ``item``, in order of rank."""
        return [item]

    def first_rank(self, weights: np.ndarray) -> np.ndarray:
        """The first rank's weights, in case the rule is random."""
        return weights

    def _is_by_hand(self, leaf: Tensor) -> bool:
        return leaf in self._hidden if self._hidden else False

    def _accumulate(self, leaf: Tensor, gradient: Tensor) -> None:
        accumulate_by_hand(leaf, gradient)

    def _backward_by_hand(self, run: Pass, graph: Graph, corrections: Corrections) -> None:
        leaves = [*self.owners(graph), *graph.abandoned]
        pairs = zip(leaves, self.gradients(run, graph, leaves), strict=True)
        self.deliver({leaf: corrections.applied(leaf, g) for leaf, g in pairs if g is not None})
