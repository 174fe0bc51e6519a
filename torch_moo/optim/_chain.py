"""Checks a wrapper's ``optimizer`` argument, and presents a list of optimizers as one."""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any

from torch.optim import LBFGS, Optimizer

from torch_moo._errors import InputError
from torch_moo.optim._arguments import parameters_of
from torch_moo.optim.full_batch import FullBatchOptimizer


def as_one(optimizer: Optimizer | Sequence[Optimizer], takes_lbfgs: bool = False) -> Optimizer:
    """Check the argument, and join several optimizers into one."""
    members = list(optimizer) if isinstance(optimizer, (list, tuple)) else [optimizer]
    if not members or not all(isinstance(member, Optimizer) for member in members):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer or a list of them, such as "
            f"torch.optim.Adam(model.parameters()), but is {type(optimizer).__name__}."
        )
    for member in members:
        is_refused = isinstance(member, LBFGS) and not (takes_lbfgs and len(members) == 1)
        if is_refused or isinstance(member, FullBatchOptimizer):
            raise InputError(
                f"{type(member).__name__} cannot be wrapped here: its line search needs one fixed "
                "loss. Train with Balanced around Adam first, and then continue on its weights: "
                "torch_moo.WeightedSum(torch.optim.LBFGS(parameters), opt.last.weights). To lower "
                "every loss at each step instead, use torch_moo.ConjugateGradient."
            )
    return members[0] if len(members) == 1 else Chain(members)  # type: ignore[return-value]


def members_of(optimizer: Optimizer) -> list[Optimizer]:
    return optimizer.members if isinstance(optimizer, Chain) else [optimizer]


class Chain(Optimizer):
    """Several optimizers as one, such as SparseAdam for embeddings and Adam for the rest."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.__setstate__({"members": list(members)})
        held = [set(parameters_of(member)) for member in self.members]
        if sum(map(len, held)) > len(set().union(*held)):
            raise InputError("Two of the optimizers hold the same parameter. Give it to only one.")

    def __getstate__(self) -> dict[str, Any]:
        return {"members": self.members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.members: list[Optimizer] = state["members"]
        # A scheduler may rely on the options in `defaults` being in every group.
        first, *others = (member.defaults for member in self.members)
        self.defaults = {k: v for k, v in first.items() if all(k in other for other in others)}
        super().__setstate__({})

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return [group for member in self.members for group in member.param_groups]

    @property
    def state(self) -> Any:  # type: ignore[override]
        return ChainMap(*(dict(member.state) for member in self.members))

    def __getattr__(self, name: str) -> Any:
        """``train`` and ``eval``, if a member has them, as schedule-free optimizers do."""
        members = self.members if name in ("train", "eval") else []
        methods = [getattr(member, name) for member in members if hasattr(member, name)]
        if not methods:
            raise AttributeError(f"None of the wrapped optimizers forwards {name!r}.")

        def call_each() -> None:
            for method in methods:
                method()

        return call_each

    def step(self) -> None:  # type: ignore[override]
        """It takes no closure, which the wrapper therefore runs once, for all members."""
        for member in self.members:
            member.step()

    def zero_grad(self, set_to_none: bool = True) -> None:
        for member in self.members:
            member.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        raise InputError(
            "Several optimizers are wrapped. Add the group to the one it is meant for."
        )

    def state_dict(self) -> dict[str, Any]:
        """As for one optimizer with all the groups: parameters are numbered throughout."""
        states = [member.state_dict() for member in self.members]
        if not all(isinstance(s, dict) and s.keys() == {"state", "param_groups"} for s in states):
            return {"members": states}
        state: dict[int, Any] = {}
        groups, start = [], 0
        for saved in states:
            state |= {start + key: value for key, value in saved["state"].items()}
            for group in saved["param_groups"]:
                groups.append(group | {"params": [start + key for key in group["params"]]})
            start += sum(len(group["params"]) for group in saved["param_groups"])
        return {"state": state, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "members" in state_dict:
            for member, saved in zip(self.members, state_dict["members"], strict=True):
                member.load_state_dict(saved)
            return
        groups = list(state_dict["param_groups"])
        if [len(g["params"]) for g in groups] != [len(g["params"]) for g in self.param_groups]:
            raise InputError("This state is for other parameter groups. Build the same optimizers.")
        for member in self.members:
            own, groups = groups[: len(member.param_groups)], groups[len(member.param_groups) :]
            keys = {key for group in own for key in group["params"]}
            state = {key: value for key, value in state_dict["state"].items() if key in keys}
            member.load_state_dict({"state": state, "param_groups": own})
