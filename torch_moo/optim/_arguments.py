"""Check the arguments that all wrappers take."""

from collections.abc import Iterable

from torch import Tensor, nn

from torch_moo._errors import InputError, check_choice
from torch_moo.gradients import Shared, Sharing


def check_model(model: object, parameters: list[Tensor]) -> None:
    held = model.parameters() if isinstance(model, nn.Module) else ()
    if model is not None and set(parameters).isdisjoint(held):
        raise InputError(
            "model must be the nn.Module that holds the optimizer's parameters, as "
            f"DistributedDataParallel or fully_shard returned it, but this {type(model).__name__} "
            "holds none of them."
        )


def checked_sharing(shared: Shared, parameters: list[Tensor]) -> Sharing:
    if isinstance(shared, str):
        check_choice("shared", shared, ("auto", "all"))
        return Sharing(shared)
    is_several = isinstance(shared, Iterable) and not isinstance(shared, Tensor)
    named = list(shared) if is_several else [shared]
    if not named or not all(isinstance(each, Tensor) for each in named):
        raise InputError(
            "shared must be 'auto', 'all' or a non-empty iterable of parameters, such as "
            "model.trunk.parameters()."
        )
    sharing = Sharing(named)  # type: ignore[arg-type]
    sharing.allowed(parameters)
    return sharing
