"""What the engine remembers from step to step, and which parameters that shows to be shared."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

Shared = Literal["auto", "all"] | Iterable[Tensor]


@dataclass
class State:
    """A step works on a shallow copy, which is kept only if the step ends well.

    So a field is replaced, and never changed in place. A loss's key is its index in ``names``.

    Attributes:
        names: Those of the losses, once there is something to remember about each.
        reach: Shape (losses, parameters): where a loss's gradient has been found not to be zero. A
            link in the graph would not do: ``torch.compile`` links every loss to every head.
        norms: Each gradient's norm on the shared parameters, as last measured.
        head_norms: The same on the other parameters.
        zeros: The losses that were zero then, and had no gradient.
        sketches: Those of a round, while it lacks some losses: each with its gradient's squared
            norm in every parameter. So losses that come in different steps still get a cosine.
        mask: The parameters that they cover.
        waiting: The part of the round that the weighting has not been told of yet.
        steps: All so far.
        skipped: Those that only measured, and were not taken.
        calls: In the latest step.
        clipping: The norm of ``.grad`` before and after the user last scaled it down.
    """

    names: tuple[str, ...] | None = None
    reach: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=bool))
    norms: dict[int, float] = field(default_factory=dict)
    head_norms: dict[int, float] = field(default_factory=dict)
    zeros: Sequence[int] = ()
    sketches: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    mask: Sequence[bool] = ()
    waiting: Sequence[int] = ()
    steps: int = 0
    skipped: int = 0
    calls: int = 1
    clipping: tuple[float, float] = (0.0, 0.0)

    def note_reach(self, shape: tuple[int, int], squares: Mapping[int, np.ndarray]) -> None:
        """Makes room for new losses, and takes squared gradient norms in every parameter."""
        old, reach = self.reach[: shape[0], : shape[1]], np.zeros(shape, dtype=bool)
        reach[: len(old), : old.shape[1]] = old
        reach[list(squares)] |= np.reshape(list(squares.values()), (-1, shape[1])) != 0
        self.reach = self.reach if np.array_equal(reach, self.reach) else reach


class Layout(NamedTuple):
    """Each mask has an entry for every parameter.

    Attributes:
        allowed: Those that the ``shared`` option allows to be shared.
        shared: Those that are. While only one loss is known, so is its head.
        not_heads: Those, and the allowed ones that no loss has reached yet.
        heads: The positions of all others, by the losses that reach them.
    """

    allowed: np.ndarray
    shared: np.ndarray
    not_heads: np.ndarray
    heads: dict[tuple[int, ...], list[int]]


class Sharing:
    """Applies the ``shared`` option: ``"auto"``, ``"all"`` or a list of parameters."""

    def __init__(self, option: str | list[Tensor]) -> None:
        self.option, self._reach = option, np.zeros(0)

    def layout(self, parameters: list[Tensor], reach: np.ndarray) -> Layout:
        """``reach`` is that of a `State`."""
        if reach is not self._reach:
            named = set(parameters if isinstance(self.option, str) else self.option)
            allowed = np.array([parameter in named for parameter in parameters])
            several = self.option == "auto" and reach.any(1).sum() > 1
            shared, heads = allowed & (reach.sum(0) > several), defaultdict(list)
            not_heads = shared | (allowed & ~reach.any(0))
            for position in np.flatnonzero(~not_heads).tolist():
                heads[tuple(np.flatnonzero(reach[:, position]).tolist())].append(position)
            self._reach, self._layout = reach, Layout(allowed, shared, not_heads, heads)
        return self._layout
