"""How far an optimizer moves each parameter for a given gradient. A goal needs to know."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_moo.gradients import as_real

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")  # of Adam, RMSprop and Adagrad
_FLOOR = 1e-6  # of a second moment, over their mean


class StepGeometry:
    """Adam divides a gradient by the root of its second moment, and multiplies it by a rate.

    An optimizer without a second moment for each entry, such as SGD, Lion, Muon or Adafactor, is
    taken to step along the plain gradient.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer

    def rate(self) -> float:
        """Returns the highest learning rate."""
        return max(float(group.get("lr") or 0) for group in self._optimizer.param_groups)

    def factors(self, parameters: dict[int, Tensor], device: Any, sample: Callable) -> dict:
        """Returns the square root of each entry's step size, over that at the highest rate.

        Args:
            device: Where ranks exchange the shards of a moment.
            sample: Picks the entries that are wanted from a whole tensor.
        """
        groups, highest = self._optimizer.param_groups, self.rate()
        rates = {p: float(group.get("lr") or 0) for group in groups for p in group["params"]}
        shares = {k: rates[p] / highest if highest else 1.0 for k, p in parameters.items()}
        factors: dict[int, Any] = {k: share**0.5 for k, share in shares.items()}
        found = ((k, self._second_moment(p, device)) for k, p in parameters.items())
        if moments := {k: sample(moment) for k, moment in found if moment is not None}:
            typical = torch.stack([each.mean() for each in moments.values()]).mean().clamp(1e-37)
            for position, moment in moments.items():
                factors[position] *= (moment / typical + _FLOOR) ** -0.25
        return factors

    def _second_moment(self, parameter: Tensor, device: Any) -> Tensor | None:
        """An optimizer with 8-bit states holds it in a tensor subclass."""
        own = self._optimizer.state.get(parameter, {})
        moment: Any = next((own[key] for key in _SECOND_MOMENTS if key in own), None)
        if not hasattr(moment, "shape") or moment.shape != parameter.shape:
            return None
        whole = moment.to(device).full_tensor() if hasattr(moment, "full_tensor") else moment
        whole = as_real((whole if type(whole) is Tensor else whole.dequantize()).detach())
        return whole if whole.is_floating_point() else None
