"""A user's data, as a stream of minibatches or as tensors in memory."""

import abc
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_moo._errors import InputError, check_whole
from torch_moo._trees import tree_leaves, tree_map
from torch_moo.problems._problem import Draws
from torch_moo.problems._seeded import reseed, seed_from, seeded

_UNBATCHED_ROWS = 64
_MAX_LOADED_BYTES = 4 * 2**30


class Source(abc.ABC):
    """One set of data, as the user gave it."""

    def __init__(self, data: Any, batch_size: int | None) -> None:
        self.data = data
        self.batch_size = None if batch_size is None else check_whole("batch_size", batch_size)

    @abc.abstractmethod
    def length(self, ranks: int = 1) -> int | None:
        """The minibatches in one epoch of each of ``ranks`` processes, if that is known."""

    @abc.abstractmethod
    def epoch(self, seed: int, epoch: int, rank: int = 0, ranks: int = 1) -> Iterator[Any]:
        """One epoch of training batches for process ``rank``."""

    @abc.abstractmethod
    def in_order(self) -> Iterator[Any]:
        """Batches that hold each row once."""

    def in_memory(self, device: torch.device) -> "TensorSource":
        """One pass through the data, joined, on ``device``."""
        is_loader = isinstance(self.data, DataLoader)
        loader = LoaderSource(self.data if is_loader else DataLoader(self.data, 1024), None)
        batches, size = [], 0
        # Shuffling and augmentation draw from the global generator.
        with seeded(0), torch.device("cpu"):
            for batch in loader.data:
                batches.append(TensorSource(batch, None))
                size += sum(getattr(leaf, "nbytes", 0) for leaf in tree_leaves(batch))
                if size * max(((loader.length() or 0) - 1) / len(batches), 1) > _MAX_LOADED_BYTES:
                    raise InputError(
                        f"The data is held in memory, and is over {_MAX_LOADED_BYTES / 2**30:g} "
                        "GB. Use method='adapters', which streams it, or pass a subset or tensors "
                        "(which may be memory-mapped)."
                    )
        if not batches:
            raise InputError("The data has no rows.")
        joined = to_device(tree_map(_join, *(batch.data for batch in batches)), device)
        return TensorSource(joined, self.batch_size or (batches[0].count if is_loader else None))


class IndexedSource(Source):
    """Rows that can be fetched by number, so that we shuffle them and share them among ranks."""

    count: int
    _shuffled: tuple[tuple[int, int], np.ndarray] | None = None

    @abc.abstractmethod
    def take(self, index: np.ndarray) -> Any:
        """The batch of these rows."""

    @property
    def rows_per_batch(self) -> int:
        return min(int(self.batch_size or self.count), self.count)

    def length(self, ranks: int = 1) -> int:
        return math.ceil(self.count / (self.rows_per_batch * ranks))

    def epoch(self, seed: int, epoch: int, rank: int = 0, ranks: int = 1) -> Iterator[Any]:
        size = min(self.rows_per_batch * ranks, max(self.count, ranks))
        # The last batch is padded from the first, since a short one can break BatchNorm.
        for index in np.resize(self._order(seed, epoch), (self.length(ranks), size)):
            yield self.take(index[rank::ranks])

    def in_order(self) -> Iterator[Any]:
        for start in range(0, self.count, self.rows_per_batch):
            yield self.take(np.arange(start, min(start + self.rows_per_batch, self.count)))

    def _order(self, seed: int, epoch: int) -> np.ndarray:
        if self._shuffled is None or self._shuffled[0] != (seed, epoch):
            order = np.random.default_rng([seed, epoch]).permutation(self.count)
            self._shuffled = (seed, epoch), order
        return self._shuffled[1]


