"""A call's losses: evaluated when needed, read from the device at once, and their real pass."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients.algebra import Gradients, all_finite_on_cpu, joined, norms, to_host, wide
from torch_moo.gradients.backends import Backend, Report, Roster
from torch_moo.gradients.calls._sharing import Sharing
from torch_moo.gradients.losses import Objectives, evaluate, has_gradient
from torch_moo.gradients.passes import UNLINKED, Corrections, Graph, Pass, check_compiled


class Options(NamedTuple):
    """The keyword arguments of ``backward``. With ``combines``, the caller makes the pass."""

    features: Tensor | Sequence[Tensor] | None = None
    scaler: Any = None
    retain_graph: bool = False
    create_graph: bool = False
    combines: bool = False


class Call:
    """What a mode can learn here is the same on every rank.

    An objective is named by its index in ``names``, and a leaf by its position in ``leaves``. An
    objective is *present* if its entry has a gradient, on any rank.

    Attributes:
        first: Whether this call starts the sum in ``.grad``, and does not add to earlier calls.
        loaded: The entries that have been evaluated.
        counts: For each present objective that was loaded, how many ranks hold it.
        constants: The loaded entries that have a value but no gradient.
        losses: This rank's part of the present objectives.
        leaves: The optimizer's parameters, and then other leaf tensors that the losses lead to.
        inside: How many of them are the optimizer's.
        owners: For each leaf, the one objective that is linked to it, ``SEVERAL`` or ``UNLINKED``.
        linked: This rank's own owners, by leaf.
        has_collectives: Whether any rank's backward pass talks to the others.
        has_opaque: Whether any rank's graph has a node that may not survive a pass.
        tap: Is shown each objective's own gradient, by position, as it is measured.
    """

    has_collectives = has_opaque = False
    tap: Callable[[int, Mapping[int, Tensor]], None] | None = None
    _scale_on_device: Tensor | None = None
    _offered: np.ndarray | None = None  # only across ranks
    _has_grad: np.ndarray | None = None  # likewise

    def __init__(
        self,
        objectives: Objectives,
        backend: Backend,
        roster: Roster,
        sharing: Sharing,
        first: bool,
        options: Options,
    ) -> None:
        self.objectives, self.names = objectives, objectives.names
        self.backend, self.sharing, self._roster = backend, sharing, roster
        self.first, self.options = first, options
        self.loaded: set[int] = set()
        self.counts: dict[int, int] = {}
        self.constants: list[int] = []
        self.losses: dict[int, Tensor] = {}
        self.graph = Graph()
        self.leaves, self.inside = backend.common, len(backend.parameters)
        self.owners: list[int] = []
        self.linked: dict[Tensor, int] = {}
        self._values = [math.nan] * len(self.names)
        self._unread: dict[int, Tensor] = {}
        self._scale: float | None = 1.0 if options.scaler is None else None

    # The losses:

    def load(self, indices: Iterable[int]) -> list[int]:
        """Evaluate these objectives, and return the ones that are present. Load each only once.

        Across ranks this costs a message. A mode must call it before it changes anything.
        """
        indices = list(indices)
        if self.backend.size > 1:
            self._load_on_ranks(indices)
        else:
            self._evaluate(indices)
            self.counts, self.has_opaque = dict.fromkeys(self.losses, 1), bool(self.graph.opaque)
        self.loaded.update(indices)
        if self._scale is None and self._scale_on_device is None:
            device = next(iter(self.losses.values()), self.leaves[0]).device
            # Unlike get_scale, this reads nothing, and starts a new scaler.
            one = torch.ones((), dtype=torch.float32, device=device)
            self._scale_on_device = self.options.scaler.scale(one)
        return [index for index in indices if index in self.counts]

    def offered(self) -> tuple[list[int], list[int]]:
        """The entries that are not ``None``, and those of them that need no evaluation."""
        if self.backend.size > 1 and self._offered is None:
            self.load([])
        given, ready = self._own_offers() if self._offered is None else self._offered
        return np.flatnonzero(given).tolist(), np.flatnonzero(ready).tolist()

    def has_only_constants(self) -> bool:
        """Whether there are values, but it is certain that none has a gradient."""
        return bool(self.constants) and not self.counts and set(self.offered()[0]) <= self.loaded

    def present(self) -> tuple[bool, ...]:
        """For each objective, whether it was loaded and is present."""
        return tuple(map(self.counts.__contains__, range(len(self.names))))

    # Numbers from the device. Each of these reads, unless an earlier one has brought its answer:

    @property
    def values(self) -> list[float]:
        """The loaded entries as numbers, averaged over ranks, and NaN for the others."""
        if self._unread:
            self.read()
        return self._values

    @property
    def scale(self) -> float:
        """The loss scale. Gradients carry it; weights and Gram matrices do not."""
        if self._scale is None:
            self.read()
        return 1.0 if self._scale is None else self._scale

    def set_scale(self, seed: Tensor) -> None:
        """Take as the loss scale the seed of a pass that the user makes."""
        self._scale, self._scale_on_device = None, seed.detach()

    def read(self, *pieces: Tensor) -> np.ndarray:
        """Bring numbers to the host as one vector, in one transfer with the losses and scale."""
        extra = list(self._unread.values())
        if needs_scale := self._scale is None and self._scale_on_device is not None:
            extra.append(self._scale_on_device)  # type: ignore[arg-type]
        numbers = to_host([*pieces, *extra])
        asked = len(numbers) - len(extra)
        for index, value in zip(self._unread, numbers[asked:].tolist(), strict=False):
            self._values[index] = value
        self._unread = {}
        if needs_scale:
            self._scale = float(numbers[-1])
        return numbers[:asked]

    def broken_losses(self) -> list[int]:
        """The present objectives whose loss is not finite."""
        values = self.values
        return [index for index in self.counts if not math.isfinite(values[index])]

    def sizes(self, gradients: Gradients) -> np.ndarray:
        """For each, a number that is zero or non-finite exactly if the gradient is."""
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
        """Under ``no_sync()`` the ranks might disagree, so a later call has to tell."""
        grads = [g for parameter in self.backend.parameters if (g := parameter.grad) is not None]
        if not grads or not self.backend.is_synced:
            return True
        if not self.backend.sharded and (finite := all_finite_on_cpu(grads)) is not None:
            return finite
        return math.isfinite(self.grad_sizes().sum())

    # The two ways to fill .grad:

    def backward(self, weights: Mapping[int, float], corrections: Corrections) -> None:
        """A real pass of the weighted losses, which is the call's last."""
        run = self.weighted(weights, last=True, create_graph=self.options.create_graph)
        if run.retain_graph and self.graph.compiled:
            check_compiled(self.graph.compiled, is_users_choice=True)
        expected = self._has_grad
        if expected is not None:
            expected = expected | (np.array(self.owners[: len(expected)]) != UNLINKED)
        self.backend.backward(run, self.graph, corrections, expected)

    def deliver(self, gradients: Gradients) -> None:
        """Accumulate gradients that the ranks agree on. It takes them out of the list."""
        by_leaf = {self.leaves[k]: g for k, g in enumerate(gradients) if g is not None}
        gradients.clear()
        self.backend.deliver(by_leaf)

    def weighted(
        self, weights: Mapping[int, float], last: bool, create_graph: bool = False
    ) -> Pass:
        """This rank's part of a pass over a weighted sum. The ``last`` pass frees the graph."""
        keep = self.options.retain_graph or self.options.create_graph or not last
        own, vector = self.own_weights(weights), self.objectives.vector
        if vector is not None and vector.requires_grad and own:
            # From its parts, autograd would put the vector's seed together anew, entry by entry.
            seed = np.zeros(len(vector))
            seed[list(own)] = list(own.values())
            seeds = torch.from_numpy(seed).to(wide(vector.dtype)).to(vector.device)
            return Pass((vector,), (self._scaled(seeds),), keep, create_graph)
        losses = tuple([self.losses[index] for index in own])
        return Pass(losses, tuple(map(self._seed, losses, own.values())), keep, create_graph)

    def own_weights(self, weights: Mapping[int, float]) -> dict[int, float]:
        """Such that the mean over all ranks is the mean over those that have the objective."""
        size, counts = self.backend.size, self.counts
        return {k: w * (size / counts[k]) for k, w in weights.items() if k in self.losses}

    def whole(self, position: int, gradient: Tensor) -> Tensor:
        """Under FSDP, side passes give shards, while hooks in the user's pass see it all."""
        return gradient if self.options.combines else self.backend.whole(position, gradient)

    def refuse_create_graph(self, case: str, remedy: str) -> None:
        if self.options.create_graph:
            raise InputError(f"create_graph=True does not work {case}. {remedy}")

    def _seed(self, loss: Tensor, weight: float) -> Tensor:
        return self._scaled(torch.scalar_tensor(weight, dtype=wide(loss.dtype), device=loss.device))

    def _scaled(self, seed: Tensor) -> Tensor:
        scale = self._scale_on_device
        return seed if scale is None else seed * scale.to(seed.device).to(seed.dtype)

    def _evaluate(self, indices: list[int]) -> None:
        entries = self.objectives.entries
        for index in indices:
            # Kept, so that a callable runs once even if the call has to start again.
            value = entries[index] = evaluate(self.names[index], entries[index])
            if has_gradient(value):
                self.losses[index] = value
                if not self.options.combines:
                    self.graph.add(index, value)
            elif value is not None:
                self.constants.append(index)
            if isinstance(value, Tensor) and not value.is_cpu:
                self._unread[index] = value
            elif value is not None:
                self._values[index] = float(value.item() if isinstance(value, Tensor) else value)
        common = self.backend.common
        linked = self.linked = self.backend.owners(self.graph)
        self.owners = [linked.get(leaf, UNLINKED) for leaf in common]
        if len(linked) > len(common) - self.owners.count(UNLINKED):
            known = set(common)
            others = [leaf for leaf in linked if leaf not in known]
            self.leaves = common + others
            self.owners += [linked[leaf] for leaf in others]

    # Across ranks:

    def _own_offers(self) -> list[list[bool]]:
        entries = self.objectives.entries
        given = [entry is not None for entry in entries]
        return [given, [entry is not None and not callable(entry) for entry in entries]]

    def _load_on_ranks(self, indices: list[int]) -> None:
        backend, graph, known = self.backend, self.graph, len(self.constants)
        try:
            offers, syncs = self._own_offers(), backend.wants_sync()
            self._evaluate(indices)
        except Exception:
            self._roster.fail(backend)
            raise
        values, count = np.array(self.values), len(backend.common)
        table = np.zeros((4, len(self.names)))
        with_gradient = [index for index in indices if index in self.losses]
        for row, own in enumerate([with_gradient, self.constants[known:]]):
            table[row, own], table[row + 2, own] = 1, values[own]
        report = Report(
            facts=(self.first, syncs, indices),
            graph=(graph.collectives, sorted(set(self.owners[count:]))),
            collectives=graph.collectives + backend.sharded,
            opaque=len(graph.opaque),
            objectives=np.vstack([offers, table]),
            owners=np.array(self.owners[:count]),
            has_grad=np.array([leaf.grad is not None for leaf in backend.common]),
        )
        totals = self._roster.exchange(backend, report)
        self.has_collectives, self.has_opaque = bool(totals.collectives), bool(totals.opaque)
        self._offered, self._has_grad = totals.objectives[:2], totals.has_grad
        self.owners[:count] = totals.owners.tolist()
        del self.constants[known:]
        self._take_totals(indices, *totals.objectives[2:])

    def _take_totals(
        self,
        indices: list[int],
        present: np.ndarray,
        constant: np.ndarray,
        losses: np.ndarray,
        constants: np.ndarray,
    ) -> None:
        for index in indices:
            if present[index]:
                self.counts[index] = int(present[index])
                self._values[index] = float(losses[index] / present[index])
            elif constant[index]:
                self.constants.append(index)
                self._values[index] = float(constants[index] / constant[index])
        if self.backend.sharded and any(n < self.backend.size for n in self.counts.values()):
            raise InputError(
                "An objective is absent on some ranks only. Under FSDP all ranks must make the "
                "same passes. Give every rank some rows of each task, or pass a zero that keeps "
                "the graph, such as 0 * output.sum()."
            )
