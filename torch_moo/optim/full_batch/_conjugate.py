"""Nonlinear conjugate gradients on several objectives."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_moo._devices import as_float64
from torch_moo._errors import InputError, check_choice
from torch_moo.optim.full_batch._common_descent import CommonDescent, Directions, Gradients
from torch_moo.optim.full_batch._conjugate_rules import RULES, Previous
from torch_moo.optim.full_batch._hull import products, shortest

# Several rules meet the sufficient-decrease inequality with equality, so rounding needs some room.
_SLACK = 1e-4


class ConjugateGradient(CommonDescent):
    """Conjugate gradients whose every direction lowers every objective.

    With δ the steepest direction, each direction d is checked for sufficient decrease,
    ``max_i g_i·d <= -|δ|²``. If it fails that, or no step is found along it, δ takes its place and
    ``last.restarts`` counts one more. The step s then meets one of two conditions:

    - strict: ``f_i(x + s) - f_i(x) <= -a |s|²`` for every i, so no objective ever rises;
    - weak: ``max_i f_i(x + s) - max_i f_i(x) <= -a |s|²``, so only the largest must fall.

    The method is from Berkemeier and Sonntag, "Nonlinear conjugate gradient methods with
    guaranteed descent for multi-objective optimization".

    Args:
        params: The parameters, or groups of them.
        rule: ``"prp_cone"``, ``"prp_plane"``, ``"prp_three_term"``, ``"fr_restart"`` or
            ``"fr_maximin"``.
        armijo: ``"strict"`` or ``"weak"``.
        cone: Shape (k, m): a matrix W whose rows generate the dual of the ordering cone. The k
            entries of ``W @ losses`` then take the place of the losses everywhere above.
        tolerance: Report convergence once ``last.criticality``, the norm of the steepest
            direction, is at most this. By default, continue until rounding hides any decrease.
        sufficient_decrease: The constant a is this times the first step's criticality, or times 1
            if that is less, so that losses in small units are not held to short steps.
        max_trials: The most points that one line search may try.
        buffers: Tensors to restore after each trial of the line search, and after a failed step.
            The buffers of any module that is called are restored after a trial in any case.
        process_group: The ranks to average values and gradients over. ``"auto"`` is those of the
            model's ``DistributedDataParallel``, if it has one. ``None`` is this process alone.

    Example:
        >>> import torch
        >>> from torch_moo import ConjugateGradient
        >>> x = torch.full((20,), 3.0, dtype=torch.float64, requires_grad=True)
        >>> stiffness = torch.logspace(0, 3, 20)
        >>> def losses():
        ...     return {"near_0": (stiffness * x**2).sum(), "near_1": ((x - 1) ** 2).sum()}
        >>> opt = ConjugateGradient([x], tolerance=1e-4)
        >>> while not opt.step(losses).done:
        ...     pass
        >>> opt.last.converged
        True
    """

    _method = "ConjugateGradient"

    def __init__(
        self,
        params: ParamsT,
        *,
        rule: str = "prp_cone",
        armijo: str = "strict",
        cone: Tensor | np.ndarray | Sequence[Sequence[float]] | None = None,
        tolerance: float | None = None,
        sufficient_decrease: float = 1e-8,
        max_trials: int = 30,
        buffers: Iterable[Tensor] = (),
        process_group: Any = "auto",
    ) -> None:
        check_choice("rule", rule, RULES)
        check_choice("armijo", armijo, ("strict", "weak"))
        cone = None if cone is None else _checked_cone(cone)
        options: dict[str, Any] = {"rule": rule, "armijo": armijo, "cone": cone}
        search = tolerance, sufficient_decrease, max_trials
        super().__init__(params, *search, buffers, process_group, **options)

    def _cone(self, objectives: int) -> np.ndarray | None:
        rows = self.param_groups[0]["cone"]
        if rows is not None and len(rows[0]) != objectives:
            raise InputError(
                f"cone has {len(rows[0])} columns, but there are {objectives} objectives. "
                "It needs one column for each."
            )
        return None if rows is None else np.array(rows)

    def _directions(self, here: Gradients, memory: dict[str, Any]) -> Directions:
        steepest = here.steepest
        if "direction" in memory and (steepest.slopes < 0).all():
            previous = Previous(*(memory.pop(name) for name in Previous._fields))
            direction = RULES[self.param_groups[0]["rule"]](here, previous)
            bound = -(1 - _SLACK) * steepest.norm**2
            if direction is not None and products(here.jacobian, direction).max() <= bound:
                yield direction, steepest.weights
            self._state["counts"]["restarts"] += 1
        yield steepest.direction, steepest.weights

    def _condition(self, losses: np.ndarray, memory: dict[str, Any]) -> dict[str, Any]:
        options = self.param_groups[0]
        weak = options["armijo"] == "weak"
        return {
            "ceilings": np.full_like(losses, losses.max()) if weak else losses,
            "quadratic": options["sufficient_decrease"] * min(1.0, memory["first_criticality"]),
        }

    def _remember(self, here: Gradients, direction: Tensor, memory: dict[str, Any]) -> None:
        memory.update(Previous(here.jacobian, here.steepest.direction, direction)._asdict())


def _checked_cone(cone: Tensor | np.ndarray | Sequence[Sequence[float]]) -> list[list[float]]:
    try:
        rows = as_float64(cone)
    except (TypeError, ValueError) as error:
        raise InputError(f"cone must be a matrix of numbers, but is {cone!r}.") from error
    if rows.ndim != 2 or rows.numel() == 0 or not rows.isfinite().all():
        raise InputError(
            "cone must be a matrix of finite numbers with one column per objective, "
            f"but is {rows.tolist()}."
        )
    if shortest(rows, products(rows, rows.T), normalise=True).norm < 1e-7:
        raise InputError(
            "Some non-negative combination of the rows of cone is zero, so they cannot all fall "
            "and every point would be critical. Remove zero rows and rows that oppose the others."
        )
    return rows.tolist()
