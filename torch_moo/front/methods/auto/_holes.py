"""Find where a front is sparse."""

import torch
from torch import Tensor

from torch_moo.front.archive import normalise

# A real break in the front never closes, so no one hole gets more than about this share of tries.
_LARGEST_SHARE = 0.1
_CANDIDATES_PER_HOLE = 8
_NEIGHBOURS = 200
# Neighbours are sought this many rows up and down, which keeps the time linear in the rows.
_WINDOW = 1024


def find_holes(values: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """``count`` pairs of rows with room between them. ``values`` is sorted by its first column."""
    if len(values) == 1:
        return values.new_zeros(count).long(), values.new_zeros(count).long()
    scaled = torch.from_numpy(normalise(values.numpy()))
    find = _on_curve if values.shape[1] == 2 else _on_surface
    return find(scaled, count, generator)


def _on_curve(scaled: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Neighbours, each pair as often as the distance between them deserves."""
    sizes = torch.linalg.vector_norm(scaled.diff(dim=0), dim=1)
    reach = sizes.clamp(max=_LARGEST_SHARE * sizes.sum()).cumsum(0)
    offset = torch.rand((), generator=generator, device="cpu")
    marks = (torch.arange(count, device="cpu") + offset) / count * reach[-1]
    left = torch.searchsorted(reach, marks).clamp(max=len(sizes) - 1)
    return left, left + 1


def _on_surface(scaled: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Among random pairs of neighbours, those whose midpoint is farthest from any row."""
    scaled = scaled.float()
    candidates = _CANDIDATES_PER_HOLE * count
    first = torch.randint(len(scaled), (candidates,), generator=generator, device="cpu").sort()[0]
    neighbours = min(_NEIGHBOURS, len(scaled) - 1)
    # Mostly near neighbours, but a wide hole is crossed only by a distant pair.
    exponents = torch.rand(candidates, 1, generator=generator, device="cpu")
    rank = (neighbours**exponents).round().long()
    pairs, room = [], []
    for rows, ranks in zip(first.split(256), rank.split(256), strict=True):
        start = max(int(rows[0]) - _WINDOW, 0)
        window = scaled[start : int(rows[-1]) + _WINDOW]
        nearest = torch.cdist(scaled[rows], window).topk(neighbours + 1, largest=False).indices
        pairs.append(start + nearest.gather(1, ranks)[:, 0])
        room.append(torch.cdist((scaled[rows] + scaled[pairs[-1]]) / 2, window).amin(1))
    widest = torch.cat(room).argsort(descending=True, stable=True)[:count]
    return first[widest], torch.cat(pairs)[widest]
