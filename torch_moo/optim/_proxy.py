"""A loss whose value and gradient come from different tensors."""

import torch
from torch import Tensor

from torch_moo._errors import InputError


def proxy(surrogate: Tensor | None, *, value: Tensor | float) -> Tensor | None:
    """Return a loss that equals ``value``, and has the gradient of ``surrogate``.

    Use it to put a limit on a figure that has no gradient, such as an error rate, a fairness gap or
    a reward. The limit is judged on ``value``, and training lowers ``surrogate`` as far as that
    takes. This is the proxy constraint of Cotter et al., "Optimization with Non-Differentiable
    Constraints with Applications to Fairness, Recall, Churn, and Other Goals".

    For a floor, negate the value and the limit: ``proxy(loss, value=-recall)`` with a limit of
    ``-0.9`` keeps the recall at 0.9 or more.

    Args:
        surrogate: A scalar with a graph, which ``value`` falls with. If it is ``None``, for a batch
            that lacks this loss, so is the result.
        value: The true figure on the same batch.

    Example:
        >>> import torch
        >>> scores = torch.tensor([-1.0, 2.0], requires_grad=True)
        >>> loss = proxy(scores.sigmoid().mean(), value=(scores > 0).float().mean())
        >>> loss.item(), loss.requires_grad
        (0.5, True)
    """
    if surrogate is None:
        return None
    dtype = torch.promote_types(surrogate.dtype, torch.float32)
    figure = torch.as_tensor(value, dtype=dtype, device=surrogate.device).detach()
    if surrogate.numel() != 1 or figure.numel() != 1:
        raise InputError(
            f"proxy takes two scalars, but the surrogate has shape {tuple(surrogate.shape)} and "
            f"the value {tuple(figure.shape)}. Reduce them with .mean()."
        )
    return figure.reshape(()) + (surrogate - surrogate.detach()).reshape(()).to(dtype)
