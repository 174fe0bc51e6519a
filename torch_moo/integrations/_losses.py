"""What both mixins do to a batch's losses on their way to a wrapper."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_moo._errors import InputError
from torch_moo._trees import tree_leaves
from torch_moo.gradients import Losses, evaluate, has_gradient, parse
from torch_moo.integrations._means import Logs
from torch_moo.optim import Features, Wrapper

Context = Callable[[], AbstractContextManager[Any]]


class WithFeatures(NamedTuple):
    """Return this from ``compute_losses`` to apply the rule at a shared representation.

    Attributes:
        losses: As for ``opt.backward``.
        features: As for ``opt.backward``.
    """

    losses: Losses
    features: Features | None


def with_features(result: Losses | WithFeatures) -> WithFeatures:
    return result if isinstance(result, WithFeatures) else WithFeatures(result, None)


class Batch:
    """The losses of one training batch, each a mean over its rows.

    A callable stays one, so that it runs only if the wrapper needs it, in the forward ``context``.

    Attributes:
        names: Those of all the entries.
        values: By name, the entries that have been computed.
    """

    def __init__(self, result: Losses | WithFeatures, context: Context, logs: Logs) -> None:
        losses, self._features = with_features(result)
        self.names, self._entries, self._keyed, _ = parse(losses)
        self._context, self._logs = context, logs
        self.values: dict[str, Tensor | float] = {}

    def scalar(self, wrapper: Wrapper, device: torch.device, calls: int) -> Tensor:
        """Returns the plain sum, whose backward pass runs the wrapper's ``backward``.

        It is not connected to the graph, so the wrapper is free to make side passes. The gradient
        that reaches it carries the framework's loss scale, and its division by ``calls``.
        """
        # A published rule may normalise its direction, so it needs the losses themselves divided.
        is_undivided = wrapper._can_combine()
        factor = 1 if is_undivided else 1 / calls
        losses, total = self._times(factor), self.total(device).requires_grad_()

        def backward(seed: Tensor) -> None:
            wrapper._seeded_backward(seed / factor, losses, self._features, is_undivided)
            self._logs.add_training(self.values)

        total.register_hook(backward)
        return total.clone()

    def total(self, device: torch.device) -> Tensor:
        """The sum of the losses that were computed, without a read from the device."""
        terms = [x.detach().to(device) for x in self.values.values() if has_gradient(x)]
        return sum(terms, torch.zeros((), device=device))

    def _times(self, factor: float) -> Any:
        def scaled(name: str, entry: Any) -> Any:
            with self._context():
                value = evaluate(name, entry)
            if value is not None:
                self.values[name] = value
            return value if value is None or factor == 1 else value * factor

        parts = [
            partial(scaled, name, entry) if callable(entry) else scaled(name, entry)
            for name, entry in zip(self.names, self._entries, strict=True)
        ]
        return dict(zip(self.names, parts, strict=True)) if self._keyed else parts


def rows_of(batch: Any) -> int | None:
    """The length of the first tensor in a batch."""
    return next((len(x) for x in tree_leaves(batch) if isinstance(x, Tensor) and x.ndim), None)


def find_wrapper(optimizer: Any, remedy: str) -> Wrapper:
    """The wrapper, from inside whatever a framework has put around it."""
    found = optimizer
    while not isinstance(found, Wrapper) and hasattr(found, "optimizer"):
        found = found.optimizer
    if not isinstance(found, Wrapper):
        raise InputError(
            f"The optimizer is {type(found).__name__}, which cannot combine losses. {remedy}"
        )
    return found
