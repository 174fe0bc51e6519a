"""Tell whether ``.grad`` still holds what the latest call put there."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils.hooks import unserializable_hook

from torch_moo.gradients._tensors import local, norms


class GradWatcher:
    """Watches the gradient of one parameter, since users clear them all together.

    A tensor counts its in-place changes. A hook counts those made by an ordinary ``backward``,
    which only adds. Any other change means that the gradient was cleared, clipped or unscaled.

    Args:
        by_value: Also catch ``.grad.data.zero_()``, which the count misses. It costs a read, and
            matters only where a call subtracts an earlier direction.

    Attributes:
        version: The count that is expected. ``None`` while there is nothing to watch.
    """

    def __init__(self, parameter: Tensor, by_value: bool) -> None:
        self.parameter, self._by_value, reference = parameter, by_value, weakref.ref(self)
        self.version: int | None = None

        def before_adding(_: Tensor) -> None:
            if (watcher := reference()) is not None and not watcher.is_intact():
                watcher.version = None

        def after_adding(_: Tensor) -> None:
            if (watcher := reference()) is not None and watcher.version is not None:
                watcher.version += 1

        handle = parameter.register_post_accumulate_grad_hook(unserializable_hook(after_adding))
        weakref.finalize(self, handle.remove)
        if by_value:
            handle = parameter.register_hook(unserializable_hook(before_adding))
            weakref.finalize(self, handle.remove)

    def watch(self) -> None:
        """Notes the parameter's gradient as it is now."""
        gradient: Any = self.parameter.grad
        self._gradient, self.version = weakref.ref(gradient), gradient._version
        self._norm = norms([local(gradient)]) if self._by_value else None

    def is_intact(self) -> bool:
        """Returns whether nothing but backward passes has changed ``.grad``."""
        gradient: Any = self.parameter.grad
        is_same = gradient is not None and gradient is self._gradient()
        is_same = is_same and gradient._version == self.version
        return is_same and (not self._norm or bool(norms([local(gradient)])))
