"""Steepest descent on several objectives."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_moo._errors import check_choice
from torch_moo.optim.full_batch._common_descent import CommonDescent, Directions, Gradients
from torch_moo.optim.full_batch._hull import shortest


class SteepestDescent(CommonDescent):
    """Steepest descent with a line search that lowers every objective.

    The direction d is the negative of the shortest convex combination of the gradients g_i, or of
    the unit gradients. The step σd meets Armijo's condition on every objective:
    ``f_i(x + σd) - f_i(x) <= β σ g_i·d``. So no objective ever rises.

    The method is from Fliege and Svaiter, "Steepest descent methods for multicriteria
    optimization", and the central direction from Oliveira and Takahashi, "An incremental descent
    method for multi-objective optimization".

    Args:
        params: The parameters, or groups of them.
        direction: ``"min_norm"``, or ``"central"``, which is invariant to the losses' scales.
        tolerance: Report convergence once ``last.criticality``, the norm of the steepest
            direction, is at most this. By default, continue until rounding hides any decrease.
        sufficient_decrease: β above.
        max_trials: The most points that one line search may try.
        buffers: Tensors to restore after each trial of the line search, and after a failed step.
            The buffers of any module that is called are restored after a trial in any case.
        process_group: The ranks to average values and gradients over. ``"auto"`` is those of the
            model's ``DistributedDataParallel``, if it has one. ``None`` is this process alone.

    Example:
        >>> import torch
        >>> from torch_moo import SteepestDescent
        >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
        >>> def losses():
        ...     return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2]
        >>> opt = SteepestDescent([x])
        >>> while not opt.step(losses).done:
        ...     pass
        >>> opt.last.converged, [round(loss, 4) for loss in opt.last.losses.tolist()]
        (True, [0.25, 0.25])
    """

    _method = "SteepestDescent"

    def __init__(
        self,
        params: ParamsT,
        *,
        direction: str = "min_norm",
        tolerance: float | None = None,
        sufficient_decrease: float = 1e-4,
        max_trials: int = 30,
        buffers: Iterable[Tensor] = (),
        process_group: Any = "auto",
    ) -> None:
        check_choice("direction", direction, ("min_norm", "central"))
        search = tolerance, sufficient_decrease, max_trials
        super().__init__(params, *search, buffers, process_group, direction=direction)

    def _directions(self, here: Gradients, memory: dict[str, Any]) -> Directions:
        chosen = here.steepest
        if self.param_groups[0]["direction"] == "central":
            chosen = shortest(here.jacobian, here.gram, normalise=True)
        yield chosen.direction, chosen.weights
