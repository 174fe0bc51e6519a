"""The baseline."""

import copy
from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torch_moo.gradients import Shared, allow_side_passes
from torch_moo.optim._chain import as_one
from torch_moo.optim._loop import loss_scale_of_caller
from torch_moo.optim._projections import Projection
from torch_moo.optim._wrapper import Wrapped, Wrapper
from torch_moo.weightings import Fixed

Weights = Sequence[float] | Mapping[str, float] | Tensor | None
Limits = Mapping[str, float] | Mapping[int, float] | None


class WeightedSum(Wrapper):
    """Step on ``sum(weights[i] * losses[i])``, behind the same interface as the other wrappers.

    See `MultiObjective` for the other arguments.

    Args:
        optimizer: It may also be ``torch.optim.LBFGS``, whose closure then calls ``backward``. The
            line search gets the weighted sum, whatever the closure returns.
        weights: One per objective, by position or by name. All 1 by default.
        limits: By name or position: a value that a loss's mean over recent steps should stay at or
            under. That loss's weight, or 1 if it has none, is then only the first. It rises while
            the loss is over its limit and falls while it is under, which needs no extra backward
            pass. A weight that is 100 times off takes about 100 steps to mend, and its range
            is about 10,000 times either way. Accumulate calls as for `Balanced`.
        shared: Matters only if a weight is 0. That objective's head then still gets its plain
            gradient, unless it is named here or this is ``"all"``.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = WeightedSum(torch.optim.SGD([x], lr=1), {"a": 1, "b": 0.5})
        >>> _ = opt.backward({"a": x[0], "b": x[1]})
        >>> x.grad
        tensor([1.0000, 0.5000])
    """

    def __init__(
        self,
        optimizer: Wrapped,
        weights: Sequence[float] | Mapping[str, float] | Tensor | None = None,
        *,
        limits: Limits = None,
        shared: Shared = "auto",
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        wrapped, weighting = as_one(optimizer, takes_lbfgs=True), Fixed(weights, limits)
        super().__init__(
            wrapped,
            "weighted_sum",
            weighting,
            # A line search needs the gradient of the very sum that it is given.
            shared="all" if isinstance(wrapped, LBFGS) else shared,
            project=project,
            process_group=process_group,
            model=model,
        )
        self._engine.weighs_heads = True
        self._options |= {"weights": copy.copy(weighting.given), "limits": dict(self.limits)}
        self._prepare_torch()

    @property
    def weights(self) -> Any:
        """The weights as a list or dictionary, or ``None`` for all 1.

        Set them, or change an entry, at any time. Changed weights are saved with the state.
        """
        return cast(Fixed, self._engine.weighting).given

    @weights.setter
    def weights(self, weights: Weights) -> None:
        cast(Fixed, self._engine.weighting).set(weights)
        self._prepare_torch()

    @property
    def limits(self) -> MutableMapping[str, float]:
        """The limits. Set or delete an entry, or set the whole, between steps."""
        return cast(Fixed, self._engine.weighting).limits

    @limits.setter
    def limits(self, limits: Limits) -> None:
        cast(Fixed, self._engine.weighting).limits.replace(limits)

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        WeightedSum.__init__(self, wrapped, **options)
        self.limits = None  # They come with the state.

    def _after_loading(self, ours: dict[str, Any] | None) -> None:
        self._prepare_torch()

    def _prepare_torch(self) -> None:
        """A weight of 0 takes a second pass."""
        given = self.weights or ()
        if not all(given.values() if isinstance(given, Mapping) else given):
            allow_side_passes(self._engine)

    def _is_scaled_unawares(self, step: Any) -> bool:
        """Limits are in true units."""
        return bool(self.limits) and not step.knows_scale and loss_scale_of_caller() is not None

    def _value_for_optimizer(self, result: Any) -> Any:
        record = self._engine.pending.record if self._engine.pending else None
        if not isinstance(self.wrapped, LBFGS) or record is None or record.weights is None:
            return result
        return torch.dot(record.weights, record.losses.nan_to_num())
