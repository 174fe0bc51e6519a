"""The step sizes and the averaged iterate of the convergence theorems."""

from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.swa_utils import AveragedModel

from torch_moo._errors import check_choice, check_whole


class _PowerLR(LRScheduler):
    _power: float

    def __init__(self, optimizer: Optimizer, *, every: int = 1, last_epoch: int = -1) -> None:
        self.every = check_whole("every", every)
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[Any]:
        return [base / (self.last_epoch // self.every + 1) ** self._power for base in self.base_lrs]


class InverseTimeLR(_PowerLR):
    """Decays the learning rate as ``lr / t`` for t = 1, 2, ..., for strongly convex losses.

    Args:
        optimizer: A wrapper, or any other optimizer.
        every: Calls of ``step`` per increase of t. For `Alternating`, its ``round_length``.
        last_epoch: As for torch's schedulers.
    """

    _power = 1.0


class InverseSqrtLR(_PowerLR):
    """Decays the learning rate as ``lr / sqrt(t)``, for convex losses. See `InverseTimeLR`."""

    _power = 0.5


def averaged_iterate(
    model: nn.Module, weighting: Literal["uniform", "linear"] = "uniform"
) -> AveragedModel:
    """Return a copy of ``model`` that averages its parameters over calls of ``update_parameters``.

    Args:
        model: The model being trained.
        weighting: ``"uniform"`` is the plain mean, for convex losses. ``"linear"`` weights iterate
            t by t, which converges as 1/T for strongly convex ones.

    Returns:
        torch's ``AveragedModel``. Call it like the model, or take its ``module``.
    """
    check_choice("weighting", weighting, ("uniform", "linear"))
    return AveragedModel(model, avg_fn=_linear_average if weighting == "linear" else None)


def _linear_average(average: Tensor, iterate: Tensor, count: Tensor | int) -> Tensor:
    return average + (iterate - average) * 2 / (count + 2)
