"""Wrappers that combine all the gradients at every step."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args

from torch import Tensor, nn
from torch.optim import Optimizer

from torch_moo import qp
from torch_moo._errors import check_choice
from torch_moo.gradients import Shared
from torch_moo.optim._chain import as_one
from torch_moo.optim._projections import Projection
from torch_moo.optim._wrapper import Wrapped, Wrapper
from torch_moo.qp import LENGTHS, Length
from torch_moo.weightings import Averaged, Rule

ModeName = Literal["exact", "incremental", "tracked"]


class MultiObjective(Wrapper):
    """Combine the gradients with weights that ``rule`` derives from their Gram matrix.

    Args:
        optimizer: Any ``torch.optim`` optimizer but LBFGS, or a list of optimizers over different
            parameters. It shares its parameter groups with the wrapper.
        rule: A callable from a Gram matrix of shape (k, k), on the CPU, to weights of shape (k,).
            It sees only the k active objectives. TorchJD's Gramian weightings work unchanged. If
            it is an ``nn.Module``, its state is saved with the optimizer's.
        mode: ``"exact"`` makes one backward pass per objective. ``"tracked"`` makes one per step,
            and updates the weights from an occasional measurement of the gradients.
            ``"incremental"`` makes one, and reuses the other gradients from earlier steps.
        shared: Which parameters the rule applies to. With ``"auto"``, a task's head (a parameter
            that only one objective depends on) gets that objective's unweighted gradient, and is
            left out of the Gram matrix. ``"all"`` applies the rule to every parameter. An iterable
            lists the shared ones, and the others get the unweighted sum.
        project: `Box`, `Ball`, `Simplex`, or a callable that changes the parameters in place after
            each step. It may take the list of trainable parameters, or no argument.
        process_group: The ranks to average each gradient over. ``"auto"`` is those of the model's
            ``DistributedDataParallel`` or FSDP, and an error if there are ranks but neither.
            ``None`` is this process alone.
        model: The model, as ``DistributedDataParallel`` returned it. Without this, the first step
            searches all of Python's objects for such a module. A pickle leaves it out.

    Attributes:
        wrapped: The optimizer that takes the steps. Every wrapper has it.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = MultiObjective(torch.optim.SGD([x], lr=1), lambda gram: gram.diagonal() ** -0.5)
        >>> opt.backward([100 * x[0], x[1]]).weights
        tensor([0.0100, 1.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        optimizer: Wrapped,
        rule: Callable[[Tensor], Tensor],
        *,
        mode: ModeName = "exact",
        shared: Shared = "auto",
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        wrapped = as_one(optimizer)
        weighting = rule if isinstance(rule, Rule) else Rule(rule)
        check_choice("mode", mode, get_args(ModeName))
        super().__init__(
            wrapped,
            mode,
            Averaged(weighting) if mode == "tracked" else weighting,
            shared=shared,
            project=project,
            process_group=process_group,
            model=model,
        )
        self._options |= {"rule": rule, "mode": mode}

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        MultiObjective.__init__(self, wrapped, **options)

    def _needs_scaler(self) -> bool:
        return self._options["mode"] == "incremental"


class MinNorm(MultiObjective):
    """Step along the shortest convex combination of the gradients: MGDA, or SMG on minibatches.

    It follows the smallest gradient, so it suits losses that are already on one scale. See
    `qp.min_norm` for the rule, and `MultiObjective` for the arguments.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = MinNorm(torch.optim.SGD([x], lr=1))
        >>> _ = opt.backward([x[0], 2 * x[1]])
        >>> x.grad
        tensor([0.8000, 0.4000])
    """

    def __init__(
        self,
        optimizer: Wrapped,
        *,
        mode: ModeName = "exact",
        shared: Shared = "auto",
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        options = {"shared": shared, "project": project, "process_group": process_group}
        super().__init__(optimizer, qp.min_norm, mode=mode, model=model, **options)
        del self._options["rule"]

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        options.pop("rule", None)  # which format 1 stored
        MinNorm.__init__(self, wrapped, **options)


class CentralDescent(MultiObjective):
    """Step along the central direction, which does not depend on the scale of any loss.

    See `qp.central` for the rule, and `MultiObjective` for the other arguments.

    Args:
        length: ``"gradient"`` gives it the norm of a typical gradient, so the usual learning rates
            apply. ``"unit"`` is the paper's step of length 1, which needs a decaying learning rate.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = CentralDescent(torch.optim.SGD([x], lr=1))
        >>> _ = opt.backward({"metres": x[0], "centimetres": 100 * x[1]})
        >>> x.grad
        tensor([5., 5.])
    """

    def __init__(
        self,
        optimizer: Wrapped,
        *,
        length: Length = "gradient",
        mode: ModeName = "exact",
        shared: Shared = "auto",
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        check_choice("length", length, LENGTHS)
        options = {"shared": shared, "project": project, "process_group": process_group}
        rule: Any = Rule(partial(qp.central, length=length), f"central, {length}")
        super().__init__(optimizer, rule, mode=mode, model=model, **options)
        self._options["length"] = length
        del self._options["rule"]

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        options.pop("rule", None)  # which format 1 stored
        CentralDescent.__init__(self, wrapped, **options)

    def _needs_scaler(self) -> bool:
        return self._options["length"] == "unit" or super()._needs_scaler()
