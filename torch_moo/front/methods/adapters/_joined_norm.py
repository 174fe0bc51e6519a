"""Batch normalisation over the batches of all ranks. torch's SyncBatchNorm runs only on GPUs."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm
from torch.overrides import TorchFunctionMode

from torch_moo.front.methods.adapters._ranks import Ranks


class JoinedNorm(TorchFunctionMode):
    """Stands in for ``F.batch_norm``, so that whatever else a layer's subclass does is kept."""

    def __init__(self, ranks: Ranks, model: nn.Module) -> None:
        """From now on, the model's BatchNorm layers take their statistics from all the ranks."""
        super().__init__()
        self._ranks = ranks
        self._exchanged: list[Tensor] = []
        for layer in model.modules() if ranks.size > 1 else ():
            if isinstance(layer, _BatchNorm):
                vars(layer)["forward"] = functools.partial(self._run, layer.forward)

    def zero_terms(self) -> list[Tensor]:
        """Terms to add to the losses, so that every rank's backward pass makes every exchange.

        It also forgets those exchanges.
        """
        exchanged, self._exchanged = self._exchanged, []
        return [0 * tensor.sum() for tensor in exchanged]

    def _run(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self:
            return forward(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.batch_norm and kwargs["training"]:
            return self._normalise(*args, **kwargs)
        return func(*args, **(kwargs or {}))

    def _normalise(
        self,
        batch: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        *,
        weight: Tensor | None,
        bias: Tensor | None,
        training: bool,
        momentum: float,
        eps: float,
    ) -> Tensor:
        channels_last = batch.movedim(1, -1).to(torch.promote_types(batch.dtype, torch.float32))
        count, mean, variance = self._moments(channels_last)
        if running_mean is not None and running_var is not None:
            with torch.no_grad():
                running_mean.lerp_(mean.to(running_mean.dtype), momentum)
                running_var.lerp_((variance * count / (count - 1)).to(running_var.dtype), momentum)
        factor = (variance + eps).rsqrt() * (1 if weight is None else weight)
        output = (channels_last - mean) * factor + (0 if bias is None else bias)
        return output.movedim(-1, 1).to(batch.dtype)

    def _moments(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each channel's count, mean and variance on the joined batch."""
        variance, mean = torch.var_mean(values, list(range(values.ndim - 1)), correction=0)
        own = torch.stack([torch.full_like(mean, values.numel() / len(mean)), mean, variance])
        gathered = _Gather.apply(own, self._ranks)
        if gathered.requires_grad:
            self._exchanged.append(gathered)
        counts, means, variances = gathered.unbind(1)
        count = counts.sum(0)
        mean = (counts * means).sum(0) / count
        return count, mean, (counts * (variances + (means - mean).square())).sum(0) / count


class _Gather(torch.autograd.Function):
    """Stack one tensor from each rank."""

    @staticmethod
    def forward(context: Any, own: Tensor, ranks: Ranks) -> Tensor:
        context.ranks = ranks
        stacked = own.new_zeros(ranks.size, *own.shape)
        stacked[ranks.rank] = own
        return ranks.add_up(stacked)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        total = context.ranks.add_up(gradient.clone(memory_format=torch.contiguous_format))
        return total[context.ranks.rank], None
