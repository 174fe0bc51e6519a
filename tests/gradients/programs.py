"""Generated training programs, for holding the wrappers against plain autograd.

A program has a trunk, three heads and some extra leaves. An extra leaf may belong to the optimizer
or not, may enter the trunk or any objectives' heads, and comes, goes and freezes from step to step.
"""

import random
from dataclasses import dataclass, field

import torch
from torch import nn

from tests.optim.cases import NAMES

WIDTH = 4
FORMS = ("list", "dictionary", "stack", "tangled")


@dataclass(eq=False)
class Leaf:
    tensor: torch.Tensor
    held: bool  # by the wrapped optimizer
    objectives: tuple  # whose heads it enters, or none for the trunk
    first_step: int = 0
    flickers: bool = False
    is_extra: bool = False
    clamp: float | None = None
    hook_calls: list = field(default_factory=list)

    @property
    def is_shared(self):
        return self.held and not self.objectives

    def hooked(self, gradient):
        return gradient if self.clamp is None else gradient.clamp(-self.clamp, self.clamp)


class Program:
    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.generator = torch.Generator().manual_seed(seed)
        self.form = draw.choice(FORMS)
        self.calls = draw.choice([1, 1, 2, 3])
        self.scales = [10.0 ** draw.randint(-2, 2) for _ in NAMES]
        self.surrogate = draw.choice([None, 0, 1])
        self.absences = draw.choice([0.0, 0.3]) if self.form in FORMS[:2] else 0.0
        self.leaves = [Leaf(self.new(), True, ()) for _ in range(2)]
        self.leaves += [Leaf(self.new(), True, (index,)) for index in range(3)]
        self.leaves += [self.extra_leaf() for _ in range(draw.randint(2, 5))]
        for leaf in self.leaves:
            self.add_hooks(leaf)

    def new(self, *shape):
        values = torch.randn(*shape or (WIDTH,), generator=self.generator, dtype=torch.float64)
        return values if shape else nn.Parameter(values)

    def extra_leaf(self):
        draw = self.random
        held, tensor = draw.random() < 0.35, self.new()
        objectives = tuple(draw.sample(range(3), 1 if held else draw.randint(0, 3)))
        if not held and draw.random() < 0.5:
            tensor = tensor.detach().requires_grad_()
        first_step, flickers = draw.choice([0, 3, 5, 7]), draw.random() < 0.5
        return Leaf(tensor, held, objectives, first_step, flickers, is_extra=True)

    def add_hooks(self, leaf):
        if self.random.random() < 0.3:
            leaf.clamp = self.random.choice([1e-3, 0.1, 10])
            leaf.tensor.register_hook(leaf.hooked)
        if self.random.random() < 0.3:
            leaf.tensor.register_post_accumulate_grad_hook(leaf.hook_calls.append)
        else:
            leaf.hook_calls = None

    def held(self):
        return [leaf.tensor for leaf in self.leaves if leaf.held]

    def start_step(self):
        for leaf in self.leaves:
            leaf.tensor.grad = None
            if leaf.flickers:
                leaf.tensor.requires_grad_(self.random.random() < 0.8)

    def draw_batch(self, step):
        draw = self.random
        used = [
            step >= leaf.first_step and not (leaf.flickers and draw.random() < 0.3)
            for leaf in self.leaves
        ]
        present = [draw.random() >= self.absences for _ in NAMES]
        present[draw.randrange(3)] = True
        return self.new(6, WIDTH), used, present

    def forward(self, batch, tensors, sine=torch.sin):
        """The features, and the losses with ``None`` for the absent."""
        z, used, present = batch
        pairs = [(leaf, t) for leaf, t, use in zip(self.leaves, tensors, used, strict=True) if use]
        for leaf, tensor in pairs:
            if not leaf.objectives:
                z = sine(z * tensor + z.roll(1, 1))
        losses = []
        for index, scale in enumerate(self.scales):
            out = z
            for leaf, tensor in pairs:
                if index in leaf.objectives:
                    out = out * tensor.cos() + tensor
            loss = scale * (out - index).square().mean()
            loss = loss - loss.detach() if index == self.surrogate else loss
            losses.append(loss if present[index] else None)
        return z, losses

    def in_form(self, losses):
        if self.form == "dictionary":
            return {name: x for name, x in zip(NAMES, losses, strict=True) if x is not None}
        if self.form == "list":
            return [0.0 if loss is None else loss for loss in losses]
        # A product hides which loss is whose, as a compiled graph does.
        stacked = torch.stack(losses)
        return stacked if self.form == "stack" else torch.eye(3, dtype=torch.float64) @ stacked

    def plain_gradients(self, batch):
        """By objective, the gradient of each leaf and then of the features, on hook-free copies."""
        copies = [leaf.tensor.detach().requires_grad_() for leaf in self.leaves]
        z, losses = self.forward(batch, copies)
        return {
            index: torch.autograd.grad(loss, [*copies, z], retain_graph=True, allow_unused=True)
            for index, loss in enumerate(losses)
            if loss is not None
        }
