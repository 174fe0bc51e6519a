"""One call of ``backward`` or ``combine``: its losses on all ranks, and what it has measured."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo.gradients._backend import FAILED, ROWS, Agreement, Backend, Pass
from torch_moo.gradients._graph import Graph
from torch_moo.gradients._state import Layout, Sharing, State
from torch_moo.gradients._tensors import Gradients, least_precise, to_host, wide
from torch_moo.gradients.losses import Objectives, evaluate, has_gradient

Weights = Sequence[float]

ABSENT_ON_SOME_RANKS = (
    "An objective is absent on some ranks only, but its backward pass sends messages that would "
    "not pair up, as FSDP and SyncBatchNorm do. Where a rank lacks it, pass 0 * output.sum()."
)


class Options(NamedTuple):
    """The keyword arguments of ``backward``. With ``combines``, the caller runs the pass."""

    features: Sequence[Tensor] | None = None
    scaler: Any = None
    retain_graph: bool = False
    create_graph: bool = False
    combines: bool = False


class Call:
    """A loss is named by its index in ``names``. It is *present* if it has a gradient on any rank.

    All attributes but ``losses`` are the same on every rank.

    Attributes:
        state: That of its step, which the call changes.
        hooks: Undoes whatever the call has changed in tensors and modules.
        first: Whether it starts the sum in ``.grad``, and does not add to earlier calls.
        loaded: The entries that have been evaluated.
        counts: For each present loss that was loaded, how many ranks have it.
        constants: The loaded entries that have a value but no gradient.
        losses: This rank's part of the present losses.
        turn: In the modes that take turns, whose it is.
        tap: Is shown each loss's own gradients, as they are measured.
        factors: By loss, what those were multiplied by, besides the loss scale.
        active: A mask of the losses that the weighting is to weigh.
        gram: Shape (m, m), once it has measured.
        fresh: The losses that are new in ``gram``.
        is_current: Whether all the active rows of ``gram`` are from this step's batches.
        non_finite: The losses whose gradient was found not to be finite.
    """

    counts: dict[int, int]
    constants: list[int]
    state: State
    hooks: ExitStack
    sharing: Sharing
    first = is_current = True
    turn: Any = None
    tap: Callable[[int, Gradients], None] | None = None
    factors: Mapping[int, float] = {}
    active: tuple[bool, ...] = ()
    gram: np.ndarray | None = None
    fresh: Sequence[int] = ()
    non_finite: Sequence[int] = ()
    _scale: Tensor | None = None
    _offers: Any = None  # only across ranks

    def __init__(self, losses: Objectives, options: Options, backend: Backend, ranks: Agreement):
        self.objectives, self.names, self.options = losses, losses.names, options
        self.backend, self._ranks = backend, ranks
        self.loaded: set[int] = set()
        self.counts, self.constants = {}, []
        self.losses: dict[int, Tensor] = {}
        self._numbers = [math.nan] * len(self.names) + [1.0]  # the last is the loss scale
        self._unread: dict[int, Tensor] = {}
        if options.scaler is not None:  # Unlike get_scale, this reads nothing, and starts a scaler.
            self.set_scale(options.scaler.scale(torch.ones((), device=backend.device).float()))

    # The losses:

    def load(self, indices: Iterable[int]) -> list[int]:
        """Evaluates these entries, and returns the present ones. Across ranks it is a message."""
        indices = [index for index in indices if index not in self.loaded]
        if self.backend.size > 1:
            self._load_on_ranks(indices)
        else:
            self.constants += self._evaluate(indices)
            self.counts = dict.fromkeys(self.losses, 1)
        self.loaded.update(indices)
        return [index for index in indices if index in self.counts]

    def offered(self) -> list[list[int]]:
        """Returns the entries that are not ``None``, and those of them that are not callables."""
        if self.backend.size > 1 and self._offers is None:
            self.load([])
        return [np.flatnonzero(row).tolist() for row in self._offers or self._own_offers()]

    def activate(self, indices: Container[int]) -> None:
        self.active = tuple(map(indices.__contains__, range(len(self.names))))

    def refuse_create_graph(self, case: str, remedy: str) -> None:
        if self.options.create_graph:
            raise InputError(f"create_graph=True does not work {case}. {remedy}")

    # Numbers from the device. Each of these synchronizes, unless an earlier one brought its answer:

    @property
    def values(self) -> list[float]:
        """The loaded entries, averaged over the ranks, and NaN for the others."""
        if self._unread:
            self.read()
        return self._numbers[:-1]

    @property
    def scale(self) -> float:
        """The loss scale. Gradients carry it; weights and Gram matrices do not."""
        if -1 in self._unread:
            self.read()
        return self._numbers[-1]

    def set_scale(self, scale: Tensor) -> None:
        self._scale = self._unread[-1] = scale

    def read(self, *pieces: Tensor) -> np.ndarray:
        """Returns the ``pieces`` as one vector, in one transfer with the losses and the scale."""
        unread, self._unread = self._unread, {}
        numbers = to_host([*unread.values(), *pieces])
        for index, number in zip(unread, numbers[: len(unread)].tolist(), strict=True):
            self._numbers[index] = number
        return numbers[len(unread) :]

    def read_sum(self, tensor: Tensor) -> np.ndarray:
        """`read`, for the sum over the ranks that hold different parts of the parameters."""
        return self.read(self.backend.sum_of_ranks(tensor, self.backend.shard_groups))

    # Passes and their results:

    def weighted(self, weights: Mapping[int, float], last: bool, create: bool = False) -> Pass:
        """Returns this rank's part of a pass over a weighted sum. The ``last`` frees the graph.

        Each seed is ``weight + 0 * loss``, times the loss scale. So a loss that is not finite has
        no finite gradient, and a GradScaler skips the step.
        """
        size, keep = self.backend.size, self.options.retain_graph or self.options.create_graph
        # The mean over all ranks is then the mean over those that have the loss.
        own = {k: w * (size / self.counts[k]) for k, w in weights.items() if k in self.losses}
        roots, numbers = [self.losses[index] for index in own], list[Any](own.values())
        if own and (vector := self.objectives.vector) is not None and not self.options.combines:
            # From its parts, autograd would put the vector's seed together anew, entry by entry.
            seed = torch.from_numpy(np.bincount(list(own), numbers, len(vector)))
            roots, numbers = [vector], [seed.to(wide(vector.dtype)).to(vector.device)]
        if self._unread.keys().isdisjoint(own) and not (roots and roots[0].ndim):
            pairs = ((self.losses[k], w + 0 * self._numbers[k]) for k, w in own.items())
            seeds = [loss.new_full((), seed, dtype=wide(loss.dtype)) for loss, seed in pairs]
        else:  # Only the device knows the values.
            seeds = list(torch._foreach_mul([x.detach().to(wide(x.dtype)) for x in roots], 0))
            torch._foreach_add_(seeds, numbers)
        if self._scale is not None:
            seeds = [seed * self._scale.to(seed.device) for seed in seeds]
        return Pass(roots, seeds, keep or not last, create)

    @property
    def layout(self) -> Layout:
        """Which parameters are shared, as far as is known."""
        if self.state.reach.shape != (len(self.names), len(self.backend.parameters)):
            self.note_reach({})
        return self.sharing.layout(self.backend.parameters, self.state.reach)

    def note_reach(self, squares: Mapping[int, np.ndarray]) -> None:
        """Takes some losses' squared gradient norms in every parameter."""
        self.state.note_reach((len(self.names), len(self.backend.parameters)), squares)

    def note_gram(self, gram: np.ndarray, heads: Mapping[int, float]) -> None:
        """Takes a Gram matrix, and the squared norm on the heads of each loss that is new in it.

        A gradient so short that its square underflows counts as zero.
        """
        self.non_finite = [k for k in heads if not math.isfinite(gram[k, k] + heads[k])]
        if not self.non_finite:
            limits, state = torch.finfo(least_precise(self.backend.parameters)), self.state
            vanished = gram.diagonal() <= limits.tiny / limits.eps
            gram[vanished] = gram[:, vanished] = 0
            self.gram, self.fresh = gram, list(heads)
            state.norms = state.norms | {k: math.sqrt(gram[k, k]) for k in heads}
            state.head_norms = state.head_norms | {k: math.sqrt(heads[k]) for k in heads}

    def _evaluate(self, indices: list[int]) -> list[int]:
        """Returns the constants."""
        entries = self.objectives.entries
        for index in indices:
            # Kept, so that a callable runs once even if the call has to start again.
            value = entries[index] = evaluate(self.names[index], entries[index])
            if has_gradient(value):
                self.losses[index] = value
            if isinstance(value, Tensor) and not value.is_cpu:
                self._unread[index] = value
            elif value is not None:
                self._numbers[index] = float(value.item() if isinstance(value, Tensor) else value)
        return [k for k in indices if entries[k] is not None and k not in self.losses]

    def _own_offers(self) -> list[list[bool]]:
        given = [entry is not None for entry in self.objectives.entries]
        return [given, [x is not None and not callable(x) for x in self.objectives.entries]]

    def _load_on_ranks(self, indices: list[int]) -> None:
        backend, table = self.backend, np.zeros((ROWS, len(self.names)))
        try:
            table[:2], facts = self._own_offers(), (self.first, backend.wants_sync(), indices)
            constants = self._evaluate(indices)
        except Exception:
            self._ranks.send(backend, FAILED)
            raise
        for row, own in ((2, [k for k in indices if k in self.losses]), (4, constants)):
            table[row, own], table[row + 1, own] = 1, np.take(self.values, own)
        totals = self._ranks.exchange(backend, table, facts).tolist()
        *self._offers, present, losses, constant, others = totals
        for k in (k for k in indices if present[k] or constant[k]):
            self._numbers[k] = losses[k] / present[k] if present[k] else others[k] / constant[k]
        self.counts |= {k: int(present[k]) for k in indices if present[k]}
        self.constants += [k for k in indices if constant[k] and not present[k]]
        if backend.sharded and any(count < backend.size for count in self.counts.values()):
            raise InputError(ABSENT_ON_SOME_RANKS)
        is_idle = 0 < sum(self.counts.values()) < backend.size  # Some rank has no pass to make.
        if is_idle and backend.sum_numbers(Graph(self.losses.values()).has_collectives):
            raise InputError(ABSENT_ON_SOME_RANKS)
