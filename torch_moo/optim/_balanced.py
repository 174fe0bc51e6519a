"""The wrapper that the README recommends."""

from collections.abc import Mapping, MutableMapping
from typing import Any, Literal

from torch import nn
from torch.optim import Optimizer

from torch_moo._errors import InputError, check_choice
from torch_moo.gradients import GoalProbe, Shared
from torch_moo.optim._chain import as_one
from torch_moo.optim._geometry import StepGeometry
from torch_moo.optim._goal import GoalFunction, as_scalar
from torch_moo.optim._projections import Projection
from torch_moo.optim._wrapper import Wrapped, Wrapper
from torch_moo.weightings import Balance, Goal, Limited, PerLoss

Given = Mapping[str, float] | Mapping[int, float] | None

_MODES = ("auto", "exact", "incremental", "tracked")
_PRIORITY = "Use 0 to keep a loss off the shared parameters. To raise a loss, negate the loss."
_LIMIT = (
    "Leave the limit out to lower this loss like the others, or give it a priority of 0 to leave "
    "it free."
)


class Balanced(Wrapper):
    """Sets the loss weights for you: to balance tasks, lower a validation loss or meet limits.

    Pass the losses as you have them, coefficients and all. While they do not conflict, their scales
    are ignored, and each gets a similar share of the step. Where an upweighted loss keeps another
    from falling, as a regularizer would, the two go back to the ratio of your coefficients, and
    `summary` says so. A negative loss that does not fall, such as an entropy bonus, keeps its
    coefficient too. Under Adam, all weights also grow as the losses fall, so log the losses and not
    their weighted sum. The rule may get better from one release to the next.

    Args:
        optimizer: Any ``torch.optim`` optimizer but LBFGS, or a list of optimizers over different
            parameters. It shares its parameter groups with the wrapper.
        goal: A function without arguments that returns a differentiable loss on a validation batch,
            or a mapping of losses, to lower each relative to its size. `step` calls it now and
            then, and it only moves the weights. The model stays in the mode that you have it in,
            and its buffers, such as BatchNorm's statistics, are restored afterwards.
        start: By name or position: the weights of the first step, which are 1 unless given. With a
            goal, the weights stay near them while the evidence is weak. For a loss with a limit,
            it is the first multiplier.
        priority: By name, or by position for a list of losses: a loss's share of the shared
            gradient, which is 1 unless given. Only the ratios count. Try 0.1 for an auxiliary loss.
            With 0, only its own head learns from it. Any priority marks the losses as equal tasks,
            so their coefficients are then ignored even where they conflict.
        limits: By name or position: a value, in the loss's own unit, that its mean over recent
            steps should stay at or under. Such a loss gets just the weight that this takes, and
            none while it is well under its limit. If you accumulate calls, divide the losses by
            their number, or divide the result of `combine`. A limit that cannot be met gives a
            warning.
        mode: ``"auto"`` makes one backward pass on most steps. Now and then it makes one more for
            each loss, to measure the gradients. If the graph is compiled, or cannot be run twice,
            it measures as `combine` does. ``"tracked"`` measures less often early in a run.
            ``"exact"`` measures at every step, and without a goal turns the step so that it raises
            no loss of the highest priority, unless a limit or your coefficients need that. For
            ``"incremental"``, see `MultiObjective`.
        shared: As for `MultiObjective`.
        project: As for `MultiObjective`.
        process_group: As for `MultiObjective`.
        model: As for `MultiObjective`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> opt = Balanced(torch.optim.SGD([x], lr=1), priority={"extra": 0.1})
        >>> _ = opt.backward({"main": x[0], "extra": 1000 * x[1]})
        >>> x.grad / x.grad[0]
        tensor([1.0000, 0.1000])
    """

    _rebuilt = (*Wrapper._rebuilt, "_priority", "_limits")

    def __init__(
        self,
        optimizer: Wrapped,
        *,
        goal: GoalFunction | None = None,
        start: Given = None,
        priority: Given = None,
        limits: Given = None,
        mode: Literal["auto", "exact", "incremental", "tracked"] = "auto",
        shared: Shared = "auto",
        project: Projection | None = None,
        process_group: Any = "auto",
        model: nn.Module | None = None,
    ) -> None:
        wrapped = as_one(optimizer)
        check_choice("mode", mode, _MODES)
        self._priority = PerLoss("priority", priority, _PRIORITY)
        self._limits = PerLoss("limits", limits, _LIMIT, signed=True)
        first = PerLoss("start", start, "To raise a loss, negate the loss.")
        free = [name for name in first if name not in self._limits]
        if goal is None and free:
            raise InputError(
                f"start gives {free[0]!r} a weight, but nothing would move it: there is no goal, "
                "and it has no limit. For weights that stay as they are, use torch_moo.WeightedSum."
            )
        # Weights that the user gives were found for steps that do not grow.
        grows = not free and all(_is_like_adam(wrapped, group) for group in wrapped.param_groups)
        pace = mode if goal is None else "tracked"  # A goal plans the rounds itself.
        balance = Balance(self._priority, self._limits, pace, grows)
        weighting = Limited(
            self._limits, balance if goal is None else Goal(balance, first), balance, first
        )
        weighting.check_overlap()
        super().__init__(
            wrapped,
            mode,
            weighting,
            shared=shared,
            project=project,
            process_group=process_group,
            model=model,
        )
        self._engine.weighs_heads = True
        if goal is not None:
            self._engine.goal = GoalProbe(as_scalar(goal), StepGeometry(wrapped))
        self._options |= {
            "mode": mode,
            "goal": goal,
            "start": dict(first),
            "limits": dict(self._limits),
        }

    @property
    def priority(self) -> MutableMapping[str, float]:
        """The priorities that were given. Set an entry, or the whole, between steps."""
        return self._priority

    @priority.setter
    def priority(self, priority: Given) -> None:
        self._priority.replace(priority)

    @property
    def limits(self) -> MutableMapping[str, float]:
        """The limits. Set or delete an entry, or set the whole, between steps."""
        return self._limits

    @limits.setter
    def limits(self, limits: Given) -> None:
        self._limits.replace(limits)

    def _rebuild(self, wrapped: Optimizer, options: dict[str, Any]) -> None:
        Balanced.__init__(self, wrapped, **options)
        self._limits.replace(None)  # They come with the state.

    def _needs_scaler(self) -> bool:
        """A change of the loss scale would look like progress, and limits are in true units."""
        return True


def _is_like_adam(optimizer: Optimizer, group: Mapping[str, Any]) -> bool:
    """Whether a common factor on the gradients cancels. A decay that is added to them would not."""
    is_decoupled = group.get("decoupled_weight_decay", "AdamW" in type(optimizer).__name__)
    return "betas" in group and "eps" in group and (is_decoupled or not group.get("weight_decay"))
