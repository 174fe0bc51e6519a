"""Changes to some leaves' gradients, on their way from a weighted pass into ``.grad``."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_moo.gradients.passes._hooks import Temporary, has_user_hooks


class Corrections(NamedTuple):
    """What turns a weighted gradient into the plain one, for leaves that are not shared.

    Attributes:
        factors: Multiply these leaves' gradients.
        replacements: Use these gradients instead. They are handed over.
    """

    factors: dict[Tensor, float]
    replacements: dict[Tensor, Tensor]

    def applied(self, leaf: Tensor, gradient: Tensor) -> Tensor:
        """The corrected gradient, in a tensor of its own."""
        if leaf in self.replacements:
            return self.replacements[leaf]
        return gradient * self.factors[leaf] if leaf in self.factors else gradient.clone()

    def around(self, real_pass: Callable[[], None], unobserved: bool) -> None:
        """Make a real pass, and correct each gradient before anything else sees it.

        That takes a hook for each leaf. If nothing but a leaf's own hooks could see its gradient
        (``unobserved``), a leaf without any is scaled afterwards, which is quicker.
        """
        if not self.factors and not self.replacements:
            return real_pass()
        late = []
        with Temporary() as scope:
            for leaf in (*self.factors, *self.replacements):
                can_wait = unobserved and leaf.grad is None and leaf in self.factors
                if can_wait and not has_user_hooks(leaf):
                    late.append(leaf)
                else:
                    scope.hook(leaf, partial(self._hook, leaf))
            real_pass()
        for leaf in late:
            # Not in place: autograd may leave two leaves with views of one gradient.
            leaf.grad = self._hook(leaf, leaf.grad)
        return None

    def _hook(self, leaf: Tensor, gradient: Tensor | None) -> Tensor | None:
        return None if gradient is None else self.applied(leaf, gradient)
