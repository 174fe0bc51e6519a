"""The simplest weighting: a function of the Gram matrix."""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_moo import qp
from torch_moo._errors import InputError
from torch_moo.weightings._weighting import Measurement, Names, Weighting

# TorchJD's weightings of a Jacobian that only count its rows.
_IGNORE_THE_MATRIX = ("ConstantWeighting", "MeanWeighting", "RandomWeighting", "SumWeighting")


class Rule(Weighting):
    """Applies ``function`` to the active losses' part of each step's Gram matrix.

    If it is an ``nn.Module``, as TorchJD's weightings are, its state is ours.
    """

    compares_calls = False

    def __init__(self, function: Callable[[Tensor], Tensor], name: str | None = None) -> None:
        _check_function(function)
        self._function = function
        self.name = name or getattr(function, "__name__", type(function).__name__)
        self.repeatable = getattr(function, "func", function) in (qp.min_norm, qp.central)

    def weights(
        self, names: Names, active: Sequence[bool], measurement: Measurement | None
    ) -> Sequence[float]:
        if measurement is None or not any(active):
            return [0.0] * len(names)
        mask, weights = np.array(active), np.zeros(len(names))
        gram = measurement.gram if mask.all() else measurement.gram[np.ix_(mask, mask)]
        # A rule may make tensors of its own, which must not land on the default device.
        on_cpu = nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
        with torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
            answer = self._function(torch.from_numpy(gram).to(measurement.dtype, copy=True))
        weights[mask] = _checked(answer, len(gram))
        return weights.tolist()

    def state_dict(self) -> dict[str, Any]:
        """With the keys by which TorchJD tells whether a module's state still fits."""
        module = self._function
        if not isinstance(module, nn.Module):
            return {}
        keys = {k: m._state_key for k, m in module.named_modules() if hasattr(m, "_state_key")}
        return {"module": copy.deepcopy(dict(module.state_dict())), "keys": keys}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Also into buffers that are ``None`` until the module's first call."""
        if not state or not isinstance(self._function, nn.Module):
            return
        for name, part in self._function.named_modules():
            if "Stateful" in _base_names(part):
                part.reset()  # type: ignore[operator]
            for buffer, value in part._buffers.items():
                stored = state["module"].get(f"{name}.{buffer}".lstrip("."))
                if value is None and stored is not None:
                    setattr(part, buffer, stored.detach().cpu().clone())
            if hasattr(part, "_state_key"):
                part._state_key = state["keys"][name] if name in state["keys"] else _key_of(part)
        self._function.load_state_dict(state["module"])


def _check_function(function: object) -> None:
    if not callable(function) or isinstance(function, type):
        raise TypeError(
            f"rule must be a callable from a Gram matrix to weights, but is {function!r}. Pass a "
            "function such as torch_moo.qp.min_norm, or an instance of a weighting."
        )
    # A weighting of the Jacobian would take the Gram matrix for one, and raise nothing.
    for part in function.modules() if isinstance(function, nn.Module) else ():
        bases = _base_names(part)
        if "_MatrixWeighting" in bases and bases.isdisjoint(_IGNORE_THE_MATRIX):
            raise InputError(
                f"{type(part).__name__} needs the whole Jacobian, but a rule sees only the Gram "
                "matrix. Use TorchJD itself for it, or a Gramian weighting such as UPGradWeighting."
            )


def _checked(answer: object, count: int) -> np.ndarray:
    if not isinstance(answer, Tensor) or answer.shape != (count,):
        found = tuple(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
        raise InputError(
            f"The rule must map a Gram matrix of shape ({count}, {count}) to a tensor of shape "
            f"({count},), but returned {found}. It sees only the active objectives. From TorchJD, "
            "pass a weighting such as UPGradWeighting(), not an aggregator."
        )
    weights = answer.detach().cpu().double().numpy()
    if not np.isfinite(weights).all():
        raise InputError(
            f"The rule returned non-finite weights for a finite Gram matrix: {answer}. Make it "
            "handle a singular matrix."
        )
    return weights


def _base_names(part: object) -> set[str]:
    return {base.__name__ for base in type(part).__mro__}


def _key_of(part: nn.Module) -> Any:
    """Where none was stored. GradVac's is its buffer's size and dtype, and PCD's the size."""
    first = next(part.buffers(recurse=False), None)
    return None if first is None else (len(first), first.dtype) if first.ndim == 2 else len(first)