class TensorSource(IndexedSource):
    """Nested tensors whose first dimension counts the same rows. ``None`` counts as one row."""

    def __init__(self, data: Any, batch_size: int | None) -> None:
        data = data.tensors if type(data) is TensorDataset else data
        super().__init__(tree_map(_as_rows, data), batch_size)
        counts = {len(leaf) for leaf in tree_leaves(self.data) if leaf is not None}
        if len(counts) > 1:
            raise InputError(
                f"The tensors in data must have the same number of rows, but have {sorted(counts)}"
                ". To give each objective its own data, pass losses and data as dictionaries with "
                "the same keys."
            )
        self.count = 1 if data is None else max(counts, default=0)
        if not self.count:
            raise InputError("The data has no rows.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Formats 1 to 3 may have the tensors as ``all``."""
        self.__init__(state.get("data", state.get("all")), state["batch_size"])  # type: ignore[misc]

    def take(self, index: np.ndarray) -> Any:
        rows = torch.from_numpy(index)
        return tree_map(
            lambda t: t if t is None else t.index_select(0, rows.to(t.device)), self.data
        )

    def in_memory(self, device: torch.device) -> "TensorSource":
        return TensorSource(to_device(self.data, device), self.batch_size)

    def draw(self, generator: Draws) -> Any:
        """The next rows of an endless run of shuffled epochs.

        Within an epoch the errors of the minibatches cancel, which independent draws' do not.
        """
        size, seed = int(self.rows_per_batch * generator.growth), generator.initial_seed()
        if size >= self.count:
            return self.data
        epoch, start = divmod(generator.turn * size, self.count)
        index = self._order(seed, epoch)[start : start + size]
        if lacking := size - len(index):
            index = np.concatenate([index, self._order(seed, epoch + 1)[:lacking]])
        return self.take(index)


class DatasetSource(IndexedSource):
    def __init__(self, data: Any, batch_size: int | None) -> None:
        super().__init__(data, batch_size)
        self.count = len(data)
        if not self.count:
            raise InputError("The data has no rows.")

    def take(self, index: np.ndarray) -> Any:
        rows = index.tolist()
        if fetch := getattr(self.data, "__getitems__", None):
            return default_collate(fetch(rows))
        return default_collate([self.data[row] for row in rows])


class LoaderSource(Source):
    """Batches that the user's loader shuffles, augments and shares among ranks."""

    @property
    def _loader(self) -> Iterable[Any]:
        if isinstance(self.data, IterableDataset):
            return DataLoader(self.data, self.batch_size or _UNBATCHED_ROWS)
        return self.data

    def length(self, ranks: int = 1) -> int | None:
        try:
            return len(self._loader)  # type: ignore[arg-type]
        except TypeError:
            return None

    def epoch(self, seed: int, epoch: int, rank: int = 0, ranks: int = 1) -> Iterator[Any]:
        for part in self._parts():
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)
        return self._batches(seed, epoch)

    def in_order(self) -> Iterator[Any]:
        return self._batches()

    def _parts(self) -> list[Any]:
        """The loader, its data set and its samplers."""
        parts = [self.data]
        for name in ("dataset", "batch_sampler", "sampler", "sampler"):
            parts += [getattr(part, name) for part in parts if hasattr(part, name)]
        return list({id(part): part for part in parts}.values())

    def _batches(self, *key: int) -> Iterator[Any]:
        """A loader's own generators are seeded for the epoch, so that it can be replayed."""
        found = (getattr(part, "generator", None) for part in self._parts())
        states = {g: g.get_state() for g in found if isinstance(g, torch.Generator)}
        try:
            for generator in states:
                generator.manual_seed(seed_from(generator.initial_seed(), *key))
            yield from self._loader
        finally:
            for generator, state in states.items():
                generator.set_state(state)


def source_of(data: Any, batch_size: int | None) -> Source:
    if isinstance(data, Iterator) and not isinstance(data, Dataset):
        raise InputError(
            "data is an iterator, which can be read only once. Pass the DataLoader itself."
        )
    if isinstance(data, DataLoader | IterableDataset):
        return LoaderSource(data, batch_size)
    if isinstance(data, Dataset) and type(data) is not TensorDataset:
        return DatasetSource(data, batch_size)
    return TensorSource(data, batch_size)


def count_rows(sources: Iterable[IndexedSource], sampled: bool) -> int:
    """The rows in one minibatch of each source, or in all of them."""
    return sum(source.rows_per_batch if sampled else source.count for source in sources)


def stream_of(
    source: Source, key: object, rank: int, ranks: int, device: torch.device, position: list[int]
) -> Generator[Any, None, None]:
    """The endless run of a source's epochs, which can be resumed anywhere.

    ``position`` is an epoch and the batches taken since its start. It is kept up to date.

    The global generators are seeded anew for each batch. So a batch, and whatever is drawn until
    the next, depends only on its position. Use it within :func:`random_state_kept`.
    """
    first, skipped = position
    for epoch in itertools.count(first):
        reseed(device, key, rank, epoch, taken := 0)
        for taken, batch in enumerate(on_host(source.epoch(seed_from(key), epoch, rank, ranks)), 1):
            skipped -= 1
            if skipped < 0:
                position[:] = epoch, taken
                yield batch
            reseed(device, key, rank, epoch, taken)
        if not taken:
            raise InputError(
                f"The loader gave no batches in epoch {epoch}. Check that it can be read "
                "again and again, and that drop_last leaves it some rows."
            )


def on_host(batches: Iterator[Any]) -> Iterator[Any]:
    """Fetch with the CPU as the default device, since torch's samplers fail under any other."""
    if torch.get_default_device().type == "cpu":
        yield from batches
        return
    while True:
        with torch.device("cpu"):
            fetched = list(itertools.islice(batches, 1))
        if not fetched:
            return
        yield fetched[0]


def to_device(batch: Any, device: torch.device) -> Any:
    """Move the tensors in a batch of any form, and leave the rest, such as text, as it is."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
            return torch.tensor(leaf.copy(), device=device)
        return leaf.to(device) if hasattr(leaf, "to") else leaf

    return tree_map(move, batch, is_leaf=lambda node: hasattr(node, "to"))


def rows_in(batch: Any) -> int:
    """The length of the batch's last tensor, which is usually the labels. 1 if it has none."""
    lengths = [len(leaf) for leaf in tree_leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim]
    return next(filter(None, reversed(lengths)), 1)


def _as_rows(leaf: Any) -> Tensor | None:
    if isinstance(leaf, Tensor | np.ndarray) and leaf.ndim:
        return leaf.detach() if isinstance(leaf, Tensor) else torch.from_numpy(leaf.copy())
    if leaf is not None:
        raise InputError(
            "data must be a DataLoader, a Dataset, or a tuple or dictionary of tensors with one "
            f"row per example, but it holds a {type(leaf).__name__} that is none of these."
        )
    return None


def _join(*parts: Any) -> Tensor | None:
    shapes = {tuple(part.shape[1:]) for part in parts if part is not None}
    if len(shapes) > 1:
        raise InputError(
            f"The loader's rows differ in shape ({min(shapes)} and {max(shapes)}). "
            "Pad every batch to the same length."
        )
    return torch.cat(parts) if shapes else None
