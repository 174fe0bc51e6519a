"""Multi-gradient steps that respect bounds and are kept only if they help."""

import torch
from torch import Tensor

from torch_moo.front.population import Evaluator, shortest_combination

_ACTIVE_SET_PASSES = 3
_GROW, _SHRINK = 2.0, 0.25


def descend(
    evaluator: Evaluator, points: Tensor, radius: Tensor, wanted: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Move each point downhill in all its ``wanted`` objectives, a boolean mask (P, m).

    ``radius`` (P,) is the first step's length, in units of the region's width. It grows after a
    step that improves every wanted objective on all rows, and shrinks after one that is undone.

    Returns:
        The points and their values.
    """
    values = evaluator.values(points).nan_to_num(torch.inf, torch.inf, torch.inf)
    mask = wanted.to(points.device)
    for _ in range(steps):

        def rule(jacobian: Tensor, rows: slice, present: list[int], at: Tensor = points) -> Tensor:
            scaled = jacobian * evaluator.width * mask[rows][:, present, None]
            return central_direction(scaled, at[rows], evaluator.problem.bounds)

        direction = evaluator.directions(points, rule)
        trial = evaluator.project(points - radius[:, None] * evaluator.width * direction)
        trial_values = evaluator.values(trial)
        # Ties count as progress, so that a point can cross a plateau.
        better = ((trial_values <= values) | ~wanted).all(1) & trial_values.isfinite().all(1)
        values = torch.where(better[:, None], trial_values, values)
        better = better.to(points.device)
        points = torch.where(better[:, None], trial, points)
        radius = radius * torch.where(better, _GROW, _SHRINK)
    return points, values


def central_direction(jacobian: Tensor, points: Tensor, bounds: Tensor | None) -> Tensor:
    """Unit vectors d (P, n) such that -d descends on every objective and stays within bounds.

    A variable on a bound that the step would cross is fixed, and the rest are solved for again.
    Merely projecting the step would lose the descent that was counted on from that variable.
    """
    if bounds is None:
        return _central(jacobian)
    at_low, at_high = points <= bounds[0], points >= bounds[1]
    # Start with the variables that no objective wants to bring back inside.
    fixed = (at_low & (jacobian.amin(1) >= 0)) | (at_high & (jacobian.amax(1) <= 0))
    for _ in range(_ACTIVE_SET_PASSES):
        direction = _central(jacobian * ~fixed[:, None])
        crossing = (at_low & (direction > 0)) | (at_high & (direction < 0))
        if not crossing.any():
            break
        fixed |= crossing
    return direction * ~fixed


def _central(jacobian: Tensor) -> Tensor:
    units = _unit(jacobian)
    # A zero gradient would make the minimum-norm point 0, so another objective's replaces it.
    size = units.abs().amax(2, keepdim=True)
    stand_in = units.take_along_dim(size.argmax(1, keepdim=True), dim=1)
    units = torch.where(size > 0, units, stand_in)
    return _unit(shortest_combination(units))


def _unit(vectors: Tensor) -> Tensor:
    tiny = torch.finfo(vectors.dtype).tiny
    # Dividing by the largest entry first keeps the squares from underflowing.
    vectors = vectors / vectors.abs().amax(-1, keepdim=True).clamp(min=tiny)
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).clamp(min=tiny)
