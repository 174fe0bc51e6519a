"""Stand-ins for fused kernels, each with the plain function that it equals in one pass."""

from functools import partial

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts


class Overwrites(torch.autograd.Function):
    """A sine that leaves its result in its saved input, unseen by the version counter."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x.clone())
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.saved_tensors[0].data.cos_().mul_(gradient).clone()


class ScalesItsStore(torch.autograd.Function):
    """A sine that works out its slope in the forward pass, as a fused loss does."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.slope.mul_(gradient).clone()


class FreesItsContext(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.cos()
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return vars(ctx).pop("slope") * gradient


def replayed(x):
    """A sine whose slope is in a buffer of its own, not in ``ctx``, as a CUDA graph's is."""
    slope = x.detach().cos()

    class Replayed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.sin()

        @staticmethod
        def backward(ctx, gradient):
            return slope.mul_(gradient).clone()

    return Replayed.apply(x)


class Noisy(torch.autograd.Function):
    """Sound, but not deterministic, as a kernel with atomic additions is."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        noise = 1 + torch.finfo(gradient.dtype).eps * torch.randn_like(gradient)
        return ctx.saved_tensors[0].cos() * gradient * noise


class Reversible(torch.autograd.Function):
    """It runs a module again in its backward pass, and calls backward there."""

    @staticmethod
    def forward(ctx, module, x):
        ctx.module, ctx.x = module, x.detach()
        return module(x)

    @staticmethod
    def backward(ctx, gradient):
        with torch.enable_grad():
            ctx.module(x := ctx.x.detach().requires_grad_()).backward(gradient)
        return None, x.grad


def _selective(module, x):
    keep = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    return checkpoint(module, x, use_reentrant=False, context_fn=keep)


def plain(module, x):
    return module(x).sin()


ONCE_ONLY = {
    "Overwrites": lambda module, x: Overwrites.apply(module(x)),
    "ScalesItsStore": lambda module, x: ScalesItsStore.apply(module(x)),
    "FreesItsContext": lambda module, x: FreesItsContext.apply(module(x)),
    "Replayed": lambda module, x: replayed(module(x)),
    "Reversible": lambda module, x: Reversible.apply(module, x).sin(),
    "CheckpointFunction": lambda module, x: checkpoint(module, x, use_reentrant=True).sin(),
}
SOUND = {
    "selective": lambda module, x: _selective(module, x).sin(),
    "noisy": lambda module, x: Noisy.apply(module(x)),
    "checkpoint": lambda module, x: checkpoint(module, x, use_reentrant=False).sin(),
    "dropout": lambda module, x: Noisy.apply(
        checkpoint(nn.Sequential(module, nn.Dropout()), x, use_reentrant=False)
    ),
}


class Trunk(nn.Module):
    def __init__(self, apply=plain):
        super().__init__()
        self.first, self.second, self.run = nn.Linear(5, 8), nn.Linear(8, 8), apply

    def forward(self, x):
        return self.run(self.second, self.first(x))
